"""Creating, listing, watching, exporting and deleting sessions, and the contract's own rules."""

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from numpy.testing import assert_allclose, assert_array_equal

import ddfc_client
from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import Dynamics, Graph, InputError, Network, Phase, Quadratic, Spec
from tests.service import wire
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


async def test_a_retried_creation_makes_one_session(stub):
    request = pb.CreateSessionRequest(spec=pb.Spec(dynamics=PLANT), request_id="once")
    assert await stub.CreateSession(request) == await stub.CreateSession(request)


async def test_a_session_id_cannot_be_taken_twice_nor_be_a_path(client):
    await client.create_session(known(), session_id="taken")
    with pytest.raises(ddfc_client.SessionExistsError, match="session_id"):
        await client.create_session(known(2), session_id="taken")
    assert (await client.session("taken").info()).m == 1
    with pytest.raises(InputError, match="session_id: expected"):
        await client.create_session(known(), session_id="../up")


async def test_pages_list_every_session_once(client, stub):
    made = {(await client.create_session(known())).id for _ in range(5)}
    request, names = pb.ListSessionsRequest(page_size=2), []
    while not names or request.page_token:
        page = await stub.ListSessions(request)
        assert len(page.sessions) <= 2
        names += [session.name.removeprefix("sessions/") for session in page.sessions]
        request.page_token = page.next_page_token
    assert names == sorted(set(names)) == [info.id for info in await client.list_sessions()]
    assert made <= set(names)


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


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gain": codec.encode_array([[-2.0, -2.0]])}, "K: not stabilizing"),
        ({"gain": pb.Array(shape=[1, 2], data=b"short")}, "K: expected 16 bytes"),
        ({"graph": pb.Graph(agents=2, rows=[0, 1], columns=[0, 1], weights=codec.pack([1, 1]))}, "connected"),
        ({"graph": pb.Graph(agents=1, rows=[0], columns=[0], weights=codec.pack([2]))}, "doubly stochastic"),
        ({"cost": codec.encode_cost(Quadratic(R=-1))}, "R: the cost is not convex"),
        ({"memory": 0}, "H: expected"),
    ],
)
async def test_a_bad_spec_is_an_invalid_argument_with_error_info(stub, fields, message):
    with pytest.raises(grpc.aio.AioRpcError, match=message) as caught:
        await stub.CreateSession(pb.CreateSessionRequest(spec=pb.Spec(dynamics=PLANT, **fields)))
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert ddfc_client.errors.from_rpc(caught.value).reason == "BAD_INPUT"


async def test_a_repeat_gets_the_same_reply_and_a_gap_must_be_declared(client, stub):
    call, _ = await wire.attach(stub, await client.create_session(known()))
    await wire.step(call, 1, [1, 2])
    second = await wire.step(call, 2, [2, 1])
    assert await wire.step(call, 2, [5, 5]) == second
    for number in (0, 1, 4):
        rejection = (await wire.step(call, number, [0, 0])).rejection
        assert rejection.code == grpc.StatusCode.FAILED_PRECONDITION.value[0]
        assert rejection.message.startswith(f"round: expected 3, got {number}")
    assert (await wire.step(call, 5, [0, 0], dropped=2)).reply.round == 5


async def test_cannot_step_before_attaching(stub):
    with pytest.raises(grpc.aio.AioRpcError, match="Attach") as caught:
        await wire.step(stub.Control(), 1, [0, 0])
    assert caught.value.code() == grpc.StatusCode.FAILED_PRECONDITION


async def test_health_and_reflection_are_served(server):
    async with wire.channel_to(server.address) as channel:
        health = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        question = reflection_pb2.ServerReflectionRequest(file_containing_symbol="ddfc.v1.ControlService")
        answer = (
            await reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo([question]).read()
        )
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    assert pb.DESCRIPTOR.serialized_pb in answer.file_descriptor_response.file_descriptor_proto
