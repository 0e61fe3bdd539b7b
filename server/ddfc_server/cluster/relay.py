"""Carries the engine's messages along the edges that cross to other replicas, and no others."""

from collections import deque

import numpy as np
import structlog

from ddfc import codec
from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_engine import Network
from ddfc_engine.arrays import Ints
from ddfc_engine.network import Group
from ddfc_server.cluster.leases import Leases
from ddfc_server.cluster.peers import Peers
from ddfc_server.storage.catalog import ORIGIN

log = structlog.get_logger()

_LABEL = np.dtype("<i8")
_MOST_QUEUED = 10_000


class Relay:
    """The caller must have the network to itself, but for `publish`, which only reads one group's agents.

    Args:
        late: The mask of agents that are not waited for. News from one takes it off.
    """

    def __init__(self, uid: str, network: Network, late: np.ndarray, peers: Peers, leases: Leases) -> None:
        self._uid, self._network, self._late, self._peers = uid, network, late, peers
        self.inbox: deque[stored.Gossip] = deque(maxlen=_MOST_QUEUED)
        self._newest = np.full(network.spec.m, -1, np.int64)
        self._routes: dict[Group, list[tuple[str, Group]]] = {}
        self._senders: dict[bytes, Group] = {}
        self._epoch = leases.epoch
        self.reroute(leases)

    def reroute(self, leases: Leases) -> None:
        """Find, for each other replica, the agents here that have a neighbour there."""
        self._newest[leases.epoch != self._epoch] = -1
        self._epoch, self._mine = leases.epoch, leases.hosted_by(self._peers.name)
        self._routes.clear()
        self._senders.clear()
        self.borders: dict[str, np.ndarray] = {}
        for replica in set(leases.replicas) - {ORIGIN, self._peers.name}:
            border = self._mine & (self._network.spec.graph.P @ leases.hosted_by(replica) > 0)
            if border.any():
                self.borders[replica] = border

    def publish(self, stepped: Group) -> None:
        if (routes := self._routes.get(stepped)) is None:
            routes = self._routes[stepped] = [
                (replica, self._network.group(agents))
                for replica, border in self.borders.items()
                if (agents := stepped.indices[border[stepped.indices]]).size
            ]
        for replica, group in routes:
            self._send(replica, group.indices, *self._network.outbox(group))

    def repeat(self) -> None:
        """Send all that a newcomer could need. It may be a round behind, so that is two messages."""
        for replica, border in self.borders.items():
            group = self._network.group(np.flatnonzero(border))
            for previous in (True, False):
                self._send(replica, group.indices, *self._network.outbox(group, previous))

    def deliver(self) -> list[int]:
        """Hand the inbox to the engine. Returns the agents heard from."""
        heard: list[int] = []
        while self.inbox:
            try:
                heard += self._deliver(self.inbox.popleft())
            except (ValueError, IndexError) as error:
                log.warning("gossip_unreadable", problem=str(error))
        return heard

    def _deliver(self, gossip: stored.Gossip) -> list[int]:
        agents, epochs, ticks = np.frombuffer(gossip.labels, _LABEL).reshape(3, -1)
        rows = np.frombuffer(gossip.rows, codec.FLOAT).reshape(len(agents), -1)
        # A replica that has lost an agent may not know it yet.
        valid = (epochs >= self._epoch[agents]) & ~self._mine[agents]
        if not valid.all():
            agents, ticks, rows = agents[valid], ticks[valid], rows[valid]
            if not agents.size:
                return []
        if (group := self._senders.get(key := agents.tobytes())) is None:
            group = self._senders[key] = self._network.group(agents)
        self._network.deliver(group, ticks, rows)
        news = ticks > self._newest[agents]
        returned = agents[news]
        self._newest[returned], self._late[returned] = ticks[news], False
        return agents.tolist()

    def _send(self, replica: str, agents: Ints, ticks: Ints, rows: np.ndarray) -> None:
        labels = np.array((agents, self._epoch[agents], ticks), _LABEL).tobytes()
        self._peers.send(replica, stored.Gossip(uid=self._uid, labels=labels, rows=codec.pack(rows)))
