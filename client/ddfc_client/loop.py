"""The plant's side of the control loop."""

import asyncio
import logging
import math
import time
from collections.abc import Coroutine
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_client.clock import done_by
from ddfc_client.connection import Connection
from ddfc_client.errors import (
    BadInputError,
    FencedError,
    LimitError,
    ServiceError,
    SessionNotFoundError,
    UnavailableError,
    from_rejection,
)
from ddfc_client.results import Reply
from ddfc_client.stream import Stream
from ddfc_engine import Cost, CostSum, CustomCost, Gradient, InputError, Spec, UnknownDynamics
from ddfc_engine.arrays import Floats, floats, whole_number
from ddfc_engine.cost_table import tabulate
from ddfc_engine.costs import as_cost, evaluate_custom, has_custom

log = logging.getLogger("ddfc_client")

# The process may be woken late, and the fallback has yet to be computed.
_SLACK = 0.002


class Loop:
    """Steers some agents of a session. Make one with `Session.attach`.

    Attributes:
        agents: The k agents, in the order of the rows of x and u.
        n, p: The numbers of states and inputs.
        round: The number of the last round. A new loop goes on from where the agents stopped.
    """

    agents: tuple[int, ...]
    n: int
    p: int
    round: int

    def __init__(
        self, connection: Connection, session: str, agents: list[int], reconnect_timeout: float | None
    ) -> None:
        self._stream = Stream(connection, session, agents)
        self._attach_timeout, self._reconnect_timeout = connection.timeout, reconnect_timeout
        self._is_attached = self._is_stepping = False
        self._flight: asyncio.Task[Reply] | None = None  # an exchange that may outlive its deadline
        self._fenced: FencedError | None = None
        self._trouble = ""
        self._misses, self._last_trip = 0, 0.0  # late replies in a row, and how long the last one took
        self._cost: Cost | None = None  # the last one revealed
        self._cost_told: Cost | None = None  # the last one that the server is known to have
        self._fallback: Floats | None = None  # the last round's control, if the server did not choose it
        self._failover, self._lost_rounds = False, 0

    async def __aenter__(self) -> Self:
        if hasattr(self, "round"):
            raise RuntimeError("a loop attaches once; call session.attach() for another")
        greeting = await self._stream.persist(_same, self._attach_timeout)
        self.agents, self.n, self.p = tuple(greeting.agents), greeting.states, greeting.inputs
        self.round = self._answered = self._server_round = greeting.round
        self._last = pb.Reply(y=greeting.y, v=greeting.v)
        self._spec = _plants_side(greeting)
        self._state_shape = (len(self.agents), self.n)
        self._largest_message, self._failover = greeting.largest_message, greeting.failover
        self._is_attached = True
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._is_attached = False
        if flight := self._flight:
            flight.cancel()
            await asyncio.wait([flight])
        await self._stream.close()

    def fallback(self, x: ArrayLike) -> Floats:
        """The control of K alone: u0 - K (x - x0), within the bounds."""
        return self._spec.fallback(self._spec.states(x, len(self.agents)))

    async def step(
        self,
        x: ArrayLike,
        cost: Cost | None = None,
        applied: ArrayLike | None = None,
        *,
        deadline: float | None = None,
        dropped: int = 0,
    ) -> Reply:
        """Send this round's states, (k, n), and get its controls. Bad input changes nothing.

        Args:
            cost: The cost of the round before. It stays in force until the next one.
            applied: The control that was really applied in the round before, if not the reply's.
            deadline: Seconds from now. If no answer has come by then, for whatever reason but bad input
                or a newer attachment, the reply is the fallback -Kx. Without one, the step waits, also
                through a restart of the server.
            dropped: How many samples the plant has skipped since the last step.
        """
        if not self._is_attached:
            raise RuntimeError("the loop is not attached; step inside `async with session.attach() as loop`")
        if self._is_stepping:
            raise RuntimeError("the loop is already in a step; await each one before the next")
        if self._fenced:
            raise self._fenced
        due = None if deadline is None else _due(deadline)
        # Then the server's verdict might come too late to raise, or take an earlier step's cost with it.
        is_unsure = due is not None or self._flight is not None or self._cost is not self._cost_told
        states = self._checked(x, thoroughly=is_unsure)
        if type(dropped) is not int or dropped:
            dropped = whole_number("dropped", dropped, 0, most=2**40)
        number = self.round + 1 + dropped
        applied = self._fallback if applied is None else self._spec.controls(applied, len(self.agents))
        if cost is not None and is_unsure:
            data = CostSum([term for term in as_cost(cost).terms if not isinstance(term, CustomCost)])
            tabulate(data, len(self.agents), self._spec.x0, self._spec.u0)

        self._is_stepping = True
        try:
            reply = None
            if (self._flight is None or await self._land(due)) and not (
                self._misses and self._must_slip(due)
            ):
                before, request = self._cost, self._request(number, states, cost, applied)
                exchange = self._exchange(request, self._cost, before)
                reply = await (exchange if due is None else self._by(due, exchange))
            else:
                if cost is not None:
                    self._as_data(cost)  # a function that fails must do so now, not in every later step
                self._misses, self._cost = 0, cost or self._cost
        except (asyncio.CancelledError, UnavailableError):
            # Nobody knows what the plant will apply now. Skipping a number makes the next step a gap.
            self.round, self._fallback = number + 1, None
            raise
        finally:
            self._is_stepping = False

        self.round = number
        if reply is None:
            self._fallback = self._spec.fallback(states)
            return Reply(self._fallback.copy(), number, self._last, fallback=True, cause=self._cause())
        self._fallback, self._misses = None, 0
        if self._failover or self._lost_rounds:
            reply.failover, reply.lost_rounds = self._failover, self._lost_rounds
            self._failover, self._lost_rounds = False, 0
        return reply

    def _checked(self, x: Any, thoroughly: bool) -> Floats:
        """The server checks the values too, so only a step that may go without it must do so here."""
        is_plain = type(x) is np.ndarray and x.shape == self._state_shape and x.dtype is codec.FLOAT
        if is_plain and (not thoroughly or np.vdot(x, x) < 1e200):  # NaN fails the comparison
            return x
        return self._spec.states(x, len(self.agents))

    def _request(
        self, number: int, x: Floats, cost: Cost | None, applied: Floats | None
    ) -> pb.ControlRequest:
        request = pb.ControlRequest()
        step = request.step
        step.round, step.x = number, codec.pack(x)
        if applied is not None:
            step.applied = codec.pack(applied)
        if cost is not None:
            self._write_cost(step, cost)
            self._cost = cost
        elif self._cost is not None and (self._cost is not self._cost_told or has_custom(self._cost)):
            self._write_cost(step, _lasting(self._cost))
        return request

    def _write_cost(self, step: pb.Step, cost: Cost) -> None:
        step.cost.CopyFrom(codec.encode_cost(self._as_data(cost)))

    def _as_data(self, cost: Cost) -> Cost:
        if not has_custom(cost):
            return cost
        k, last = len(self.agents), self._last
        return evaluate_custom(
            cost, codec.unpack("y", last.y, k, self.n), codec.unpack("v", last.v, k, self.p)
        )

    async def _exchange(self, request: pb.ControlRequest, cost: Cost | None, before: Cost | None) -> Reply:
        """Get `request` answered, over as many streams as it takes. Then `cost` replaces `before`."""
        try:
            response = None
            if self._stream.is_open:
                try:  # noqa: SIM105
                    response = await self._stream.exchange(self._serialized(request))
                except UnavailableError:
                    pass
            if response is None:
                response = await self._stream.persist(
                    partial(self._resend, request, cost), self._reconnect_timeout
                )
            if not response.HasField("reply"):
                raise from_rejection(response.rejection)
        except FencedError as error:
            self._fenced = error
            raise
        except (BadInputError, LimitError):
            if self._cost is cost and self._stream.is_open:
                self._cost = self._cost_told if before is cost else before
            raise
        self._last = reply = response.reply
        self._answered = self._server_round = number = reply.round
        self._cost_told, self._trouble = cost, ""
        return Reply(codec.unpack("u", reply.u, len(self.agents), self.p), number, reply)

    def _serialized(self, request: pb.ControlRequest) -> bytes:
        step = request.step
        step.dropped = max(step.round - self._server_round - 1, 0)
        if len(data := request.SerializeToString()) > self._largest_message:
            raise LimitError(
                f"the step takes {len(data):,} bytes, over this server's limit of "
                f"{self._largest_message:,} (--max-message-mib); attach fewer agents to each loop"
            )
        return data

    async def _resend(
        self, request: pb.ControlRequest, cost: Cost | None, greeting: pb.Attached
    ) -> pb.ControlResponse:
        self._server_round, self._largest_message = greeting.round, greeting.largest_message
        self._failover |= greeting.failover
        if greeting.round < self._answered:
            self._lost_rounds += self._answered - greeting.round
            self._answered, self._cost_told = greeting.round, None
            if cost is not None and not request.step.HasField("cost"):
                self._write_cost(request.step, _lasting(cost))
        return await self._stream.exchange(self._serialized(request))

    async def _by(self, due: float, exchange: Coroutine[Any, Any, Reply]) -> Reply | None:
        """The exchange's reply if it comes in time. If not it goes on, as cancelling would end the stream."""
        self._flight = flight = asyncio.create_task(exchange)
        flight.add_done_callback(partial(self._on_landing, time.monotonic()))
        if not await done_by(due, flight):
            self._misses += 1
            return None
        self._flight = None
        try:
            return flight.result()
        except ServiceError as error:
            if isinstance(error, FencedError | BadInputError) and not isinstance(error, SessionNotFoundError):
                raise
            self._note(error)
            return None

    async def _land(self, due: float | None) -> bool:
        """Wait for the exchange of an earlier round, whose control is of no more use."""
        flight = self._flight
        assert flight is not None
        if not await done_by(due, flight):
            return False
        self._flight = None
        if self._fenced:
            raise self._fenced
        if error := flight.exception():
            self._note(error)
        return True

    def _on_landing(self, sent: float, flight: asyncio.Task[Reply]) -> None:
        self._last_trip = time.monotonic() - sent
        if not flight.cancelled():
            flight.exception()  # else asyncio logs it, if the loop closes before looking

    def _must_slip(self, due: float | None) -> bool:
        """Whether to keep this sample back. A rig whose clock has gained a round on its neighbour's waits
        for that neighbour past every deadline, and would go on so. Dropping one sample ends it."""
        return self._misses >= 2 and due is not None and self._last_trip > due - time.monotonic()

    def _note(self, error: BaseException) -> None:
        if str(error) != self._trouble:
            log.warning("falling back to -Kx: %s", error)
        self._trouble = str(error)

    def _cause(self) -> str:
        return self._trouble or ("the reply was late" if self._stream.is_open else "no server can be reached")


def _plants_side(greeting: pb.Attached) -> Spec:
    """A spec with K and no model: enough to check input and to fall back, exactly as the engine does."""
    K, x0, u0, lower, upper = (
        codec.decode_array(name, getattr(greeting, name)) for name in ("gain", "x0", "u0", "lower", "upper")
    )
    return Spec(UnknownDynamics(exchange=0), K=K, bounds=(lower, upper), x0=x0, u0=u0)


def _lasting(cost: Cost) -> Cost:
    return CostSum([term for term in cost.terms if not isinstance(term, Gradient)])


def _due(deadline: float) -> float:
    """When to stop waiting. A past deadline is no error: a loop that overran still needs a control."""
    now = time.monotonic()
    if not (type(deadline) is float and math.isfinite(deadline)):
        if (given := floats("deadline", deadline)).size != 1:
            raise InputError("deadline", f"expected a number of seconds, got shape {given.shape}")
        deadline = given.item()
    return now + deadline - min(_SLACK, deadline / 4)


async def _same(greeting: pb.Attached) -> pb.Attached:
    return greeting
