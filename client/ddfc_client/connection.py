"""Channels to one or more servers, and the patience to try them in turn."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import grpc
from asyncio_throttle import Throttler

from ddfc.pacing import Pacer
from ddfc.v1.control_pb2_grpc import ControlServiceStub
from ddfc_client.errors import UnavailableError, from_rpc
from ddfc_engine import InputError

T = TypeVar("T")
Pem = str | os.PathLike[str] | bytes

_TRIES_PER_SECOND = 20
_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.max_receive_message_length", -1),
    ("grpc.use_local_subchannel_pool", 1),
    # A server that goes silent is given up within three seconds.
    ("grpc.keepalive_time_ms", 1000),
    ("grpc.keepalive_timeout_ms", 1500),
    ("grpc.http2.ping_timeout_ms", 1500),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
    ("grpc.min_reconnect_backoff_ms", 2000),  # in spite of its name, the time allowed for connecting
)


@dataclass(frozen=True)
class Tls:
    """Each file is a path, or PEM bytes.

    Args:
        ca: The authority that signed the server's certificate. Default: the public ones.
        cert, key: This client's certificate and key, for mutual TLS.
        server_name: The name in the server's certificate, if that is not the host in its address.
    """

    ca: Pem | None = None
    cert: Pem | None = None
    key: Pem | None = None
    server_name: str | None = None

    def credentials(self) -> grpc.ChannelCredentials:
        if (self.cert is None) != (self.key is None):
            raise InputError("tls", "expected both cert and key, or neither")
        return grpc.ssl_channel_credentials(*(self._read(name) for name in ("ca", "key", "cert")))

    def _read(self, name: str) -> bytes | None:
        if (source := getattr(self, name)) is None:
            return None
        try:
            pem = source if isinstance(source, bytes) else Path(source).read_bytes()
        except OSError as error:
            raise InputError(name, f"cannot read {source}: {error.strerror}") from None
        if b"-----BEGIN" not in pem:
            raise InputError(name, "expected PEM, which starts with -----BEGIN")
        return pem.removeprefix(b"\xef\xbb\xbf")


class Connection:
    def __init__(
        self, target: str | Sequence[str], token: str | None, tls: Tls | None, timeout: float, pacer: Pacer
    ) -> None:
        listed = target.split(",") if isinstance(target, str) else target
        self.addresses = [address.strip() for address in listed]
        if not self.addresses or not all(self.addresses):
            raise InputError("target", f"expected HOST:PORT or unix:PATH, or several of them, got {target!r}")
        token = token and token.strip()
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("token", "expected one line of printable ASCII")
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self.timeout, self.pacer = timeout, pacer
        self._tls, self._credentials = tls, tls and tls.credentials()
        self._channels: dict[str, grpc.aio.Channel] = {}
        self._preferred = 0
        self._closed = False

    async def call(self, request: Callable[[ControlServiceStub], Awaitable[T]]) -> T:
        """Make a request that is safe to repeat."""
        return await self.persist(
            lambda channel: request(ControlServiceStub(channel)), self.timeout, self.throttle()
        )

    def throttle(self) -> Throttler:
        """Paces tries at connecting. Each caller has its own, so that waiters cannot pile up in one."""
        return Throttler(len(self.addresses), period=1 / _TRIES_PER_SECOND)

    async def persist(
        self, attempt: Callable[[grpc.aio.Channel], Awaitable[T]], seconds: float | None, throttle: Throttler
    ) -> T:
        """Try the servers in turn until one answers, for `seconds` or for ever."""
        started, tries = time.monotonic(), 0
        while True:
            await throttle.acquire()
            index, tries = self._preferred, tries + 1
            try:
                try:
                    return await attempt(self._channel(self.addresses[index]))
                except grpc.aio.AioRpcError as error:
                    raise from_rpc(error) from None
            except UnavailableError as error:
                if self._closed:
                    raise
                if index == self._preferred:
                    self._preferred = (index + 1) % len(self.addresses)
                if (
                    seconds is not None
                    and time.monotonic() - started > seconds
                    and tries >= len(self.addresses)
                ):
                    raise self._unreachable(seconds, error) from None

    async def close(self) -> None:
        self._closed = True
        await asyncio.gather(*(channel.close() for channel in self._channels.values()))

    def _channel(self, address: str) -> grpc.aio.Channel:
        if self._closed:
            raise UnavailableError("the client is closed; use it inside its `async with` block")
        if address not in self._channels:
            options: list[tuple[str, str | int]] = list(_OPTIONS)
            if self._tls and self._tls.server_name:
                options.append(("grpc.ssl_target_name_override", self._tls.server_name))
            self._channels[address] = (
                grpc.aio.secure_channel(address, self._credentials, options)
                if self._credentials
                else grpc.aio.insecure_channel(address, options)
            )
        return self._channels[address]

    def _unreachable(self, seconds: float, cause: UnavailableError) -> UnavailableError:
        if cause.reason:
            return cause
        return UnavailableError(
            f"no server answered at {', '.join(self.addresses)} within {seconds:g} s. Is ddfc-server running "
            f"there, {'with TLS that matches these certificates' if self._tls else 'without TLS'}? ({cause})"
        )
