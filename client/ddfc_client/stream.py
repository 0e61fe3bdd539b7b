"""The control stream of one attachment: one message in flight, and a new stream when this one breaks."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import grpc

from ddfc.v1 import control_pb2 as pb
from ddfc_client.connection import Connection
from ddfc_client.errors import ServiceError, UnavailableError, from_rpc

T = TypeVar("T")

_METHOD = "/ddfc.v1.ControlService/Control"
_LONGEST_GOODBYE = 0.5


class Stream:
    def __init__(self, connection: Connection, session: str, agents: list[int]) -> None:
        self._connection = connection
        self._attach = pb.Attach(session=session, agents=agents, attachment_id=uuid.uuid4().hex)
        self._call: Any = None
        self._throttle = connection.throttle()
        self.is_open = self._is_finished = False

    async def persist(self, work: Callable[[pb.Attached], Awaitable[T]], seconds: float | None) -> T:
        """Attach on a new stream and do `work`, starting over for as long as the stream breaks."""

        async def attempt(channel: grpc.aio.Channel) -> T:
            if self._is_finished:
                raise RuntimeError("the loop was closed during a step")
            method: Any = channel.stream_stream(_METHOD, response_deserializer=pb.ControlResponse.FromString)
            self._call = method(metadata=self._connection.metadata)
            response = await self.exchange(pb.ControlRequest(attach=self._attach).SerializeToString())
            self._attach.resume = self.is_open = True
            return await work(response.attached)

        return await self._connection.persist(attempt, seconds, self._throttle)

    async def exchange(self, request: bytes) -> pb.ControlResponse:
        """Send a message and read its answer. After any failure the stream is closed."""
        call = self._call
        try:
            try:
                response = await self._connection.pacer.exchange(call, request)
            except (asyncio.InvalidStateError, grpc.aio.AioRpcError):
                response = grpc.aio.EOF
            except asyncio.CancelledError:
                # gRPC raises this also when it is the call that was cancelled, as by closing its channel.
                if (task := asyncio.current_task()) is None or task.cancelling():
                    raise
                raise UnavailableError("the stream was cancelled") from None
            if response is grpc.aio.EOF:
                raise await _why_it_ended(call)
        except BaseException:
            self.abandon()
            raise
        return response

    def abandon(self) -> None:
        if self._call is not None:
            self._call.cancel()
            self._call, self.is_open = None, False

    async def close(self) -> None:
        """Detach, and give the server a moment to see it."""
        self._is_finished = True
        try:
            if (call := self._call) is not None and not call.done():
                with suppress(TimeoutError, grpc.aio.BaseError, grpc.aio.AioRpcError):
                    async with asyncio.timeout(_LONGEST_GOODBYE):
                        await call.done_writing()
                        await call.code()
        finally:
            self.abandon()


async def _why_it_ended(call: Any) -> ServiceError:
    if (code := await call.code()) is grpc.StatusCode.OK:
        return UnavailableError("the server closed the stream")
    trailers, details = await call.trailing_metadata(), await call.details()
    return from_rpc(grpc.aio.AioRpcError(code, grpc.aio.Metadata(), trailers, details))
