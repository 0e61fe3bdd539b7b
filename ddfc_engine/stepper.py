"""Calls the kernel, on several threads when a group is large."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ddfc_engine.arrays import Floats, Ints
from ddfc_engine.kernel.batch import BAD_STATE, BEGIN, FINISH, PLAY, entry_point
from ddfc_engine.state import State

# With fewer floats of state than this to go through, waking a thread costs more than it saves.
_FLOATS_PER_THREAD = 100_000


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(usable_cores(), thread_name_prefix="ddfc-kernel")


class Stepper:
    def __init__(self, state: State, threads: int) -> None:
        P = state.spec.graph.P
        self._state, self._kernel = state, entry_point()
        self._graph = (
            P.indptr.astype(np.int64),
            P.indices.astype(np.int64),
            P.data,
            np.empty(P.nnz, np.int64),
        )
        self._agents_per_thread = max(1, _FLOATS_PER_THREAD // state.memory.shape[1])
        threads = max(1, min(threads, state.spec.m // self._agents_per_thread))
        self._scratch = [np.zeros(state.layout.scratch.width) for _ in range(threads)]
        self.rebind()

    def rebind(self) -> None:
        """Call after one of the state's arrays has been replaced."""
        s = self._state
        arrays = (s.plan, s.memory, s.status, s.messages, s.clocks, s.models, s.penalties, *self._graph)
        self._run = functools.partial(self._kernel, *arrays)

    def step(
        self, agents: Ints, x: Floats, applied: Floats, u: Floats, surrogates: Floats, dropped: bool
    ) -> int:
        """Returns what the kernel does. The arrays must be C-contiguous: nothing checks them again."""
        count, run, scratch = len(agents), self._run, self._scratch
        if len(scratch) == 1 or count < 2 * self._agents_per_thread:
            return run(
                scratch[0], agents, x, applied, u, surrogates, dropped, 0, count, BEGIN | PLAY | FINISH
            )
        inputs = (agents, x, applied, u, surrogates, dropped)
        if run(scratch[0], *inputs, 0, 0, BEGIN) == BAD_STATE:
            return BAD_STATE
        threads = min(len(scratch), count // self._agents_per_thread)
        # Threads take pieces as they come free, so a busy core does not hold the round up.
        size = max(self._agents_per_thread, count // (4 * threads))
        pieces = iter(range(0, count, size))

        def work(own_scratch: Floats) -> None:
            for first in pieces:
                run(own_scratch, *inputs, first, min(first + size, count), PLAY)

        helpers = [_helpers(os.getpid()).submit(work, space) for space in scratch[1:threads]]
        work(scratch[0])
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return run(scratch[0], *inputs, 0, 0, FINISH)
