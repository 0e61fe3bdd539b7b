"""The plant's side of the protocol, driven by hand with no server and no clock."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_client import BadInputError, FencedError, LimitError, StorageError, UnavailableError
from ddfc_client.attachment import TRANSITIONS, Attachment, State
from ddfc_engine import CustomCost, Gradient, InputError, Quadratic

X = np.array([[3.0]])
FALLBACK = [[-4.0]]  # 1 - 2.5 (3 - 1)


def attached(number=0, states=1, **more):
    arrays = {"gain": [[2.5] * states], "x0": [1.0] * states, "u0": [1.0], "lower": [-9.0], "upper": [9.0]}
    fields = {name: codec.encode_array(value) for name, value in arrays.items()}
    fields |= {"y": codec.pack([0] * states), "v": codec.pack([0]), "largest_message": 1000}
    return pb.Attached(round=number, agents=[0], states=states, inputs=1, **fields | more)


def reply(number):
    point = codec.pack([number])
    return pb.ControlResponse(reply=pb.Reply(round=number, u=codec.pack([7.0]), y=point, v=point))


def rejection(reason="BAD_INPUT"):
    return pb.ControlResponse(rejection=pb.Rejection(reason=reason, argument="x", message="no"))


def written(machine):
    return pb.ControlRequest.FromString(machine.outgoing()).step


def send(machine, cost=None, dropped=0, left=1.0):
    machine.begin(X, cost, None, dropped, left is not None)
    return written(machine) if machine.send(left) else None


def play(machine, cost=None):
    step = send(machine, cost)
    assert machine.receive(reply(step.round))
    return step, machine.end(True)


def miss(machine, cost=None):
    send(machine, cost)
    return machine.end(True)


def weight(step):
    return codec.decode_cost(step.cost).Q.item() if step.HasField("cost") else None


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def machine(warnings):
    made = Attachment(warnings.append)
    made.attach(attached(10))
    return made


def test_a_round_goes_through_the_states_in_order(machine):
    states = [machine.state]
    for event in (
        lambda: machine.begin(X, None, None, 0, False),
        lambda: machine.send(None),
        lambda: machine.receive(reply(written(machine).round)),
        lambda: machine.end(True),
    ):
        answer = event()
        states.append(machine.state)
    assert states == [State.IDLE, State.STEPPING, State.WAITING, State.STEPPING, State.IDLE]
    assert (answer.round, answer.fallback, answer.u.item(), machine.round) == (11, False, 7.0, 11)


@pytest.mark.parametrize("state", State)
def test_every_state_can_be_closed(machine, state):
    assert state in TRANSITIONS
    machine.state = state
    machine.close()
    with pytest.raises(RuntimeError, match="not attached"):
        send(machine)


def test_a_late_reply_is_never_given_to_a_later_step(machine):
    late = miss(machine)
    assert_array_equal(late.u, FALLBACK)
    assert (late.cause, machine.state) == ("the reply was late", State.OVERDUE)
    machine.begin(X, None, None, 0, True)
    machine.receive(reply(11))
    assert machine.send(1.0)
    assert machine.end(True).fallback


def test_samples_that_were_never_sent_are_dropped_and_the_fallback_is_declared(machine):
    assert [miss(machine).round for _ in range(3)] == [11, 12, 13]
    machine.receive(reply(11))
    step, _ = play(machine)
    assert (step.round, step.dropped, step.applied) == (14, 2, codec.pack(FALLBACK))
    assert not play(machine)[0].applied


def test_a_rig_that_keeps_missing_by_a_whole_trip_holds_one_sample_back(machine):
    machine.last_trip = 2.0
    for number in (11, 12):
        miss(machine)
        machine.receive(reply(number))
    assert send(machine) is None
    assert machine.end(True).fallback
    assert send(machine).dropped == 1


def test_an_interrupted_step_leaves_a_gap_and_its_cost(machine):
    miss(machine)
    machine.begin(X, Quadratic(5), None, 0, False)
    machine.interrupt()
    machine.receive(reply(11))
    step = send(machine)
    assert (step.dropped > 0, step.applied, weight(step)) == (True, b"", 5)


@pytest.mark.parametrize(
    ("server_round", "number", "dropped", "lost"),
    [(12, 12, 0, 0), (11, 12, 0, 0), (4, 12, 7, 7), (0, 12, 11, 11), (40, 42, 1, 0)],
    ids=["reply lost", "request lost", "behind", "empty", "ahead"],
)
def test_the_servers_round_is_believed_on_resuming(machine, server_round, number, dropped, lost):
    play(machine, Quadratic(5))
    send(machine)
    for _ in range(2):  # a second break must not count anything twice
        machine.attach(attached(server_round))
    step = written(machine)
    assert (step.round, step.dropped) == (number, dropped)
    assert weight(step) == (None if server_round == 11 else 5)
    machine.receive(reply(number))
    assert machine.end(True).lost_rounds == lost
    step, answer = play(machine)
    assert (step.round, step.dropped, weight(step), answer.lost_rounds) == (number + 1, 0, None, 0)


def test_a_request_that_was_never_written_is_not_taken_for_a_repeat(machine):
    machine.begin(X, None, None, 0, False)
    machine.send(None)
    machine.attach(attached(11))
    assert (written(machine).round, written(machine).dropped) == (13, 1)


def test_a_repeat_that_the_server_cannot_give_is_sent_as_a_new_round(machine):
    send(machine)
    machine.attach(attached(11))
    assert not machine.receive(rejection("OUT_OF_ORDER"))
    assert (written(machine).round, written(machine).dropped) == (13, 1)


def test_a_session_of_other_dimensions_is_not_resumed(machine):
    send(machine)
    with pytest.raises(BadInputError, match="other dimensions"):
        machine.attach(attached(10, states=2))


@pytest.mark.parametrize("error", [StorageError("full"), UnavailableError("gone"), LimitError("busy")])
def test_an_outage_is_a_fallback_with_a_deadline_and_an_error_without(machine, warnings, error):
    for _ in range(2):
        send(machine)
        machine.fail(error)
        assert machine.end(True).cause == str(error)
    assert warnings == [str(error)]
    send(machine, left=None)
    machine.fail(error)
    with pytest.raises(type(error)):
        machine.end(True)


def test_a_refused_step_changes_nothing(machine):
    play(machine, Quadratic(2))
    play(machine, Quadratic(5))
    for cost in (None, Quadratic(6)):
        send(machine, cost)
        machine.receive(rejection())
        with pytest.raises(BadInputError):
            machine.end(True)
    with pytest.raises(InputError, match="NaN"):
        machine.begin(X * np.nan, None, None, 0, True)
    step = send(machine)
    assert (step.round, weight(step)) == (13, None)
    machine.attach(attached(0))
    assert weight(written(machine)) == 5


def test_fencing_between_steps_is_raised_by_every_later_one(machine):
    miss(machine)
    machine.fail(FencedError("newer"))
    for _ in range(2):
        with pytest.raises(FencedError):
            send(machine)


def test_a_gradient_counts_once_and_a_function_is_evaluated_every_round(machine):
    miss(machine)
    miss(machine, Quadratic(5) + Gradient([1], [1]))
    machine.receive(reply(11))
    assert weight(play(machine)[0]) == 5
    play(machine, CustomCost(lambda y, v: (2 * y, v)))
    assert codec.decode_cost(play(machine)[0].cost).dx.item() == 2 * 14


class Server:
    """The protocol's rules, noting for each round played what it was told of the round before."""

    def __init__(self):
        self.round, self.weight, self.played = 0, None, {}

    def answer(self, step):
        if step.round != self.round:
            assert step.round == self.round + 1 + step.dropped
            self.round, self.weight = step.round, weight(step) or self.weight
            self.played[step.round] = step
        return reply(step.round)


FATES = st.sampled_from(["ok", "ok", "late", "stuck", "cancel", "lost", "forget"])


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(FATES, st.integers(0, 3))))
def test_whatever_happens_the_server_has_the_cost_and_is_told_no_false_control(script):
    machine, server, costs = Attachment(print), Server(), [None, *map(Quadratic, (1, 2, 3))]
    machine.attach(attached())
    controls, in_force = {}, None  # what the plant applied, by round

    for fate, revealed in [*script, ("ok", 0)]:
        machine.begin(X, costs[revealed], None, 0, True)
        in_force = revealed or in_force
        if machine.state is State.WAITING and fate != "stuck":
            machine.receive(server.answer(written(machine)))
        if machine.send(1.0) and fate not in ("late", "stuck"):
            response = server.answer(written(machine))
            if fate == "cancel":
                machine.interrupt()
                machine.attach(attached(server.round))
                continue
            if fate == "forget":
                server.round, server.weight = 0, None
            if fate != "ok":
                machine.attach(attached(server.round))
                response = server.answer(written(machine))
            machine.receive(response)
            assert server.weight == in_force
        answer = machine.end(True)
        assert answer.round > max(controls, default=0)
        controls[answer.round] = codec.pack(answer.u)

    for number, step in server.played.items():
        if number > 1 and not step.dropped:
            assert controls[number - 1] == (step.applied or codec.pack([7.0]))
