"""A linear model and an operating point from a simulator's step, by central differences."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ddfc_engine import Dynamics, InputError
from ddfc_engine.arrays import Floats, floats, positive_number

_NEWTON_STEPS = 30
_DRIFT_TOLERANCE = 1e-9
# Differences are noisy, so weaker directions than this count as free, like a cart's place on its rail.
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Linearization:
    """x' - x0 = A (x - x0) + B (u - u0) near the equilibrium (x0, u0)."""

    dynamics: Dynamics
    x0: Floats
    u0: Floats


def linearize(
    step: Callable[[Floats, Floats], ArrayLike],
    x: ArrayLike,
    u: ArrayLike,
    dt: float | None = None,
    nudge: float = 1e-6,
) -> Linearization:
    """Find an equilibrium of `step(x, u) -> next x` near the guess (x, u), and linearize there.

    Each entry is moved by `nudge`, times its size where that is above 1.
    """
    x, u, nudge = floats("x", x).ravel(), floats("u", u).ravel(), positive_number("nudge", nudge)
    n, z = len(x), np.r_[x, u]

    def following(z: Floats) -> Floats:
        result = floats("step", step(z[:n].copy(), z[n:].copy())).ravel()
        if len(result) != n:
            raise InputError("step", f"expected it to return {n} states, got {len(result)}")
        return result

    for _ in range(_NEWTON_STEPS):
        size = np.maximum(1.0, abs(z))
        moves = np.diag(nudge * size)
        jacobian = np.array([following(z + move) - following(z - move) for move in moves]).T / (
            2 * nudge * size
        )
        drift = following(z) - z[:n]
        if (abs(drift) <= _DRIFT_TOLERANCE * size[:n]).all():
            return Linearization(Dynamics(jacobian[:, :n], jacobian[:, n:], dt), z[:n], z[n:])
        response = (jacobian - np.eye(n, len(z))) * size / size[:n, None]
        z = z - size * (linalg.pinv(response, atol=_RANK_TOLERANCE) @ (drift / size[:n]))
    raise InputError(
        "x",
        f"no equilibrium near this guess: state {abs(drift).argmax()} still moves by {abs(drift).max():.3g} "
        "a step; start from a point where the plant can rest",
    )
