"""Makes new sessions, at a bounded rate."""

import asyncio
import hashlib
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import numpy as np
import structlog
from asyncio_throttle import Throttler

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import InputError, Spec
from ddfc_server.cluster.leases import Leases
from ddfc_server.errors import Reason, Refusal
from ddfc_server.sessions.session import Resources
from ddfc_server.sessions.specs import Resolved
from ddfc_server.sessions.state import SessionState
from ddfc_server.storage.catalog import checked_id
from ddfc_server.storage.envelope import Checkpoint

log = structlog.get_logger()

_MOST_WAITING = 256
_LONGEST_WAIT = 5.0
_LONGEST_NEIGHBOUR_TIMEOUT = 3600.0


class Creator:
    """Checks and stores sessions. `on_created` gets each new one, with its spec already built."""

    def __init__(self, resources: Resources, on_created: Callable[[stored.Record, Resolved], None]) -> None:
        self._resources, self._on_created = resources, on_created
        self._catalog, self._admission = resources.catalog, resources.admission
        self._throttle = Throttler(self._admission.limits.max_creations_per_second)
        self._creating = self._storing = 0

    async def create(
        self, spec: bytes, session_id: str, request_id: str, timeout: float, saved: Checkpoint | None
    ) -> pb.Session:
        """A session of a serialized spec and this neighbour timeout, which goes on from `saved` if given."""
        if not 0 <= timeout <= _LONGEST_NEIGHBOUR_TIMEOUT:
            raise InputError(
                "neighbour_timeout", f"expected 0 to {_LONGEST_NEIGHBOUR_TIMEOUT:g} seconds, got {timeout:g}"
            )
        # A retry must find the first try's session, so the request decides the name.
        request_id = hashlib.sha256((request_id or uuid.uuid4().hex).encode()).hexdigest()
        session_id = checked_id("session_id", session_id or request_id[:16])
        async with self._turn():
            if (record := await self._catalog.find(session_id)) is None:
                self._resources.memory.check((await self._resources.resolver.measure(spec)).memory)
                resolved = await self._resources.resolver.resolve(spec)
                session = _describe(resolved, session_id, timeout)
                record = stored.Record(session=session, uid=uuid.uuid4().hex, request_id=request_id)
                if not await self._store(record, resolved, saved):
                    record = await self._catalog.record(session.name)
        if record.request_id != request_id:
            problem = f"there is already a session {session_id!r}; choose another ID, or delete that one"
            raise Refusal(Reason.SESSION_EXISTS, problem, "session_id")
        return record.session

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """The throttle has no queue of its own, so its waiters are counted and timed here."""
        rate = self._admission.limits.max_creations_per_second
        busy = Refusal(
            Reason.OVER_LIMIT,
            f"sessions are being created faster than {rate} a second (--max-creations-per-second); slow down",
        )
        if self._creating >= _MOST_WAITING:
            raise busy
        self._creating += 1
        try:
            try:
                await asyncio.wait_for(self._throttle.acquire(), _LONGEST_WAIT)
            except TimeoutError:
                raise busy from None
            yield
        finally:
            self._creating -= 1

    async def _store(self, record: stored.Record, resolved: Resolved, saved: Checkpoint | None) -> bool:
        spec = resolved.spec
        self._resources.memory.check(resolved.footprint.memory)
        commands: dict[str, np.ndarray] = {}
        if saved is not None:
            saved, commands = await asyncio.to_thread(_vetted, spec, saved)
        self._storing += 1
        try:
            count = len(await self._catalog.ids()) + self._storing
            self._admission.check("max_sessions", count, "the number of sessions")
            leases = Leases.unclaimed(spec.m, commands).encode()
            if not await self._catalog.create(record, resolved.serialized, leases, saved):
                return False
        finally:
            self._storing -= 1
        log.info("session_created", session=record.session.name, m=spec.m, n=spec.n, p=spec.p, H=spec.H)
        self._on_created(record, resolved)
        return True


def _describe(resolved: Resolved, session_id: str, neighbour_timeout: float) -> pb.Session:
    spec = resolved.spec
    session = pb.Session(
        name=f"sessions/{session_id}",
        agents=spec.m,
        states=spec.n,
        inputs=spec.p,
        memory=spec.H,
        learner=resolved.learner,
        unknown_dynamics=resolved.unknown_dynamics,
        neighbour_timeout=neighbour_timeout,
        method=spec.method,
        outputs_only=spec.outputs_only,
    )
    session.create_time.GetCurrentTime()
    return session


def _vetted(spec: Spec, saved: Checkpoint) -> tuple[Checkpoint, dict[str, np.ndarray]]:
    """An imported checkpoint as this server would have written it, and the commands in force."""
    state = SessionState(spec)
    state.restore(saved, np.ones(spec.m, bool))
    return state.checkpoint(np.arange(spec.m)), state.commands
