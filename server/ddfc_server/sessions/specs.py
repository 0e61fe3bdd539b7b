"""Builds Specs off the event loop. SciPy and protobuf keep the GIL, so a large one needs a process."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import Spec
from ddfc_server.errors import Reason, Refusal
from ddfc_server.sessions.admission import declared_dimensions

T = TypeVar("T")

_LARGEST_QUICK_PLANT = 16  # n + p
_LARGEST_QUICK_GRAPH = 50_000  # weights


class SpecResolver:
    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    async def build(self, message: pb.Spec) -> Spec:
        return await self._run(codec.decode_spec, message)

    async def resolve(self, message: pb.Spec) -> tuple[Spec, pb.Spec]:
        """The spec, and its message with every default filled in."""
        spec, resolved = await self._run(_resolve, message)
        return spec, await asyncio.to_thread(pb.Spec.FromString, resolved)

    async def _run(self, work: Callable[[pb.Spec], T], message: pb.Spec) -> T:
        small = sum(declared_dimensions(message)) <= _LARGEST_QUICK_PLANT
        if small and len(message.graph.rows) <= _LARGEST_QUICK_GRAPH:
            return await asyncio.to_thread(work, message)
        pool = self._pool = self._pool or ProcessPoolExecutor(
            2, multiprocessing.get_context("spawn"), _start_worker
        )
        try:
            # Submitting may start a process, which is itself too slow for the loop.
            job = await asyncio.to_thread(lambda: pool.submit(_on_bytes, work, message.SerializeToString()))
            return await asyncio.wrap_future(job)
        except BrokenProcessPool:
            self._pool = None
            raise Refusal(Reason.UNAVAILABLE, "the process that checks specs died; try again") from None


def stop_workers() -> None:
    for worker in multiprocessing.active_children():
        worker.kill()


def _resolve(message: pb.Spec) -> tuple[Spec, bytes]:
    spec = codec.decode_spec(message)
    return spec, codec.encode_spec(spec).SerializeToString()


def _on_bytes(work: Callable[[pb.Spec], T], message: bytes) -> T:
    return work(pb.Spec.FromString(message))


def _start_worker() -> None:
    def exit_with_server() -> None:
        if server := multiprocessing.parent_process():
            server.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_server, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(10)
