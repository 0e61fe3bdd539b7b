"""Storage and gossip: two interfaces, each with an embedded and a NATS implementation."""

from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple, Protocol

from ddfc.storage.v1 import storage_pb2 as stored

ABSENT = 0  # the revision of a key that has no value

RumourHandler = Callable[[stored.Rumour], None]
CallHandler = Callable[[stored.Call], Awaitable[None]]


class Entry(NamedTuple):
    value: bytes
    revision: int


class Journal(Protocol):
    """One session's accepted changes since its last checkpoint. Positions count entries from 0."""

    position: int

    @property
    def is_long(self) -> bool:
        """Whether it is time for a checkpoint."""

    def replay(self, position: int) -> Iterator[bytes]:
        """The entries from `position` on. Blocks; call it once, first."""

    async def open(self) -> None:
        """Get ready for `append`."""

    def append(self, entry: bytes) -> None:
        """Keep `entry`, so that it outlives this process."""

    async def prepare_cut(self) -> None:
        """Do the slow part of `cut`."""

    def cut(self) -> None:
        """Mark this moment as that of a checkpoint."""

    async def trim(self) -> None:
        """The checkpoint is stored: drop the entries before the cut."""

    async def close(self) -> None: ...


class Store(Protocol):
    """Durable values of any size under dotted keys. Revisions only grow. Failures raise `Refusal`."""

    async def get(self, key: str) -> Entry | None: ...

    async def put(self, key: str, value: bytes | memoryview, revision: int | None = None) -> int | None:
        """Store `value` and return its revision; None if `revision` is given and is not the key's."""

    async def delete(self, key: str, revision: int | None = None) -> None:
        """Remove `key`, unless `revision` is given and is not the key's."""

    async def keys(self, prefix: str) -> list[str]:
        """The keys under `prefix`, which ends in a dot, in order."""

    def journal(self, uid: str, row_bytes: int) -> Journal:
        """A session's journal, for entries of about `row_bytes`."""

    async def delete_journal(self, uid: str) -> None: ...

    async def close(self) -> None: ...


class Gossip(Protocol):
    """Messages between replicas. They may be lost or repeated."""

    name: str

    async def listen(self, on_rumour: RumourHandler, on_call: CallHandler) -> None: ...

    def send(self, replica: str, rumour: stored.Rumour) -> None:
        """Never blocks."""

    async def call(self, replica: str, call: stored.Call) -> bool:
        """Whether `replica` carried out `call` in time."""

    async def close(self) -> None: ...
