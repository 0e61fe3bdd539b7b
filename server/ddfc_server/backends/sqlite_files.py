"""What the catalog and the journals share: the format check, and SQLite's failures in plain words."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ddfc_server.errors import Reason, Refusal, damaged, newer_format
from ddfc_server.formats import FORMAT, MAGIC

APPLICATION_ID = int.from_bytes(MAGIC)
# A plain SQLITE_ERROR from fixed statements means that the schema is not ours.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
        raise damaged(f"{path}, which is not a ddfc database,")
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > FORMAT:
        raise newer_format(str(path), version, FORMAT)


def explain(error: Exception, path: Path) -> Refusal:
    if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
        return damaged(str(path))
    return Refusal(
        Reason.STORAGE_FAILED,
        f"cannot write {path}: {getattr(error, 'strerror', error)}. Is the disk full? "
        "Every answered round is kept; make room, and the session goes on",
    )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise explain(error, path) from error
