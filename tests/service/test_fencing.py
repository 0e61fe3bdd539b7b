"""Only a newer attachment fences one out, whatever has become of the server's memory of it."""

import shutil

import grpc
import pytest
from numpy.testing import assert_array_equal

import ddfc_client
from ddfc.v1.control_pb2_grpc import ControlServiceStub
from tests.service import wire
from tests.service.plants import Plant, expected_controls, known


async def test_a_loop_goes_on_exactly_through_an_export_a_deletion_and_an_import(client):
    session, plant = await client.create_session(known(2)), Plant(2)
    async with session.attach() as loop:
        await plant.run(loop, 20)
        archive = await session.export()
        await session.delete()
        with pytest.raises(ddfc_client.SessionNotFoundError):
            await loop.step(plant.x)
        await client.import_session(archive)
        replies = await plant.run(loop, 20)
    assert not any(reply.lost_rounds for reply in replies)
    assert_array_equal(plant.controls, expected_controls(known(2), 40))


async def test_after_a_restore_an_attachment_displaces_older_ones_and_yields_to_newer(servers, tmp_path):
    server, tokens = await servers(), {}
    async with ddfc_client.connect(server.address) as client:
        session = await client.create_session(known())

    async def attach(name, rounds=0):
        """The last round as `name` is told it, or None if it is fenced. It resumes if it has been here."""
        async with wire.channel_to(server.address) as channel:
            fields = {"attachment_id": name, "resume": name in tokens, "fencing_token": tokens.get(name)}
            try:
                call, greeting = await wire.attach(ControlServiceStub(channel), session, **fields)
            except grpc.aio.AioRpcError as error:
                assert error.code() == grpc.StatusCode.ABORTED
                return None
            assert tokens.setdefault(name, greeting.fencing_token) in (greeting.fencing_token, 0)
            for number in range(rounds):
                await wire.step(call, greeting.round + number + 1, [0.0, 0.0])
            return greeting.round

    async def restart(source, target):
        await server.stop()
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(source, target)
        await server.start()

    await attach("first", rounds=3)
    await restart(server.data, backup := tmp_path / "backup")
    await attach("second", rounds=4)
    assert await attach("third", rounds=5) == 7

    await restart(backup, server.data)
    tokens["one that keeps no token"] = 0
    assert await attach("one that keeps no token") is None
    order = ["first", "second", "third", "second", "first", "third"]
    assert [await attach(name) for name in order] == [3, 3, 3, None, None, 3]

    await restart(backup, server.data)
    assert [await attach("fourth"), await attach("third")] == [3, None]
