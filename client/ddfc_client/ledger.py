"""Something that stays in force until the next of its kind, and whether the server has it. No I/O.

A step normally carries a cost or a reference only when the plant gives one. But that step may never be sent
or may be refused, and the server may lose rounds. A ledger knows which later step has to carry it.
"""

from typing import Generic, TypeVar

T = TypeVar("T")


class Ledger(Generic[T]):
    """Values are told apart by identity.

    Attributes:
        in_force: The last one given. None stands for whichever the agents had on attaching.
        confirmed: The server's.
        is_settled: The server has the one in force, and no other is on its way there.
    """

    def __init__(self) -> None:
        self.confirmed: T | None = None
        self._sent: T | None = None  # the server's, once it plays the outstanding request
        self._if_refused: T | None = None
        self._enter(None)

    def confirm(self) -> None:
        """The server has played the outstanding request."""
        self.confirmed = self._if_refused = self._sent
        self._enter(self.in_force)

    def refuse(self) -> None:
        """The outstanding request was refused, and what it carried with it. One given since still stands."""
        in_force = self._if_refused if self.in_force is self._sent else self.in_force
        self._sent = self._if_refused = self.confirmed
        self._enter(in_force)

    def _send(self, given: T | None) -> None:
        """The next request carries `given`, or else the one in force."""
        if given is None:
            self._sent, self._if_refused = self.in_force, self.confirmed
        else:
            self._sent, self._if_refused = given, self.in_force
            self._enter(given)

    def _doubt(self) -> None:
        self.confirmed = None
        self._enter(self.in_force)

    def _enter(self, in_force: T | None) -> None:
        self.in_force, self.is_settled = in_force, in_force is self._sent is self.confirmed
