"""Rebuilds a session's state from what is stored."""

import asyncio

import numpy as np
from google.protobuf.message import DecodeError

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_engine import InputError, Spec
from ddfc_server.backends import Journal
from ddfc_server.errors import Reason, Refusal, damaged
from ddfc_server.formats import Checkpoint
from ddfc_server.leases import ORIGIN
from ddfc_server.replica import Replica
from ddfc_server.state import SessionState


def restore(state: SessionState, record: stored.Record, saved: Checkpoint, wanted: np.ndarray) -> None:
    try:
        state.restore(saved, wanted)
    except InputError as error:
        raise Refusal(
            Reason.DAMAGED, f"the checkpoint of {record.session.name} cannot be used ({error.problem})"
        ) from error


def recover(
    record: stored.Record, spec: Spec, saved: Checkpoint | None, hosted: np.ndarray, journal: Journal
) -> SessionState:
    """The agents of the mask `hosted`, as they stood after the last answered round. Blocks."""
    state = SessionState(spec)
    if saved is not None and hosted.any():
        restore(state, record, saved, hosted)
    try:
        for entry in journal.replay(saved.message.position if saved else 0):
            state.replay(stored.JournalEntry.FromString(entry))
    except (DecodeError, InputError, KeyError) as error:
        raise damaged(f"the journal of {record.session.name}") from error
    # Neighbours get the full timeout to reconnect, whatever they did before.
    state.late[:] = False
    return state


async def assemble(replica: Replica, record: stored.Record, spec: Spec, fresh: bool) -> SessionState:
    """A copy of a network that is spread over replicas, from their checkpoints; new ones if `fresh`."""
    catalog, call = replica.catalog, stored.Call(uid=record.uid, save=fresh)
    state = await asyncio.to_thread(SessionState, spec)

    async def add(host: str, agents: np.ndarray) -> None:
        alive = host != ORIGIN and await replica.gossip.call(host, call)
        if (found := await catalog.checkpoint(record, host)) is None:
            if host == ORIGIN:
                return
            raise damaged(f"a checkpoint of {record.session.name}, which is missing,")
        async with one_at_a_time:
            await asyncio.to_thread(restore, state, record, found[0], agents)
        if alive:
            state.attached[list(found[0].message.attached)] = state.late[list(found[0].message.late)] = True

    one_at_a_time = asyncio.Lock()
    leases = await catalog.leases(record)
    outcomes = await asyncio.gather(
        *(add(host, leases.hosted_by(host)) for host in leases.replicas), return_exceptions=True
    )
    # An agent that moved meanwhile may be missing from the checkpoint that was read for it.
    latest = await catalog.leases(record)
    if latest.replicas != leases.replicas or (latest.host != leases.host).any():
        raise Refusal(Reason.UNAVAILABLE, "the session's agents are moving between replicas; try again")
    for outcome in outcomes:
        if outcome is not None:
            raise outcome
    state.set_frozen(latest.frozen)
    return state
