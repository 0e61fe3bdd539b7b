"""A policy replayed over a run, and the two replays that need no search: the run's own, and K's."""

from dataclasses import dataclass

import numpy as np

from ddfc_engine.hindsight.problem import Problem
from ddfc_engine.hindsight.run import Run


@dataclass(frozen=True, eq=False)
class Comparator:
    """u[t] = u_ref - K (x[t] - x_ref) + sum_k M[k-1] w[t-k] + offset, replayed over a run.

    x: (T, m, n) and u: (T, m, p), raw. cost: (T, m), the sum of all agents' costs at each agent's x and u.
    within_bounds is False when the policy asks for controls that the spec's bounds forbid.
    """

    K: np.ndarray
    M: np.ndarray | None
    offset: np.ndarray | None
    x: np.ndarray
    u: np.ndarray
    cost: np.ndarray
    within_bounds: bool

    @property
    def total(self) -> np.ndarray:
        """Each agent's network cost over the whole run, (m,)."""
        return self.cost.sum(axis=0)


def network_cost(run: Run) -> np.ndarray:
    """What the run cost, (T, m): the sum of all agents' costs at agent j's state and control."""
    z = np.concatenate([run.x - run.spec.x0, run.u - run.spec.u0], axis=-1)
    return run.cost.value(z.swapaxes(0, 1)).T


def gain_alone(run: Run) -> Comparator:
    """`run` replayed under the spec's gain with no learning, saturating at its bounds as the plant would."""
    problem, spec = Problem(run), run.spec
    z = problem.play(problem.K)
    if _within_bounds(run, z):
        return replayed(run, problem, z, problem.K)
    lower, upper = (bound - spec.u0 for bound in spec.bounds)
    x, feedforward = problem.start, problem.u_ref + problem.x_ref @ problem.K.T
    # Saturation can lose an unstable plant. Its cost is then infinite, which is a result and not an error.
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(run.rounds):
            u = np.minimum(np.maximum(feedforward[:, t] - x @ problem.K.T, lower), upper)
            z[:, t, : spec.n], z[:, t, spec.n :] = x, u
            x = x @ problem.A.T + u @ problem.B.T + problem.w[:, t]
        return replayed(run, problem, z, problem.K, saturated=True)


def replayed(
    run: Run,
    problem: Problem,
    z: np.ndarray,
    K: np.ndarray,
    M: np.ndarray | None = None,
    offset: np.ndarray | None = None,
    saturated: bool = False,
) -> Comparator:
    """Spread the trajectories z of the distinct records over the agents, in raw coordinates."""
    spec = run.spec
    cost = np.nan_to_num(run.cost.value(z), nan=np.inf, posinf=np.inf, neginf=np.inf)[problem.record_of].T
    each = z[problem.record_of].swapaxes(0, 1)
    x, u = each[..., : spec.n] + spec.x0, each[..., spec.n :] + spec.u0
    return Comparator(K, M, offset, x, u, cost, saturated or _within_bounds(run, z))


def _within_bounds(run: Run, z: np.ndarray) -> bool:
    lower, upper = run.spec.bounds
    u = z[..., run.spec.n :] + run.spec.u0
    return bool(((lower <= u) & (u <= upper)).all())
