"""Prometheus metrics of the whole server. Those of each session are in sessions/gauges.py."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import accumulate

from prometheus_client import REGISTRY, Counter, Gauge, Metric
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector


class _Histogram(Collector):
    """For the event loop alone. The library's takes locks, and on cold caches as long as a small round."""

    def __init__(self, name: str, documentation: str, buckets: Sequence[float]) -> None:
        self._name, self._documentation, self._bounds = name, documentation, buckets
        self._counts, self._sum = [0] * (len(buckets) + 1), 0.0
        REGISTRY.register(self)

    def observe(self, amount: float) -> None:
        self._counts[bisect_left(self._bounds, amount)] += 1
        self._sum += amount

    def collect(self) -> Iterable[Metric]:
        buckets = list(zip([*map(str, self._bounds), "+Inf"], accumulate(self._counts), strict=True))
        return [HistogramMetricFamily(self._name, self._documentation, buckets, self._sum)]


ROUND_SECONDS = _Histogram(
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
DAMAGE = Counter("ddfc_storage_losses", "Times that stored data was found damaged, missing or set back")
DROPPED_LOG_LINES = Counter("ddfc_dropped_log_lines", "Lines dropped while nothing read the log")
FAILOVERS = Counter("ddfc_failovers", "Attachments that took agents from another replica")
GOSSIP_BYTES = Counter("ddfc_gossip_bytes", "Payload sent to other replicas")
