"""A session's rules: round order, repeats, gaps and waiting. No I/O, no clock.

`sit`, `step` and `set_frozen` are the only transitions, and are deterministic: replaying the accepted
ones in order on a checkpoint rebuilds the state bit for bit. One that raises has changed nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ddfc import codec
from ddfc.storage.v1 import storage_pb2 as stored
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import InputError, Network, Phase, Spec
from ddfc_engine.arrays import Ints
from ddfc_engine.network import Group
from ddfc_server.errors import Reason, Refusal
from ddfc_server.formats import Checkpoint

LAST_ROUND = 2**53  # every client language counts exactly up to here
_OF_NO_AGENT = ("version", "spec")
_NOBODY = np.zeros(0, np.int64)
_GUARDED, _HOLDING = int(Phase.GUARDED), int(Phase.HOLDING)


@dataclass(eq=False, slots=True)
class Seat:
    """An attachment. It outlives its stream, so that a reconnecting plant can repeat its last round."""

    holder: int
    group: Group
    packed_step: Callable[[bytes], tuple[bytes, bytes, bytes]]
    agents: Ints
    rows: Ints | slice  # the agents again, as the quickest index
    size: int
    has_outsiders: bool
    round: int
    response: bytes = b""
    stale: bool = False

    def encode(self) -> stored.Seat:
        return stored.Seat(
            holder=self.holder, agents=self.agents.tolist(), response=self.response, stale=self.stale
        )


class SessionState:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.network = Network(spec)
        self.seats: dict[int, Seat] = {}
        self._rounds = np.zeros(spec.m, np.int64)  # a seat that has stepped knows better
        self.frozen = np.zeros(spec.m, bool)
        # These two decide when a step is taken and what status shows, never what a step does.
        self.late = np.zeros(spec.m, bool)
        self.attached = np.zeros(spec.m, bool)
        self._holders = np.zeros(spec.m, np.uint64)
        self._n, self._p = spec.n, spec.p
        self._phase_bytes = self.network.live_phase

    @property
    def rounds(self) -> Ints:
        """Each agent's last round."""
        rounds = self._rounds.copy()
        for seat in list(self.seats.values()):
            if seat.response:
                rounds[seat.rows] = seat.round
        return rounds

    def checked_agents(self, agents: Sequence[int]) -> Ints:
        """The agents as the wire names them, where none means all."""
        if len(agents) > self.spec.m:
            raise InputError("agents", f"expected at most {self.spec.m} agents, got {len(agents)}")
        return self.spec.agents(list(agents)) if agents else np.arange(self.spec.m)

    def sit(self, holder: int, agents: Ints, stale: bool = False) -> Seat:
        """Give `agents` to a new attachment. Any seat that had one of them is gone."""
        self._unseat(agents)
        outsiders = len(agents) < self.spec.m
        last = int(self._rounds[agents].max())
        rows = slice(int(agents[0]), int(agents[-1]) + 1) if (np.diff(agents) == 1).all() else agents
        group = self.network.group(agents)
        step = self.network.packed_step(group)
        seat = Seat(holder, group, step, agents, rows, len(agents), outsiders, last, stale=stale)
        self._holders[agents] = holder
        self.seats[holder] = seat
        return seat

    def is_repeat(self, seat: Seat, step: pb.Step) -> bool:
        """Whether `step` repeats the last round, rather than being the next. Anything else is refused."""
        number = step.round
        if number == seat.round + 1 + step.dropped and number <= LAST_ROUND:
            return False
        if number == seat.round and seat.response:
            return True
        if number > LAST_ROUND:
            raise InputError("round", f"expected at most {LAST_ROUND}, got {number}")
        raise Refusal(
            Reason.OUT_OF_ORDER,
            f"expected {seat.round + 1 + step.dropped}, got {number}; the last round was {seat.round}, "
            "and any skipped since must be counted in `dropped`",
            "round",
        )

    def waits_for(self, seat: Seat) -> int | None:
        """A neighbour whose message the next step should wait for. One that was late is not waited for."""
        if seat.has_outsiders:
            for agent in self.network.awaited(seat.group).tolist():
                if not self.late[agent]:
                    return agent
        return None

    def step(self, seat: Seat, step: pb.Step) -> list[int]:
        """Play the next round, leaving its answer in `seat.response`. Returns the neighbours left out."""
        x, applied, revealed = step.x, step.applied, step.HasField("cost")
        dropped = step.dropped or int(not seat.response and self._starts_after_gap(seat))
        late = self.network.awaited(seat.group).tolist() if seat.has_outsiders else []

        response = pb.ControlResponse()
        reply = response.reply
        if revealed or applied or dropped or len(x) != 8 * seat.size * self._n:
            reply.u, reply.y, reply.v = self._step_in_full(seat, step, dropped)
        else:
            reply.u, reply.y, reply.v = seat.packed_step(x)
        reply.round = seat.round = step.round
        reply.phases = phases = self._phase_bytes[seat.rows].tobytes()
        if _GUARDED in phases or _HOLDING in phases:
            reply.reasons.update(self._reasons(seat.agents, phases))
        if seat.has_outsiders or not seat.response:
            self.late[seat.rows] = False
        if late:
            self.late[late] = True
            reply.late.extend(late)
        seat.response = response.SerializeToString()
        return late

    def set_frozen(self, frozen: np.ndarray) -> None:
        for change, wanted in ((self.network.freeze, frozen), (self.network.resume, ~frozen)):
            if (agents := np.flatnonzero(wanted & (frozen != self.frozen))).size:
                change(agents)
        self.frozen = frozen.copy()

    def replay(self, entry: stored.JournalEntry) -> None:
        match entry.WhichOneof("change"):
            case "request":
                self.step(self.seats[entry.holder], pb.ControlRequest.FromString(entry.request).step)
            case "seat":
                self.sit(entry.seat.holder, np.array(entry.seat.agents, np.int64), entry.seat.stale)
            case "frozen":
                self.set_frozen(np.frombuffer(entry.frozen, bool))

    def greeting(self, seat: Seat) -> pb.Attached:
        spec, (y, v) = self.spec, self.network.surrogate(seat.group)
        return pb.Attached(
            round=seat.round,
            agents=seat.agents.tolist(),
            states=spec.n,
            inputs=spec.p,
            gain=codec.encode_array(spec.K),
            x0=codec.encode_array(spec.x0),
            u0=codec.encode_array(spec.u0),
            lower=codec.encode_array(spec.bounds[0]),
            upper=codec.encode_array(spec.bounds[1]),
            y=codec.pack(y),
            v=codec.pack(v),
        )

    def status(self) -> pb.SessionStatus:
        """Only reads, so it may run beside a step, at the price of mixing two rounds."""
        phases = self._phase_bytes.tobytes()
        return pb.SessionStatus(
            rounds=self.rounds.tolist(),
            phases=phases,
            guard_trips=self.network.guard_trips.tolist(),
            attached=self.attached.tolist(),
            late=self.late.tolist(),
            reasons=self._reasons(np.arange(self.spec.m), phases),
            disagreement=self.network.disagreement,
        )

    def checkpoint(self, agents: Ints) -> Checkpoint:
        message = stored.Checkpoint(
            seats=[seat.encode() for seat in list(self.seats.values())],
            attached=np.flatnonzero(self.attached).tolist(),
            late=np.flatnonzero(self.late).tolist(),
        )
        own = {"session.rounds": self.rounds[agents], "session.frozen": self.frozen[agents]}
        return Checkpoint(message, self.network.snapshot(agents) | own)

    def restore(self, checkpoint: Checkpoint, wanted: np.ndarray) -> None:
        """Take the agents of the mask `wanted` from a checkpoint, with the seats that lie among them."""
        snapshot = dict(checkpoint.arrays)
        held = snapshot.get("agents", _NOBODY)
        rounds, frozen = snapshot.pop("session.rounds", _NOBODY), snapshot.pop("session.frozen", _NOBODY)
        if held.ndim != 1 or not held.shape == rounds.shape == frozen.shape:
            raise InputError("snapshot", "expected one round number and one flag for each of its agents")
        rows = np.isin(held, np.flatnonzero(wanted))
        if rows.sum() != wanted.sum() or not ((rounds >= 0) & (rounds <= LAST_ROUND)).all():
            raise InputError("snapshot", "expected a valid state for every agent")
        if not rows.all():
            if any(a.shape[:1] != rows.shape for name, a in snapshot.items() if name not in _OF_NO_AGENT):
                raise InputError("snapshot", "expected a row for each of its agents in every array")
            snapshot = {name: a if name in _OF_NO_AGENT else a[rows] for name, a in snapshot.items()}
        self.network.restore(snapshot)
        agents = snapshot["agents"]
        self._unseat(agents)
        self._rounds[agents], self.frozen[agents] = rounds[rows], frozen[rows]
        for seat in checkpoint.message.seats:
            if wanted[members := np.array(seat.agents, np.int64)].all():
                self.sit(seat.holder, members, seat.stale).response = seat.response

    def _step_in_full(self, seat: Seat, step: pb.Step, dropped: int) -> tuple[bytes, bytes, bytes]:
        x = codec.unpack("x", step.x, seat.size, self._n)
        cost = codec.decode_cost(step.cost) if step.HasField("cost") else None
        applied = codec.unpack("applied", data, seat.size, self._p) if (data := step.applied) else None
        u = self.network.step(x, cost, applied, agents=seat.group, dropped=dropped)
        y, v = self.network.surrogate(seat.group)
        return codec.pack(u), codec.pack(y), codec.pack(v)

    def _starts_after_gap(self, seat: Seat) -> bool:
        """Whether the plants of a new attachment have evidently run on since the agents last saw them."""
        in_step = (self._rounds[seat.agents] == seat.round).all()
        return seat.stale or not in_step or self.network.behind(seat.group)

    def _unseat(self, agents: Ints) -> None:
        for holder in np.unique(self._holders[agents]).tolist():
            if seat := self.seats.pop(holder, None):
                self._holders[seat.rows] = 0
                if seat.response:
                    self._rounds[seat.rows] = seat.round

    def _reasons(self, agents: Ints, phases: bytes) -> dict[int, str]:
        reasons = {}
        for phase in (_GUARDED, _HOLDING):
            row = -1
            while (row := phases.find(phase, row + 1)) >= 0:
                reasons[agents.item(row)] = self.network.reason(agents.item(row))
        return reasons
