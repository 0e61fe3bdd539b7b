"""Ways to keep long work off the event loop, where it would hold up every session's rounds."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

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
