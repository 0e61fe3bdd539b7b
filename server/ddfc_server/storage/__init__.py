"""What outlives the process: a `Store` in SQLite or JetStream, and the catalog of sessions on top of it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

ABSENT = 0  # the revision of a key that has no value


class Entry(NamedTuple):
    value: bytes
    revision: int


class Journal(Protocol):
    """One session's accepted changes since its last checkpoint. Positions count entries from 0."""

    position: int
    format: int  # of the entry last replayed; the present one if there was none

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
    """Durable values of any size under dotted keys. Failures raise `Refusal`.

    A revision is good only for a swap. It says nothing of age, since a restored store counts again.
    """

    async def get(self, key: str) -> Entry | None: ...

    async def put(self, key: str, value: bytes | memoryview, revision: int | None = None) -> int | None:
        """Store `value` and return its revision; None if `revision` is given and is not the key's."""

    async def delete(self, key: str, revision: int | None = None) -> None:
        """Remove `key`, unless `revision` is given and is not the key's."""

    async def keys(self, prefix: str) -> list[str]:
        """The keys under `prefix`, which ends in a dot, in order."""

    async def journal(self, uid: str, row_bytes: int) -> Journal:
        """A session's journal, for entries of about `row_bytes`."""

    async def delete_journal(self, uid: str) -> None: ...

    async def probe(self) -> None:
        """Make a trial write."""

    async def close(self) -> None: ...
