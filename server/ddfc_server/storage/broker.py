"""A replica's connection to NATS, under both its store and its messages to other replicas."""

import asyncio
import re
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import nats
import structlog
from nats.aio.client import Client, RawCredentials

from ddfc_server.errors import StartupError
from ddfc_server.settings import ClusterSettings

log = structlog.get_logger()

_FIRST_TRIES = 20
_RETRY_SECONDS = 0.2
_LONGEST_RECONNECT = 10.0
_HEADER_ROOM = 1024
_FAILURES = (nats.errors.Error, OSError)


class Broker:
    """Stays connected for good. nats-py gives up after most errors from a server, so `client` is replaced.

    Attributes:
        on_reconnect: Awaited after each new connection, behind which the broker may have lost anything.
    """

    client: Client

    def __init__(self, cluster: ClusterSettings) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", cluster.name):
            raise StartupError("--cluster-name must be up to 32 letters, digits, hyphens and underscores")
        self.on_reconnect: list[Callable[[], Awaitable[None]]] = []
        self._cluster, self._urls = cluster, [url.strip() for url in cluster.urls.split(",")]
        self._earlier_connections = 0
        self._last_error = ""

    def __str__(self) -> str:
        return ", ".join(url.rpartition("@")[2] for url in self._urls)  # a URL may hold a password

    @property
    def is_connected(self) -> bool:
        return self.client.is_connected

    @property
    def connections(self) -> int:
        """Grows whenever the connection is a new one."""
        return self._earlier_connections + self.client.stats["reconnects"]

    @property
    def largest_payload(self) -> int:
        return max(self.client.max_payload - _HEADER_ROOM, self.client.max_payload // 2)

    async def connect(self) -> None:
        """A wrong address fails here, but once connected a replica waits for NATS for ever."""
        try:
            self._security = _security(self._cluster)
            self.client = await self._new_client(_FIRST_TRIES)
        except _FAILURES as error:
            raise StartupError(
                f"cannot join the cluster at {self}: {self._last_error or error}. "
                "Check that `nats-server -js` runs there, and the credentials"
            ) from None
        self._supervisor = asyncio.create_task(self._supervise())

    async def close(self) -> None:
        self._supervisor.cancel()
        with suppress(*_FAILURES):
            await self.client.close()

    async def _supervise(self) -> None:
        announced, last_connected = self.connections, perf_counter()
        while True:
            await asyncio.sleep(_RETRY_SECONDS / 2)
            try:
                if self.is_connected:
                    last_connected = perf_counter()
                    if (connections := self.connections) != announced:
                        for listener in self.on_reconnect:
                            await listener()
                        announced, self._last_error = connections, ""
                        log.info("nats_reconnected")
                elif self.client.is_closed or perf_counter() - last_connected > _LONGEST_RECONNECT:
                    await self._replace_client()
                    last_connected = perf_counter()
            except Exception as error:
                await self._on_error(error)

    async def _replace_client(self) -> None:
        if not self.client.is_closed:
            await self.client.close()
        client = await self._new_client(1)
        self._earlier_connections, self.client = self.connections + 1, client

    async def _new_client(self, tries: int) -> Client:
        client = Client()

        async def on_disconnect() -> None:
            log.warning("nats_disconnected", problem=str(client.last_error or ""))

        await client.connect(
            self._urls,
            name="ddfc-server",
            error_cb=self._on_error,
            disconnected_cb=on_disconnect,
            reconnect_time_wait=_RETRY_SECONDS,  # type: ignore[arg-type]
            max_reconnect_attempts=tries,
            ping_interval=2,
            **self._security,
        )
        client.options["max_reconnect_attempts"] = -1
        return client

    async def _on_error(self, error: Exception) -> None:
        if (problem := str(error) or type(error).__name__) != self._last_error:
            log.warning("nats_error", problem=problem)
        self._last_error = problem


def _security(cluster: ClusterSettings) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if cluster.credentials:
        # nats-py's own reader of these files never returns from one that lacks a part.
        lines = [line.strip() for line in cluster.credentials.read_text("utf-8-sig", "replace").splitlines()]
        text = "\n".join(lines) + "\n"
        if not re.search(
            r"BEGIN NATS USER JWT-+\n\S+\n.*BEGIN USER NKEY SEED-+\nSU\w{56}\n", text, re.DOTALL
        ):
            raise StartupError(
                f"{cluster.credentials} must be a NATS credentials file, with a JWT and a seed"
            )
        options["user_credentials"] = RawCredentials(text)
    if bool(cluster.cert) != bool(cluster.key):
        raise StartupError("give both --cluster-cert and --cluster-key, or neither")
    if cluster.ca or cluster.cert:
        options["tls"] = context = ssl.create_default_context(cafile=cluster.ca)
        if cluster.cert:
            context.load_cert_chain(cluster.cert, cluster.key)
    return options
