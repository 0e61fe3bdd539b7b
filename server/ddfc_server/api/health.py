"""grpc.health.v1, which tells a server that is alive from one that is ready.

A server whose store is down is not ready: it can attach nothing. But its attached loops run on, so whatever
restarts servers must ask only whether it is alive.
"""

import asyncio
from time import perf_counter
from typing import Any

import structlog
from grpc_health.v1 import health, health_pb2

from ddfc_server.errors import Refusal
from ddfc_server.settings import READINESS
from ddfc_server.storage import Store

log = structlog.get_logger()

_Status = health_pb2.HealthCheckResponse
_ALIVE, _READY = ("", "liveness"), (READINESS, "readiness")
_PROBE_INTERVAL = 1.0
_LONGEST_PROBE = 5.0
_LONGEST_ANSWER = 0.25  # a checker takes a slow answer for a hung server


class Health(health.aio.HealthServicer):
    """The store is tried only when somebody asks, so an idle server leaves its disk alone."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store, self._problem = store, ""
        self._probe: asyncio.Task[None] | None = None
        self._next_probe_at = 0.0

    async def start(self) -> None:
        for service in (*_ALIVE, *_READY):
            await self.set(service, _Status.SERVING)

    async def Check(self, request: Any, context: Any) -> Any:
        if request.service in _READY:
            await self._update()
        return await super().Check(request, context)

    async def Watch(self, request: Any, context: Any) -> None:
        async def keep_updating() -> None:
            while request.service in _READY:
                await self._update()
                await asyncio.sleep(_PROBE_INTERVAL)

        updates = asyncio.create_task(keep_updating())
        try:
            await super().Watch(request, context)
        finally:
            updates.cancel()

    async def _update(self) -> None:
        if self._probe is None or (self._probe.done() and perf_counter() > self._next_probe_at):
            self._next_probe_at = perf_counter() + _PROBE_INTERVAL
            self._probe = asyncio.create_task(self._try_store())
        await asyncio.wait([self._probe], timeout=_LONGEST_ANSWER)

    async def _try_store(self) -> None:
        problem = ""
        try:
            await asyncio.wait_for(self._store.probe(), _LONGEST_PROBE)
        except Refusal as refusal:
            problem = str(refusal)
        except TimeoutError:
            problem = f"the store took over {_LONGEST_PROBE:g} s to write"
        if problem and not self._problem:
            log.error("not_ready", problem=problem)
        elif self._problem and not problem:
            log.info("ready")
        if bool(problem) != bool(self._problem):
            for service in _READY:
                await self.set(service, _Status.NOT_SERVING if problem else _Status.SERVING)
        self._problem = problem
