"""Waiting for a moment on `time.monotonic`, more exactly than an event loop's timers can.

Those count in milliseconds. asyncio's fire up to one late and uvloop's up to one early, so the last
stretch of a wait is spent polling.
"""

import asyncio
import time
from typing import Any

_POLLED_SECONDS = 0.0012


async def sleep_until(moment: float) -> None:
    while (left := moment - time.monotonic()) > 0:
        await asyncio.sleep(max(left - _POLLED_SECONDS, 0))


async def done_by(moment: float | None, task: asyncio.Task[Any]) -> bool:
    """Whether the task ends by then. It is never cancelled, and gets a turn even if the moment is past."""
    while not task.done():
        if moment is None:
            await asyncio.wait([task])
        elif (left := moment - time.monotonic()) > _POLLED_SECONDS:
            await asyncio.wait([task], timeout=left - _POLLED_SECONDS)
        else:
            await asyncio.sleep(0)
            if left <= 0:
                break
    return task.done()
