"""The measured response of the closed loop to the probes, from an agent's sums."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ddfc_engine.arrays import Floats
from ddfc_engine.layout import Layout
from ddfc_engine.spec import Spec

Estimate = tuple[Floats, Floats]  # the closed loop F = A - B K, and B

# The probes must explain this many times what chance would, in the direction that they move most.
_LEAST_SIGNAL_TO_NOISE = 3.0


@dataclass(frozen=True, eq=False)
class Responses:
    """Means over t of a signal times the sign of input a's probe at t - k, indexed [k, a, entry].

    The probes are independent of the disturbance, so after = F before + B push, but for sampling noise.
    """

    after: Floats  # x[t + 1]
    before: Floats  # x[t]
    push: Floats  # u[t] + K x[t], which is the probe as far as the bounds let it through
    size: Floats  # each state's root mean square
    amplitude: Floats
    count: float

    @classmethod
    def from_sums(cls, row: Floats, layout: Layout, spec: Spec) -> Self:
        at, n = layout.sums.at, spec.n
        count = max(row[at.count].item(), 1e-300)
        with np.errstate(all="ignore"):
            means = row[at.products].reshape(-1, spec.p, 2 * n + spec.p) / count
            size = np.sqrt(row[at.squares] / count)
        amplitude = np.asarray(getattr(spec.dynamics, "amplitude", 1.0))
        after, before, push = np.split(means, [n, 2 * n], axis=2)
        return cls(after, before, push, np.where(size > 0, size, 1.0), amplitude, count)

    def estimate(self, solve: Callable[[Self], Estimate]) -> Estimate | None:
        """None where the sums determine no model at all."""
        if not all(np.isfinite(part).all() for part in (self.after, self.before, self.push, self.size)):
            return None
        try:
            with np.errstate(all="ignore"):
                F, B = solve(self)
        except np.linalg.LinAlgError:
            return None
        return (F, B) if np.isfinite(F).all() and np.isfinite(B).all() else None

    def residual(self, F: Floats, B: Floats) -> Floats:
        return self.after - self.before @ F.T - self.push @ B.T

    def fit(self, F: Floats, B: Floats) -> float:
        """The share of the response that the model explains, with every state on its own scale."""
        whole = ((self.after / self.size) ** 2).sum()
        return float(1 - ((self.residual(F, B) / self.size) ** 2).sum() / whole) if whole > 0 else 0.0

    def excited(self, F: Floats, B: Floats, by_moments: bool) -> bool:
        """Whether the probes got through, and their effect stands out from what is left unexplained."""
        got_through = np.diagonal(self.push[0]) / self.amplitude
        noise = np.sqrt((self.residual(F, B) ** 2).mean(axis=(0, 1)))
        effect = abs(B * self.amplitude * got_through).max(axis=1)
        return bool((effect > _LEAST_SIGNAL_TO_NOISE * noise).any())
