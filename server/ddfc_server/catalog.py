"""Sessions as they lie in a store.

sessions.ID                 its Record; written last and deleted first, so it decides what exists
specs.UID                   its resolved Spec
leases.UID                  who has each agent
checkpoints.UID.REPLICA     the agents of one replica, which alone writes it
"""

import asyncio
import re
from dataclasses import replace
from typing import TypeVar

from google.protobuf.message import Message

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import InputError
from ddfc_server.backends import ABSENT, Store
from ddfc_server.errors import Reason, Refusal, damaged, no_such_session
from ddfc_server.formats import Bundle, Checkpoint, seal, unseal
from ddfc_server.leases import ORIGIN, Leases

M = TypeVar("M", bound=Message)

_ID = re.compile(r"[a-z0-9][a-z0-9-]{0,62}")
_SMALL = 100_000  # bytes that are not worth a thread


def checked_id(argument: str, text: str) -> str:
    if not _ID.fullmatch(text):
        raise InputError(
            argument,
            "expected up to 63 lower-case letters, digits and hyphens, not starting with a hyphen, "
            f"got {text[:80]!r}",
        )
    return text


def id_of(name: str) -> str:
    if not name.startswith("sessions/"):
        raise InputError("session", f'expected a name of the form "sessions/ID", got {name[:80]!r}')
    if not _ID.fullmatch(session_id := name.removeprefix("sessions/")):
        raise no_such_session(name[:80])
    return session_id


class Catalog:
    def __init__(self, store: Store) -> None:
        self.store = store

    async def ids(self) -> list[str]:
        return [key.removeprefix("sessions.") for key in await self.store.keys("sessions.")]

    async def find(self, session_id: str) -> stored.Record | None:
        found = await self._get(stored.Record, f"sessions.{session_id}", f"session {session_id!r}")
        return found[0].message if found else None

    async def record(self, name: str) -> stored.Record:
        if (record := await self.find(id_of(name))) is None:
            raise no_such_session(name)
        return record

    async def create(
        self, record: stored.Record, spec: pb.Spec, leases: Leases, checkpoint: Checkpoint | None
    ) -> bool:
        """False if the name is taken."""
        await self.store.put(f"specs.{record.uid}", await asyncio.to_thread(seal, Bundle(spec)))
        await self.swap_leases(record, leases)
        if checkpoint is not None:
            await self.put_checkpoint(record, ORIGIN, checkpoint)
        if await self.store.put(f"sessions.{id_of(record.session.name)}", seal(Bundle(record)), ABSENT):
            return True
        await self.delete_parts(record)
        return False

    async def delete_record(self, name: str) -> None:
        await self.store.delete(f"sessions.{id_of(name)}")

    async def delete_leases(self, record: stored.Record) -> tuple[str, ...]:
        """Returns the replicas that hosted agents, as far as that can be read."""
        try:
            replicas = (await self.leases(record)).replicas
        except Refusal as refusal:
            if refusal.reason is Reason.UNAVAILABLE:
                raise
            replicas = ()
        await self.store.delete(f"leases.{record.uid}")
        return replicas

    async def delete_parts(self, record: stored.Record) -> None:
        checkpoints = await self.store.keys(f"checkpoints.{record.uid}.")
        for key in (f"leases.{record.uid}", f"specs.{record.uid}", *checkpoints):
            await self.store.delete(key)
        await self.store.delete_journal(record.uid)

    async def spec(self, record: stored.Record) -> pb.Spec:
        what = f"the spec of {record.session.name}"
        if found := await self._get(pb.Spec, f"specs.{record.uid}", what):
            return found[0].message
        await self.record(record.session.name)
        raise damaged(what)

    async def leases(self, record: stored.Record) -> Leases:
        what = f"the lease table of {record.session.name}"
        if found := await self._get(stored.Leases, f"leases.{record.uid}", what):
            return Leases.decode(*found)
        raise no_such_session(record.session.name)

    async def swap_leases(self, record: stored.Record, leases: Leases) -> Leases | None:
        """Store `leases`, unless the table has changed since the one that they were derived from."""
        revision = await self.store.put(f"leases.{record.uid}", seal(leases.encode()), leases.revision)
        return replace(leases, revision=revision) if revision else None

    async def checkpoint(self, record: stored.Record, replica: str) -> tuple[Checkpoint, int] | None:
        what = f"the checkpoint of {record.session.name}"
        return await self._get(stored.Checkpoint, f"checkpoints.{record.uid}.{replica}", what)

    async def put_checkpoint(self, record: stored.Record, replica: str, state: Checkpoint) -> None:
        small = sum(array.nbytes for array in state.arrays.values()) < _SMALL
        value = seal(state) if small else await asyncio.to_thread(seal, state)
        await self.store.put(f"checkpoints.{record.uid}.{replica}", value)

    async def delete_checkpoint(self, record: stored.Record, replica: str, revision: int | None) -> None:
        await self.store.delete(f"checkpoints.{record.uid}.{replica}", revision)

    async def _get(self, kind: type[M], key: str, what: str) -> tuple[Bundle[M], int] | None:
        if (entry := await self.store.get(key)) is None:
            return None
        if len(entry.value) < _SMALL:
            return unseal(kind, entry.value, what), entry.revision
        return await asyncio.to_thread(unseal, kind, entry.value, what), entry.revision
