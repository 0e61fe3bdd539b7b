"""Everything that defines a network of agents, checked and with its defaults filled in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddfc_engine import defaults
from ddfc_engine.arrays import (
    Floats,
    Ints,
    floats,
    matrices,
    one_per_agent,
    vectors,
    whole_number,
    wrong_shape,
)
from ddfc_engine.cost_table import check_interval, tabulate
from ddfc_engine.costs import Cost, Quadratic
from ddfc_engine.dynamics import Dynamics, UnknownDynamics
from ddfc_engine.errors import InputError
from ddfc_engine.graph import Graph
from ddfc_engine.learners import Adaptive, Paper, Policy
from ddfc_engine.stability import check_stabilizes, lqr

_LONGEST_MEMORY = 100_000


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Spec:
    """m agents, each with a plant of n states and p inputs under u = u0 - K (x - x0) + learned terms.

    The attributes hold the resolved values, so a Spec built from them is the same Spec.

    Args:
        dynamics: `Dynamics`, `UnknownDynamics`, or a discrete state-space system.
        graph: A `Graph` or a NetworkX graph. Default: one agent.
        cost: Each agent's cost until it reveals another. Default: Q = I, R = I.
        K: A stabilizing gain, (p, n). Default: the LQR gain for the agents' summed quadratic cost.
        H: How many past disturbances the policy sees. Default: 10, or of order log(horizon) for `Paper`.
        learner: `Adaptive()`, the default, or `Paper(...)`.
        horizon: The rounds expected. It sets defaults only; a network may run for ever.
        bounds: Hard limits (lower, upper) on the raw control, for all inputs or for each.
        x0, u0: The operating point, an equilibrium that the model's x and u are measured from.
        guard: Fall back to -Kx when learning does harm. Default: on, unless the paper's algorithm is
            asked for (`Paper`, with known dynamics or the moments estimator).
        policy: A learned policy to start from.
    """

    dynamics: Dynamics | UnknownDynamics
    graph: Graph
    cost: Cost
    K: Floats
    H: int
    learner: Adaptive | Paper
    horizon: int
    bounds: tuple[Floats, Floats]
    x0: Floats
    u0: Floats
    guard: bool
    policy: Policy | None

    def __init__(
        self,
        dynamics: Any,
        graph: Any = None,
        cost: Cost | None = None,
        K: ArrayLike | None = None,
        H: int | None = None,
        learner: Adaptive | Paper | None = None,
        *,
        horizon: int = 10_000,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        x0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        guard: bool | None = None,
        policy: Policy | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics | UnknownDynamics):
            dynamics = Dynamics.from_system(dynamics)
        if not isinstance(graph, Graph):
            graph = Graph([[1.0]]) if graph is None else Graph.from_networkx(graph)
        learner = Adaptive() if learner is None else learner
        if not isinstance(learner, Adaptive | Paper):
            raise InputError("learner", f"expected Adaptive() or Paper(...), got {learner!r}")
        if guard is not None and not isinstance(guard, bool | np.bool_):
            raise InputError("guard", f"expected True, False or None, got {guard!r}")
        p, n = _gain_shape(dynamics, K)
        self._set(
            graph=graph,
            cost=Quadratic() if cost is None else cost,
            horizon=whole_number("horizon", horizon, 1),
            bounds=_bounds(bounds, p),
            x0=_vector("x0", x0, n, default=0.0),
            u0=_vector("u0", u0, p, default=0.0),
        )
        W = self.mean_weights()
        self._set(K=_gain(dynamics, K, W, (p, n)))
        if isinstance(dynamics, UnknownDynamics):
            dynamics = defaults.with_schedule(dynamics, graph, n, p, self.horizon)
        elif isinstance(learner, Paper):
            learner = defaults.with_certificate(learner, dynamics.A, dynamics.B, self.K)
        self._set(H=self._memory(H, learner, policy))
        if isinstance(learner, Paper) and learner.eta is None:
            learner = replace(learner, eta=defaults.paper_step(dynamics, self.K, W, self.H, self.horizon))
        as_in_paper = isinstance(learner, Paper) and getattr(dynamics, "estimator", "moments") == "moments"
        self._set(dynamics=dynamics, learner=learner, policy=policy)
        self._set(guard=not as_in_paper if guard is None else bool(guard))
        self.first_policy()

    def __repr__(self) -> str:
        kinds = f"{type(self.dynamics).__name__}, {type(self.learner).__name__}"
        return f"<Spec m={self.m} n={self.n} p={self.p} H={self.H}: {kinds}>"

    @property
    def m(self) -> int:
        return self.graph.m

    @property
    def n(self) -> int:
        return len(self.x0)

    @property
    def p(self) -> int:
        return len(self.u0)

    @property
    def largest_state(self) -> float:
        """Beyond this size, not even -Kx is sure to be finite."""
        return 1e307 / max(1.0, float(abs(self.K).sum(axis=1).max()))

    def fallback(self, x: Floats) -> Floats:
        """The control of K alone, within the bounds, for checked states (..., n)."""
        return np.clip(self.u0 - (x - self.x0) @ self.K.T, *self.bounds)

    def states(self, x: ArrayLike, agents: int) -> Floats:
        """`x` checked and shaped (agents, n)."""
        x = one_per_agent("x", x, self.n, agents)
        # Few states are large enough to be worth the look at K.
        if (size := abs(x).max()) > 1e100 and size > self.largest_state:
            raise InputError("x", f"expected states small enough for -Kx to be finite, got {size:g}")
        return x

    def controls(self, u: ArrayLike, agents: int, name: str = "applied") -> Floats:
        """`u` checked and shaped (agents, p)."""
        return one_per_agent(name, u, self.p, agents)

    def agents(self, agents: Any) -> Ints:
        """`agents` checked to be distinct members of the network, in the order given."""
        listed = list(agents) if np.iterable(agents) else [agents]
        if listed and isinstance(listed[0], bool | np.bool_):
            raise InputError("agents", "expected agents' numbers, got a mask; use np.flatnonzero(mask)")
        indices = floats("agents", listed)
        if indices.ndim != 1 or not indices.size:
            raise InputError("agents", "expected a list of at least one agent's number")
        if (strangers := indices[(indices < 0) | (indices >= self.m) | (indices % 1 != 0)]).size:
            raise InputError("agents", f"expected numbers from 0 to {self.m - 1}, got {strangers[0]:g}")
        if len(np.unique(indices)) < len(indices):
            raise InputError("agents", "expected each agent at most once")
        return indices.astype(np.int64)

    def mean_weights(self) -> Floats:
        """The agents' mean [[Q, N], [N', R]]; the identity if the cost has no quadratic term."""
        table = tabulate(self.cost, self.m, self.x0, self.u0)
        if table.given_gradient is not None:
            raise InputError("cost", "a Gradient counts for one round; reveal it with step(x, cost=...)")
        return table.W.mean(axis=0) if table.W.any() else np.eye(self.n + self.p)

    def first_policy(self) -> Policy:
        """Where learning starts, with an agent axis of length 1 or m on every array."""
        name, given = _given_policy(self.learner, self.policy)
        shape = (self.H, self.p, self.n)
        given = given or Policy(np.zeros(shape), scale=0.0)
        if given.M.shape not in (shape, (1, *shape), (self.m, *shape)):
            raise wrong_shape(name, given.M, shape, self.m)
        return Policy(
            given.M.reshape(-1, *shape),
            vectors("offset", np.zeros(()) if given.offset is None else given.offset, self.p, self.m),
            None if given.scale is None else vectors("scale", given.scale, self.n, self.m),
        )

    def _memory(self, H: int | None, learner: Adaptive | Paper, policy: Policy | None) -> int:
        if H is not None:
            return whole_number("H", H, 1, most=_LONGEST_MEMORY)
        _, given = _given_policy(learner, policy)
        if given is not None and given.M.ndim >= 3:
            return whole_number("H", given.M.shape[-3], 1, most=_LONGEST_MEMORY)
        if isinstance(learner, Paper):
            return defaults.paper_memory(learner.gamma, self.horizon)
        return defaults.ADAPTIVE_MEMORY

    def _set(self, **values: object) -> None:
        vars(self).update(values)


def _gain_shape(dynamics: Dynamics | UnknownDynamics, K: ArrayLike | None) -> tuple[int, int]:
    if isinstance(dynamics, Dynamics):
        return dynamics.p, dynamics.n
    if K is None:
        raise InputError(
            "K", "unknown dynamics need a stabilizing gain; pass K, of shape (p, n), for u = -Kx"
        )
    gain = np.atleast_2d(floats("K", K))
    if gain.ndim != 2 or gain.size == 0:
        raise InputError("K", f"expected shape (p, n), got {gain.shape}")
    return gain.shape[0], gain.shape[1]


def _gain(
    dynamics: Dynamics | UnknownDynamics, K: ArrayLike | None, W: Floats, shape: tuple[int, int]
) -> Floats:
    if K is None and isinstance(dynamics, Dynamics):
        n = dynamics.n
        return floats("K", lqr(dynamics.A, dynamics.B, W[:n, :n], W[n:, n:], W[:n, n:]))
    gain = matrices("K", floats("K", K), shape)[0]
    if isinstance(dynamics, Dynamics):
        check_stabilizes(dynamics.A, dynamics.B, gain)
    return gain


def _given_policy(learner: Adaptive | Paper, policy: Policy | None) -> tuple[str, Policy | None]:
    """The policy that the user gave, and the argument that it came in."""
    if policy is not None and not isinstance(policy, Policy):
        raise InputError("policy", f"expected a Policy, such as Policy(M), got {type(policy).__name__}")
    if not isinstance(learner, Paper) or learner.M0 is None:
        return "policy", policy
    if policy is not None:
        raise InputError("policy", "Paper's M0 is a first policy too; give one of the two")
    return "M0", Policy(learner.M0)


def _vector(name: str, value: ArrayLike | None, length: int, default: float) -> Floats:
    array = floats(name, default if value is None else value, allow_infinite=bool(np.isinf(default)))
    return vectors(name, array, length, 1)[0]


def _bounds(bounds: Any, p: int) -> tuple[Floats, Floats]:
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError("bounds", "expected a pair (lower, upper), such as (-1, 1)") from None
    lower, upper = _vector("bounds", lower, p, -np.inf), _vector("bounds", upper, p, np.inf)
    check_interval("bounds", lower, upper)
    return lower, upper
