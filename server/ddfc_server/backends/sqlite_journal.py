"""A session's journal, as a series of small SQLite files.

A round is one insert into the newest file's write-ahead log, with no sync. That log is never folded
back, which would sync and hold up rounds. At a checkpoint a long journal moves to a file that a thread
made beforehand, and the old one is deleted whole.
"""

import asyncio
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import structlog

from ddfc_server.backends.sqlite_files import APPLICATION_ID, check_format, explain, explained
from ddfc_server.errors import damaged
from ddfc_server.formats import FORMAT

log = structlog.get_logger()

_MOST_ENTRIES = 5000
_MOST_BYTES = 32 * 2**20
_SCHEMA = f"""
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA synchronous = NORMAL;
PRAGMA journal_mode = WAL;
PRAGMA wal_autocheckpoint = 0;
PRAGMA cache_size = -256;
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE journal (position INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entry BLOB NOT NULL);
COMMIT;
"""


class _Segment(NamedTuple):
    path: Path
    cursor: sqlite3.Cursor


class SqliteJournal:
    def __init__(self, folder: Path, row_bytes: int) -> None:
        self.position = 0
        self._folder = folder
        # Every insert rewrites whole pages, and every page is a system call.
        self._page_size = 1024 if row_bytes < 2048 else 4096 if row_bytes < 16384 else 16384
        self._entries = self._bytes = 0
        self._current: _Segment | None = None
        self._next: _Segment | None = None
        self._retired: _Segment | None = None
        self._obsolete: list[Path] = []
        self._found: list[Path] = []
        self._last_number = 0
        self._creating = asyncio.Lock()

    @property
    def is_long(self) -> bool:
        return self._entries >= _MOST_ENTRIES or self._bytes >= _MOST_BYTES

    def replay(self, position: int) -> Iterator[bytes]:
        self.position = position
        numbered = [path for path in self._folder.glob("*.db") if path.stem.isdecimal()]
        self._found = sorted(numbered, key=lambda path: int(path.stem))
        for path in self._found:
            self._last_number = int(path.stem)
            with explained(path), closing(sqlite3.connect(path, isolation_level=None)) as db:
                yield from self._replay_file(db, path)

    def _replay_file(self, db: sqlite3.Connection, path: Path) -> Iterator[bytes]:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if db.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
            return  # the server stopped while making this file
        check_format(db, path)
        start = self.position
        rows = db.execute("SELECT * FROM journal WHERE position >= ? ORDER BY position", (start,))
        for position, checksum, entry in rows:
            if position != self.position == start:
                # A power cut can keep a newer file and lose the end of an older one.
                log.warning("journal_has_gap", path=str(path), expected=start, found=position)
                return
            if position != self.position or not isinstance(entry, bytes) or zlib.crc32(entry) != checksum:
                raise damaged(str(path))
            self.position += 1
            yield entry

    async def open(self) -> None:
        async with self._creating:
            if self._current is None:
                self._current = await asyncio.to_thread(self._create)

    def append(self, entry: bytes) -> None:
        assert self._current is not None
        try:
            self._current.cursor.execute(
                "INSERT INTO journal VALUES (?, ?, ?)", (self.position, zlib.crc32(entry), entry)
            )
        except sqlite3.Error as error:
            raise explain(error, self._current.path) from error
        self.position += 1
        self._entries += 1
        self._bytes += len(entry)

    async def prepare_cut(self) -> None:
        async with self._creating:
            # A new file costs several syncs. Replay skips what a checkpoint holds, so a short one can stay.
            is_worth_it = self._entries >= _MOST_ENTRIES // 5 or self._bytes >= 2**20
            # While checkpoints fail, stay in one file rather than make another for each try.
            if is_worth_it and not self._next and not self._retired:
                self._next = await asyncio.to_thread(self._create)

    def cut(self) -> None:
        self._obsolete += self._found
        self._found = []
        if self._next:
            self._retired, self._current, self._next = self._current, self._next, None
            self._entries = self._bytes = 0

    async def trim(self) -> None:
        await asyncio.to_thread(self._trim)

    async def close(self) -> None:
        def close() -> None:
            for segment in (self._retired, self._current, self._next):
                if segment:
                    segment.cursor.connection.close()
            # These hold nothing, and would pile up over restarts.
            for segment in (self._next, None if self._entries else self._current):
                if segment:
                    _remove(segment.path)
            self._retired = self._current = self._next = None

        await asyncio.to_thread(close)

    def _create(self) -> _Segment:
        self._last_number += 1
        path = self._folder / f"{self._last_number}.db"
        with explained(path):
            self._folder.mkdir(parents=True, exist_ok=True)
            _remove(path)
            db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            try:
                db.executescript(f"PRAGMA page_size = {self._page_size}; {_SCHEMA}")
            except sqlite3.Error:
                db.close()
                _remove(path)
                raise
        return _Segment(path, db.cursor())

    def _trim(self) -> None:
        if retired := self._retired:
            # SQLite folds the log into its file on closing, unless the file is gone. Windows keeps it open.
            _remove(retired.path)
            with suppress(sqlite3.Error):
                retired.cursor.execute("PRAGMA synchronous = OFF")
            retired.cursor.connection.close()
            self._obsolete.append(retired.path)
            self._retired = None
        while self._obsolete:
            _remove(self._obsolete.pop())


def _remove(path: Path) -> None:
    for suffix in ("-wal", "-journal", ""):
        with suppress(OSError):
            path.with_name(path.name + suffix).unlink()
