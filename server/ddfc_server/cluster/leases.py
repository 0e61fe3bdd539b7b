"""Who has each agent of a session: which replica hosts it, and which attachment steers it.

Every grant has an epoch: the time in microseconds, or one more than the last if the clock is behind.
A plain count would start again in a store that was restored, and make an old lease look like the newer.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_engine.arrays import Ints
from ddfc_server.storage import ABSENT
from ddfc_server.storage.catalog import ORIGIN
from ddfc_server.storage.envelope import Bundle

NOBODY = 0
_STORED_AS = {"host": "host", "attachment": "holder", "epoch": "epoch", "token": "token"}


@dataclass(frozen=True, eq=False)
class Leases:
    """One row per agent.

    Attributes:
        host: An index into `replicas`.
        epoch: Of the last grant. A resumed attachment gets a new one.
        token: The attachment's fencing token, which is the epoch of its first grant.
        commands: What the agents have been told, wherever they are hosted.
        revision: The store's, which a swap compares.
    """

    replicas: tuple[str, ...]
    host: np.ndarray
    attachment: np.ndarray
    epoch: np.ndarray
    token: np.ndarray
    commands: Mapping[str, np.ndarray]
    command_epoch: int = 0
    revision: int = ABSENT

    @classmethod
    def unclaimed(cls, m: int, commands: Mapping[str, np.ndarray]) -> Self:
        never = np.zeros(m, np.int64)
        return cls((ORIGIN,), np.zeros(m, np.uint16), np.zeros(m, np.uint64), never, never, commands)

    @classmethod
    def decode(cls, bundle: Bundle[stored.Leases], revision: int) -> Self:
        message, arrays = bundle.message, {"token": bundle.arrays["epoch"], **bundle.arrays}
        host, attachment, epoch, token = (arrays.pop(name) for name in _STORED_AS.values())
        replicas = tuple(message.replicas)
        return cls(replicas, host, attachment, epoch, token, arrays, message.command_epoch, revision)

    def encode(self) -> Bundle[stored.Leases]:
        columns = {name: getattr(self, field) for field, name in _STORED_AS.items()}
        message = stored.Leases(replicas=self.replicas, command_epoch=self.command_epoch)
        return Bundle(message, {**columns, **self.commands})

    def next_epoch(self) -> int:
        last = max(int(self.epoch.max()), int(self.token.max()), self.command_epoch)
        return max(last + 1, time.time_ns() // 1000)

    def hosted_by(self, replica: str) -> np.ndarray:
        """A mask over the agents."""
        return self.host == (self.replicas.index(replica) if replica in self.replicas else -1)

    def hosts_of(self, agents: Ints) -> set[str]:
        return {self.replicas[index] for index in np.unique(self.host[agents])}

    def held_by(self, attachment: int, agents: Ints) -> bool:
        return bool((self.attachment[agents] == np.uint64(attachment)).all())

    def grants_as(self, other: "Leases") -> bool:
        """Whether every agent has the same lease in both tables."""
        return np.array_equal(self.epoch, other.epoch) and np.array_equal(self.attachment, other.attachment)

    def fence(self, attachment: int, token: int, agents: Ints) -> bool:
        """Whether one of `agents` has a newer attachment. With a token of 0, any other is newer."""
        others = ~np.isin(self.attachment[agents], np.array([NOBODY, attachment], np.uint64))
        return bool((others & (self.token[agents] >= token)).any())

    def granted(self, agents: Ints, replica: str, attachment: int, token: int | None) -> Self:
        """The table with `agents` leased anew, to a new attachment unless it has a `token`."""
        epoch = self.next_epoch()
        return self._with_rows(agents, replica, attachment=attachment, epoch=epoch, token=token or epoch)

    def commanded(self, name: str, values: np.ndarray) -> Self:
        return replace(self, commands={**self.commands, name: values}, command_epoch=self.next_epoch())

    def caught_up(self, remembered: "Leases", replica: str) -> Self:
        """This table, with whatever `replica` remembers that is newer of its own agents and of commands.

        That is nothing, and the result is this very table, unless the store has gone back in time.
        """
        table = self
        if (lost := np.flatnonzero(remembered.hosted_by(replica) & (remembered.epoch > self.epoch))).size:
            rows = {field: getattr(remembered, field)[lost] for field in ("attachment", "epoch", "token")}
            table = table._with_rows(lost, replica, **rows)
        if remembered.command_epoch > self.command_epoch:
            table = replace(table, commands=remembered.commands, command_epoch=remembered.command_epoch)
        return table

    def _with_rows(self, agents: Ints, replica: str, **values: int | np.ndarray) -> Self:
        """Replicas left with no agent drop out of the table."""
        names = tuple(dict.fromkeys((*self.replicas, replica)))
        columns = {field: getattr(self, field).copy() for field in _STORED_AS}
        for field, value in {"host": names.index(replica), **values}.items():
            columns[field][agents] = value
        used, host = np.unique(columns.pop("host"), return_inverse=True)
        return replace(self, replicas=tuple(names[i] for i in used), host=host.astype(np.uint16), **columns)
