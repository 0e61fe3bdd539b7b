"""The arrays that hold a network, and the ways in which Python reads and writes them."""

import math
from itertools import accumulate

import numpy as np

from ddfc_engine import layout
from ddfc_engine.arrays import Floats, Ints
from ddfc_engine.cost_table import ROW_PARAMETERS, CostTable, tabulate
from ddfc_engine.defaults import with_certificate
from ddfc_engine.dynamics import Dynamics, UnknownDynamics
from ddfc_engine.kernel.agent import PLAN
from ddfc_engine.layout import Layout, probe_lags
from ddfc_engine.learners import Adaptive, Paper
from ddfc_engine.phase import Phase
from ddfc_engine.spec import Spec

# A policy that comes without its scale takes that of the first disturbances.
_GRACE_ROUNDS = 50


def aligned_zeros(*shape: int, at: int = 0) -> Floats:
    """Entry `at` starts a cache line. Filled rather than lazily zeroed, so no round pays for page faults."""
    size = math.prod(shape)
    room = np.full(size + layout.LINE, 0.0)
    start = -(room.ctypes.data // room.itemsize + at) % layout.LINE
    return room[start : start + size].reshape(shape)


class State:
    """Row i of each array belongs to agent i. layout.py names the fields."""

    def __init__(self, spec: Spec) -> None:
        m, n, p = spec.m, spec.n, spec.p
        self.spec = spec
        self.unknown = spec.dynamics if isinstance(spec.dynamics, UnknownDynamics) else None
        self.layout = Layout(n, p, spec.H, probe_lags(self.unknown, n))
        self.memory = aligned_zeros(m, self.layout.memory.width)
        self.messages = aligned_zeros(m, 2, self.layout.message_width, at=self.layout.message.at.M.start)
        self.status = np.zeros((m, layout.STATUS_COLUMNS), np.int64)
        self.clocks = np.tile(np.array([0, -1, 0], np.int64), (m, 1))
        self.penalties = np.zeros((m, 0, n + p + ROW_PARAMETERS))
        self.models = aligned_zeros(m if self.unknown else 1, self.layout.model.width)
        self.models[:] = self._common_model()
        self._first_policy = spec.first_policy()
        self.plan = self._plan()

        everyone = np.arange(m)
        self.set_cost(everyone, tabulate(spec.cost, m, spec.x0, spec.u0))
        if isinstance(spec.dynamics, Dynamics):
            self.set_model(0, spec.dynamics.A, spec.dynamics.B)
            self.start_learning(everyone)
        else:
            self.status[:, layout.MODE] = Phase.PROBING
        self.status[:, layout.PHASE] = self.status[:, layout.MODE]

    def newest_slot(self, agents: Ints) -> Ints:
        return self.clocks[agents, :2].argmax(axis=1)

    def ticks(self, agents: Ints) -> Ints:
        return self.clocks[agents, :2].max(axis=1)

    def said(self, agents: Ints, field: slice) -> Floats:
        """A field of each agent's latest message."""
        return self.messages[agents, self.newest_slot(agents), field]

    def set_cost(self, agents: Ints, table: CostTable) -> None:
        at, origin = self.layout.memory.at, self.models[0, self.layout.model.at.origin]
        self.memory[agents, at.W] = table.W.reshape(len(table.W), -1)
        self.memory[agents, at.ref] = table.ref - origin
        self.memory[agents, at.constant] = table.constant[:, None]
        self.memory[agents, at.digest] = table.digest()[:, None]
        self.status[agents, layout.PENALTY_ROWS] = count = table.rows.shape[1]
        if count:
            self.make_room_for_rows(count)
            rows, d = table.rows.copy(), len(origin)
            rows[..., d : d + 2] -= (rows[..., :d] * origin).sum(axis=-1, keepdims=True)
            self.penalties[agents, :count] = rows
        self.set_given_gradient(agents, table)

    def set_given_gradient(self, agents: Ints, table: CostTable) -> None:
        if table.given_gradient is not None:
            self.memory[agents, self.layout.memory.at.given] = table.given_gradient
            self.status[agents, layout.HAS_GIVEN] = 1

    def make_room_for_rows(self, count: int) -> None:
        if (missing := count - self.penalties.shape[1]) > 0:
            self.penalties = np.pad(self.penalties, ((0, 0), (0, missing), (0, 0)))

    def set_model(self, row: int, A: Floats, B: Floats) -> None:
        model, at = self.models[row], self.layout.model.at
        n, F = len(A), A - B @ self.spec.K
        model[at.step] = np.c_[A, B].T.ravel()
        model[at.step_size] = abs(np.c_[A - np.eye(n), B]).T.ravel()
        model[at.F], model[at.F_transposed], model[at.B_tiled] = F.ravel(), F.T.ravel(), B.repeat(n)
        if self.layout.replays:
            is_paper = isinstance(self.spec.learner, Paper)
            powers = list(accumulate([F] * (self.spec.H - 1 + is_paper), np.matmul, initial=np.eye(n)))
            impulse = np.hstack([power @ B for power in powers] + ([] if is_paper else powers))
            model[at.impulse][: impulse.size] = impulse.ravel()

    def start_learning(self, agents: Ints) -> None:
        """Begin from the first policy and an empty history, on the models that are set."""
        spec, at, policy = self.spec, self.layout.message.at, self._first_policy
        if isinstance(spec.learner, Paper):
            for row in agents if self.unknown else [0]:
                self._prepare_paper(row, spec.learner)
        slots = self.newest_slot(agents)
        self.messages[agents, slots] = 0
        self.messages[agents, slots, at.kind] = layout.POLICY
        for field, given in ((at.M, policy.M), (at.offset, policy.offset), (at.scale, policy.scale)):
            if given is not None:
                rows = given.reshape(len(given), -1)
                self.messages[agents, slots, field] = rows if len(rows) == 1 else rows[agents]
        self.memory[agents, self.layout.memory.at.trust] = isinstance(spec.learner, Paper) or bool(
            spec.policy
        )
        self.status[agents, layout.MODE] = Phase.LEARNING

    def model_matrices(self, rows: Ints) -> tuple[Floats, Floats]:
        n = self.spec.n
        step = self.models[rows, self.layout.model.at.step].reshape(len(rows), -1, n).mT
        return step[..., :n].copy(), step[..., n:].copy()

    def _prepare_paper(self, row: int, paper: Paper) -> None:
        spec, model, at = self.spec, self.models[row], self.layout.model.at
        (A,), (B,) = self.model_matrices(np.array([row]))
        paper = with_certificate(paper, A, B, spec.K)
        assert paper.kappa is not None and paper.gamma is not None
        tail = np.linalg.matrix_power(A - B @ spec.K, spec.H + 1)
        model[at.tail], model[at.tail_B_tiled] = tail.T.ravel(), (tail @ B).repeat(spec.n)
        model[at.radius] = 2 * min(paper.kappa, 1e50) ** 3 * (1 - paper.gamma) ** np.arange(spec.H)

    def _common_model(self) -> Floats:
        spec, model, at = self.spec, np.zeros(self.layout.model.width), self.layout.model.at
        model[at.K], model[at.K_transposed] = spec.K.ravel(), spec.K.T.ravel()
        model[at.origin], (model[at.lower], model[at.upper]) = np.r_[spec.x0, spec.u0], spec.bounds
        model[at.prior_curvature] = spec.mean_weights().diagonal()
        model[at.amplitude] = self.unknown.amplitude if self.unknown else 0
        return model

    def _plan(self) -> np.ndarray:
        spec, rows, unknown = self.spec, self.layout, self.unknown
        settings = {
            "n": spec.n,
            "p": spec.p,
            "H": spec.H,
            "message_width": rows.message.width,
            "sums_width": rows.sums.width,
            "replays": rows.replays,
            "slots": (2 * spec.H if rows.replays and isinstance(spec.learner, Paper) else spec.H) + 2,
            "slot_size": rows.slot_size,
            "history_size": rows.history_size,
            "adaptive": isinstance(spec.learner, Adaptive),
            "guard": spec.guard,
            "grace": _GRACE_ROUNDS if self._first_policy.scale is None else 0,
            "eta": getattr(spec.learner, "eta", 0.0),
            "largest_state": spec.largest_state,
        }
        for name in ("memory", "message", "sums", "model", "scratch"):
            settings[f"{name}_starts"] = getattr(rows, name).starts
        if unknown:
            settings["lags"], settings["moments"] = (
                probe_lags(unknown, spec.n),
                unknown.estimator == "moments",
            )
            settings |= {"collect": unknown.collect, "exchange": unknown.exchange, "seed": unknown.seed}
        plan = np.zeros(1, PLAN)
        for name, value in settings.items():
            plan[name] = value
        return plan
