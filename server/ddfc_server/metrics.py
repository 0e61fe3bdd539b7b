"""Prometheus metrics. None has a label per session, so their number is fixed."""

from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress

from prometheus_client import Counter, Gauge, Histogram, Metric

_BATCH = 128


class _BatchedHistogram(Histogram):
    """Takes observations in batches, since one on cold caches costs as much as a small round."""

    def __init__(self, name: str, documentation: str, buckets: Sequence[float]) -> None:
        self._pending: deque[float] = deque()
        super().__init__(name, documentation, buckets=buckets)

    def note(self, amount: float) -> None:
        self._pending.append(amount)
        if len(self._pending) >= _BATCH:
            self._flush()

    def collect(self) -> Iterable[Metric]:
        self._flush()
        return super().collect()

    def _flush(self) -> None:
        with suppress(IndexError):  # a scrape empties it from another thread too
            while True:
                self.observe(self._pending.popleft())


ROUND_SECONDS = _BatchedHistogram(
    "ddfc_round_seconds",
    "From reading a step to having its reply, with the journal and any wait for neighbours",
    buckets=(5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.5, 1.0, 2.5),
)
SESSIONS = Gauge("ddfc_sessions", "Sessions in memory")
SESSION_BYTES = Gauge("ddfc_session_bytes", "Memory set aside for the sessions in memory")
STREAMS = Gauge("ddfc_streams", "Open control, watch, export and import streams")
LATE_NEIGHBOURS = Counter("ddfc_late_neighbours", "Times that a neighbour was left out of a round")
GUARD_TRIPS = Counter("ddfc_guard_trips", "Times that the guard set an agent's policy aside")
REFUSALS = Counter("ddfc_refusals", "Requests refused", ["reason"])
CHECKPOINTS = Counter("ddfc_checkpoints", "Checkpoints tried", ["outcome"])
FAILOVERS = Counter("ddfc_failovers", "Attachments that took agents from another replica")
GOSSIP_BYTES = Counter("ddfc_gossip_bytes", "Payload sent to other replicas")
