"""Reads serialized specs. SciPy and protobuf keep the GIL, so a large one needs another process."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple, TypeVar

from google.protobuf.message import DecodeError

from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import InputError, Spec
from ddfc_server.errors import Reason, Refusal
from ddfc_server.sessions.admission import Admission, Footprint, declared_dimensions

T = TypeVar("T")

_LARGEST_QUICK_PLANT = 16  # n + p, and a response's order
_LARGEST_QUICK_MESSAGE = 600_000  # bytes; a graph with 50,000 weights


class Resolved(NamedTuple):
    """A spec with every default filled in."""

    spec: Spec
    serialized: bytes
    footprint: Footprint
    learner: str
    unknown_dynamics: bool


class SpecResolver:
    """Each method but `serialize` takes a serialized ddfc.v1.Spec."""

    def __init__(self, admission: Admission) -> None:
        self._admission = admission
        self._pool: ProcessPoolExecutor | None = None

    async def measure(self, data: bytes) -> Footprint:
        """Check the limits, building nothing."""
        if len(data) <= _LARGEST_QUICK_MESSAGE:
            return _measure(data, self._admission)
        return await self._in_process(_measure, data, self._admission)

    async def resolve(self, data: bytes) -> Resolved:
        return await self._runner(data)(_resolve, data, self._admission)

    async def build(self, data: bytes) -> Spec:
        return await self._runner(data)(_build, data)

    async def serialize(self, spec: Spec) -> bytes:
        is_quick = 12 * spec.graph.P.nnz <= _LARGEST_QUICK_MESSAGE
        return await (asyncio.to_thread if is_quick else self._in_process)(_serialize, spec)

    def _runner(self, data: bytes) -> Callable[..., Any]:
        if (
            len(data) <= _LARGEST_QUICK_MESSAGE
            and sum(declared_dimensions(_parse(data))) <= _LARGEST_QUICK_PLANT
        ):
            return asyncio.to_thread
        return self._in_process

    async def _in_process(self, work: Callable[..., T], *arguments: Any) -> T:
        pool = self._pool = self._pool or ProcessPoolExecutor(
            2, multiprocessing.get_context("spawn"), _start_worker
        )
        try:
            # Submitting may start a process, which is itself too slow for the loop.
            job = await asyncio.to_thread(lambda: pool.submit(work, *arguments))
            return await asyncio.wrap_future(job)
        except BrokenProcessPool:
            self._pool = None
            raise Refusal(Reason.UNAVAILABLE, "the process that checks specs died; try again") from None


def stop_workers() -> None:
    for worker in multiprocessing.active_children():
        worker.kill()


def _parse(data: bytes) -> pb.Spec:
    try:
        return pb.Spec.FromString(data)
    except DecodeError:
        raise InputError("spec", "expected a serialized ddfc.v1.Spec") from None


def _measure(data: bytes, admission: Admission) -> Footprint:
    return admission.check_spec(_parse(data))


def _build(data: bytes) -> Spec:
    return codec.decode_spec(_parse(data))


def _serialize(spec: Spec) -> bytes:
    return codec.encode_spec(spec).SerializeToString()


def _resolve(data: bytes, admission: Admission) -> Resolved:
    message = codec.encode_spec(spec := _build(data))
    learner = message.WhichOneof("learner") or "adaptive"
    unknown = message.WhichOneof("model") in ("unknown_dynamics", "unknown_response")
    return Resolved(spec, message.SerializeToString(), admission.check_spec(message), learner, unknown)


def _start_worker() -> None:
    def exit_with_server() -> None:
        if server := multiprocessing.parent_process():
            server.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_server, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(10)
