"""The one error that bad input raises."""


class InputError(ValueError):
    """An argument cannot be used. Nothing was changed by the call that raised this.

    Attributes:
        argument: Its name, or the file or key that it came from.
        problem: What is wrong with it, and the remedy.
    """

    def __init__(self, argument: str, problem: str) -> None:
        super().__init__(argument, problem)
        self.argument = argument
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.argument}: {self.problem}"
