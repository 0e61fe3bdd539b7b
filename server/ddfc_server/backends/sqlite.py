"""The embedded store: a data folder with one SQLite catalog, and a journal for each session.

sessions.db          specs, leases and checkpoints; synced to disk at every write
journals/UID/N.db    rounds since the session's last checkpoint
lock                 held by the server that uses the folder
"""

import asyncio
import shutil
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import filelock

from ddfc_server.backends import ABSENT, Entry
from ddfc_server.backends.sqlite_files import APPLICATION_ID, check_format, explained
from ddfc_server.backends.sqlite_journal import SqliteJournal
from ddfc_server.errors import Refusal, StartupError, damaged
from ddfc_server.formats import FORMAT

T = TypeVar("T")

_PIECE_BYTES = 2**16
_SCHEMA = f"""
PRAGMA page_size = 8192;
PRAGMA auto_vacuum = FULL;
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE entries (revision INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL UNIQUE);
CREATE TABLE pieces (
    revision INTEGER REFERENCES entries ON DELETE CASCADE, start INTEGER, data BLOB NOT NULL,
    PRIMARY KEY (revision, start)
);
COMMIT;
"""
_SETTINGS = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA journal_size_limit = 4194304;
PRAGMA wal_autocheckpoint = 250;
PRAGMA foreign_keys = ON;
PRAGMA secure_delete = OFF;
"""


class SqliteStore:
    def __init__(self, folder: Path) -> None:
        self._path, self._journals = folder / "sessions.db", folder / "journals"
        self._lock = filelock.FileLock(folder / "lock", thread_local=False)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise StartupError(
                f"another ddfc-server is using {folder}; stop it, or give this one its own --data"
            ) from None
        except OSError as error:
            raise StartupError(f"cannot use {folder} as the data folder: {error.strerror}") from None
        try:
            with explained(self._path):
                self._db = self._open()
        except Refusal as refusal:
            self._lock.release()
            raise StartupError(str(refusal)) from None
        # One thread makes every call atomic, and keeps the disk's delays off the event loop.
        self._thread = ThreadPoolExecutor(1, "ddfc-store")

    def _open(self) -> sqlite3.Connection:
        is_new = not self._path.exists() or not self._path.stat().st_size
        if is_new and self._journals.exists():
            raise damaged(f"{self._path}, which is missing or empty though there are journals beside it,")
        db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
        try:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if db.execute("PRAGMA page_count").fetchone() == (0,):
                db.executescript(_SCHEMA)
            check_format(db, self._path)
            db.execute("SELECT count(*) FROM entries")
            db.executescript(_SETTINGS)
        except BaseException:
            db.close()
            raise
        return db

    async def get(self, key: str) -> Entry | None:
        def get() -> Entry | None:
            if (revision := self._revision(key)) == ABSENT:
                return None
            rows = self._db.execute("SELECT data FROM pieces WHERE revision = ? ORDER BY start", (revision,))
            return Entry(b"".join(data for (data,) in rows if isinstance(data, bytes)), revision)

        return await self._run(get)

    async def put(self, key: str, value: bytes | memoryview, revision: int | None = None) -> int | None:
        def put() -> int | None:
            if revision not in (None, self._revision(key)):
                return None
            with self._db:
                self._db.execute("BEGIN")
                new = self._db.execute("REPLACE INTO entries (key) VALUES (?)", (key,)).lastrowid
                # In pieces, as sqlite3 holds the GIL while it copies a value, and refuses one over 1 GB.
                for start in range(0, len(value), _PIECE_BYTES):
                    piece = value[start : start + _PIECE_BYTES]
                    self._db.execute("INSERT INTO pieces VALUES (?, ?, ?)", (new, start, piece))
            return new

        return await self._run(put)

    async def delete(self, key: str, revision: int | None = None) -> None:
        def delete() -> None:
            if revision in (None, self._revision(key)):
                self._db.execute("DELETE FROM entries WHERE key = ?", (key,))

        await self._run(delete)

    async def keys(self, prefix: str) -> list[str]:
        query = "SELECT key FROM entries WHERE key > ? AND key < ? ORDER BY key"
        return await self._run(lambda: [key for (key,) in self._db.execute(query, (prefix, prefix + "~"))])

    def journal(self, uid: str, row_bytes: int) -> SqliteJournal:
        return SqliteJournal(self._journals / uid, row_bytes)

    async def delete_journal(self, uid: str) -> None:
        await asyncio.to_thread(shutil.rmtree, self._journals / uid, ignore_errors=True)

    async def close(self) -> None:
        await self._run(self._db.close)
        self._thread.shutdown()
        self._lock.release()

    def _revision(self, key: str) -> int:
        row = self._db.execute("SELECT revision FROM entries WHERE key = ?", (key,)).fetchone()
        return row[0] if row else ABSENT

    async def _run(self, work: Callable[[], T]) -> T:
        with explained(self._path):
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
