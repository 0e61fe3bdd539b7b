"""A control loop at a fixed rate."""

import inspect
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ddfc_client.clock import sleep_until
from ddfc_client.loop import Loop
from ddfc_client.results import Reply
from ddfc_engine import Cost, InputError
from ddfc_engine.arrays import positive_number, whole_number


@dataclass(frozen=True)
class Tick:
    """One sample period.

    Attributes:
        index: Periods since the start, skipped ones included.
        start: When it began, on the clock of `time.monotonic`.
        skipped: Periods just before it that were lost to an overrun. Pass it to `step` as `dropped`.
    """

    index: int
    start: float
    skipped: int


@dataclass
class RateReport:
    """How well a loop has kept its rate.

    Attributes:
        rounds: Controls applied.
        fallbacks: Those of them that were -Kx, for want of a reply in time.
        overruns: Rounds that ended after their period did.
        skipped: Periods with no control at all.
        worst_latency: The most seconds from the start of a period until its control was applied.
    """

    rounds: int = 0
    fallbacks: int = 0
    overruns: int = 0
    skipped: int = 0
    worst_latency: float = 0.0


async def ticks(rate: float, count: int | None = None) -> AsyncIterator[Tick]:
    """`count` periods (default: no end) at `rate` Hz. Period i starts at start + i / rate, so none drifts.

    A period that is more than half gone is skipped, never made up for by hurrying.
    """
    period = 1 / positive_number("rate", rate)
    end = math.inf if count is None else whole_number("count", count, 0)
    origin, index, skipped = time.monotonic(), 0, 0
    while index < end:
        start = origin + index * period
        await sleep_until(start)
        if missed := int(0.5 + (time.monotonic() - start) / period):
            index, skipped = index + missed, skipped + missed
            continue
        yield Tick(index, start, skipped)
        index, skipped = index + 1, 0


async def run_at_rate(
    loop: Loop,
    rate: float,
    sense: Callable[[], ArrayLike | Awaitable[ArrayLike]],
    actuate: Callable[[Reply], Any],
    *,
    periods: int | None = None,
    deadline: float | None = None,
    cost: Callable[[], Cost | None] | None = None,
    report: RateReport | None = None,
) -> RateReport:
    """Sense, step and actuate at `rate` Hz. Either function may be async.

    Args:
        sense: Returns the states.
        actuate: Applies `reply.u`. If it applies something else, it returns that; otherwise None.
        periods: How long to run. Default: until cancelled.
        deadline: Seconds into each period by which the control is due. Default: 80% of a period.
        cost: Returns the cost of the round before, or None to leave the last one in force.
        report: Filled in as the loop runs, for a look at a loop with no end.
    """
    period = 1 / positive_number("rate", rate)
    deadline = 0.8 * period if deadline is None else positive_number("deadline", deadline)
    if deadline > period:
        raise InputError("deadline", f"expected at most one period, {period:g} s, got {deadline:g}")
    report, applied, last = report or RateReport(), None, -1
    async for tick in ticks(rate, periods):
        x, revealed = await _result(sense()), cost() if cost else None
        # A real plant has run on since the agents last heard from it.
        dropped = tick.skipped or int(last < 0 and loop.round > 0)
        left = tick.start + deadline - time.monotonic()
        reply = await loop.step(x, revealed, applied, deadline=left, dropped=dropped)
        applied = await _result(actuate(reply))
        if isinstance(applied, int):  # most likely a status or a count of bytes
            raise InputError("actuate", f"expected None or the control applied, as floats, got {applied!r}")
        latency, last = time.monotonic() - tick.start, tick.index
        report.rounds += 1
        report.fallbacks += reply.fallback
        report.overruns += latency > period
        report.skipped += tick.skipped
        report.worst_latency = max(report.worst_latency, latency)
    report.skipped += int(periods or 0) - 1 - last
    return report


async def _result(value: Any) -> Any:
    return await value if inspect.isawaitable(value) else value
