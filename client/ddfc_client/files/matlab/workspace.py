"""What a script leaves behind: its variables, and what each was made from."""

from dataclasses import dataclass, field

from ddfc_client.files.matlab.toolbox import Use
from ddfc_client.files.matlab.values import Value


@dataclass(frozen=True)
class Origin:
    """Where a variable got its value. `sources` reaches all the way back."""

    name: str
    line: int
    sources: frozenset[tuple[str, int]] = field(default=frozenset(), compare=False)  # a function has line 0
    function: str = ""  # the call that returned it, if one did
    earlier: int = 0  # the line of a value that it replaced

    @property
    def key(self) -> tuple[str, int]:
        return self.name, self.line

    @property
    def functions(self) -> set[str]:
        return {name for name, line in self.sources if not line}


@dataclass
class Workspace:
    """The fields of a structure have their origins under dotted names."""

    values: dict[str, Value] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    uses: list[Use] = field(default_factory=list)
    covariances: set[tuple[str, int]] = field(default_factory=set)  # what a Kalman filter was given
    plotted: list[tuple[str, str]] = field(default_factory=list)  # the num and den of step(num, den)
    notes: list[str] = field(default_factory=list)

    def origin(self, name: str) -> Origin:
        while name not in self.origins and "." in name:
            name = name.rpartition(".")[0]
        return self.origins.get(name) or Origin(name, -1)

    def is_call(self, name: str) -> bool:
        """Whether it is what a function returned, as opposed to the result of arithmetic."""
        return (self.origin(name).function, 0) in self.origin(name).sources

    def feeds(self, source: str, result: str) -> bool:
        """Whether the present value of `source` went into that of `result`."""
        return self.origin(source).key in self.origin(result).sources
