"""The memory of all sessions together."""

from typing import Protocol

from ddfc_server import metrics
from ddfc_server.sessions.admission import MIB, Admission

_BYTES_BESIDE_ENGINE = 256 * 1024  # the journal's cache, and Python's objects


class Evictable(Protocol):
    users: int
    last_used: float

    async def unload(self) -> None: ...


class MemoryBudget:
    """Holds sessions to --max-total-mib. Those idle for longest make way for one that is needed."""

    def __init__(self, admission: Admission) -> None:
        self._admission = admission
        self._reserved: dict[Evictable, int] = {}

    def check(self, size: int, session: Evictable | None = None) -> None:
        """Refuse unless a session of `size` bytes fits beside those in use."""
        self._admission.check_session_bytes(size)
        in_use = sum(held for other, held in self._reserved.items() if other.users and other is not session)
        needed = (in_use + size + _BYTES_BESIDE_ENGINE) / MIB
        self._admission.check("max_total_mib", needed, "the memory of all sessions in use, in MiB,")

    async def reserve(self, session: Evictable, size: int) -> None:
        """Raise the share of `session` to `size` bytes."""
        share, limit = size + _BYTES_BESIDE_ENGINE, self._admission.limits.max_total_mib * MIB
        while share > self._reserved.get(session, 0):
            self.check(size, session)
            others = [other for other in self._reserved if other is not session]
            if sum(self._reserved[other] for other in others) + share <= limit:
                self._reserved[session] = share
            else:
                await min((other for other in others if not other.users), key=lambda s: s.last_used).unload()
        self._report()

    def release(self, session: Evictable) -> None:
        self._reserved.pop(session, None)
        self._report()

    def _report(self) -> None:
        metrics.SESSION_BYTES.set(sum(self._reserved.values()))
