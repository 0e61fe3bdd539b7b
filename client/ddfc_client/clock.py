"""A fine clock, and waiting for a moment on it more exactly than an event loop's timers can.

Those count in milliseconds. asyncio's fire up to one late and uvloop's up to one early, so the last
stretch of a wait is spent polling. On Windows before Python 3.13 they and `time.monotonic` move in ticks
of 15.6 ms, so there the stretch before that is slept in a thread: `time.sleep` has a fine timer of its own.
"""

import asyncio
import time
from time import perf_counter
from typing import Any

_POLLED_SECONDS = 0.0012
_TWO_COARSE_TICKS = 0.032
_OFFSET = time.monotonic() - perf_counter()


def now() -> float:
    """Seconds on the scale of `time.monotonic`, but to the microsecond on every platform."""
    return perf_counter() + _OFFSET


async def sleep_until(moment: float) -> None:
    while (left := moment - now()) > 0:
        if _is_for_a_thread(left):
            await asyncio.to_thread(time.sleep, left - _POLLED_SECONDS)
        else:
            await asyncio.sleep(max(left - _TIMER_ERROR, 0))


async def done_by(moment: float | None, task: asyncio.Task[Any]) -> bool:
    """Whether the task ends by then. It is never cancelled, and gets a turn even if the moment is past."""
    while not task.done():
        if moment is None:
            await asyncio.wait([task])
        elif (left := moment - now()) > _TIMER_ERROR:
            await asyncio.wait([task], timeout=left - _TIMER_ERROR)
        elif _is_for_a_thread(left):
            alarm = asyncio.get_running_loop().run_in_executor(None, time.sleep, left - _POLLED_SECONDS)
            await asyncio.wait([task, alarm], return_when=asyncio.FIRST_COMPLETED)
        else:
            await asyncio.sleep(0)
            if left <= 0:
                break
    return task.done()


def _is_for_a_thread(seconds_left: float) -> bool:
    return _POLLED_SECONDS < seconds_left <= _TIMER_ERROR


def _monotonic_stands_still() -> bool:
    before, end = time.monotonic(), perf_counter() + 2e-5
    while perf_counter() < end:
        pass
    return time.monotonic() == before


# Twice, as a tick may fall within one look.
_TIMER_ERROR = (
    _TWO_COARSE_TICKS if _monotonic_stands_still() or _monotonic_stands_still() else _POLLED_SECONDS
)
