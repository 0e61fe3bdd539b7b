"""The path of a round: wait for the neighbours, step, write the journal, tell the neighbours."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import InputError, Phase, UnknownDynamics
from ddfc_server import metrics
from ddfc_server.admission import cost_bytes
from ddfc_server.backends import Journal
from ddfc_server.errors import Refusal
from ddfc_server.relay import Relay
from ddfc_server.replica import Replica
from ddfc_server.state import Seat, SessionState
from ddfc_server.workers import in_thread

T = TypeVar("T")

# A step's time follows the state that it touches. Below this, a thread would cost more than the step.
_INLINE_BYTES = 512 * 1024
# A few milliseconds' worth, which is fine while there is no other loop to hold up.
_INLINE_BYTES_ALONE = 32 * 2**20
# Bounds the time that replaying the journal takes after a crash.
_MOST_UNSAVED_SECONDS = 1.0
# Gossip has a whole period to arrive. If that is long, it waits until the reply has had the cores.
_GOSSIP_DELAY, _LONG_PERIOD = 0.001, 0.004
_IDENTIFYING = (Phase.PROBING, Phase.EXCHANGING)


@dataclass(eq=False, slots=True)
class Link:
    """A seat with an open stream. `ended` gets the reason if the server ends it."""

    seat: Seat
    epoch: int
    ended: asyncio.Future[Refusal]
    size: int  # the bytes of its agents' state
    identifying: bool
    last_round_at: float = 0.0
    unsent_gossip: asyncio.Handle | None = None


class Rounds:
    """Whoever touches `state` holds `lock`. `confirm` checks the leases after the process was paused."""

    def __init__(
        self,
        replica: Replica,
        state: SessionState,
        journal: Journal,
        relay: Relay,
        *,
        footprint: int,
        neighbour_timeout: float,
        confirm: Callable[[], Awaitable[None]],
    ) -> None:
        self.state, self.journal, self.relay = state, journal, relay
        self.lock = asyncio.Lock()
        self.links: set[Link] = set()
        self.unsaved = False
        self.checkpoint_due = asyncio.Event()
        self.no_checkpoint_before = 0.0
        self.broken: Exception | None = None  # memory is ahead of the journal, and must be dropped
        self._replica, self._confirm, self._timeout = replica, confirm, neighbour_timeout
        self._footprint = footprint
        self._pauses = replica.pauses.count()
        self._waiters: dict[int, set[asyncio.Future[None]]] = {}
        self._unsaved_seconds = 0.0
        self._trips = state.network.guard_trips

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Work on the whole state, in a thread unless it is small."""
        return await in_thread(work, *arguments) if self._footprint > _INLINE_BYTES else work(*arguments)

    def record(self, entry: stored.JournalEntry) -> None:
        """Journal a change that was just made."""
        self.unsaved = True
        try:
            self.journal.append(entry.SerializeToString())
        except Refusal as refusal:
            self.broken = refusal
            raise

    def mark_saved(self) -> None:
        self.unsaved, self._unsaved_seconds = False, 0.0

    def link(self, seat: Seat, epoch: int) -> Link:
        spec = self.state.spec
        size = self._footprint * seat.size // spec.m
        ended = asyncio.get_running_loop().create_future()
        link = Link(seat, epoch, ended, size, identifying=isinstance(spec.dynamics, UnknownDynamics))
        self.links.add(link)
        self._replica.links.add(link)
        self.state.attached[seat.agents] = self.unsaved = True
        self._trips[seat.agents] = self.state.network.guard_trips[seat.agents]
        return link

    def unlink(self, link: Link, reason: Refusal | None = None) -> None:
        if link in self.links:
            self.links.remove(link)
            self._replica.links.remove(link)
            self.state.attached[link.seat.agents], self.unsaved = False, True
            if reason:
                link.ended.set_result(reason)

    def step_at_once(self, link: Link, step: pb.Step, request: bytes) -> bytes | None:
        """`step`, for the usual round: light, and with nothing to wait for. None if this is not one."""
        state, seat = self.state, link.seat
        if link.unsent_gossip:
            self._gossip(link)
        if (
            link.size > (_INLINE_BYTES if len(self._replica.links) > 1 else _INLINE_BYTES_ALONE)
            or link.identifying
            or link not in self.links
            or self.broken
            or self.lock.locked()
            or self.relay.inbox
            or step.HasField("cost")
            or self._replica.pauses.count() != self._pauses
            or state.is_repeat(seat, step)
            or (self._timeout and state.waits_for(seat) is not None)
        ):
            return None
        late: list[int] = []
        try:
            late = self._play(link, step, request)
        finally:
            self._announce(link, late)
        return seat.response

    async def step(self, link: Link, step: pb.Step, request: bytes) -> bytes:
        """The serialized answer to `step`, which came as `request`."""
        state, seat, deadline = self.state, link.seat, None
        self._gossip(link)
        heavy = link.identifying or max(link.size, len(request)) > _INLINE_BYTES
        if step.HasField("cost"):
            size = cost_bytes(step.cost, state.spec.m, state.spec.n, state.spec.p)
            self._replica.admission.check_session_bytes(self._footprint + size)
            heavy = heavy or size * len(seat.agents) > _INLINE_BYTES * state.spec.m
        while True:
            if (pauses := self._replica.pauses.count()) != self._pauses:
                await self._confirm()
                self._pauses = pauses
            async with self.lock:
                if link.ended.done():
                    raise link.ended.result()
                if self.broken:
                    raise self.broken
                if state.is_repeat(seat, step):
                    return seat.response
                if self.relay.inbox:
                    self._wake(self.relay.deliver())
                awaited = state.waits_for(seat) if self._timeout else None
                if awaited is None or (deadline and time.monotonic() >= deadline):
                    late: list[int] = []
                    try:
                        if heavy:
                            late = await in_thread(self._play, link, step, request)
                        else:
                            late = self._play(link, step, request)
                    finally:
                        # Also if this stream was cancelled meanwhile: the round was played.
                        self._announce(link, late)
                    return seat.response
            deadline = deadline or time.monotonic() + self._timeout
            await self._hear_from(awaited, deadline)

    def hear(self, rumour: stored.Rumour) -> None:
        self.relay.inbox.append(rumour)
        # If the network is busy, whoever steps next empties the inbox.
        self._wake(list(self._waiters) if self.lock.locked() else self.relay.deliver())

    def wake_all(self) -> None:
        self._wake(list(self._waiters))

    def _play(self, link: Link, step: pb.Step, request: bytes) -> list[int]:
        seat, network, started = link.seat, self.state.network, time.perf_counter()
        try:
            late = self.state.step(seat, step)
        except InputError:
            raise
        except Exception as error:
            self.broken = error
            raise
        self.record(stored.JournalEntry(request=request, holder=seat.holder))
        if link.identifying:
            phases = network.live_phase[seat.agents]
            link.identifying = any(phase in phases for phase in _IDENTIFYING)
        self._unsaved_seconds += time.perf_counter() - started
        return late

    def _announce(self, link: Link, late: list[int]) -> None:
        if self.broken:
            self.checkpoint_due.set()
            return
        if self.relay.borders:
            before, link.last_round_at = link.last_round_at, time.monotonic()
            delay = _GOSSIP_DELAY if link.last_round_at - before > _LONG_PERIOD else 0
            link.unsent_gossip = asyncio.get_running_loop().call_later(delay, self._gossip, link)
        if self._waiters:
            self._wake(link.seat.agents.tolist() + late)
        if late:
            metrics.LATE_NEIGHBOURS.inc(len(late))
        is_long = self.journal.is_long or self._unsaved_seconds > _MOST_UNSAVED_SECONDS
        if is_long and time.monotonic() > self.no_checkpoint_before:
            self.checkpoint_due.set()

    def _gossip(self, link: Link) -> None:
        """Send the last round's messages if they are unsent. It must precede the link's next step."""
        if link.unsent_gossip:
            link.unsent_gossip.cancel()
            link.unsent_gossip = None
            self.relay.publish(link.seat)

    def count_guard_trips(self) -> None:
        """Bring the metric up to date. Doing so every round would cost more than it is worth."""
        trips = self.state.network.guard_trips
        metrics.GUARD_TRIPS.inc(int((trips - self._trips).clip(0).sum()))
        self._trips = trips

    async def _hear_from(self, agent: int, deadline: float) -> None:
        loop = asyncio.get_running_loop()
        heard: asyncio.Future[None] = loop.create_future()
        waiters = self._waiters.setdefault(agent, set())
        waiters.add(heard)
        timer = loop.call_later(deadline - time.monotonic(), _resolve, heard)
        try:
            await heard
        finally:
            timer.cancel()
            waiters.discard(heard)
            if not waiters and self._waiters.get(agent) is waiters:
                del self._waiters[agent]

    def _wake(self, agents: Iterable[int]) -> None:
        for agent in agents:
            for waiter in self._waiters.pop(agent, ()):
                _resolve(waiter)


def _resolve(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)
