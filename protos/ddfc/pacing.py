"""When to write to a control stream, and how to wait for its next message. Both ends use it.

Most of a small round's time goes to waking threads, and to refilling the caches that they find cold.
"""

import asyncio
import os
from time import perf_counter
from typing import Any

LONGEST_POLL = 0.002
# With this many streams waiting, messages arrive together.
_CROWD = 8
# A yield that takes this long went to somebody else's work, which a sleeping thread would have preempted.
_SLOW_YIELD = 0.001
_SHORTEST_REST, _LONGEST_REST = 0.02, 30.0
_POLLS_TO_FORGIVE = 100


class Pacer:
    """One for all the streams of a server, or of a client.

    With `busy_poll`, the event loop stays awake for an answer if the last one came within LONGEST_POLL.
    It lets every other task and thread run meanwhile, and stops doing so while the core is in demand.
    """

    def __init__(self, busy_poll: bool) -> None:
        self._may_poll = busy_poll and hasattr(os, "sched_yield")
        self._waiting = 0
        self._was_quick = self._is_polling = False
        self._poll_until = self._rest_until = 0.0
        self._rest, self._polls_since_rest = _SHORTEST_REST, 0

    async def exchange(self, stream: Any, message: bytes) -> Any:
        """Write to a gRPC call or context, and read its next message."""
        self._waiting += 1
        try:
            if self._waiting >= _CROWD:
                # A write wakes gRPC's threads, which take the core. Let the other ready streams work first.
                await asyncio.sleep(0)
            started = perf_counter()
            if self._was_quick and started > self._rest_until:
                self._start_polling(started)
            await stream.write(message)
            answer = await stream.read()
        finally:
            self._waiting -= 1
        self._poll_until = 0.0
        self._was_quick = self._may_poll and perf_counter() - started < LONGEST_POLL
        return answer

    def _start_polling(self, now: float) -> None:
        self._poll_until = now + LONGEST_POLL
        self._polls_since_rest += 1
        if not self._is_polling:
            self._is_polling = True
            asyncio.get_running_loop().call_soon(self._poll)

    def _poll(self) -> None:
        if (before := perf_counter()) < self._poll_until:
            os.sched_yield()
            if (now := perf_counter()) - before < _SLOW_YIELD:
                asyncio.get_running_loop().call_soon(self._poll)
                return
            again = self._polls_since_rest < _POLLS_TO_FORGIVE
            self._rest = min(4 * self._rest, _LONGEST_REST) if again else _SHORTEST_REST
            self._rest_until, self._polls_since_rest = now + self._rest, 0
        self._is_polling = False
