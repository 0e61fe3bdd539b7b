"""A control loop at a fixed rate."""

import asyncio
import inspect
import logging
import math
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddfc.v1 import control_pb2 as pb
from ddfc_client.clock import now, sleep_until
from ddfc_client.errors import FencedError, ServiceError
from ddfc_client.loop import Loop
from ddfc_client.results import Reply
from ddfc_engine import Cost, InputError
from ddfc_engine.arrays import Floats, floats, positive_number, vectors, whole_number

log = logging.getLogger("ddfc_client")

Schedule = ArrayLike | Callable[[], ArrayLike | None] | None

_SAME_RATE = 0.01  # lets dt = 0.0167 pass for 60 Hz


@dataclass(frozen=True)
class Tick:
    """One sample period.

    Attributes:
        index: Periods since the start, skipped ones included.
        start: When it began, on the scale of `time.monotonic`.
        skipped: Periods just before it that were lost to an overrun. Pass it to `step` as `dropped`.
    """

    index: int
    start: float
    skipped: int

    @property
    def elapsed(self) -> float:
        """Seconds since it began, to the microsecond even where `time.monotonic` is coarse."""
        return now() - self.start


@dataclass
class RateReport:
    """How well a loop has kept its rate.

    Attributes:
        rounds: Controls applied.
        fallbacks: Those of them that were the fallback, for want of a reply in time.
        overruns: Rounds that ended after their period did.
        skipped: Periods with no control at all.
        worst_latency: The most seconds from the start of a period until its control was applied.
        dropped: Rounds with no usable sample, in which the last control was held.
    """

    rounds: int = 0
    fallbacks: int = 0
    overruns: int = 0
    skipped: int = 0
    worst_latency: float = 0.0
    dropped: int = 0


async def ticks(rate: float, count: int | None = None) -> AsyncIterator[Tick]:
    """`count` periods (default: no end) at `rate` Hz. Period i starts at start + i / rate, so none drifts.

    A period that is more than half gone is skipped, never made up for by hurrying.
    """
    period = 1 / positive_number("rate", rate)
    end = math.inf if count is None else whole_number("count", count, 0)
    origin, index, skipped = now(), 0, 0
    while index < end:
        start = origin + index * period
        await sleep_until(start)
        if missed := int(0.5 + (now() - start) / period):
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
    max_dropped: int | None = 10,
    final: ArrayLike | None = None,
    x_ref: Schedule = None,
    u_ref: Schedule = None,
) -> RateReport:
    """Sense, step and actuate at `rate` Hz. Either function may be async.

    A sample is dropped if `sense` raises, or returns None, NaN or anything else that is not the states.
    The actuator is written all the same: an agent whose own row is usable gets the fallback, and any other
    its last control again.

    Args:
        sense: Returns the states.
        actuate: Applies `reply.u`. If it applies something else, it returns that; otherwise None.
        periods: How long to run. Default: until cancelled.
        deadline: Seconds into each period by which the control is due. Default: 80% of a period.
        cost: Returns the cost of the round before, or None to leave the last one in force.
        report: Filled in as the loop runs, for a look at a loop with no end.
        max_dropped: How many samples in a row may be dropped. The next one's error is raised. None: any.
        final: The control, (k, p) or one row for all, that is written before any error is raised. Default:
            u0 within the bounds. If given, it is written at a normal end and on cancelling too. After
            `FencedError` nothing is written, as another loop has the plant.
        x_ref, u_ref: The reference, as in `Loop.step`; or a function that returns this period's.

    Returns:
        The report.

    Example:
        await run_at_rate(loop, 100, rig.read, lambda reply: rig.write(reply.u), periods=6000, final=0.0)
    """
    period = 1 / positive_number("rate", rate)
    deadline = 0.8 * period if deadline is None else positive_number("deadline", deadline)
    if deadline > period:
        raise InputError("deadline", f"expected at most one period, {period:g} s, got {deadline:g}")
    periods = None if periods is None else whole_number("periods", periods, 0)
    run = _Run(loop, sense, actuate, cost, report or RateReport(), max_dropped, final, (x_ref, u_ref))
    checking, last = asyncio.create_task(_warn_of_another_rate(loop, 1 / period)), -1
    try:
        async for tick in ticks(rate, periods):
            await run.play(tick, deadline)
            latency, last = tick.elapsed, tick.index
            run.report.overruns += latency > period
            run.report.worst_latency = max(run.report.worst_latency, latency)
            if checking.done():
                checking.result()  # raises if warnings are errors
    except FencedError:
        raise
    except BaseException as error:
        if final is not None or isinstance(error, Exception):
            try:
                await run.finish(repr(error))
            except Exception as another:
                error.add_note(f"The final control could not be written: {another!r}")
        raise
    finally:
        checking.cancel()
    if final is not None:
        await run.finish("its periods are over")
    run.report.skipped += (periods or 0) - 1 - last
    return run.report


def rate_mismatch(rate: float, dt: float | None) -> str | None:
    """What to say if a model was sampled at another rate, where it describes another plant."""
    if not dt or abs(dt * rate - 1) <= _SAME_RATE:
        return None
    return (
        f"the loop runs at {rate:g} Hz, but the session's model was sampled at {1 / dt:g} Hz "
        f"(dt = {dt:g} s); run at that rate, or sample the model with dt = {1 / rate:g}"
    )


async def _warn_of_another_rate(loop: Loop, rate: float) -> None:
    with suppress(ServiceError):
        if mismatch := rate_mismatch(rate, await loop.sample_period()):
            warnings.warn(mismatch, stacklevel=1)


class _Run:
    """What `run_at_rate` does within a period, and carries from one to the next."""

    def __init__(
        self,
        loop: Loop,
        sense: Callable[[], Any],
        actuate: Callable[[Reply], Any],
        cost: Callable[[], Cost | None] | None,
        report: RateReport,
        max_dropped: int | None,
        final: ArrayLike | None,
        references: tuple[Schedule, Schedule],
    ) -> None:
        self._loop, self._sense, self._actuate, self._cost, self.report = loop, sense, actuate, cost, report
        self._max_dropped = math.inf if max_dropped is None else whole_number("max_dropped", max_dropped, 0)
        self._final = self._held = loop.fallback() if final is None else _for_every_agent(loop, final)
        self._applied: ArrayLike | None = None
        self._revealed: Cost | None = None
        self._references = references
        self._unsent: list[ArrayLike | None] = [None, None]
        # Samples since the last step. A real plant has run on since the agents last heard from it.
        self._gap = int(loop.round > 0)
        self._dropped_in_a_row = 0

    async def play(self, tick: Tick, deadline: float) -> None:
        self._gap += tick.skipped
        self.report.skipped += tick.skipped
        try:
            x = await _result(self._sense())
        except Exception as error:
            reply = self._hold(None, error)
        else:
            reply = await self._step(x, tick, deadline)
        self._held = reply.u.copy()
        self._applied = await _result(self._actuate(reply))
        if isinstance(self._applied, int):  # most likely a status or a count of bytes
            found = repr(self._applied)
            raise InputError("actuate", f"expected None or the control applied, as floats, got {found}")
        self.report.rounds += 1

    async def finish(self, why: str) -> None:
        await _result(self._actuate(self._without_a_round(self._final.copy(), f"the loop has ended: {why}")))

    async def _step(self, x: Any, tick: Tick, deadline: float) -> Reply:
        if self._cost and (revealed := self._cost()) is not None:
            self._revealed = revealed
        references = [given() if callable(given) else given for given in self._references]
        if any(reference is not None for reference in references):
            self._unsent = references
        x_ref, u_ref = self._unsent
        try:
            reply = await self._loop.step(
                x,
                self._revealed,
                self._applied,
                deadline=deadline - tick.elapsed,
                dropped=self._gap,
                x_ref=x_ref,
                u_ref=u_ref,
            )
        except InputError as error:
            if error.argument != "x":
                raise
            return self._hold(x, error)
        self._revealed, self._unsent, self._gap, self._dropped_in_a_row = None, [None, None], 0, 0
        self.report.fallbacks += reply.fallback
        return reply

    def _hold(self, x: Any, error: Exception) -> Reply:
        self.report.dropped += 1
        self._gap, self._dropped_in_a_row = self._gap + 1, self._dropped_in_a_row + 1
        if self._dropped_in_a_row > self._max_dropped:
            error.add_note(f"No usable sample in {self._dropped_in_a_row} periods running (see max_dropped).")
            raise error
        if self._dropped_in_a_row == 1:
            log.warning("holding the control, for want of a usable sample: %r", error)
        u = self._held
        with suppress(ValueError, TypeError):  # then no row is usable
            u = self._loop.coast(x, u)
        return self._without_a_round(u, f"no usable sample: {error!r}")

    def _without_a_round(self, u: Floats, cause: str) -> Reply:
        return Reply(u, self._loop.round, pb.Reply(), fallback=True, cause=cause)


def _for_every_agent(loop: Loop, final: ArrayLike) -> Floats:
    k = len(loop.agents)
    return np.broadcast_to(vectors("final", floats("final", final), loop.p, k), (k, loop.p)).copy()


async def _result(value: Any) -> Any:
    return await value if inspect.isawaitable(value) else value
