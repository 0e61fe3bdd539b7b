"""Messages between replicas, over plain NATS subjects. They may be lost or repeated.

Each replica listens on CLUSTER.gossip.NAME and CLUSTER.call.NAME.
"""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from time import perf_counter
from typing import Any

import nats
from google.protobuf.message import DecodeError
from nats.aio.client import Client
from nats.aio.msg import Msg

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_server import metrics
from ddfc_server.cluster import HANDOVER_SECONDS
from ddfc_server.errors import Refusal
from ddfc_server.storage.broker import Broker

_PART = "Ddfc-Part"  # "SENDER INDEX COUNT", on the parts of a batch too large for one message
_MOST_QUEUED = 10_000
_SILENCE_REMEMBERED = 5.0


class Peers:
    """The other replicas, as this one reaches them. `name` is how they reach it."""

    def __init__(self, broker: Broker, cluster: str) -> None:
        # A restarted replica knows nothing of its former agents, so it must not pass for their host.
        self.name = uuid.uuid4().hex[:12]
        self._broker, self._cluster = broker, cluster
        self._subscribed: Client | None = None
        self._batches: dict[str, list[stored.Gossip]] = {}
        self._has_batches = asyncio.Event()
        self._parts: dict[str, list[bytes]] = {}
        self._silent: dict[str, float] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def listen(
        self,
        on_gossip: Callable[[stored.Gossip], None],
        on_request: Callable[[stored.PeerRequest], Awaitable[None]],
    ) -> None:
        async def hear(message: Msg) -> None:
            with suppress(DecodeError):
                for gossip in stored.GossipBatch.FromString(self._whole(message)).messages:
                    on_gossip(gossip)

        async def answer(message: Msg) -> None:
            try:
                await on_request(stored.PeerRequest.FromString(message.data))
                outcome = b"done"
            except (Refusal, DecodeError):
                outcome = b"failed"
            with suppress(nats.errors.Error):
                await message.respond(outcome)

        async def pick_up(message: Msg) -> None:
            self._spawn(answer(message))  # one session's checkpoint must not hold up another's

        async def subscribe() -> None:
            if (client := self._broker.client) is not self._subscribed:
                await client.subscribe(f"{self._cluster}.gossip.{self.name}", cb=hear)
                await client.subscribe(f"{self._cluster}.call.{self.name}", cb=pick_up)
                self._subscribed = client
                # nats-py's PING overtakes the commands that it has buffered, so only a second confirms them.
                await client.flush()
                await client.flush()

        await subscribe()
        self._broker.on_reconnect.append(subscribe)
        self._spawn(self._publish_batches())

    def send(self, replica: str, gossip: stored.Gossip) -> None:
        """Never blocks."""
        # Gossip kept through an outage would be of no use by the time it arrived.
        if self._broker.is_connected:
            batch = self._batches.setdefault(replica, [])
            if len(batch) < _MOST_QUEUED:
                batch.append(gossip)
            self._has_batches.set()

    async def ask(self, replica: str, request: stored.PeerRequest) -> bool:
        """Whether `replica` carried out `request` in time."""
        if not self._broker.is_connected:
            return False
        # The plants of a hung replica all move at once, and only the first need wait to find it hung.
        now = perf_counter()
        self._silent = {name: at for name, at in self._silent.items() if now - at < _SILENCE_REMEMBERED}
        timeout = HANDOVER_SECONDS / (20 if replica in self._silent else 1)
        try:
            subject = f"{self._cluster}.call.{replica}"
            answer = await self._broker.client.request(subject, request.SerializeToString(), timeout)
        except nats.errors.TimeoutError:
            self._silent.setdefault(replica, perf_counter())
            return False
        except nats.errors.Error:
            return False
        self._silent.pop(replica, None)
        return answer.data == b"done"

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _publish_batches(self) -> None:
        while True:
            await self._has_batches.wait()
            self._has_batches.clear()
            batches, self._batches = self._batches, {}
            for replica, messages in batches.items():
                with suppress(nats.errors.Error, OSError):
                    await self._publish(replica, stored.GossipBatch(messages=messages).SerializeToString())

    async def _publish(self, replica: str, data: bytes) -> None:
        subject, size = f"{self._cluster}.gossip.{replica}", self._broker.largest_payload
        starts = range(0, len(data), size)
        for index, start in enumerate(starts):
            headers = {_PART: f"{self.name} {index} {len(starts)}"} if len(starts) > 1 else None
            await self._broker.client.publish(subject, data[start : start + size], headers=headers)
        metrics.GOSSIP_BYTES.inc(len(data))

    def _whole(self, message: Msg) -> bytes:
        """The batch that `message` completes, or nothing. One that lost a part is dropped."""
        if not message.headers or _PART not in message.headers:
            return message.data
        sender, index, count = message.headers[_PART].split()
        parts = self._parts.pop(sender, [])
        if index == "0":
            parts = []
        if len(parts) != int(index):
            return b""
        parts.append(message.data)
        if len(parts) == int(count):
            return b"".join(parts)
        self._parts[sender] = parts
        return b""

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
