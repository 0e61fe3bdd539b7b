"""Who has each agent of a session: which replica hosts it, and which attachment steers it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_engine.arrays import Ints
from ddfc_server.formats import Bundle

# Where agents are until a replica takes them. A server on its own goes by this name, so it has them all.
ORIGIN = "origin"
_COLUMNS = ("host", "holder", "epoch", "frozen")


@dataclass(frozen=True, eq=False)
class Leases:
    """One row per agent. `revision` is the store's, and is what a swap compares."""

    replicas: tuple[str, ...]
    host: np.ndarray
    holder: np.ndarray
    epoch: np.ndarray
    frozen: np.ndarray
    revision: int = 0

    @classmethod
    def unclaimed(cls, frozen: np.ndarray) -> Self:
        m = len(frozen)
        return cls((ORIGIN,), np.zeros(m, np.uint16), np.zeros(m, np.uint64), np.zeros(m, np.int64), frozen)

    @classmethod
    def decode(cls, bundle: Bundle[stored.Leases], revision: int) -> Self:
        return cls(tuple(bundle.message.replicas), revision=revision, **bundle.arrays)

    def encode(self) -> Bundle[stored.Leases]:
        return Bundle(stored.Leases(replicas=self.replicas), {name: getattr(self, name) for name in _COLUMNS})

    @property
    def next_epoch(self) -> int:
        return int(self.epoch.max()) + 1

    def hosted_by(self, replica: str) -> np.ndarray:
        """A mask over the agents."""
        return self.host == (self.replicas.index(replica) if replica in self.replicas else -1)

    def hosts_of(self, agents: Ints) -> set[str]:
        return {self.replicas[index] for index in np.unique(self.host[agents])}

    def held_by(self, holder: int, agents: Ints) -> bool:
        return bool((self.holder[agents] == np.uint64(holder)).all())

    def claimed(self, agents: Ints, replica: str, holder: int) -> Self:
        """The table with `agents` leased anew. Replicas left with no agent drop out of it."""
        names = tuple(dict.fromkeys((*self.replicas, replica)))
        host, holders, epoch = self.host.copy(), self.holder.copy(), self.epoch.copy()
        host[agents], holders[agents], epoch[agents] = names.index(replica), holder, self.next_epoch
        used, host = np.unique(host, return_inverse=True)
        replicas = tuple(names[index] for index in used)
        return replace(self, replicas=replicas, host=host.astype(np.uint16), holder=holders, epoch=epoch)

    def with_frozen(self, agents: Ints, frozen: bool) -> Self:
        column = self.frozen.copy()
        column[agents] = frozen
        return replace(self, frozen=column)
