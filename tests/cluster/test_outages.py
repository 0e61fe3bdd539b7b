"""Replicas outlive whatever becomes of NATS, and put back what it loses."""

import asyncio
import shutil
import signal
import socket
from contextlib import AsyncExitStack, ExitStack
from functools import partial

import nats
import pytest
from numpy.testing import assert_array_equal

import ddfc_client
from ddfc_client import connect
from ddfc_engine import Phase
from tests.service import wire
from tests.service.plants import Plant, expected_controls, joined, known
from tests.service.processes import Broker, until

NO_CHECKPOINTS = "--checkpoint-interval", 600


def replicas(servers, broker, count):
    return asyncio.gather(*(servers("--cluster", broker.url, *NO_CHECKPOINTS) for _ in range(count)))


def restart(broker, source=None, target=None):
    """With the folder `target` made a copy of `source`, or else deleted."""
    broker.stop()
    shutil.rmtree(target, ignore_errors=True)
    if source:
        shutil.copytree(source, target)
    broker.start()


async def test_a_replica_that_nats_turns_away_is_alive_but_not_ready_until_it_is_let_in(servers, tmp_path):
    (config := tmp_path / "nats.conf").write_text("")
    with Broker("-c", config) as broker:

        def allow(connections):
            config.write_text(f"max_connections: {connections}")
            broker.process.send_signal(signal.SIGHUP)

        async def the_one_not_ready():
            ready = [await wire.is_serving(replica.address, "readiness") for replica in pair]
            return not all(ready) and pair[ready.index(False)]

        pair = await replicas(servers, broker, 2)
        async with AsyncExitStack() as stack:
            clients = [await stack.enter_async_context(connect(replica.address)) for replica in pair]
            sessions = [await client.create_session(known()) for client in clients]
            loops = [await stack.enter_async_context(session.attach()) for session in sessions]
            allow(1)
            await until(the_one_not_ready)
            outcast = await the_one_not_ready()
            assert await wire.is_serving(outcast.address, "")
            for loop in loops:
                await Plant(1).run(loop, 5)
            allow(100)
            await until(partial(wire.is_serving, outcast.address, "readiness"))
            await until(lambda: outcast.events("nats_reconnected"))
            # Each has to ask the other for a checkpoint, so both are listening again.
            for client, session in zip(clients, sessions[::-1], strict=True):
                assert (await client.session(session.id).status()).rounds == [5]


async def test_replicas_put_back_what_they_hold_when_nats_comes_back_empty(servers, broker):
    pair, plants = await replicas(servers, broker, 2), [Plant([0]), Plant([1])]
    async with connect(pair[0].address) as first, connect(pair[1].address) as second:
        session = await first.create_session(known(2), neighbour_timeout=600, session_id="split")
        await first.create_session(known(), session_id="unused")
        async with session.attach([0]) as a, second.session("split").attach([1]) as b:
            await asyncio.gather(plants[0].run(a, 20), plants[1].run(b, 20))
            restart(broker, target=broker.store)
            await until(lambda: [len(replica.events("store_went_back")) for replica in pair] == [2, 1])
            assert [info.id for info in await second.list_sessions()] == ["split", "unused"]
            await pair[0].kill()
            async with second.session("split").attach([0]) as successor:
                await asyncio.gather(plants[0].run(successor, 20), plants[1].run(b, 20))
    # A successor to a killed replica begins with a gap, so only the rounds before that are exact.
    assert_array_equal(joined(plants)[:20], expected_controls(known(2), 20))
    assert successor.round == b.round == 40


async def test_a_session_that_was_deleted_is_not_put_back(servers, broker):
    one, other = await replicas(servers, broker, 2)
    async with connect(one.address) as holding, connect(other.address) as deleting:
        session = await holding.create_session(known())
        await session.status()
        await deleting.session(session.id).delete()
        with pytest.raises(ddfc_client.SessionNotFoundError):
            await session.status()
        assert await holding.list_sessions() == []


@pytest.mark.parametrize("first_to_know", ["the host", "the newcomer"])
async def test_one_loop_steers_an_agent_after_an_older_store_is_restored(
    servers, broker, tmp_path, first_to_know
):
    host, other = await replicas(servers, broker, 2)
    async with connect(host.address) as first, connect(other.address) as second:
        session, plant = await first.create_session(known()), Plant(1)
        restart(broker, broker.store, backup := tmp_path / "backup")
        for _ in range(5):  # so that the store's revisions have far to go back
            await session.freeze()
        async with session.attach() as old:
            await plant.run(old, 20)
            if first_to_know == "the newcomer":
                host.signal(signal.SIGSTOP)
            restart(broker, backup, broker.store)
            if first_to_know == "the host":
                await until(lambda: host.events("store_went_back"))
            async with second.session(session.id).attach() as new:
                assert new.round == (20 if first_to_know == "the host" else 0)
                host.signal(signal.SIGCONT)
                with pytest.raises(ddfc_client.FencedError):
                    await plant.run(old, 10_000)
                await until(partial(is_frozen, new))


async def is_frozen(loop):
    return (await loop.step([0, 0])).phase == (Phase.FROZEN,)


async def test_a_small_max_payload_carries_a_large_network(servers, tmp_path):
    (config := tmp_path / "nats.conf").write_text("max_payload: 16KB")
    with Broker("-c", config) as broker:
        pair, plant = await replicas(servers, broker, 2), Plant(300)
        async with connect(pair[0].address) as first, connect(pair[1].address) as second:
            session = await first.create_session(known(300))
            for client in (first, second):
                async with client.session(session.id).attach() as loop:
                    await plant.run(loop, 5)
    assert_array_equal(plant.controls, expected_controls(known(300), 10))


async def test_copies_are_changed_on_existing_buckets_or_refused(servers, broker):
    await servers("--cluster", broker.url)
    with pytest.raises(ddfc_client.UnavailableError, match="--cluster-copies"):
        await servers("--cluster", broker.url, "--cluster-copies", 3)

    with ExitStack() as stack:
        free = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        routes = [f"nats://127.0.0.1:{each.getsockname()[1]}" for each in free]
        stack.close()
        for i, route in enumerate(routes):
            flags = "--cluster_name", "test", "--name", f"n{i}", "--cluster", route, "--routes", routes[1 - i]
            url = stack.enter_context(Broker(*flags)).url
        async with await nats.connect(url) as connection:
            js = connection.jetstream(timeout=0.2)

            async def has_leader():
                try:
                    return await js.add_stream(name="trial", num_replicas=2)
                except (nats.errors.Error, TimeoutError):
                    return False

            await until(has_leader)
            for flags, expected in (([], 1), (["--cluster-copies", 2], 2), ([], 2)):
                await servers("--cluster", url, *flags)
                infos = [await connection.jetstream().stream_info(name) for name in ("KV_ddfc", "OBJ_ddfc")]
                assert [info.config.num_replicas for info in infos] == [expected] * 2
