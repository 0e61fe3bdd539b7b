"""A process that was paused may have lost its leases."""

import asyncio
import time

from ddfc_server.cluster import HANDOVER_SECONDS


class PauseCounter:
    """Notices that the process stood still long enough for its agents to have been taken."""

    def __init__(self) -> None:
        self._count = 0
        self._last_seen = time.time()  # unlike the monotonic clock, this runs while a machine sleeps

    def count(self) -> int:
        now = time.time()
        if now - self._last_seen > HANDOVER_SECONDS / 2:
            self._count += 1
        self._last_seen = now
        return self._count

    async def run(self) -> None:
        while True:
            self.count()
            await asyncio.sleep(HANDOVER_SECONDS / 8)
