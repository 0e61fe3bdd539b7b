"""One suite for both implementations of the store, and of gossip."""

import asyncio
import random
import uuid

import pytest

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_server.backends import ABSENT, Entry
from ddfc_server.backends.local import LocalGossip
from ddfc_server.backends.nats import join
from ddfc_server.backends.sqlite import SqliteStore
from ddfc_server.errors import shutting_down
from ddfc_server.settings import ClusterSettings
from tests.service.processes import Broker, until

SIZES = pytest.mark.parametrize("size", [0, 10, 2_500_000], ids=["empty", "small", "above a NATS message"])


@pytest.fixture(scope="module")
def shared_broker():
    with Broker() as broker:
        yield broker


@pytest.fixture(params=["embedded", "nats"])
async def backends(request, tmp_path, shared_broker):
    """A store, and the gossip of two replicas."""
    if request.param == "embedded":
        switchboard = {}
        stores, gossips = [SqliteStore(tmp_path)], [LocalGossip(name, switchboard) for name in "ab"]
    else:
        cluster = ClusterSettings(shared_broker.url, uuid.uuid4().hex)
        stores, gossips = zip(await join(cluster), await join(cluster), strict=True)
    yield stores[0], *gossips
    for backend in (*gossips, *stores):
        await backend.close()


@SIZES
async def test_a_value_comes_back_with_a_revision_that_only_grows(backends, size):
    store, revisions = backends[0], [ABSENT]
    for seed in range(3):
        assert await store.get("a.b") is None
        for value in (random.Random(seed).randbytes(size), b">" * size):
            revisions.append(await store.put("a.b", value))
            assert await store.get("a.b") == Entry(value, revisions[-1])
        await store.delete("a.b")
    assert revisions == sorted(set(revisions))


@SIZES
async def test_of_many_swaps_from_one_revision_exactly_one_wins(backends, size):
    store, revision = backends[0], ABSENT
    for _ in range(2):
        values = [bytes([i]) * size for i in range(4)]
        outcomes = await asyncio.gather(*(store.put("a.b", value, revision) for value in values))
        (winner,) = [Entry(*pair) for pair in zip(values, outcomes, strict=True) if pair[1]]
        assert await store.get("a.b") == winner
        revision = winner.revision


async def test_a_deleted_key_cannot_be_swapped_and_a_newer_value_cannot_be_deleted_by_the_older(backends):
    store = backends[0]
    old, new = await store.put("a.b", b"old"), await store.put("a.b", b"new")
    await store.delete("a.b", old)
    assert await store.get("a.b") == (b"new", new)
    await store.delete("a.b", new)
    assert await store.put("a.b", b"revived", new) is None
    assert await store.put("a.b", b"fresh", ABSENT)


async def test_keys_are_listed_by_prefix_in_order(backends):
    store = backends[0]
    for key in ("s.b", "s.a-1", "s.gone", "sx.c", "t.a"):
        await store.put(key, b"")
    await store.delete("s.gone")
    assert (await store.keys("s."), await store.keys("u.")) == (["s.a-1", "s.b"], [])


@SIZES
async def test_rumours_reach_only_their_replica_whole_and_in_order(backends, size):
    _, a, b = backends
    heard = {a: [], b: []}
    for gossip in heard:
        await gossip.listen(heard[gossip].append, None)
    sent = [stored.Rumour(uid=str(i), rows=random.Random(i).randbytes(size)) for i in range(3)]
    a.send("nobody", sent[0])
    for rumour in sent:
        a.send(b.name, rumour)
    await until(lambda: len(heard[b]) == len(sent))
    assert heard == {a: [], b: sent}


async def test_a_call_succeeds_only_if_it_was_carried_out(backends):
    _, a, b = backends
    done = []

    async def on_call(call):
        if call.save:
            raise shutting_down()
        done.append(call.uid)

    await b.listen(None, on_call)
    assert await a.call(b.name, stored.Call(uid="first"))
    assert not await a.call(b.name, stored.Call(uid="second", save=True))
    assert not await a.call("nobody", stored.Call(uid="third"))
    assert done == ["first"]
