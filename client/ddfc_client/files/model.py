"""A state-space model, found among a file's variables by the names that the field uses."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddfc_client.files.formats import read_variables
from ddfc_client.files.text import suggestion
from ddfc_client.files.variables import MATLAB_OBJECT, Unreadable, Variables, describe
from ddfc_engine import InputError

ROLES = ("A", "B", "E", "Q", "R", "K")
# A, B, the disturbance input's possible names beside them, and whether the names imply continuous time.
_CONVENTIONS = (
    ("Ad", "Bd", ("Ed",), False),
    ("A", "Bu", ("Bd", "Bw", "E"), None),
    ("A", "B", ("B1", "Bw", "E"), None),
    ("A", "B2", ("B1",), None),
    ("Ac", "Bc", ("Ec",), True),
)


@dataclass(frozen=True)
class Model:
    """x' = A x + B u + E d in discrete time, with the weights and the gain that came with it, if any."""

    A: np.ndarray
    B: np.ndarray
    E: np.ndarray  # B, where the file has no disturbance input
    dt: float | None
    continuous_A: np.ndarray | None = None  # before it was sampled
    Q: np.ndarray | None = None
    R: np.ndarray | None = None
    K: np.ndarray | None = None
    notes: tuple[str, ...] = ()  # choices that the reader made

    E_is_disturbance_input = True  # tells `Dynamics.from_system` that E is no mass matrix


def read_model(
    path: str | Path | Sequence[str | Path],
    *,
    continuous: bool | None = None,
    dt: float | None = None,
    names: Mapping[str, str] | None = None,
) -> Model:
    """Read a model, and sample it by zero-order hold if it is continuous.

    `continuous` and `dt` supply what the file does not say. `names` maps any of A, B, E, Q, R and K to the
    file's own name for it, or to "" to leave it out.
    """
    paths = [Path(path)] if isinstance(path, str | Path) else [Path(each) for each in path]
    # In our own formats E is the disturbance input by definition.
    documented = paths[0].suffix.lower() in (".json", ".toml")
    return build_model(str(paths[0]), read_variables(paths), continuous, dt, names or {}, documented)


def build_model(
    source: str,
    variables: Variables,
    continuous: bool | None,
    dt: float | None,
    names: Mapping[str, str],
    documented: bool = True,
) -> Model:
    file = _File(source, variables, names)
    found, implied = file.find_matrices(continuous)
    A, B = file.dynamics(found["A"], found["B"])
    n, p = B.shape
    E, Q, R, K = (
        file.optional(role, found.get(role), shape)
        for role, shape in {"E": (n, -1), "Q": (n, n), "R": (p, p), "K": (p, n)}.items()
    )
    ambiguous = not documented and "E" not in names and found.get("E", "").endswith(("E", "e"))
    if ambiguous and E is not None and E.shape == (n, n) and not np.array_equal(E, np.eye(n)):
        raise file.error(
            "E is square, so it could be the disturbance input or the mass matrix of E x' = A x + B u; "
            f"for the first pass --name E={found['E']}, for the second save E\\A and E\\B as A and B"
        )
    E = B if E is None else E
    continuous, dt = file.timing(A, continuous, dt, implied)
    if not continuous:
        return Model(A, B, E, dt, None, Q, R, K, tuple(file.notes))
    from ddfc_engine import Dynamics

    assert dt is not None
    held = Dynamics.continuous(A, np.hstack([B, E]), dt)
    return Model(held.A, held.B[:, :p], held.B[:, p:], dt, A, Q, R, K, tuple(file.notes))


class _File:
    def __init__(self, source: str, variables: Variables, names: Mapping[str, str]) -> None:
        self.source, self.variables, self.names = source, variables, names
        self.notes: list[str] = []
        for role, name in names.items():
            if role not in ROLES:
                raise InputError("names", f"expected one of {', '.join(ROLES)} before '=', found {role!r}")
            if name not in variables and (name or role in "AB"):
                hint = suggestion(name, variables)
                raise self.error(f"has no variable {name!r} (it has {describe(variables)}){hint}")
        self.scope = self._find_scope()

    def error(self, problem: str) -> InputError:
        return InputError(self.source, problem)

    def _find_scope(self) -> str:
        """The structure that holds the model: "sys." for sys.A, or "" at the top."""
        if "A" in self.names:
            return self.names["A"][: self.names["A"].rfind(".") + 1]
        parts = (name.rpartition(".") for name in self.variables)
        scopes = sorted({scope + dot for scope, dot, last in parts if last.lower() in ("a", "ad", "ac")})
        if len(scopes) > 1 and "" not in scopes:
            listed = ", ".join(scope[:-1] for scope in scopes)
            raise self.error(f"holds several models ({listed}); choose one with --name A={scopes[0]}A")
        return scopes[0] if scopes else ""

    def lookup(self, *candidates: str) -> str | None:
        """The file's spelling of the first of these names that it has."""
        for candidate in candidates:
            wanted = self.scope + candidate
            for name in (wanted, *self.variables):
                if (
                    name in self.variables
                    and name.replace("_", "").lower() == wanted.replace("_", "").lower()
                ):
                    return name
        return None

    def find_matrices(self, continuous: bool | None) -> tuple[dict[str, str], bool | None]:
        options = []
        for a, b, disturbances, implied in _CONVENTIONS:
            found = {"A": self.lookup(a), "B": self.lookup(b), "E": self.lookup(*disturbances)}
            found |= {role: self.lookup(role) for role in "QRK"} | dict(self.names)
            if found["A"] and found["B"]:
                named = {role: name for role, name in found.items() if name}
                options.append((named, implied if found["A"] == self.lookup(a) else None))
        if not options:
            objects = [name for name, value in self.variables.items() if value is MATLAB_OBJECT]
            remedy = (
                f"{objects[0]} {MATLAB_OBJECT.reason}"
                if objects
                else "say which with --name A=... --name B=..."
            )
            raise self.error(f"no A and B were found; it has {describe(self.variables)}; {remedy}")
        # A file may hold the model twice, as A, B and as Ad, Bd: take one that fits the flag and can be read.
        options.sort(
            key=lambda option: (
                continuous is not None and option[1] == (not continuous),
                isinstance(self.variables[option[0]["A"]], Unreadable),
            )
        )
        named, implied = options[0]
        if renamed := [
            f"{role} is the file's {name}" for role, name in named.items() if name.upper() != role
        ]:
            self.notes.append(", ".join(renamed))
        return named, implied

    def matrix(self, name: str) -> np.ndarray:
        value = self.variables[name]
        if not isinstance(value, np.ndarray):
            reason = (
                value.reason if isinstance(value, Unreadable) else f"is the text {value[:40]!r}, not a matrix"
            )
            raise self.error(f"{name} {reason}")
        if value.ndim > 2 or value.size == 0:
            raise self.error(f"{name} must be a matrix, but has shape {value.shape}")
        value = np.atleast_2d(value)
        if not np.isfinite(value).all():
            row, column = np.argwhere(~np.isfinite(value))[0]
            raise self.error(f"{name} holds {value[row, column]} in row {row + 1}, column {column + 1}")
        return value

    def dynamics(self, a: str, b: str) -> tuple[np.ndarray, np.ndarray]:
        A, B = self.matrix(a), self.matrix(b)
        n = len(A)
        if A.shape != (n, n):
            raise self.error(f"{a} must be square, but is {n}x{A.shape[1]}")
        B = B.T if B.shape == (1, n) else B
        if len(B) != n:
            hint = "; is it transposed?" if B.shape[1] == n else ""
            raise self.error(f"{b} must have {n} rows, as {a} has, but is {len(B)}x{B.shape[1]}{hint}")
        return A, B

    def optional(self, role: str, name: str | None, shape: tuple[int, int]) -> np.ndarray | None:
        """A matrix of this shape (-1: any). A workspace's K or E that does not fit is passed over."""
        if name is None:
            return None
        try:
            value = self.matrix(name)
            if 1 in value.shape and len(value) != shape[0]:
                value = value.T
            if len(value) != shape[0] or shape[1] not in (-1, value.shape[1]):
                wanted = f"{shape[0]} rows" if shape[1] < 0 else f"shape {shape[0]}x{shape[1]}"
                raise self.error(f"{name} does not have the {wanted} of {role}")
        except InputError as error:
            if role in self.names:
                raise
            self.notes.append(f"not used: {error.problem}")
            return None
        return value

    def timing(
        self, A: np.ndarray, continuous: bool | None, dt: float | None, implied: bool | None
    ) -> tuple[bool, float | None]:
        """Whether the model is continuous, and its period, from the file and the caller together."""
        if dt is not None and not (math.isfinite(dt) and dt > 0):
            raise InputError("dt", f"expected a positive number of seconds, found {dt}")
        stated, period = self._stated_timing()
        stated = stated if implied is None else implied
        if stated is not None and continuous is not None and stated != continuous:
            raise self.error(f"says that it is {_kind(stated)}, not {_kind(continuous)}; drop the flag")
        continuous = stated if continuous is None else continuous
        if continuous is None:
            raise self.error(
                f"does not say whether its model ({len(A)} states) is continuous or discrete; "
                f"pass --discrete, or --continuous{'' if period or dt else ' --dt SECONDS'} "
                '(in a scenario: time = "...")'
            )
        if not continuous and dt and period and not math.isclose(dt, period, rel_tol=1e-6):
            raise self.error(
                f"is discrete with a period of {period:g} s, and cannot be resampled at {dt:g} s"
            )
        if continuous and not (dt or period):
            fastest = np.abs(np.linalg.eigvals(A)).max()
            hint = (
                f"; its fastest pole, {fastest:.3g} rad/s, suggests {0.5 / fastest:.1g}"
                if fastest > 1e-9
                else ""
            )
            raise self.error(f"is continuous, so it needs a sample period: pass --dt SECONDS{hint}")
        return continuous, dt or period

    def _stated_timing(self) -> tuple[bool | None, float | None]:
        stated, period = None, None
        if name := self.lookup("dt", "Ts", "sample_time"):
            value = self.variables[name]
            if isinstance(value, str) and value == "true":  # python-control's "discrete, period unknown"
                stated = False
            elif isinstance(value, np.ndarray) and value.size == 1 and value.item() in (0, -1):
                stated = value.item() == 0  # MATLAB's marks for continuous, and for an unknown period
            elif isinstance(value, np.ndarray) and value.size == 1 and 0 < value.item() < math.inf:
                period = value.item()
            elif not isinstance(value, Unreadable):
                raise self.error(f"{name} must be one positive number of seconds, such as 0.01")
            else:
                self.notes.append(f"not used: {name} {value.reason}")
        word = self.variables.get(self.lookup("time") or "")
        if isinstance(word, str):
            if word.strip().lower() not in ("continuous", "discrete"):
                raise self.error(f'time must be "continuous" or "discrete", found {word[:40]!r}')
            stated = word.strip().lower() == "continuous"
        return stated, period


def _kind(continuous: bool) -> str:
    return "continuous" if continuous else "discrete"
