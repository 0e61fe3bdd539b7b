"""Prometheus metrics. None has a label per session, so their number is fixed."""

from prometheus_client import Counter, Gauge, Histogram

ROUND_SECONDS = Histogram(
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
