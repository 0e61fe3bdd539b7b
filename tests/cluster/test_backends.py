"""One suite for both implementations of the store, and one for the messages between replicas."""

import asyncio
import random
import uuid

import pytest

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_server.cluster.peers import Peers
from ddfc_server.errors import shutting_down
from ddfc_server.settings import ClusterSettings
from ddfc_server.storage import ABSENT, Entry
from ddfc_server.storage import broker as connection
from ddfc_server.storage.jetstream import JetStreamStore
from ddfc_server.storage.sqlite import SqliteStore
from tests.service.processes import Broker, until

SIZES = pytest.mark.parametrize("size", [0, 10, 2_500_000], ids=["empty", "small", "above a NATS message"])


@pytest.fixture(scope="module")
def shared_broker():
    with Broker() as broker:
        yield broker


@pytest.fixture
async def nats(shared_broker):
    broker = connection.Broker(ClusterSettings(shared_broker.url, "unused"))
    await broker.connect()
    yield broker
    await broker.close()


@pytest.fixture(params=["embedded", "nats"])
async def store(request, tmp_path, nats):
    if request.param == "embedded":
        store = SqliteStore(tmp_path)
    else:
        await (store := JetStreamStore(nats, uuid.uuid4().hex, None)).open()
    yield store
    await store.close()


@pytest.fixture
async def peers(nats):
    pair = Peers(nats, "ddfc"), Peers(nats, "ddfc")
    yield pair
    for each in pair:
        await each.close()


@SIZES
async def test_a_value_comes_back_with_a_revision_that_only_grows(store, size):
    revisions = [ABSENT]
    for seed in range(3):
        assert await store.get("a.b") is None
        for value in (random.Random(seed).randbytes(size), b">" * size):
            revisions.append(await store.put("a.b", value))
            assert await store.get("a.b") == Entry(value, revisions[-1])
        await store.delete("a.b")
    assert revisions == sorted(set(revisions))


@SIZES
async def test_of_many_swaps_from_one_revision_exactly_one_wins(store, size):
    revision = ABSENT
    for _ in range(2):
        values = [bytes([i]) * size for i in range(4)]
        outcomes = await asyncio.gather(*(store.put("a.b", value, revision) for value in values))
        (winner,) = [Entry(*pair) for pair in zip(values, outcomes, strict=True) if pair[1]]
        assert await store.get("a.b") == winner
        revision = winner.revision


async def test_a_deleted_key_cannot_be_swapped_and_a_newer_value_cannot_be_deleted_by_the_older(store):
    old, new = await store.put("a.b", b"old"), await store.put("a.b", b"new")
    await store.delete("a.b", old)
    assert await store.get("a.b") == (b"new", new)
    await store.delete("a.b", new)
    assert await store.put("a.b", b"revived", new) is None
    assert await store.put("a.b", b"fresh", ABSENT)


async def test_keys_are_listed_by_prefix_in_order(store):
    for key in ("s.b", "s.a-1", "s.gone", "sx.c", "t.a"):
        await store.put(key, b"")
    await store.delete("s.gone")
    assert (await store.keys("s."), await store.keys("u.")) == (["s.a-1", "s.b"], [])


@SIZES
async def test_gossip_reaches_only_its_replica_whole_and_in_order(peers, size):
    a, b = peers
    heard = {a: [], b: []}
    for gossip in heard:
        await gossip.listen(heard[gossip].append, None)
    sent = [stored.Gossip(uid=str(i), rows=random.Random(i).randbytes(size)) for i in range(3)]
    a.send("nobody", sent[0])
    for message in sent:
        a.send(b.name, message)
    await until(lambda: len(heard[b]) == len(sent))
    assert heard == {a: [], b: sent}


async def test_a_request_succeeds_only_if_it_was_carried_out(peers):
    a, b = peers
    done = []

    async def on_call(call):
        if call.save:
            raise shutting_down()
        done.append(call.uid)

    await b.listen(None, on_call)
    assert await a.ask(b.name, stored.PeerRequest(uid="first"))
    assert not await a.ask(b.name, stored.PeerRequest(uid="second", save=True))
    assert not await a.ask("nobody", stored.PeerRequest(uid="third"))
    assert done == ["first"]
