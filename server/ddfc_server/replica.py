"""What all sessions of one server share."""

import asyncio
import time
from dataclasses import dataclass, field

from ddfc_server.admission import Admission
from ddfc_server.backends import Gossip
from ddfc_server.catalog import Catalog

# How long a replica waits for another to hand agents over, before taking them anyway.
HANDOVER_SECONDS = 1.0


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


@dataclass(frozen=True)
class Replica:
    catalog: Catalog
    gossip: Gossip
    admission: Admission
    checkpoint_interval: float
    pauses: PauseCounter = field(default_factory=PauseCounter)
    links: set[object] = field(default_factory=set)  # of all sessions

    @property
    def name(self) -> str:
        return self.gossip.name
