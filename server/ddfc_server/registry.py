"""All sessions: makes and deletes them, brings them into memory when needed, and lets idle ones go."""

import asyncio
import hashlib
import time
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import numpy as np
import structlog
from asyncio_throttle import Throttler

from ddfc import codec
from ddfc.storage.v1 import storage_pb2 as stored
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import InputError, Paper, Spec, UnknownDynamics
from ddfc_server import metrics
from ddfc_server.admission import MIB, cost_bytes
from ddfc_server.catalog import checked_id
from ddfc_server.errors import Reason, Refusal, no_such_session, shutting_down
from ddfc_server.formats import Checkpoint
from ddfc_server.leases import Leases
from ddfc_server.recovery import recover
from ddfc_server.replica import Replica
from ddfc_server.resident import Resident
from ddfc_server.state import SessionState
from ddfc_server.workers import SpecResolver

log = structlog.get_logger()

_MOST_CREATIONS_WAITING = 256
_LONGEST_CREATION_WAIT = 5.0
_LONGEST_NEIGHBOUR_TIMEOUT = 3600.0
_BYTES_BESIDE_ENGINE = 256 * 1024  # the journal's cache, and Python's objects


@dataclass(eq=False)
class _Stay:
    """A session's time in memory, from the start of its loading to the end of its closing."""

    loaded: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[None] = field(init=False)
    resident: Resident | None = None
    failure: Exception | None = None
    size: int = 0
    users: int = 0
    last_used: float = field(default_factory=time.monotonic)


class Registry:
    def __init__(self, replica: Replica, idle_seconds: float) -> None:
        self.replica, self.catalog, self.admission = replica, replica.catalog, replica.admission
        self.draining = False
        self._idle_seconds = idle_seconds
        self._stays: dict[str, _Stay] = {}
        self._resolver = SpecResolver()
        self._throttle = Throttler(self.admission.limits.max_creations_per_second)
        self._creating = self._storing = 0

    async def create(
        self,
        message: pb.Spec,
        session_id: str,
        request_id: str,
        neighbour_timeout: float,
        saved: Checkpoint | None = None,
    ) -> pb.Session:
        if not 0 <= neighbour_timeout <= _LONGEST_NEIGHBOUR_TIMEOUT:
            raise InputError(
                "neighbour_timeout",
                f"expected 0 to {_LONGEST_NEIGHBOUR_TIMEOUT:g} seconds, got {neighbour_timeout:g}",
            )
        # A retry must find the first try's session, so the request decides the name.
        request_id = hashlib.sha256((request_id or uuid.uuid4().hex).encode()).hexdigest()
        session_id = checked_id("session_id", session_id or request_id[:16])
        self.admission.check_spec(message)
        async with self._turn_to_create():
            if (record := await self.catalog.find(session_id)) is None:
                spec = await self._resolver.resolve(message)
                session = _describe(spec, session_id, neighbour_timeout)
                record = stored.Record(session=session, uid=uuid.uuid4().hex, request_id=request_id)
                if not await self._store(record, spec, saved):
                    record = await self.catalog.record(session.name)
        if record.request_id != request_id:
            problem = f"there is already a session {session_id!r}; choose another ID, or delete that one"
            raise Refusal(Reason.SESSION_EXISTS, problem, "session_id")
        return record.session

    async def delete(self, name: str) -> None:
        try:
            record = await self.catalog.record(name)
        except Refusal as refusal:
            if refusal.reason is not Reason.DAMAGED:
                raise
            return await self.catalog.delete_record(name)
        await self.catalog.delete_record(name)
        hosts = await self.catalog.delete_leases(record)
        await asyncio.gather(*(self.replica.gossip.call(host, stored.Call(uid=record.uid)) for host in hosts))
        if stay := self._stays.get(record.uid):
            await self._end(stay, no_such_session(name))
        await self.catalog.delete_parts(record)
        log.info("session_deleted", session=name)
        return None

    @asynccontextmanager
    async def use(self, name: str) -> AsyncIterator[Resident]:
        """The session, kept in memory for as long as the block lasts."""
        record = await self.catalog.record(name)
        while (stay := self._stays.get(record.uid)) and stay.resident and stay.resident.closed:
            await asyncio.wait([stay.task])
        if self.draining:
            raise shutting_down()
        stay = stay or self._begin(record, None)
        stay.users += 1
        try:
            await stay.loaded.wait()
            if stay.resident is None:
                raise stay.failure or shutting_down()
            yield stay.resident
        finally:
            stay.users -= 1
            stay.last_used = time.monotonic()

    def on_rumour(self, rumour: stored.Rumour) -> None:
        if (stay := self._stays.get(rumour.uid)) and stay.resident:
            stay.resident.rounds.hear(rumour)

    async def on_call(self, call: stored.Call) -> None:
        # A session that is not in memory has all of its state in the store already.
        if (stay := self._stays.get(call.uid)) and stay.resident:
            try:
                if not stay.resident.closed:
                    await stay.resident.answer(call)
            finally:
                # The caller may be deleting the session, so a checkpoint under way must end first.
                if stay.resident.closed:
                    await asyncio.wait([stay.task])

    async def tend(self) -> None:
        while True:
            await asyncio.sleep(min(1.0, self._idle_seconds / 2))
            for stay in self._stays.values():
                if stay.resident:
                    if stay.users or time.monotonic() - stay.last_used < 2:
                        stay.resident.rounds.count_guard_trips()
                    if not stay.users and time.monotonic() - stay.last_used > self._idle_seconds:
                        stay.resident.stop(_unloaded())

    async def drain(self) -> None:
        self.draining = True
        await asyncio.gather(*(self._end(stay, shutting_down()) for stay in list(self._stays.values())))

    @asynccontextmanager
    async def _turn_to_create(self) -> AsyncIterator[None]:
        """The throttle has no queue of its own, so its waiters are counted and timed here."""
        rate = self.admission.limits.max_creations_per_second
        busy = Refusal(
            Reason.OVER_LIMIT,
            f"sessions are being created faster than {rate} a second (--max-creations-per-second); slow down",
        )
        if self.draining:
            raise shutting_down()
        if self._creating >= _MOST_CREATIONS_WAITING:
            raise busy
        self._creating += 1
        try:
            try:
                await asyncio.wait_for(self._throttle.acquire(), _LONGEST_CREATION_WAIT)
            except TimeoutError:
                raise busy from None
            yield
        finally:
            self._creating -= 1

    async def _store(self, record: stored.Record, spec: Spec, saved: Checkpoint | None) -> bool:
        message = await asyncio.to_thread(codec.encode_spec, spec)
        await self._make_room(self._footprint(spec, message))
        frozen = np.zeros(spec.m, bool)
        if saved is not None:
            saved, frozen = await asyncio.to_thread(_vetted, spec, saved)
        self._storing += 1
        try:
            count = len(await self.catalog.ids()) + self._storing
            self.admission.check("max_sessions", count, "the number of sessions")
            if not await self.catalog.create(record, message, Leases.unclaimed(frozen), saved):
                return False
        finally:
            self._storing -= 1
        log.info("session_created", session=record.session.name, m=spec.m, n=spec.n, p=spec.p, H=spec.H)
        if not self.draining and record.uid not in self._stays:
            self._begin(record, spec)
        return True

    def _begin(self, record: stored.Record, spec: Spec | None) -> _Stay:
        stay = self._stays[record.uid] = _Stay()
        stay.task = asyncio.create_task(self._host(stay, record, spec))
        return stay

    async def _host(self, stay: _Stay, record: stored.Record, spec: Spec | None) -> None:
        try:
            stay.resident = resident = await self._load(stay, record, spec)
            stay.loaded.set()
            with metrics.SESSIONS.track_inprogress():
                try:
                    await resident.keep()
                finally:
                    resident.stop(_unloaded())
                    await resident.close()
        except Exception as error:
            stay.failure = error
            expected = isinstance(error, Refusal)
            log.error(
                "session_failed", session=record.session.name, problem=str(error), exc_info=not expected
            )
        finally:
            stay.loaded.set()
            del self._stays[record.uid]
            metrics.SESSION_BYTES.set(self._bytes_held())

    async def _load(self, stay: _Stay, record: stored.Record, spec: Spec | None) -> Resident:
        message = await self.catalog.spec(record)
        self.admission.check_spec(message)
        spec = spec or await self._resolver.resolve(message)
        footprint = self._footprint(spec, message)
        stay.size = await self._make_room(footprint)
        metrics.SESSION_BYTES.set(self._bytes_held())
        leases = await self.catalog.leases(record)
        found = await self.catalog.checkpoint(record, self.replica.name)
        saved, hosted = found[0] if found else None, leases.hosted_by(self.replica.name)
        journal = self.catalog.store.journal(record.uid, row_bytes=8 * spec.m * spec.n)
        state = await asyncio.to_thread(recover, record, spec, saved, hosted, journal)
        resident = Resident(self.replica, record, state, journal, leases, footprint)
        resident.rounds.unsaved = journal.position > (saved.message.position if saved else 0)
        return resident

    def _footprint(self, spec: Spec, message: pb.Spec) -> int:
        unknown = spec.dynamics if isinstance(spec.dynamics, UnknownDynamics) else None
        costs = cost_bytes(message.cost, spec.m, spec.n, spec.p)
        return self.admission.footprint(spec.m, spec.n, spec.p, spec.H, unknown, costs)

    def _bytes_held(self) -> int:
        return sum(stay.size for stay in self._stays.values())

    async def _make_room(self, footprint: int) -> int:
        """Send the longest idle sessions back to the store until one more fits. Returns its size."""
        size = footprint + _BYTES_BESIDE_ENGINE
        while self._bytes_held() + size > self.admission.limits.max_total_mib * MIB:
            spare = [stay for stay in self._stays.values() if stay.size and not stay.users]
            needed = self._bytes_held() + size - sum(stay.size for stay in spare)
            self.admission.check("max_total_mib", needed / MIB, "the memory of all sessions in use, in MiB,")
            await self._end(min(spare, key=lambda stay: stay.last_used), _unloaded())
        return size

    async def _end(self, stay: _Stay, reason: Refusal) -> None:
        await stay.loaded.wait()
        if stay.resident:
            stay.resident.stop(reason)
        await asyncio.wait([stay.task])


def _unloaded() -> Refusal:
    return Refusal(Reason.UNAVAILABLE, "the session has left memory; reconnect")


def _describe(spec: Spec, session_id: str, neighbour_timeout: float) -> pb.Session:
    session = pb.Session(
        name=f"sessions/{session_id}",
        agents=spec.m,
        states=spec.n,
        inputs=spec.p,
        memory=spec.H,
        learner="paper" if isinstance(spec.learner, Paper) else "adaptive",
        unknown_dynamics=isinstance(spec.dynamics, UnknownDynamics),
        neighbour_timeout=neighbour_timeout,
    )
    session.create_time.GetCurrentTime()
    return session


def _vetted(spec: Spec, saved: Checkpoint) -> tuple[Checkpoint, np.ndarray]:
    """An imported checkpoint as this server would have written it, and its frozen agents."""
    state = SessionState(spec)
    state.restore(saved, np.ones(spec.m, bool))
    return state.checkpoint(np.arange(spec.m)), state.frozen
