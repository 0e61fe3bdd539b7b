"""The one error that bad input raises."""


class InputError(ValueError):
    """An argument cannot be used. Nothing was changed by the call that raised this."""

    def __init__(self, argument: str, problem: str) -> None:
        super().__init__(argument, problem)
        self.argument = argument
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.argument}: {self.problem}"
