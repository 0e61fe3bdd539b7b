import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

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


@pytest.mark.parametrize("method", ["least_squares", "gradient"])
@pytest.mark.parametrize("frequency", [0.1, 0.5, 2.5])
def test_a_reversed_input_costs_little_over_a_long_run(method, frequency):
    truth, network = Dynamics(0.5, -1), Network(Spec(Dynamics(0.5, 1), learner=Adaptive(method)))
    assert ratio(truth, sine(truth, 10_000, frequency=frequency), network) < 1.2
    assert network.guard_trips[0] > 0


def test_a_loop_that_rings_for_longer_than_its_model_does_not_ratchet_up():
    # Two rounds of undeclared delay leave K alone barely stable.
    truth = Dynamics([[1, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0, 1])
    network, w = (
        Network(Spec(Dynamics(1, 1), K=0.615)),
        np.random.default_rng(0).standard_normal((10_000, 1, 1)),
    )
    w = lfilter([1], [1, -0.9], w, axis=0) * [1, 0, 0]
    learned, alone = (
        (close_loop(truth, w, lambda x, rule=rule: rule(x[:, :1]))[0][-2000:, :, 0] ** 2).sum()
        for rule in (network.step, network.spec.fallback)
    )
    assert learned < 1.5 * alone


@pytest.mark.parametrize(("margin_used", "most"), [(0.97, 1.2), (0.999, 50)])
def test_a_ringing_that_the_load_does_not_excite_is_not_kicked_ever_harder(margin_used, most):
    # A round late, an integrator under the gain k has poles of radius sqrt(k).
    plant, network = Dynamics(1, 1), Network(Spec(Dynamics(1, 1), K=margin_used))
    w = sine(plant, 10_000, frequency=0.05, noise=0.01)
    assert ratio(plant, w, network, delay=True) < most


def test_an_undeclared_rate_limit_does_not_set_off_an_oscillation():
    plant = Dynamics.continuous([[0, 1], [0, -2]], [0, 10], 0.02)
    network, actuator = Network(Spec(plant, cost=Quadratic([100, 1], 1), bounds=(-12, 12))), np.zeros((1, 1))

    def through_the_actuator(x):
        actuator[:] += np.clip(network.step(x) - actuator, -0.1, 0.1)
        return actuator

    x, _ = close_loop(plant, sine(plant, 5000, frequency=0.1, noise=0), through_the_actuator)
    assert abs(x[..., 0]).max() < 0.15  # K alone reaches 0.11


def test_a_loop_sampled_at_10_khz_learns_on_its_own_time_scale():
    plant = Dynamics.continuous([[0, 1], [0, -2]], [0, 10], 1e-4)
    w = 2 * sine(plant, 300_000, frequency=2e-4 * np.pi, noise=0)
    x, u = close_loop(plant, w, Network(Spec(plant, cost=Quadratic([100, 1], 1))).step)
    # K alone costs 4.26 a round, and the optimum 1.78.
    assert (x[-30_000:] ** 2 @ [100, 1] + u[-30_000:, 0] ** 2).mean() < 2.4


def test_manual_mode_is_no_evidence_against_the_trim():
    network, w, applied = Network(Spec(LAG)), sine(LAG, 2500), [None]

    def overridden(x):
        u = network.step(x, applied=applied[0])
        applied[0] = np.full((1, 1), 8.0) if 1000 < network.rounds[0] < 1500 else u
        return applied[0]

    unbroken = ratio(LAG, w, Network(Spec(LAG)), start=1700)
    assert ratio(LAG, w, network, start=1700, control=overridden) < 1.05 * unbroken
    assert not network.guard_trips.any()


def test_a_frozen_sensor_is_named_a_held_load_stays_held_and_learning_returns():
    network, readings, log = Network(Spec(LAG)), [], []
    w = sine(LAG, 3000, frequency=0, noise=0.05) + 3 * LAG.B.T

    def through_the_sensor(x):
        readings.append(readings[-1] if 1000 < len(readings) < 2000 else x.copy())
        u = network.step(readings[-1])
        log.append(network.reason(0))
        return u

    x, _ = close_loop(LAG, w, through_the_sensor)
    assert all("check the sensor" in reason for reason in log[1007:1999]) and not any(log[2100:])
    alone, _ = close_loop(LAG, w, network.spec.fallback)
    assert abs(x[1100:2000]).max() < 0.5 * abs(alone[1100:2000]).max()


@pytest.mark.parametrize("moment", [1000, 1004, 1008, 1012])
def test_what_the_trim_had_put_into_a_reading_is_not_frozen_with_it(moment):
    # To cancel a load on the first state, the trim swings the second far more widely than K would.
    network, costs = Network(Spec(LAG, cost=Quadratic([1, 0], 1e-3), K=[0.2, 0.5])), []
    for rule in (network.step, network.spec.fallback):
        readings = []

        def through_the_sensors(x, rule=rule, readings=readings):
            readings.append(np.c_[x[:, 0], readings[-1][:, 1]] if len(readings) > moment else x.copy())
            return rule(readings[-1])

        x, _ = close_loop(LAG, sine(LAG, 2000) * [1, 0], through_the_sensors)
        costs.append((x[1200:, 0, 0] ** 2).sum())
    assert costs[0] < 1.2 * costs[1]


def test_a_coarse_sensor_is_not_taken_for_a_frozen_one():
    network, w = Network(Spec(LAG)), sine(LAG, 4000, frequency=0.02, noise=0)
    assert ratio(LAG, w, network, control=lambda x: network.step(np.round(x / 0.1) * 0.1)) < 0.8
    assert network.guard_trips[0] <= 1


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


def test_a_rise_in_the_load_that_only_the_model_sees_is_measured_once():
    plant = Dynamics(0.9, 1)
    network, w = Network(Spec(plant, cost=Quadratic(1, 0.01), K=0.4)), sine(plant, 6000, noise=0)
    x, _ = close_loop(plant, w[:2000], network.step)
    left, trips = 1 - network.saving[0], network.guard_trips[0]
    # Under the trim, the cost stays below what the baseline's was.
    growth = np.geomspace(1, np.sqrt(0.7 / left), 1000)
    close_loop(plant, w[2000:] * np.pad(growth, (0, 3000), "edge")[:, None, None], network.step, x1=x[-1])
    assert network.guard_trips[0] == trips + 1 and network.phase[0] == Phase.LEARNING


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
