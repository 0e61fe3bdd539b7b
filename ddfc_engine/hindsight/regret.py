"""Regret: what each agent paid beyond the best policy in hindsight."""

from dataclasses import dataclass

import numpy as np

from ddfc_engine.hindsight.comparator import Comparator, gain_alone, network_cost
from ddfc_engine.hindsight.fixed_policy import best_fixed_policy
from ddfc_engine.hindsight.linear_policy import best_linear_policy
from ddfc_engine.hindsight.run import Run


@dataclass(frozen=True, eq=False)
class Regret:
    """A run's network cost, (T, m), beside its three comparators. Every property is one number an agent.

    Attributes:
        gain_alone, best_linear, best_fixed: K with no learning, the best static gain, and the best fixed
            M, which is the learner's kind of policy chosen with the whole run known.
    """

    cost: np.ndarray
    gain_alone: Comparator
    best_linear: Comparator
    best_fixed: Comparator

    @property
    def total(self) -> np.ndarray:
        """J_j, the network cost over the whole run."""
        return self.cost.sum(axis=0)

    @property
    def against_linear(self) -> np.ndarray:
        """The paper's regret. Negative where disturbance feedback did better than any gain that was found."""
        return self.total - self.best_linear.total

    @property
    def against_fixed(self) -> np.ndarray:
        """Regret against the best fixed M, the class that the learner searches."""
        return self.total - self.best_fixed.total

    @property
    def ratio(self) -> np.ndarray:
        """The network cost over that of K alone; 1 where both are zero."""
        total, alone = self.total, self.gain_alone.total
        return np.divide(total, alone, out=np.where(total > 0, np.inf, 1.0), where=alone > 0)

    @property
    def captured(self) -> np.ndarray:
        """The share of the best fixed M's saving over K alone that the run got; NaN where there is none."""
        alone = self.gain_alone.total
        saving = alone - self.best_fixed.total
        return np.divide(
            alone - self.total, saving, out=np.full_like(alone, np.nan), where=saving > 1e-9 * alone
        )

    def curve(self, comparator: Comparator) -> np.ndarray:
        """Regret so far after each round, (T, m), against a comparator chosen for the whole run."""
        return np.cumsum(self.cost - comparator.cost, axis=0)


def measure_regret(run: Run, *, offset: bool = False, starts: int = 4) -> Regret:
    """Compare `run` with K alone, the best gain found from `starts` starts, and the best fixed M.

        regret[j] = sum over t of (network cost at agent j's x and u) - (that of the comparator)

    `offset` gives the fixed M a constant term, as `Adaptive` has.
    """
    return Regret(
        network_cost(run),
        gain_alone(run),
        best_linear_policy(run, starts=starts),
        best_fixed_policy(run, offset=offset),
    )
