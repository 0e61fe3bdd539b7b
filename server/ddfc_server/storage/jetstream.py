"""The cluster's store: a JetStream key-value bucket.

A value too large for one message is written to an object store first, and its key then points to it.
So every value changes in one step, under the bucket's own compare-and-swap.
"""

import asyncio
import base64
import io
import uuid
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress

import nats
import structlog
from nats.js import errors as js_errors
from nats.js.api import ObjectMeta, ObjectMetaOptions, ObjectStoreConfig
from nats.js.kv import KeyValue
from nats.js.object_store import ObjectStore

from ddfc_server.errors import Reason, Refusal, StartupError, damaged
from ddfc_server.storage import ABSENT, Entry
from ddfc_server.storage.broker import Broker
from ddfc_server.storage.envelope import FORMAT

log = structlog.get_logger()

_INLINE, _POINTER = b"=", b">"
_LARGEST_CHUNK = 128 * 1024
_REQUEST_SECONDS = 2.0
_SLOWEST_BYTES_PER_SECOND = 2**20
_OUT_OF_SPACE = (10023, 10028, 10047, 10077)  # JetStream's error codes


class NoJournal:
    """In a cluster only checkpoints are stored, so that no round waits for the network."""

    position = 0
    format = FORMAT
    is_long = False

    def replay(self, position: int) -> Iterator[bytes]:
        return iter(())

    def append(self, entry: bytes) -> None: ...
    def cut(self) -> None: ...
    async def open(self) -> None: ...
    async def prepare_cut(self) -> None: ...
    async def trim(self) -> None: ...
    async def close(self) -> None: ...


class JetStreamStore:
    """A `Store` in the buckets called `name`. It makes them, again if the broker comes back without.

    Args:
        copies: How many NATS servers keep them. None leaves buckets as they are, and gives new ones 1.
    """

    _values: KeyValue
    _objects: ObjectStore

    def __init__(self, broker: Broker, name: str, copies: int | None) -> None:
        self._broker, self._bucket, self._copies = broker, name, copies
        self._opened_at: int | None = None  # the broker's count of connections
        self._opening = asyncio.Lock()

    async def open(self) -> None:
        """Find or make the buckets, and give them the number of copies that was asked for."""
        try:
            await self._open_buckets()
            for stream in (f"KV_{self._bucket}", f"OBJ_{self._bucket}"):
                config = (await self._js.stream_info(stream)).config
                self._copies = self._copies or config.num_replicas
                if config.num_replicas != self._copies:
                    await self._js.update_stream(config, num_replicas=self._copies)
                    log.info("copies_changed", stream=stream, before=config.num_replicas, now=self._copies)
        except (nats.errors.Error, OSError) as error:
            advice = "Check that `nats-server -js` runs there"
            if (self._copies or 1) > 1:
                advice += f", in a cluster of at least {self._copies} (--cluster-copies)"
            raise StartupError(f"cannot set up JetStream at {self._broker}: {error}. {advice}") from None

    async def get(self, key: str) -> Entry | None:
        async with self._explained():
            entry = await self._raw(key)
            while entry and entry.value.startswith(_POINTER):
                if (value := await self._download(entry.value[1:].decode())) is not None:
                    return Entry(value, entry.revision)
                # It was replaced while being read, or else it is lost.
                before, entry = entry, await self._raw(key)
                if entry == before:
                    raise damaged(f"{key} in JetStream")
            return entry and Entry(entry.value[1:], entry.revision)

    async def put(self, key: str, value: bytes | memoryview, revision: int | None = None) -> int | None:
        async with self._explained():
            old = await self._raw(key)
            if revision not in (None, old.revision if old else ABSENT):
                return None
            if len(value) > (room := self._broker.largest_payload):
                name = f"{key}.{uuid.uuid4().hex}"
                meta = ObjectMeta(options=ObjectMetaOptions(max_chunk_size=min(room, _LARGEST_CHUNK)))
                await self._objects.put(name, await asyncio.to_thread(_as_bytes, value), meta)
                stored = _POINTER + name.encode()
            else:
                stored = _INLINE + value
            try:
                if revision is None:
                    new = await self._values.put(key, stored)
                elif revision == ABSENT:
                    new = await self._values.create(key, stored)
                else:
                    new = await self._values.update(key, stored, revision)
            except js_errors.KeyWrongLastSequenceError:
                await self._discard(stored)
                return None
            if old:
                await self._discard(old.value)
            return new

    async def delete(self, key: str, revision: int | None = None) -> None:
        async with self._explained():
            if (old := await self._raw(key)) and revision in (None, old.revision):
                # Purging up to what was read spares a newer value, and leaves no tombstone to pile up.
                subject = f"$KV.{self._bucket}.{key}"
                await self._js.purge_stream(f"KV_{self._bucket}", seq=old.revision + 1, subject=subject)
                await self._discard(old.value)

    async def keys(self, prefix: str) -> list[str]:
        root = f"$KV.{self._bucket}."
        async with self._explained():
            info = await self._js.stream_info(f"KV_{self._bucket}", subjects_filter=f"{root}{prefix}>")
        return sorted(subject.removeprefix(root) for subject in info.state.subjects or ())

    async def journal(self, uid: str, row_bytes: int) -> NoJournal:
        return NoJournal()

    async def delete_journal(self, uid: str) -> None: ...

    async def probe(self) -> None:
        await self.put("probe", b"")

    async def close(self) -> None:
        await self._broker.close()

    async def _open_buckets(self) -> None:
        async with self._opening:
            if (connections := self._broker.connections) == self._opened_at:
                return
            self._js = js = self._broker.client.jetstream(timeout=_REQUEST_SECONDS)
            name, copies = self._bucket, self._copies or 1
            try:
                self._values = await js.key_value(name)
            except js_errors.BucketNotFoundError:
                # Direct reads could come from a copy that lags, and leases must be read as they are.
                self._values = await js.create_key_value(bucket=name, replicas=copies, direct=False)
                log.info("bucket_made", bucket=name, copies=copies)
            try:
                self._objects = await js.object_store(name)
            except js_errors.BucketNotFoundError:
                self._objects = await js.create_object_store(name, ObjectStoreConfig(replicas=copies))
            self._opened_at = connections

    async def _raw(self, key: str) -> Entry | None:
        try:
            entry = await self._values.get(key)
        except js_errors.KeyNotFoundError:
            return None
        return Entry(entry.value or b"", entry.revision or ABSENT)

    async def _download(self, name: str) -> bytes | None:
        try:
            size = (await self._objects.get_info(name)).size or 0
            # nats-py waits for ever for chunks that were purged after it began.
            async with asyncio.timeout(_REQUEST_SECONDS + size / _SLOWEST_BYTES_PER_SECOND):
                await self._objects.get(name, writeinto=(buffer := io.BytesIO()))
        except (js_errors.NotFoundError, js_errors.DigestMismatchError):
            return None
        if buffer.tell() < size:
            raise nats.errors.ConnectionClosedError  # which nats-py takes for the end of the object
        return buffer.getvalue()

    async def _discard(self, stored: bytes) -> None:
        if stored.startswith(_POINTER):
            name = stored[1:].decode()
            with suppress(nats.errors.Error):
                await self._objects.delete(name)
                # Its tombstone would otherwise stay for ever, one for each checkpoint.
                subject = f"$O.{self._bucket}.M.{base64.urlsafe_b64encode(name.encode()).decode()}"
                await self._js.purge_stream(f"OBJ_{self._bucket}", subject=subject)

    @asynccontextmanager
    async def _explained(self) -> AsyncIterator[None]:
        # nats-py would hold a request until NATS is back, and then carry it out, long out of date.
        if not self._broker.is_connected:
            raise Refusal(Reason.UNAVAILABLE, "this replica cannot reach NATS")
        try:
            await self._open_buckets()
            yield
        except (nats.errors.Error, OSError) as error:
            self._opened_at = None  # the cause may be that a bucket is gone
            if getattr(error, "err_code", None) in _OUT_OF_SPACE:
                raise Refusal(
                    Reason.STORAGE_FAILED, f"JetStream cannot write; is it full? {error}"
                ) from error
            raise Refusal(Reason.UNAVAILABLE, f"JetStream did not answer: {error!r}") from error


def _as_bytes(value: bytes | memoryview) -> bytes:
    """`bytes(value)` would hold the GIL throughout."""
    return b"".join(bytes(value[start : start + 2**16]) for start in range(0, len(value), 2**16))
