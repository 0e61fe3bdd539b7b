"""Write the fixture for the present storage format: `python -m tests.service.keep_stored_session`.

Run it when a release adds a format. The fixtures of released formats are never written again.
"""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import ddfc_client
from ddfc_engine import Paper
from ddfc_server.storage.envelope import FORMAT
from tests.service.plants import Plant, known
from tests.service.processes import Server


async def main():
    folder = Path(__file__).parent / "stored" / f"format-{FORMAT}"
    shutil.rmtree(folder, ignore_errors=True)
    server, plant = Server("--checkpoint-interval", 600, data=folder / "data"), Plant(3)
    await server.start()
    async with ddfc_client.connect(server.address) as client:
        # The paper's algorithm is fixed, so later releases must give the same next control.
        session = await client.create_session(known(3, learner=Paper(eta=0.05)), session_id="kept")
        async with session.attach() as loop:
            await plant.run(loop, 30)
            await server.stop()
            await server.start()
            await plant.run(loop, 10)  # these are in the journal only
        archive = await session.export()
        await server.kill()
    async with ddfc_client.local_server() as other, ddfc_client.connect(other.address) as client:
        session = await client.import_session(archive)
        async with session.attach() as loop:
            reply = await loop.step(plant.x)
    server.close()
    (folder / "export.ddfc").write_bytes(archive)
    expected = {"round": reply.round, "x": plant.x.tolist(), "u": reply.u.tolist()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    (folder / "data" / "lock").unlink(missing_ok=True)
    for path in folder.rglob("*.db"):
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA wal_checkpoint")


if __name__ == "__main__":
    asyncio.run(main())
