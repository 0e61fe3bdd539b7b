"""`Response.fit` on simulated experiments whose true response is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from ddfc_engine import PID, InputError, Response, UnknownResponse
from ddfc_engine.response import FREQUENCIES, Shortcoming, largest_order, probes, shortcoming

ROUNDS = 1500
T = np.arange(ROUNDS)
BAND = FREQUENCIES > 0.02
LOOP = Response.closed_loop(([1], [12, 7, 1]), PID(0.8, 0.12), dt=0.5, delay=2.2)


def played(response, trims):
    return signal.dlsim((response.A, response.B, response.C, np.zeros((response.n, response.p)), 1), trims)[1]


def white(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def experiment(response=LOOP, load=0.0, amplitude=1.0, noise=0.01, seed=0):
    """The load enters with the trim, but is not part of the measured input."""
    p = response.p
    trims = probes(
        UnknownResponse(measurements=response.n, inputs=p, amplitude=amplitude, collect=ROUNDS, seed=seed)
    )
    loads = np.reshape(load, (-1, 1)) * np.ones_like(trims)
    measured = played(response, trims + loads) + noise * white(ROUNDS, response.n, seed=seed)
    measured[1:, -p:] -= loads[:-1]
    return trims, measured


def errors(fitted, true=LOOP):
    return abs(fitted.frequency_response() - true.frequency_response())


def relative_error(fitted, true=LOOP):
    """The worst measurement's RMS error in the probed band, over its RMS gain."""
    error, gain = errors(fitted, true)[BAND], true.frequency_response()[BAND]
    return (np.linalg.norm(error, axis=(0, 2)) / np.linalg.norm(gain, axis=(0, 2))).max()


@pytest.mark.parametrize(
    ("load", "tolerance"),
    [
        (0.0, 0.02),
        (10 * np.sin(0.1 * T), 0.05),
        (np.sin(0.04 * T) + np.sin(0.14 * T), 0.05),
        (signal.lfilter([0.05], [1, -0.99], white(ROUNDS)), 0.15),
        (np.sign(np.sin(0.013 * T)), 0.05),
        (0.01 * T, 0.05),
    ],
    ids=["quiet", "strong tone", "two tones", "drift", "square", "ramp"],
)
def test_it_finds_the_loop_under_a_disturbance(load, tolerance):
    fitted = Response.fit(*experiment(load=load), dt=0.5)
    assert relative_error(fitted) < tolerance
    assert (errors(fitted) ** 2 < 10 * fitted.variance).all()
    assert fitted.order <= largest_order(2, 1)
    assert (fitted.dt, shortcoming(fitted)) == (0.5, None)


def test_the_variance_is_near_the_squared_error_over_repeated_experiments():
    fits = [Response.fit(*experiment(load=white(ROUNDS, seed=99 + k), seed=k)) for k in range(8)]
    ratio = sum(errors(fit) ** 2 for fit in fits) / sum(fit.variance for fit in fits)
    assert 0.2 < np.median(ratio[BAND]) < 2


def test_it_tells_two_inputs_apart():
    plant = (np.diag([-0.1, -0.2, -0.05]), [[1, 0.3], [0, 1], [0.2, -0.2]], [[0.1, 0, 0.05], [0, 0.2, 0.05]])
    loop = Response.closed_loop(plant, [PID(0.5, 0.05), PID(0.4, 0.06)], dt=1, delay=[1.5, 4])
    fitted = Response.fit(*experiment(loop, np.sin(0.07 * T), amplitude=[1, 3]))
    assert relative_error(fitted, loop) < 0.05
    assert fitted.order <= largest_order(4, 2)
    assert shortcoming(fitted) is None


@pytest.mark.parametrize(("frequency", "damping"), [(0.08, 0.08), (1.0, 0.01)])
def test_it_finds_a_lightly_damped_mode(frequency, damping):
    radius = np.exp(-frequency * damping)
    mode = Response(*signal.tf2ss([1], [1, -2 * radius * np.cos(frequency), radius**2])[:3])
    trims, clean = experiment(mode, noise=0)
    fitted = Response.fit(trims[:, 0], clean[:, 0] + 0.2 * clean.std() * white(ROUNDS))
    assert relative_error(fitted, mode) < 0.05
    assert fitted.order <= 4


def test_a_step_test_will_do_on_a_quiet_plant():
    trims = 1.0 * (T >= 500)
    assert relative_error(Response.fit(trims, played(LOOP, trims) + 1e-3 * white(ROUNDS, 2))) < 0.1


def test_a_log_may_begin_in_mid_experiment_and_hold_spikes():
    trims, measured = experiment()
    measured[[600, 901, 1333]] += 5
    assert relative_error(Response.fit(trims[300:], measured[300:])) < 0.05


def test_offsets_and_units_change_nothing():
    trims, measured = experiment(load=np.sin(0.1 * T))
    units = np.array([1e-9, 1e6])
    plain, scaled = Response.fit(trims, measured), Response.fit(40 * trims + 50, (measured + 300) * units)
    assert scaled.frequency_response() * 40 / units[:, None] == pytest.approx(
        plain.frequency_response(), abs=1e-5
    )
    assert scaled.variance * (40 / units[:, None]) ** 2 == pytest.approx(plain.variance, rel=1e-3)
    assert scaled.fit == pytest.approx(plain.fit, abs=1e-4)


def test_the_same_log_gives_the_same_bits():
    first, second = (Response.fit(*experiment()) for _ in range(2))
    assert all(np.array_equal(value, getattr(second, name)) for name, value in vars(first).items())


def test_signals_that_the_trim_does_not_move_get_no_response():
    load = np.sin(0.1 * T)
    trims, measured = experiment(load=load, seed=7)
    unmoved = np.c_[load, white(ROUNDS).cumsum(), T > 700, np.sign(np.sin(T / 30)), np.full(ROUNDS, 0.1)]
    fitted = Response.fit(trims, np.c_[measured, unmoved])
    assert fitted.C.any(axis=1).tolist() == [True] * 2 + [False] * 5
    assert shortcoming(fitted) is None


def test_a_trim_that_never_reaches_the_plant_is_named():
    trims, measured = experiment()
    cut = np.c_[measured[:, 0] - played(LOOP, trims)[:, 0], np.r_[0, trims[:-1, 0]]]
    assert shortcoming(Response.fit(trims, cut)) == Shortcoming.INPUT_ONLY


def test_the_fit_falls_with_the_amplitude_until_it_is_refused():
    load = white(ROUNDS, seed=5)
    strong, fair, weak = (Response.fit(*experiment(load=load, amplitude=size)) for size in (10, 1, 0.15))
    assert strong.fit[0] > fair.fit[0] > weak.fit[0]
    assert [shortcoming(fit) is None for fit in (strong, fair, weak)] == [True, True, False]


def test_a_well_fitted_input_does_not_make_up_for_a_drowned_output():
    assert shortcoming(LOOP) is None
    assert shortcoming(replace(LOOP, fit=[0.3, 0.99])) == Shortcoming.NOISY


@pytest.mark.parametrize(
    ("trims", "measurements", "message"),
    [
        (np.full(300, 0.1), white(300), Shortcoming.NO_PROBES),
        (white(300, 1) * [1, -2], white(300), Shortcoming.NO_PROBES),
        (white(300, seed=1), white(300), Shortcoming.NO_EFFECT),
        (white(300, 2), np.r_[0, white(300, 2)[:-1, 0]], Shortcoming.NO_EFFECT),
        (white(300), white(299), "measurements: expected 300 rows"),
        (white(2, 300), white(2, 300), "trims: expected one row per round"),
        (white(300), np.r_[white(299), np.nan], r"measurements: .*NaN at index \[299\]"),
        ([], [], "trims: expected one row per round"),
    ],
)
def test_a_log_with_nothing_to_fit_is_refused(trims, measurements, message):
    with pytest.raises(InputError, match=message):
        Response.fit(trims, measurements)
