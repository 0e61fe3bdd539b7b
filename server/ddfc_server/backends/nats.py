"""Joins a cluster: one connection to NATS, under both the store and the gossip."""

import re
import ssl
import uuid
from typing import Any

import nats
import structlog
from nats.aio.client import RawCredentials

from ddfc_server.backends.nats_gossip import NatsGossip
from ddfc_server.backends.nats_store import NatsStore
from ddfc_server.errors import StartupError
from ddfc_server.settings import ClusterSettings

log = structlog.get_logger()

_FIRST_TRIES = 20


async def join(cluster: ClusterSettings) -> tuple[NatsStore, NatsGossip]:
    urls = [url.strip() for url in cluster.urls.split(",")]
    shown = ", ".join(url.rpartition("@")[2] for url in urls)  # a URL may hold a password
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", cluster.name):
        raise StartupError("--cluster-name must be up to 32 letters, digits, hyphens and underscores")
    last_error = ""

    async def on_error(error: Exception) -> None:
        nonlocal last_error
        if (problem := str(error) or type(error).__name__) != last_error:
            log.warning("nats_error", problem=problem)
        last_error = problem

    async def on_disconnect() -> None:
        log.warning("nats_disconnected")

    async def on_reconnect() -> None:
        nonlocal last_error
        last_error = ""
        log.info("nats_reconnected")

    try:
        connection = await nats.connect(
            urls,
            name="ddfc-server",
            error_cb=on_error,
            disconnected_cb=on_disconnect,
            reconnected_cb=on_reconnect,
            reconnect_time_wait=0.2,
            max_reconnect_attempts=_FIRST_TRIES,
            ping_interval=2,
            **_security(cluster),
        )
        # A wrong address must fail at the start, but a running replica waits for NATS for ever.
        connection.options["max_reconnect_attempts"] = -1
        store = await NatsStore.open(connection, cluster.name, cluster.copies)
    except (nats.errors.Error, OSError, TimeoutError) as error:
        raise StartupError(
            f"cannot join the cluster at {shown}: {last_error or error}. "
            "Check that `nats-server -js` runs there, and the credentials"
        ) from None
    # A restarted replica knows nothing of its former agents, so it must not pass for their host.
    return store, NatsGossip(connection, cluster.name, uuid.uuid4().hex[:12])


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
