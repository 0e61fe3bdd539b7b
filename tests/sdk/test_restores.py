"""A live loop follows its session to whichever copy of it the server has."""

import shutil

import numpy as np
import pytest

from ddfc_client import FencedError, connect
from ddfc_engine import Dynamics, Spec
from tests.service.plants import known
from tests.service.test_deadlines import DETECTOR, NEVER_LATE, calm_rounds

X = np.array([50.0, -30.0])


@pytest.mark.parametrize("deadline", [None, NEVER_LATE])
@pytest.mark.parametrize(("exported_at", "number", "lost"), [(3, 9, 5), (8, 9, 0), (9, 11, 0), (20, 22, 0)])
async def test_export_delete_and_import_under_a_live_loop(client, deadline, exported_at, number, lost):
    session, source = [await client.create_session(DETECTOR) for _ in range(2)]
    async with source.attach() as loop:
        await calm_rounds(loop, X, exported_at)
    async with session.attach() as loop:
        x, _ = await calm_rounds(loop, X, 8)
        await session.delete()
        await client.import_session(await source.export(), session_id=session.id)
        x, reply = await calm_rounds(loop, x, 1, deadline=deadline)
        assert (reply.fallback, reply.round, reply.lost_rounds) == (False, number, lost)
        _, reply = await calm_rounds(loop, x, 4, deadline=deadline)
        assert (reply.fallback, reply.round, reply.lost_rounds) == (False, number + 4, 0)


async def test_a_backup_that_remembers_an_older_loop_fences_that_one_and_not_the_newer(servers, tmp_path):
    server = await servers()
    async with connect(server.address) as client:
        session = await client.create_session(DETECTOR)
        async with session.attach() as older:
            x, _ = await calm_rounds(older, X, 3)
            await server.stop()
            shutil.copytree(server.data, tmp_path / "backup")
            await server.start()
            async with session.attach() as newer:
                x, _ = await calm_rounds(newer, x, 4)
                await server.kill()
                server.data = tmp_path / "backup"
                await server.start()
                _, reply = await calm_rounds(newer, x, 1)
                assert (reply.round, reply.lost_rounds) == (8, 4)
                with pytest.raises(FencedError):
                    await older.step(x)


async def test_a_session_of_other_dimensions_under_the_same_name_gets_no_step(client):
    session = await client.create_session(known())
    async with session.attach() as loop:
        await loop.step(X)
        await session.delete()
        await client.create_session(Spec(Dynamics([[0.5]], [[1.0]])), session_id=session.id)
        for _ in range(2):
            reply = await loop.step(X, deadline=NEVER_LATE)
        assert reply.fallback and "other dimensions" in reply.cause
    assert not (await session.status()).rounds.any()
