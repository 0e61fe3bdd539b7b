"""Which cost is in force, and whether the server has it. No I/O.

A cost stays in force until the next, so a step normally carries one only when the plant reveals it. But the
step that revealed it may never be sent, the server may lose rounds, and a `CustomCost` is code whose gradient
is due every round. The ledger puts the cost into whichever later step needs it.
"""

from collections.abc import Callable

from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_engine import Cost, CostSum, CustomCost, Gradient
from ddfc_engine.arrays import Floats
from ddfc_engine.cost_table import tabulate
from ddfc_engine.costs import as_cost, evaluate_custom, has_custom


class CostLedger:
    """`point()` gives the (y, v) at which gradients are wanted.

    Attributes:
        in_force: The last cost revealed. None stands for whichever the agents had on attaching.
        is_settled: The server has it, and no other is on its way there.
        is_due: The next step must carry it, even if that reveals none.
    """

    def __init__(self, point: Callable[[], tuple[Floats, Floats]]) -> None:
        self._point = point
        self._confirmed: Cost | None = None  # the server's
        self._sent: Cost | None = None  # the server's, once it plays the outstanding request
        self._if_refused: Cost | None = None
        self._enter(None)

    def write(self, step: pb.Step, revealed: Cost | None) -> None:
        """Put into `step` the cost that it reveals, or else what outlasts a round of the one in force."""
        if revealed is not None:
            step.cost.CopyFrom(codec.encode_cost(self._as_data(revealed)))
            self._sent, self._if_refused = revealed, self.in_force
            self._enter(revealed)
        else:
            self._sent, self._if_refused = self.in_force, self._confirmed
            self._write_lasting(step)

    def keep(self, revealed: Cost) -> None:
        """Enter a cost whose step is not sent."""
        self._as_data(revealed)  # a function that fails must do so now, not in every later step
        self._enter(revealed)

    def confirm(self) -> None:
        """The server has played the outstanding request."""
        self._confirmed = self._if_refused = self._sent
        self._enter(self.in_force)

    def refuse(self) -> None:
        """The outstanding request was refused, and its cost with it. One revealed since still stands."""
        in_force = self._if_refused if self.in_force is self._sent else self.in_force
        self._sent = self._if_refused = self._confirmed
        self._enter(in_force)

    def doubt(self, step: pb.Step) -> None:
        """The server is not where it was left, so `step`, which is outstanding, must carry its cost."""
        self._confirmed = None
        self._enter(self.in_force)
        if not step.HasField("cost"):
            self._write_lasting(step)

    def _enter(self, in_force: Cost | None) -> None:
        self.in_force, self.is_settled = in_force, in_force is self._sent is self._confirmed
        self.is_due = in_force is not None and (not self.is_settled or has_custom(in_force))

    def _write_lasting(self, step: pb.Step) -> None:
        if self._sent is not None:
            lasting = CostSum([term for term in self._sent.terms if not isinstance(term, Gradient)])
            step.cost.CopyFrom(codec.encode_cost(self._as_data(lasting)))

    def _as_data(self, cost: Cost) -> Cost:
        return evaluate_custom(cost, *self._point()) if has_custom(cost) else cost


def check_cost(cost: Cost, agents: int, x0: Floats, u0: Floats) -> None:
    """Raise the `InputError` that the server would."""
    data = CostSum([term for term in as_cost(cost).terms if not isinstance(term, CustomCost)])
    tabulate(data, agents, x0, u0)
