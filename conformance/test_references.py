"""References. With no authority, every control is the baseline."""

import numpy as np
import pytest

from conformance.plants import A, B, X, baseline, known, quadratic
from conformance.wire import pack, unpack
from ddfc.v1 import control_pb2 as pb

X_REF = np.array([2.0, 0.0])
REFERENCE = {"x": pack(X_REF), "u": pack(0.5)}
TRACKING = pytest.approx(0.5 + baseline(X - X_REF))


@pytest.fixture
def session(service):
    return service.create(known(authority=0.0))


def test_a_reference_moves_the_baseline_in_its_own_round(session):
    assert unpack(session.attach().step(X, reference=REFERENCE).u) == TRACKING


def test_a_reference_stays_in_force_through_rounds_gaps_and_attachments(session):
    stream = session.attach()
    stream.step(X, reference=REFERENCE)
    assert unpack(stream.step(X, dropped=2).u) == TRACKING
    stream = session.attach()
    assert (stream.attached.x_ref, unpack(stream.step(X).u)) == (pack(X_REF), TRACKING)


def test_an_empty_x_keeps_the_one_in_force(session):
    stream = session.attach()
    stream.step(X, reference={"x": pack(X_REF), "u": pack(7)})
    assert unpack(stream.step(X, reference={"u": pack(0.5)}).u) == TRACKING


def test_an_empty_u_is_the_steady_input_that_costs_least(service):
    leaky = {"a": {"shape": [2, 2], "data": pack(0.9 * A)}, "b": {"shape": [2, 1], "data": pack(B)}}
    stream = service.create(known(dynamics=leaky, authority=0.0)).attach()
    # At rest x = G u, and |G u - x_ref|^2 + u^2 is least at:
    G = np.linalg.solve(np.eye(2) - 0.9 * A, B).ravel()
    u = G @ X_REF / (G @ G + 1)
    assert unpack(stream.step(G * u, reference={"x": pack(X_REF)}).u) == pytest.approx([u], rel=1e-4)


@pytest.mark.parametrize("x_ref", [[X_REF], [X_REF, -X_REF]], ids=["one", "k"])
def test_a_reference_has_one_row_for_all_or_one_for_each(service, x_ref):
    stream = service.create(known(2, authority=0.0)).attach()
    reply = stream.step([X, X], reference={"x": pack(x_ref), "u": pack(0)})
    assert unpack(reply.u) == pytest.approx(baseline(np.array([X, X]) - x_ref))


def test_a_cost_that_names_no_reference_leaves_that_of_a_step(session):
    stream = session.attach()
    stream.step(X, reference=REFERENCE)
    assert unpack(stream.step(X, cost=quadratic(r=[[2]])).u) == TRACKING


def test_a_cost_that_names_a_reference_replaces_that_of_a_step(session):
    stream = session.attach()
    stream.step(X, reference={"x": pack(-X_REF)})
    assert unpack(stream.step(X, cost=quadratic(x_ref=X_REF, u_ref=[0.5])).u) == TRACKING


def test_a_steps_reference_overrules_that_of_its_cost(session):
    stream = session.attach()
    stream.step(X)
    assert unpack(stream.step(X, cost=quadratic(x_ref=-X_REF), reference=REFERENCE).u) == TRACKING


@pytest.mark.parametrize("learner", [{}, {"paper": pb.Paper()}], ids=["adaptive", "paper"])
def test_attached_says_whether_costs_move_the_baseline(service, learner):
    stream = service.create(known(authority=0.0, cost=quadratic(x_ref=X_REF), **learner)).attach()
    is_moved = not np.allclose(unpack(stream.step(X).u), baseline(X))
    assert stream.attached.costs_move_baseline == is_moved == (not learner)
