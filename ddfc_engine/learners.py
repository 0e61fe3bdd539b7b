"""The two ways to learn, and what they learn."""

from dataclasses import dataclass
from typing import Any

from ddfc_engine.arrays import floats, positive_number
from ddfc_engine.errors import InputError


@dataclass(frozen=True)
class Adaptive:
    """The default learner. It takes its step from the data, so there is nothing to tune."""


@dataclass(frozen=True, eq=False)
class Paper:
    """Projected distributed gradient descent, exactly as Chang and Shahrampour give it.

    Args:
        eta: The step size. Default: proportional to 1 / sqrt(horizon).
        kappa, gamma: The singular values of M[k] are clipped to 2 kappa^3 (1 - gamma)^k. Values that
            are passed are taken as given. Default: the certificate of K.
        M0: The first policy, (H, p, n). Default: zero.
    """

    eta: float | None = None
    kappa: float | None = None
    gamma: float | None = None
    M0: Any = None

    def __post_init__(self) -> None:
        for name in ("eta", "kappa", "gamma"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, positive_number(name, value, allow_zero=name == "eta"))
        if self.gamma is not None and self.gamma > 1:
            raise InputError("gamma", f"expected a number in (0, 1], got {self.gamma:g}")
        if self.M0 is not None:
            object.__setattr__(self, "M0", floats("M0", self.M0))


@dataclass(frozen=True, eq=False)
class Policy:
    """u = -K x + offset + sum over k of M[k] w[t-1-k]. Each array may have a leading agent axis.

    Args:
        M: The disturbance feedback, (H, p, n).
        offset: The constant control, (p,). Default: zero.
        scale: The size of the disturbances that M was learned on, (n,). `Adaptive` shrinks the gains of
            a channel that outgrows it. Default: the size of the first disturbances seen.
    """

    M: Any
    offset: Any = None
    scale: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "M", floats("M", self.M))
        for name in ("offset", "scale"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, floats(name, value))
        if self.scale is not None and (self.scale < 0).any():
            raise InputError("scale", f"expected sizes >= 0, got {self.scale.min():g}")
