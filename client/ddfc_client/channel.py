"""A gRPC channel to one address, which can tell a slow server from a hung one.

gRPC's own threads answer its pings, so those go on while the server's event loop is stuck. And a call may
rightly take long, as when a step waits for a neighbour. So while a call waits, the server is asked for a
health check, which its event loop must answer. What it answers does not matter.
"""

import asyncio
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Any, TypeVar

import grpc

from ddfc_client.errors import UnavailableError

T = TypeVar("T")

# A server that goes silent is given up within three seconds, whether it is gone or hung.
QUIET_SECONDS, PROBE_SECONDS = 1.0, 2.0
_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.max_receive_message_length", -1),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.keepalive_time_ms", 1000),
    ("grpc.keepalive_timeout_ms", 1500),
    ("grpc.http2.ping_timeout_ms", 1500),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
    ("grpc.min_reconnect_backoff_ms", 2000),  # in spite of its name, the time allowed for connecting
)


class Channel:
    def __init__(self, address: str, credentials: grpc.ChannelCredentials | None, name: str | None) -> None:
        """`name` is the one in the server's certificate, if that is not the host in its address."""
        options = [*_OPTIONS, *([("grpc.ssl_target_name_override", name)] if name else [])]
        self.address = address
        self.grpc = (
            grpc.aio.secure_channel(address, credentials, options)
            if credentials
            else grpc.aio.insecure_channel(address, options)
        )
        self._probe: asyncio.Task[bool] | None = None
        self._is_closed = False

    async def close(self) -> None:
        self._is_closed = True
        await self.grpc.close()
        if self._probe:
            self._probe.cancel()
            await asyncio.wait([self._probe])
        del self.grpc, self._probe  # see forking.py

    async def attend(self, call: Awaitable[T], deadline: float) -> T:
        """Await `call`. Raises `UnavailableError` if the server hangs, or after `deadline` seconds."""
        started, work = perf_counter(), asyncio.ensure_future(call)
        watchdog = asyncio.create_task(self.until_hung(lambda: (started, deadline)))
        either: list[asyncio.Future[Any]] = [work, watchdog]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not work.done():
                raise UnavailableError(watchdog.result())
            if work.cancelled():  # by closing the channel
                raise UnavailableError("the call was cancelled")
            return work.result()
        finally:
            work.cancel()
            watchdog.cancel()

    async def until_hung(self, wait: Callable[[], tuple[float, float]]) -> str:
        """Return once a wait is in vain, with the reason.

        Args:
            wait: Gives the `perf_counter` at which the present wait began, infinite if there is none, and its
                deadline in seconds. That is for a proxy, behind which another server may answer the check.
        """
        while True:
            began, deadline = wait()
            if (waited := perf_counter() - began) < QUIET_SECONDS:
                await asyncio.sleep(QUIET_SECONDS - max(waited, 0))
                continue
            is_alive = await self._is_alive()
            if wait()[0] == began:
                if not is_alive:
                    return f"the server at {self.address} is hung: it does not answer a health check"
                if waited > deadline:
                    return f"the server at {self.address} did not answer within {deadline:g} s"
                await asyncio.sleep(QUIET_SECONDS)

    async def _is_alive(self) -> bool:
        """All the calls that wait share one probe."""
        if self._is_closed:
            return False
        if self._probe is None or self._probe.done():
            self._probe = asyncio.create_task(self._ask_for_health())
        return await asyncio.shield(self._probe)

    async def _ask_for_health(self) -> bool:
        check: Any = self.grpc.unary_unary("/grpc.health.v1.Health/Check")
        try:
            await check(b"", timeout=PROBE_SECONDS)
        except grpc.aio.AioRpcError as error:
            return error.code() is not grpc.StatusCode.DEADLINE_EXCEEDED
        return True
