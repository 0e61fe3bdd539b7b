"""Who has each agent, and what passes between replicas: leases, handovers and gossip."""

# How long a replica waits for another to hand agents over, before taking them anyway.
HANDOVER_SECONDS = 1.0
