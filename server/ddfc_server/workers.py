"""Ways to keep long work off the event loop, where it would hold up every session's rounds."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, TypeVar

from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import Spec
from ddfc_server.admission import declared_dimensions
from ddfc_server.errors import Reason, Refusal

T = TypeVar("T")

_LARGEST_QUICK_PLANT = 16  # n + p
_LARGEST_QUICK_GRAPH = 50_000  # weights
_session_threads = ThreadPoolExecutor(32, "ddfc-session")


async def to_the_end(work: Awaitable[T]) -> T:
    """Await `work`, putting off any cancellation until it is done, so that locks outlast it."""
    task = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        while not task.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([task])
        if not task.cancelled():
            task.exception()  # nobody is left to tell
        raise


async def in_thread(work: Callable[..., T], *arguments: Any) -> T:
    """For work on a session's state. It has its own threads, so it never queues behind a creation."""
    return await to_the_end(asyncio.get_running_loop().run_in_executor(_session_threads, work, *arguments))


class SpecResolver:
    """Builds Specs. SciPy's Riccati solver keeps the GIL, so a large one needs another process."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    async def resolve(self, message: pb.Spec) -> Spec:
        small = sum(declared_dimensions(message)) <= _LARGEST_QUICK_PLANT
        if small and len(message.graph.rows) <= _LARGEST_QUICK_GRAPH:
            return await asyncio.to_thread(codec.decode_spec, message)
        if self._pool is None:
            self._pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _start_worker)
        try:
            # Submitting may start a process, which is itself too slow for the loop.
            job = await asyncio.to_thread(self._pool.submit, _resolve, message.SerializeToString())
            return await asyncio.wrap_future(job)
        except BrokenProcessPool:
            self._pool = None
            raise Refusal(Reason.UNAVAILABLE, "the process that checks specs died; try again") from None


def stop_workers() -> None:
    for worker in multiprocessing.active_children():
        worker.kill()


def _resolve(message: bytes) -> Spec:
    return codec.decode_spec(pb.Spec.FromString(message))


def _start_worker() -> None:
    def exit_with_server() -> None:
        if server := multiprocessing.parent_process():
            server.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_server, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(10)
