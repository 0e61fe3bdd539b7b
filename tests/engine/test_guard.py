import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddfc_engine import Adaptive, Dynamics, Network, Paper, Phase, Policy, Quadratic, Spec
from tests.engine.plants import DI, TWO_INPUTS, close_loop, ratio, recording, sine

LAG = Dynamics([[0.9, 0.2], [0, 0.6]], [[0.1], [0.5]])


@pytest.mark.parametrize("frequency", [0.0, 0.2, 1.0, 2.5])
@pytest.mark.parametrize(("gain", "delay"), [(0.5, False), (2, False), (1, True)])
def test_model_error_never_doubles_the_cost(gain, delay, frequency):
    truth = Dynamics(LAG.A, gain * LAG.B)
    w = sine(LAG, 5000, frequency=frequency) + (frequency == 0) * LAG.B.T
    assert ratio(truth, w, Network(Spec(LAG)), delay=delay) < 2


@pytest.mark.parametrize("frequency", [0.0, 0.2, 1.0, 2.5])
def test_an_input_wired_backwards_does_not_make_the_loop_diverge(frequency):
    w = sine(LAG, 5000, frequency=frequency) + (frequency == 0) * LAG.B.T
    assert ratio(Dynamics(LAG.A, -0.2 * LAG.B), w, Network(Spec(LAG))) < 3


def test_an_unstable_policy_is_set_aside_reported_and_retried_more_gently():
    # The true B is three times the model's, so this policy feeds its own control back with a gain above 1.
    truth, policy = Dynamics(0.5, 3), Policy([[[-0.8]]], scale=1e9)
    w, log = sine(truth, 2000), []
    guarded, unguarded = (Network(Spec(Dynamics(0.5, 1), K=0, policy=policy, guard=g)) for g in (True, False))
    guarded.freeze()
    unguarded.freeze()
    assert abs(close_loop(truth, w[:200], unguarded.step)[0]).max() > 1e20
    x, u = close_loop(truth, w, recording(guarded, log, lambda n: (n.phase[0], n.reason(0))))
    held = np.array([phase == Phase.GUARDED for phase, _ in log])
    assert held.any() and not u[held].any()
    assert all(bool(reason) == (phase == Phase.GUARDED) for phase, reason in log)
    assert u[held.argmax() :].any()
    assert abs(x[500:]).max() < 100


def test_a_policy_that_costs_more_than_the_gain_stays_set_aside():
    network = Network(Spec(DI, policy=Policy(np.full((2, 1, 2), 2.0))))
    network.freeze()
    x, u = close_loop(DI, sine(DI, 500), network.step)
    assert "cost more than K alone" in network.reason(0)
    assert_allclose(u[50:], network.spec.fallback(x[50:]))


@pytest.mark.parametrize("frequency", [0.05, 0.5, np.pi / 3, 3.0])
def test_a_right_model_under_a_steady_disturbance_never_trips(frequency):
    network = Network(Spec(TWO_INPUTS, cost=Quadratic(R=0.01)))
    close_loop(TWO_INPUTS, sine(TWO_INPUTS, 3000, frequency=frequency), network.step)
    assert network.guard_trips[0] == 0


def test_a_disturbance_that_grows_by_itself_does_not_end_learning():
    w = sine(TWO_INPUTS, 4000) * np.geomspace(1, 1e4, 4000)[:, None, None]
    assert ratio(TWO_INPUTS, w, Network(Spec(TWO_INPUTS)), start=3000) < 0.7


def test_a_set_point_is_reached_despite_model_error():
    network = Network(Spec(LAG, cost=Quadratic([1, 0], 1e-6, x_ref=[3, 0]), K=[0.3, 0.3]))
    x, _ = close_loop(Dynamics(LAG.A, 1.3 * LAG.B), np.zeros((4000, 1, 2)), network.step)
    assert x[-1, 0, 0] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("learner", [Adaptive(), Paper()])
def test_wild_states_give_finite_controls_and_learning_recovers(learner):
    network, rng = Network(Spec(DI, learner=learner)), np.random.default_rng(0)
    for size in [*10.0 ** rng.uniform(-320, 300, 300), 1e300, 0, 0]:
        assert np.isfinite(network.step(size * rng.uniform(-1, 1, 2))).all()
    assert np.isfinite(network.policy).all()
    assert ratio(DI, sine(DI, 4000), network, start=3000) < 0.8
