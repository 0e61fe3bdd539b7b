"""`Response` and `UnknownResponse` as values, and the probes."""

import subprocess
import sys
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from scipy import signal

from ddfc_engine import InputError, Response, UnknownResponse
from ddfc_engine.response import FREQUENCIES, probes

UNKNOWN = UnknownResponse(measurements=4, inputs=2, amplitude=[2, 0.5], collect=4096)


def test_the_frequency_response_is_scipys():
    num, den = [0, 0.3, -0.1], [1, -1.2, 0.6]
    response = Response(*signal.tf2ss(num[1:], den)[:3])
    assert (response.n, response.p, response.order) == (1, 1, 2)
    assert response.frequency_response()[:, 0, 0] == pytest.approx(signal.freqz(num, den, FREQUENCIES)[1])
    assert response.frequency_response(0) == pytest.approx(np.array([[0.5]]))


def test_a_feedforward_signal_is_known_not_to_move():
    estimate = Response(0.5, 1, 1, dt=2, variance=np.ones((len(FREQUENCIES), 1, 1)), fit=[0.8])
    response = estimate.with_feedforward(2)
    assert (response.C.tolist(), response.fit.tolist(), response.dt) == ([[1], [0], [0]], [0.8, 1, 1], 2)
    assert (response.variance[:, :, 0] == [1, 0, 0]).all()


def test_a_response_cannot_be_changed():
    A = np.array([[0.5]])
    response = Response(A, 1, 1)
    A[:] = 2
    assert response.A == 0.5
    assert not response.A.flags.writeable
    assert response.fit is None
    with pytest.raises(FrozenInstanceError):
        response.A = A


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.eye(2)}, "A: the response is unstable.*closed_loop"),
        ({"B": [0, 1]}, "B: trim 0 moves no measurement"),
        ({"B": np.eye(2)}, "B: trim 1 moves no measurement"),
        ({"C": np.ones((2, 3))}, r"C: expected shape \(n, 2\).*transpose"),
        ({"C": [1, np.inf]}, "C: expected finite"),
        ({"dt": 0}, "dt: expected a positive"),
        ({"variance": 1}, r"variance: expected shape \(160, 1, 1\)"),
        ({"variance": -np.ones((160, 1, 1))}, "variance: expected numbers from 0"),
        ({"fit": [1.5]}, "fit: expected numbers from 0 to 1"),
    ],
)
def test_a_bad_response_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        Response(**{"A": np.eye(2) / 2, "B": [1, 0], "C": [1, 0]} | change)


@pytest.mark.parametrize(
    "change",
    [
        {"measurements": 0},
        {"inputs": 1.5},
        {"amplitude": [1, 0]},
        {"amplitude": [1, 2, 3]},
        {"collect": 199},
        {"exchange": -1},
        {"seed": -1},
        {"dt": 0},
    ],
)
def test_a_bad_unknown_response_is_refused(change):
    with pytest.raises(InputError, match=f"^{next(iter(change))}: expected"):
        replace(UNKNOWN, **change)


def test_probes_use_the_whole_amplitude_and_are_unrelated_between_inputs_and_seeds():
    ours, theirs = probes(UNKNOWN), probes(replace(UNKNOWN, seed=2**64 - 1))
    assert (abs(ours) == [2, 0.5]).all()
    assert ours.shape == (4096, 2)
    assert abs(np.corrcoef(np.c_[ours, theirs].T) - np.eye(4)).max() < 0.25


def test_probes_put_power_into_every_octave():
    power = abs(np.fft.rfft(probes(UNKNOWN), axis=0)) ** 2
    octaves = np.add.reduceat(power, 2 ** np.arange(2, 11)) / power.sum(axis=0)
    assert octaves.min() > 0.02


def test_the_probes_and_frequencies_of_stored_sessions_never_change():
    signs = probes(replace(UNKNOWN, collect=256)) > 0
    assert np.packbits(signs[:64].T).tobytes().hex() == "f000070df230ff300000f333078f0f7f"
    assert len(FREQUENCIES) == 160
    assert FREQUENCIES[[0, 52, 104, 159]] == pytest.approx([1e-4, 4e-5**0.5, 0.4, np.pi])


def test_importing_it_loads_no_control_library():
    code = "import sys, ddfc_engine.response; print({'control', 'simple_pid'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
