"""What another policy would have met: the run's plant, starts, disturbances and costs."""

from collections.abc import Sequence

import numpy as np

from ddfc_engine.errors import InputError
from ddfc_engine.hindsight.rollout import costates, propagate
from ddfc_engine.hindsight.run import Run


class Problem:
    """The distinct records among some agents, about the operating point and shaped (record, round, ...)."""

    def __init__(self, run: Run, agents: Sequence[int] | None = None) -> None:
        m = run.spec.m
        if agents is not None and (not len(agents) or any(i not in range(m) for i in agents)):
            raise InputError("agents", f"expected some of the indices 0 to {m - 1}, found {list(agents)}")
        twins = run.twins if agents is None else run.twins[list(agents)]
        self.agents, self.record_of, counts = np.unique(twins, return_inverse=True, return_counts=True)
        self.share = counts / counts.sum()
        self.A, self.B, self.K = run.plant.A, run.plant.B, run.spec.K
        self.cost = run.cost
        self.start = run.x[0, self.agents] - run.spec.x0
        self.w = np.ascontiguousarray(run.w[:, self.agents].swapaxes(0, 1))
        references = run.references[:, self.agents].swapaxes(0, 1) - np.r_[run.spec.x0, run.spec.u0]
        self.x_ref, self.u_ref = np.split(references, [run.spec.n], axis=-1)
        self._referred = bool(references.any())

    @property
    def signal(self) -> np.ndarray:
        """What M is fed: w, and whatever the references do that the plant would not."""
        later = np.concatenate([self.x_ref[:, 1:], self.x_ref[:, -1:]], axis=1)
        return self.w + (self.x_ref @ self.A.T + self.u_ref @ self.B.T - later)

    def play(self, K: np.ndarray, feedforward: np.ndarray | None = None) -> np.ndarray:
        """The trajectories z = (x, u) under u = u_ref - K (x - x_ref) + feedforward."""
        F = self.A - self.B @ K
        if self._referred:
            feedforward = self.u_ref + self.x_ref @ K.T + (0.0 if feedforward is None else feedforward)
        if feedforward is None:
            x = propagate(F, self.w, self.start)
            return x @ np.hstack([np.eye(len(F)), -K.T])
        x = propagate(F, self.w + feedforward @ self.B.T, self.start)
        return np.concatenate([x, feedforward - x @ K.T], axis=-1)

    def total(self, z: np.ndarray) -> float:
        """The network cost over the whole run, averaged over the agents."""
        return float(self.share @ self.cost.value(z).sum(axis=1))

    def total_and_slope(self, K: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray]:
        """`total`, and its gradient in a push added to each round's control, the loop staying closed by K."""
        n = len(self.A)
        value, slope = self.cost.value_and_gradient(z)
        later = costates(self.A - self.B @ K, slope @ np.vstack([np.eye(n), -K]))
        pushes = (slope[..., n:] + later @ self.B) * self.share[:, None, None]
        return float(self.share @ value.sum(axis=1)), pushes

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """A typical magnitude of each state and input, positive even if z leaves it at rest."""
        n = len(self.A)
        size = np.sqrt(np.mean(z**2, axis=(0, 1)) + np.mean(self.cost.centre**2, axis=0))
        size[:n][size[:n] == 0] = size[:n].max() or 1.0
        reach = np.linalg.norm(self.B / size[:n, None], axis=0)
        moving = np.divide(1.0, reach, out=np.ones_like(reach), where=reach > 0)
        size[n:] = np.where(size[n:] > 0, size[n:], moving)
        return size
