"""Rounds, repeats, gaps, costs and rejections."""

import numpy as np
import pytest

from conformance.plants import TO_LEARN, Plant, X, baseline, controls, known, quadratic, trained, unbroken
from conformance.wire import array, assert_rejected, pack, unpack
from ddfc.v1 import control_pb2 as pb


def test_a_reply_has_its_round_and_a_row_for_each_agent(service):
    reply = service.create(known(3)).attach().step([X] * 3)
    assert (reply.round, reply.phases) == (1, bytes([pb.PHASE_LEARNING] * 3))
    assert [unpack(rows).size for rows in (reply.u, reply.y, reply.v)] == [3, 6, 3]


def test_the_first_control_is_the_baseline_about_the_operating_point(service):
    reply = service.create(known(x0=[5.0, 1.0], u0=[2.0])).attach().step(X)
    assert unpack(reply.u) == pytest.approx(2 + baseline(X - [5, 1]))


def test_a_control_is_within_the_bounds(service):
    stream = service.create(known(lower=-1.0, upper=2.0)).attach()
    assert controls(stream.step([position, 0]) for position in (1e6, -1e6)) == [[-1], [2]]


def test_the_same_steps_give_the_same_controls(service):
    assert unbroken(service, 10) == unbroken(service, 10)


def test_every_request_gets_one_response_in_order(service):
    stream = service.create(known()).attach()
    for number in (1, 2, 9, 2, 3):
        stream.send(step={"round": number, "x": pack(X)})
    assert [response.reply.round for response in stream.close()] == [1, 2, 0, 2, 3]


def test_a_repeat_gets_the_same_reply_whatever_else_it_holds(service):
    stream = service.create(known()).attach()
    reply = stream.step(X)
    assert stream.step([np.nan], round=1, cost=quadratic(r=[[-1]])) == reply


def test_a_repeat_changes_nothing(service):
    session, stream, plant = trained(service)
    news = {"cost": quadratic(r=[[9]]), "reference": {"x": pack(X)}, "report": {"fallbacks": 1}}
    stream.step(X, round=stream.round, **news)
    assert controls(plant.run(stream, 20)) == unbroken(service, 20)
    assert session.status().fallbacks == [0]


def test_rounds_are_numbered_from_1(service):
    assert_rejected(service.create(known()).attach().ask(X, round=0), "OUT_OF_ORDER", "round")


@pytest.mark.parametrize(("number", "dropped"), [(0, 0), (1, 0), (4, 0), (3, 1), (5, 1)])
def test_a_round_that_is_neither_the_last_nor_the_next_is_out_of_order(service, number, dropped):
    stream = service.create(known()).attach()
    Plant().run(stream, 2)
    assert_rejected(stream.ask(X, round=number, dropped=dropped), "OUT_OF_ORDER", "round")


def test_a_gap_is_declared_as_dropped(service):
    stream = service.create(known()).attach()
    assert [stream.step(X).round, stream.step(X, round=5, dropped=3).round] == [1, 5]
    assert stream.step(X, round=6).round == 6


@pytest.mark.parametrize("dropped", [0, 1])
def test_no_disturbance_is_inferred_across_a_gap(service, dropped):
    """A plant with no disturbance gets no trim, unless its jumps are taken for one."""
    stream, plant = service.create(known()).attach(), Plant(push=0)
    for _ in range(TO_LEARN // 2):
        plant.x += X
        plant.run(stream, 1, dropped=dropped)
        plant.run(stream, 1)
    assert (abs(np.array(plant.trims)).max() < 1e-9) == bool(dropped)


@pytest.mark.parametrize("is_told", [False, True])
def test_an_applied_control_is_not_taken_for_a_disturbance(service, is_told):
    stream, plant, fields, trims = service.create(known()).attach(), Plant(push=0), {}, []
    for _ in range(TO_LEARN):
        trims.append(unpack(stream.step(plant.x, **fields).u) - baseline(plant.x))
        plant.apply(applied := baseline(plant.x) + 1)
        fields = {"applied": pack(applied)} if is_told else {}
    assert (abs(np.array(trims)).max() < 1e-9) == is_told


def test_a_cost_stays_in_force_until_the_next(service):
    runs, cheap = [], quadratic(r=[[0.01]])
    for later in ({}, {"cost": cheap}):
        _, stream, plant = trained(service)
        runs.append(controls(plant.run(stream, 1, cost=cheap) + plant.run(stream, 39, **later)))
    assert np.allclose(*runs)
    assert not np.allclose(runs[0], unbroken(service, 40))


def test_a_gradient_at_the_last_y_and_v_stands_for_its_cost(service):
    runs, spec = [], known(paper=pb.Paper(eta=0.01), guard=False)
    for as_gradient in (False, True):
        stream, plant = service.create(spec).attach(), Plant()
        (reply,) = plant.run(stream, 1)
        for _ in range(30):
            gradient = {"dx": array([6 * unpack(reply.y)]), "du": array([unpack(reply.v)])}
            cost = (
                {"terms": [{"gradient": gradient}]} if as_gradient else quadratic(q=3 * np.eye(2), r=[[0.5]])
            )
            (reply,) = plant.run(stream, 1, cost=cost)
        runs.append(np.array(plant.trims))
    assert abs(runs[0]).max() > 1e-6
    assert runs[1] == pytest.approx(runs[0])


# By the argument at fault.
BAD_STEPS = [
    ("x", {"x": b""}),
    ("x", {"x": pack([1, 2, 3])}),
    ("x", {"x": pack([0, np.nan])}),
    ("x", {"x": pack([1e308, 1e308])}),
    ("applied", {"applied": pack([1, 2])}),
    ("applied", {"applied": pack(np.inf)}),
    ("R", {"cost": quadratic(r=[[-1]])}),
    ("x_ref", {"reference": {"x": b"short"}}),
    ("u_ref", {"reference": {"x": pack(X), "u": pack(np.inf)}}),
    ("last_trim", {"applied": pack(0), "last_trim": {"trim": pack(np.nan)}}),
    ("rounds_outside", {"applied": pack(0), "last_trim": {"trim": pack(0), "rounds_outside": b"123"}}),
]


def ask_with_news(stream, fields):
    """A step whose other fields are good, and would change what follows."""
    step = {"round": stream.round + 1, "x": pack(X), "cost": quadratic(r=[[9]]), "reference": {"x": pack(X)}}
    stream.send(step=step | {"report": {"fallbacks": 1}} | fields)
    return stream.read()


@pytest.mark.parametrize(("argument", "fields"), BAD_STEPS)
def test_a_bad_step_is_rejected_with_the_argument_at_fault(service, argument, fields):
    assert_rejected(ask_with_news(service.create(known()).attach(), fields), "BAD_INPUT", argument)


def test_a_rejection_changes_nothing_and_leaves_the_stream_open(service):
    (session, stream, plant), replies = trained(service), []
    for fields in [{"round": 1}, *(fields for _, fields in BAD_STEPS)]:
        assert ask_with_news(stream, fields).HasField("rejection")
        replies += plant.run(stream, 2)
    assert controls(replies) == unbroken(service, len(replies))
    assert session.status().fallbacks == [0]


def test_a_report_never_costs_a_round(service):
    assert service.create(known()).attach().step(X, report={"round_trip": np.nan}).round == 1


def test_a_neighbour_that_does_not_come_in_time_is_left_out_and_named(service):
    session = service.create(known(3), neighbour_timeout=0.02)
    assert Plant().run(session.attach(agents=[0]), 3)[-1].late == [1]
    assert session.status().late == [False, True, False]


def test_agents_on_separate_streams_get_the_controls_of_one(service):
    _, _, together = trained(service, known(2))
    session, plant = service.create(known(2), neighbour_timeout=30), Plant(2)
    streams = [session.attach(agents=[agent]) for agent in range(2)]
    for _ in range(TO_LEARN):
        plant.apply(np.ravel(controls(stream.step(x) for stream, x in zip(streams, plant.x, strict=True))))
    assert np.array_equal(plant.trims, together.trims)
