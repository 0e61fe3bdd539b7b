"""Creating, listing, watching, exporting and deleting sessions. The contract's rules are in conformance/."""

import grpc
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ddfc_client
from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import Dynamics, Graph, InputError, Network, Phase, Quadratic, Spec
from tests.service.plants import A, B, Plant, expected_controls, known, unknown

PLANT = pb.Dynamics(a=codec.encode_array(A), b=codec.encode_array(B))


async def test_a_spec_with_only_dynamics_and_edges_gets_the_engines_defaults(client, stub):
    spec = pb.Spec(dynamics=PLANT, graph=pb.Graph(agents=3, rows=[0, 1], columns=[1, 2]))
    session = client.session((await stub.CreateSession(pb.CreateSessionRequest(spec=spec))).session.name)
    expected = Spec(Dynamics(A, B), Graph.path(3))
    assert codec.encode_spec(await session.spec()) == codec.encode_spec(expected)
    info = await session.info()
    assert (info.m, info.n, info.p, info.H, info.neighbour_timeout) == (3, 2, 1, expected.H, 1.0)


async def test_a_large_plant_is_resolved_and_refused_like_a_small_one(client, stub):
    dynamics = Dynamics(0.5 * np.eye(20) + np.eye(20, k=1) / 2, np.eye(20)[:, -2:])
    spec = pb.Spec(dynamics=pb.Dynamics(a=codec.encode_array(dynamics.A), b=codec.encode_array(dynamics.B)))
    name = (await stub.CreateSession(pb.CreateSessionRequest(spec=spec))).session.name
    assert_allclose((await client.session(name).spec()).K, Spec(dynamics).K, atol=1e-12)
    spec.gain.CopyFrom(codec.encode_array(np.full((2, 20), 9.0)))
    with pytest.raises(grpc.aio.AioRpcError, match="K: not stabilizing"):
        await stub.CreateSession(pb.CreateSessionRequest(spec=spec))


async def test_a_session_id_cannot_be_taken_twice_nor_be_a_path(client):
    await client.create_session(known(), session_id="taken")
    with pytest.raises(ddfc_client.SessionExistsError, match="session_id"):
        await client.create_session(known(2), session_id="taken")
    assert (await client.session("taken").info()).m == 1
    with pytest.raises(InputError, match="session_id: expected"):
        await client.create_session(known(), session_id="../up")


async def test_sessions_are_listed_once_and_in_order(client):
    made = {(await client.create_session(known())).id for _ in range(5)}
    ids = [info.id for info in await client.list_sessions()]
    assert ids == sorted(set(ids))
    assert made <= set(ids)


async def test_deleting_ends_streams_and_a_reused_id_inherits_nothing(client):
    session = await client.create_session(known(), session_id="reused")
    async with session.attach() as loop:
        await Plant(1).run(loop, 10)
        await session.delete()
        with pytest.raises(ddfc_client.SessionNotFoundError, match="reused") as caught:
            await loop.step([0, 0])
    assert caught.value.code == grpc.StatusCode.NOT_FOUND
    assert (await (await client.create_session(known(), session_id="reused")).status()).rounds == [0]


async def test_a_watcher_sees_progress_and_the_end(client):
    session = await client.create_session(known(2), neighbour_timeout=0)
    statuses = session.watch(0.05)
    assert not (await anext(statuses)).attached.any()
    async with session.attach([1]) as loop:
        await Plant([1]).run(loop, 12)
        while (status := await anext(statuses)).rounds[1] < 12:
            pass
    assert (status.attached.tolist(), status.late.tolist()) == ([False, True], [True, False])
    await session.delete()
    with pytest.raises(ddfc_client.SessionNotFoundError):
        async for _ in statuses:
            pass


@pytest.mark.parametrize("spec", [known(3), unknown(3), known(3000)], ids=["known", "probing", "in pieces"])
async def test_an_import_goes_on_exactly_where_the_export_stood(client, spec):
    session, plant = await client.create_session(spec), Plant(spec.m)
    async with session.attach() as loop:
        await plant.run(loop, 25)
    archive = await session.export()
    await session.delete()
    assert (await client.import_session(archive)).id == session.id
    rounds = 15 if spec.m > 100 else 175
    async with session.attach() as loop:
        await plant.run(loop, rounds)
    assert_array_equal(plant.controls, expected_controls(spec, 25 + rounds))


async def test_an_import_stays_frozen(client):
    session = await client.create_session(known(2))
    await session.freeze([0])
    copy = await client.import_session(await session.export(), session_id=f"{session.id}-2")
    async with copy.attach() as loop:
        assert (await Plant(2).run(loop, 2))[-1].phase == (Phase.FROZEN, Phase.LEARNING)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "something else"),
        (lambda data: b"PK" + data, "something else"),
        (lambda data: data[:-9], "damaged or cut short"),
        (lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:], "damaged or cut short"),
        (lambda data: data[:4] + b"\x09" + data[5:], "upgrade ddfc"),
    ],
)
async def test_a_spoilt_archive_is_refused(client, spoil, message):
    archive = await (await client.create_session(known())).export()
    with pytest.raises(ddfc_client.ServiceError, match=message):
        await client.import_session(spoil(archive), session_id="spoilt")
    assert "spoilt" not in [info.id for info in await client.list_sessions()]


@pytest.mark.parametrize("deadline", [None, 60])
@pytest.mark.parametrize(
    "arguments",
    [
        {"x": np.zeros((3, 2))},
        {"x": np.array([[0, np.nan], [0, 0]])},
        {"x": np.full((2, 2), -np.inf)},
        {"x": np.full((2, 2), 1e308)},
        {"x": "rest"},
        {"applied": [1, 2, 3]},
        {"applied": [np.nan, 0]},
        {"cost": Quadratic(Q=[[1, 0], [0, -1]])},
        {"cost": Quadratic(N=[2, 2])},
        {"cost": Quadratic(x_ref=[1, 2, 3])},
        {"cost": np.eye(2)},
        {"dropped": -1},
    ],
    ids=str,
)
async def test_a_bad_step_raises_as_in_process_and_changes_nothing(client, arguments, deadline):
    plant = Plant(2)
    with pytest.raises(InputError) as in_process:
        Network(known(2)).step(**{"x": plant.x} | arguments)
    async with (await client.create_session(known(2))).attach() as loop:
        await plant.run(loop, 9)
        with pytest.raises(InputError) as remote:
            await loop.step(**{"x": plant.x} | arguments, deadline=deadline)
        await plant.run(loop, 9)
    assert (str(remote.value), remote.value.argument) == (str(in_process.value), in_process.value.argument)
    assert_array_equal(plant.controls, expected_controls(known(2), 18))


@pytest.mark.parametrize("agents", [[2], [0, 0], [], [-1], [0.5]], ids=str)
async def test_attaching_to_agents_that_are_not_there_is_refused(client, agents):
    session = await client.create_session(known(2))
    with pytest.raises(InputError, match=r"^agents: "):
        async with session.attach(agents):
            pass
