"""A session in this server's memory: its leases, its checkpoints, and how agents move between replicas.

An agent's state is always in the checkpoint of the replica that the lease table names. So a replica
that takes agents reads their old host's checkpoint, writes its own, and only then swaps the table.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
import structlog

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc.v1 import control_pb2 as pb
from ddfc_engine.arrays import Ints
from ddfc_server import metrics
from ddfc_server.backends import Journal
from ddfc_server.errors import Reason, Refusal, fenced
from ddfc_server.formats import Checkpoint
from ddfc_server.leases import ORIGIN, Leases
from ddfc_server.recovery import assemble, restore
from ddfc_server.relay import Relay
from ddfc_server.replica import HANDOVER_SECONDS, Replica
from ddfc_server.rounds import Link, Rounds
from ddfc_server.state import SessionState
from ddfc_server.workers import in_thread

T = TypeVar("T")
log = structlog.get_logger()

_MOST_SWAPS = 20


class _Handover(NamedTuple):
    lossless: bool  # the old host answered no round after its checkpoint
    revision: int  # of that checkpoint; 0 if there was none


class Resident:
    def __init__(
        self,
        replica: Replica,
        record: stored.Record,
        state: SessionState,
        journal: Journal,
        leases: Leases,
        footprint: int,
    ) -> None:
        self.record, self.state = record, state
        self.rounds = Rounds(
            replica,
            state,
            journal,
            Relay(record.uid, state, replica.gossip, leases),
            footprint=footprint,
            neighbour_timeout=record.session.neighbour_timeout,
            confirm=self._confirm,
        )
        self.rounds.relay.reroute(leases)
        self.closed: Refusal | None = None
        self._replica, self._catalog, self._leases = replica, replica.catalog, leases
        self._changing, self._saving = asyncio.Lock(), asyncio.Lock()
        self._arriving = np.zeros(state.spec.m, bool)
        self._store_is_up = True
        self._saved_here = False

    @property
    def _hosted(self) -> np.ndarray:
        return self._leases.hosted_by(self._replica.name)

    async def attach(self, holder: int, asked: Sequence[int], resume: bool) -> tuple[Link, pb.Attached]:
        """Lease the agents to `holder` on this replica, ending whichever streams had them."""
        agents, me = self.state.checked_agents(asked), self._replica.name
        taken: dict[str, _Handover] = {}

        async def claim(leases: Leases) -> Leases:
            if resume and not leases.held_by(holder, agents):
                raise fenced()
            taken.clear()
            for other in leases.hosts_of(agents) - {me}:
                taken[other] = await self._take(leases, other, agents, holder)
            # In a cluster, a checkpoint from an earlier stay here would still claim to be final.
            if taken or (me != ORIGIN and not self._saved_here):
                await self.save(force=True)
            return leases.claimed(agents, me, holder)

        async with self._changing:
            await self.rounds.journal.open()
            leases = await self._swap(claim)
            self._arriving[:] = False
            await self._tell({*taken, *self.rounds.relay.borders}, wait=False)
            for other, handover in taken.items():
                if handover.revision and other not in leases.replicas:
                    await self._catalog.delete_checkpoint(self.record, other, handover.revision)
            stale = not all(handover.lossless for handover in taken.values())
            link, greeting = await self._seat(holder, agents, stale, int(leases.epoch[agents[0]]))
        if taken.keys() - {ORIGIN}:
            greeting.failover = True
            metrics.FAILOVERS.inc()
        return link, greeting

    async def set_frozen(self, asked: Sequence[int], frozen: bool) -> None:
        agents = self.state.checked_agents(asked)

        async def change(leases: Leases) -> Leases:
            return leases.with_frozen(agents, frozen)

        async with self._changing:
            leases = await self._swap(change)
        await self._tell(leases.hosts_of(agents), wait=True)

    async def read(self, look: Callable[[SessionState], T], *, exact: bool = True) -> T:
        """`look` at all agents, wherever they are. Unless `exact`, it never holds up a round."""
        leases = await self.refresh()
        if leases.replicas != (self._replica.name,):
            return await in_thread(look, await assemble(self._replica, self.record, self.state.spec, exact))
        if not exact:
            return await self.rounds.run(look, self.state)
        async with self.rounds.lock:
            self._check_open()
            return await self.rounds.run(look, self.state)

    async def answer(self, call: stored.Call) -> None:
        """Do what another replica asks."""
        for link in list(self.rounds.links):
            if link.epoch < call.epoch and np.isin(link.seat.agents, call.release).any():
                self.rounds.unlink(link, _moved() if link.seat.holder == call.holder else fenced())
        if call.save:
            await self.save()
        else:
            await self.refresh()

    async def refresh(self) -> Leases:
        self._check_open()
        try:
            leases = await self._catalog.leases(self.record)
        except Refusal as refusal:
            self._store_is_up = False
            if refusal.reason is Reason.NO_SUCH_SESSION:
                self.stop(refusal)
            raise
        self._store_is_up = True
        await self._adopt(leases)
        return self._leases

    async def save(self, *, force: bool = False, final: bool = False) -> None:
        rounds = self.rounds
        async with self._saving:
            if rounds.broken or not (force or rounds.unsaved or (final and self._saved_here)):
                return
            try:
                if not final:
                    await rounds.journal.prepare_cut()
                async with rounds.lock:
                    agents = np.flatnonzero(self._hosted | self._arriving)
                    rounds.mark_saved()
                    if rounds.broken or not agents.size:
                        return
                    checkpoint = await rounds.run(self.state.checkpoint, agents)
                    checkpoint.message.position, checkpoint.message.final = rounds.journal.position, final
                    rounds.journal.cut()
                await self._catalog.put_checkpoint(self.record, self._replica.name, checkpoint)
            except Refusal:
                rounds.unsaved = True
                metrics.CHECKPOINTS.labels("failed").inc()
                raise
            self._saved_here = not final
            metrics.CHECKPOINTS.labels("written").inc()
            await rounds.journal.trim()

    async def keep(self) -> None:
        """Write checkpoints and follow the leases, until the session stops."""
        rounds, failing = self.rounds, False
        # A little early, so that a checkpoint is stored, and not just begun, once an interval.
        period = 0.9 * self._replica.checkpoint_interval
        due = time.monotonic() + period * random.uniform(0.5, 1.0)
        while not self.closed:
            with suppress(TimeoutError):
                await asyncio.wait_for(rounds.checkpoint_due.wait(), due - time.monotonic())
            if rounds.broken:
                self.stop(rounds.broken if isinstance(rounds.broken, Refusal) else _reloading())
            started = time.monotonic()
            due = started + period
            try:
                await self.refresh()
                await self.save()
                failing = False
            except Refusal as refusal:
                if not (failing or self.closed):
                    log.error("checkpoint_failed", session=self.record.session.name, problem=str(refusal))
                failing = True
            # However fast a large session fills its journal, checkpoints get a small share of the time.
            now = time.monotonic()
            rounds.no_checkpoint_before = now + (1.0 if failing else 8 * (now - started))
            if not (self.closed or rounds.broken):
                rounds.checkpoint_due.clear()

    def stop(self, reason: Refusal) -> None:
        """End every stream, and take no more."""
        self.closed = self.closed or reason
        for link in list(self.rounds.links):
            self.rounds.unlink(link, self.closed)
        self.rounds.checkpoint_due.set()

    async def close(self) -> None:
        """After `stop`: leave everything in the store, or nothing if the session was deleted."""
        assert self.closed is not None
        async with self._changing:
            try:
                if self.closed.reason is Reason.NO_SUCH_SESSION:
                    async with self._saving:
                        await self._catalog.delete_checkpoint(self.record, self._replica.name, None)
                else:
                    await self.save(final=True)
            except Refusal as refusal:
                log.error("checkpoint_failed", session=self.record.session.name, problem=str(refusal))
            async with self.rounds.lock:
                await self.rounds.journal.close()

    async def _swap(self, change: Callable[[Leases], Awaitable[Leases]]) -> Leases:
        """Change the lease table, starting over whenever another replica gets there first."""
        for attempt in range(_MOST_SWAPS):
            if swapped := await self._catalog.swap_leases(self.record, await change(await self.refresh())):
                await self._adopt(swapped)
                return swapped
            await asyncio.sleep(random.uniform(0, 0.01 * attempt))
        raise Refusal(Reason.UNAVAILABLE, "too many replicas are changing this session's leases; try again")

    async def _take(self, leases: Leases, other: str, agents: Ints, holder: int) -> _Handover:
        """Load those of `agents` that `other` hosts."""
        wanted = leases.hosted_by(other) & np.isin(np.arange(len(leases.host)), agents)
        call = stored.Call(
            uid=self.record.uid, save=True, release=agents.tolist(), holder=holder, epoch=leases.next_epoch
        )
        handed_over = other == ORIGIN or await self._replica.gossip.call(other, call)
        found = await self._catalog.checkpoint(self.record, other)
        checkpoint, revision = found or (Checkpoint(stored.Checkpoint()), 0)
        try:
            if found or other != ORIGIN:
                async with self.rounds.lock:
                    await self.rounds.run(restore, self.state, self.record, checkpoint, wanted)
        except Refusal:
            # No damage if the agents have moved on meanwhile: the swap will fail, and be tried again.
            if (await self._catalog.leases(self.record)).revision == leases.revision:
                raise
        self._arriving |= wanted
        return _Handover(handed_over or checkpoint.message.final, revision)

    async def _seat(self, holder: int, agents: Ints, stale: bool, epoch: int) -> tuple[Link, pb.Attached]:
        rounds = self.rounds
        async with rounds.lock:
            self._check_open()
            if not (self._leases.held_by(holder, agents) and self._hosted[agents].all()):
                raise _moved()
            for link in [link for link in rounds.links if link.seat.holder == holder]:
                rounds.unlink(link, _moved())
            seat = self.state.seats.get(holder)
            if seat is None or not np.array_equal(seat.agents, agents):
                seat = self.state.sit(holder, agents, stale)
                rounds.record(stored.JournalEntry(seat=seat.encode()))
            greeting = await rounds.run(self.state.greeting, seat)
            self._check_open()
            return rounds.link(seat, epoch), greeting

    async def _adopt(self, leases: Leases) -> None:
        rounds = self.rounds
        if leases.revision > self._leases.revision:
            self._leases = leases
            hosted = self._hosted
            for link in list(rounds.links):
                if not leases.held_by(link.seat.holder, link.seat.agents):
                    rounds.unlink(link, fenced())
                elif not hosted[link.seat.agents].all():
                    rounds.unlink(link, _moved())
            async with rounds.lock:
                rounds.relay.reroute(self._leases)
                rounds.relay.repeat()
                rounds.wake_all()
        if (self._leases.frozen != self.state.frozen).any():
            await rounds.journal.open()
            async with rounds.lock:
                self._check_open()
                self.state.set_frozen(self._leases.frozen)
                rounds.record(stored.JournalEntry(frozen=self._leases.frozen.tobytes()))

    async def _confirm(self) -> None:
        """After a pause, answer no round on leases that may be gone, unless the store is gone too."""
        if self._store_is_up and self._replica.name != ORIGIN:
            with suppress(TimeoutError):
                async with asyncio.timeout(3 * HANDOVER_SECONDS):
                    while not self.closed:
                        with suppress(Refusal):
                            await self.refresh()
                            return
                        await asyncio.sleep(0.05)

    async def _tell(self, replicas: set[str], *, wait: bool) -> None:
        call, gossip = stored.Call(uid=self.record.uid), self._replica.gossip
        calls = asyncio.gather(*(gossip.call(name, call) for name in replicas - {ORIGIN, gossip.name}))
        if wait:
            await calls

    def _check_open(self) -> None:
        if self.closed:
            raise self.closed
        if self.rounds.broken:
            self.rounds.checkpoint_due.set()
            raise _reloading()


def _moved() -> Refusal:
    return Refusal(Reason.UNAVAILABLE, "this attachment has moved to another stream")


def _reloading() -> Refusal:
    return Refusal(Reason.UNAVAILABLE, "the session is being read back from storage; reconnect")
