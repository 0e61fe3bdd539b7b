"""Damage to the data folder is reported, the files are kept, and what is whole is served."""

import random
import shutil
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from structlog.testing import capture_logs

import ddfc_client
from ddfc_server.errors import Refusal, StartupError
from ddfc_server.storage.envelope import is_intact
from ddfc_server.storage.sqlite import SqliteStore
from ddfc_server.storage.sqlite_files import explained
from tests.service.plants import Plant, known

STORED = Path(__file__).parent / "stored" / "format-1" / "data"
PAGE = 8192
KEY_PAGES = ["entries", "sqlite_autoindex_entries_1", "sqlite_autoindex_pieces_1"]


def used_bytes(database, name):
    """The offsets of a one-page table's or index's header, cell pointers and cells."""
    with closing(sqlite3.connect(f"{database.as_uri()}?immutable=1", uri=True)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (name,)).fetchone()
    start = (page - 1) * PAGE
    header = database.read_bytes()[start : start + 8]
    cells, content = int.from_bytes(header[3:5]), int.from_bytes(header[5:7])
    return [*range(start, start + 8 + 2 * cells), *range(start + content, start + PAGE)]


def flipped(data, offset, bit):
    return data[:offset] + bytes([data[offset] ^ 1 << bit]) + data[offset + 1 :]


async def open_with(folder, data, keys):
    """What a store with this database has under `keys`, its sessions, and what it logs."""
    folder.mkdir()
    (folder / "sessions.db").write_bytes(data)
    with capture_logs() as events:
        store = SqliteStore(folder)
    try:
        keys = keys or await store.keys("")
        entries = {key: await store.get(key) for key in keys}
        return (
            {key: entry and entry.value for key, entry in entries.items()},
            await store.keys("sessions."),
            events,
        )
    finally:
        await store.close()


@pytest.mark.parametrize("where", ["keys", "anywhere"])
async def test_no_flipped_bit_loses_anything_in_silence(tmp_path, where):
    database, chance, outcomes = STORED / "sessions.db", random.Random(0), Counter()
    data = database.read_bytes()
    whole, sessions, _ = await open_with(tmp_path / "whole", data, None)
    offsets = [offset for name in KEY_PAGES for offset in used_bytes(database, name)]
    if where == "anywhere":
        offsets = [offset for offset, byte in enumerate(data) if byte]
    for offset in chance.sample(offsets, 120):
        folder, spoilt = tmp_path / str(offset), flipped(data, offset, chance.randrange(8))
        try:
            values, listed, events = await open_with(folder, spoilt, whole)
        except StartupError as error:
            assert "is damaged" in str(error) or "upgrade ddfc" in str(error)
            assert (folder / "sessions.db").read_bytes() == spoilt
            outcomes["refused"] += 1
            continue
        assert listed == sessions, offset
        for key, value in values.items():
            assert value is not None, (offset, key)
            assert value[6:] == whole[key][6:] or not is_intact(value), (offset, key)  # after the version
        for event in events:
            assert (Path(event["kept_in"]) / "sessions.db").read_bytes() == spoilt
        outcomes["rebuilt" if events else "harmless" if values == whole else "fails its checksum"] += 1
        assert where == "anywhere" or values == whole, offset
    if where == "keys":
        assert outcomes["rebuilt"] > 60 and not outcomes["refused"]
    else:
        assert outcomes["fails its checksum"]


async def test_a_server_rebuilds_a_damaged_index_and_the_session_goes_on(servers, tmp_path):
    database = shutil.copytree(STORED, tmp_path / "data") / "sessions.db"
    data = database.read_bytes()
    key = data.index(b"checkpoints.", used_bytes(database, "sqlite_autoindex_entries_1")[0])
    database.write_bytes(flipped(data, key + 15, 0))
    server = await servers("--metrics-listen", 0, data=database.parent)
    async with ddfc_client.connect(server.address) as client:
        assert (await client.session("kept").status()).rounds.tolist() == [40] * 3
    assert server.events("catalog_damaged")[0]["unreadable"] == []
    assert server.metric("ddfc_storage_losses_total") == 1


async def test_a_lost_journal_is_reported_and_its_session_goes_on_from_the_checkpoint(servers):
    losses = {
        "whole": lambda log: None,
        "deleted": lambda log: shutil.rmtree(log.parent),
        "emptied": lambda log: log.with_suffix(".db").write_bytes(b""),
        "log-deleted": Path.unlink,
        "log-emptied": lambda log: log.write_bytes(b""),
    }
    server, logs = await servers("--checkpoint-interval", 600), {}
    async with ddfc_client.connect(server.address) as client:

        async def run(name, rounds):
            async with client.session(name).attach() as loop:
                await Plant(1).run(loop, rounds)

        for name in losses:
            await client.create_session(known(), session_id=name)
            await run(name, 5)
        await server.stop()
        await server.start()
        for name in losses:
            await run(name, 4)
            (logs[name],) = set(server.data.glob("journals/*/*-wal")) - set(logs.values())
        await server.kill()
        for name, lose in losses.items():
            lose(logs[name])
        rounds_of_the_emptied = logs["emptied"].read_bytes()
        await server.start()
        for name in losses:
            assert (await client.session(name).status()).rounds == [9 if name == "whole" else 5]
            await run(name, 2)
        await server.kill()
        reported = [event["problem"].split()[0] for event in server.events("journal_lost")]
        assert reported == [str(log.with_suffix(".db")) for name, log in logs.items() if name != "whole"]
        assert rounds_of_the_emptied in [path.read_bytes() for path in server.data.glob("damaged/*/*")]
        await server.start()
        assert [(await client.session(name).status()).rounds[0] for name in losses] == [11, 7, 7, 7, 7]
        await server.stop()
    assert not server.events("journal_lost")


@pytest.mark.parametrize(
    ("setting", "cause", "not_the_cause"),
    [("query_only = ON", "read-only", "full"), ("max_page_count = 1", "disk full", "read-only")],
)
def test_a_failed_write_names_its_cause(tmp_path, setting, cause, not_the_cause):
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        db.execute(f"PRAGMA {setting}")
        with pytest.raises(Refusal, match=cause) as caught, explained(tmp_path / "db"):
            db.execute("CREATE TABLE t (x)")
    assert not_the_cause not in str(caught.value).replace(str(tmp_path), "")


OPEN_READ_ONLY = """
import os, pathlib, sys, tempfile
from ddfc_server.storage.sqlite import SqliteStore

data = sys.stdin.buffer.read()
if os.getuid() == 0:
    os.setuid(65534)  # root may write to anything
with tempfile.TemporaryDirectory(dir="/tmp") as folder:
    (path := pathlib.Path(folder, "sessions.db")).write_bytes(data)
    path.chmod(0o444)
    SqliteStore(path.parent)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX permissions")
def test_a_read_only_database_is_not_taken_for_a_full_disk():
    database = (STORED / "sessions.db").read_bytes()
    run = subprocess.run([sys.executable, "-c", OPEN_READ_ONLY], input=database, capture_output=True)
    said = (run.stdout + run.stderr).decode().splitlines()[-1]
    assert "sessions.db. It is read-only" in said and "full" not in said
