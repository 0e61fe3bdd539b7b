"""Keeps a session's state in the store: each change in the journal, and now and then all in a checkpoint."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import perf_counter

import numpy as np
import structlog

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_server import metrics
from ddfc_server.errors import Refusal
from ddfc_server.sessions.lifecycle import Lifecycle, Stage
from ddfc_server.sessions.lock import StateLock
from ddfc_server.sessions.state import SessionState
from ddfc_server.storage import Journal
from ddfc_server.storage.envelope import Checkpoint

log = structlog.get_logger()

# Bounds the time that replaying the journal takes after a crash.
_MOST_UNSAVED_SECONDS = 1.0
_RETRY_SECONDS = 1.0


class Checkpointer:
    """Decides when a checkpoint is due, and writes it.

    Args:
        saved: The checkpoint that `state` was recovered from.
        hosted: Gives the mask of the agents to save.
        put: Stores a checkpoint.

    Attributes:
        is_dirty: The state has changed since the stored checkpoint.
        is_final: The stored checkpoint, if there is one, promises that no round was answered after it.
    """

    def __init__(
        self,
        state: SessionState,
        lock: StateLock,
        life: Lifecycle,
        journal: Journal,
        saved: Checkpoint | None,
        hosted: Callable[[], np.ndarray],
        put: Callable[[Checkpoint], Awaitable[None]],
    ) -> None:
        self.journal = journal
        self.is_dirty = journal.position > (saved.message.position if saved else 0)
        self.is_final = saved is None or saved.message.final
        self._state, self._lock, self._life, self._hosted, self._put = state, lock, life, hosted, put
        self._saving, self._due = asyncio.Lock(), asyncio.Event()
        self._unsaved_seconds = self._not_before = 0.0

    def record(self, entry: stored.JournalEntry, seconds: float = 0.0) -> None:
        """Journal a change that was just made, and took `seconds`. The caller has the state to itself."""
        self.is_dirty = True
        self._unsaved_seconds += seconds
        try:
            self.journal.append(entry.SerializeToString())
        except Refusal as refusal:
            self._life.fail(refusal)
            raise

    def wake(self) -> None:
        """Have `run` take its next turn now, or return if the session has ended."""
        self._due.set()

    def wake_if_due(self) -> None:
        is_long = self.journal.is_long or self._unsaved_seconds > _MOST_UNSAVED_SECONDS
        if self._life.reason or (is_long and perf_counter() > self._not_before):
            self._due.set()

    async def run(self, interval: float, name: str, before_each: Callable[[], Awaitable[object]]) -> None:
        """Write checkpoints for as long as the session serves."""
        # A little early, so that a checkpoint is stored, and not just begun, once an interval.
        period, failing = 0.9 * interval, False
        due = perf_counter() + period * random.uniform(0.5, 1.0)
        while not self._life.reason:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._due.wait(), due - perf_counter())
            self._due.clear()
            self._not_before, started = np.inf, perf_counter()
            try:
                await before_each()
                await self.save()
                failing = False
            except Refusal as refusal:
                if not (failing or self._life.reason):
                    log.error("checkpoint_failed", session=name, problem=str(refusal))
                failing = True
            now = perf_counter()
            due = started + (min(period, _RETRY_SECONDS) if failing else period)
            # However fast a large session fills its journal, checkpoints get a small share of the time.
            self._not_before = now + (_RETRY_SECONDS if failing else 8 * (now - started))

    async def save(self, *, force: bool = False, final: bool = False) -> None:
        """Write a checkpoint, if it would differ from the stored one or `force` is set."""
        async with self._saving:
            if not (force or self.is_dirty or (final and not self.is_final)):
                return
            try:
                if not (checkpoint := await self._take(final)):
                    return
                await self._put(checkpoint)
            except BaseException:
                self.is_dirty = True
                metrics.CHECKPOINTS.labels("failed").inc()
                raise
            self.is_final = final
            metrics.CHECKPOINTS.labels("written").inc()
            await self.journal.trim()

    async def close(self) -> None:
        """Wait for a checkpoint under way, and close the journal."""
        async with self._saving, self._lock:
            await self.journal.close()

    async def _take(self, final: bool) -> Checkpoint | None:
        if not final and not self._life.reason:
            await self.journal.prepare_cut()
        async with self._lock:
            if self._life.stage > Stage.CLOSING:
                self._life.check()
            self.is_dirty, self._unsaved_seconds = False, 0.0
            if not (agents := np.flatnonzero(self._hosted())).size:
                return None
            checkpoint = await self._lock.run(self._state.checkpoint, agents)
            checkpoint.message.position, checkpoint.message.final = self.journal.position, final
            self.journal.cut()
        return checkpoint
