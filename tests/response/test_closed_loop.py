"""`Response.closed_loop` against loops simulated round by round with simple_pid and python-control."""

import control
import numpy as np
import pytest
import simple_pid
from scipy import signal

from ddfc_engine import PID, InputError, Response

DT = 0.5
NUM, DEN = [-1.0, 2.0], [6.0, 5.0, 1.0]
PI = PID(0.4, 0.1)
TRIMS = np.random.default_rng(0).normal(size=(120, 2))


def played(response):
    trims = TRIMS[:, : response.p]
    return signal.dlsim((response.A, response.B, response.C, np.zeros((response.n, response.p)), 1), trims)[1]


def simulated(entries, delays, pids, substeps=10):
    """Each entry of the plant runs on a finer grid, on which every dead time is a whole number of steps."""
    step, p = DT / substeps, len(pids)
    parts = {at: control.c2d(control.ss(entry), step) for at, entry in np.ndenumerate(np.array(entries))}
    states = {at: np.zeros(part.nstates) for at, part in parts.items()}
    late = np.round(np.broadcast_to(delays, np.shape(entries)) / step).astype(int)
    inputs, rows = [np.zeros(p)] * (late.max() + 1), []
    for trim in TRIMS[:, :p]:
        y = np.zeros(len(entries))
        for (i, j), part in parts.items():
            y[i] += (part.C @ states[i, j] + part.D[0] * inputs[-1 - late[i, j]][j]).item()
        rows.append(np.r_[y, inputs[-1]])
        u = trim + [pid(y[j], dt=DT) for j, pid in enumerate(pids)]
        for _ in range(substeps):
            inputs.append(u)
            for (i, j), part in parts.items():
                states[i, j] = part.A @ states[i, j] + part.B[:, 0] * inputs[-1 - late[i, j]][j]
    return np.array(rows)


@pytest.mark.parametrize("delay", [0, 0.15, 1.0, 1.35])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"proportional_on_measurement": True},
        {"differential_on_measurement": False, "error_map": lambda error: (error + 180) % 360 - 180},
    ],
)
def test_it_is_the_loop_that_simple_pid_closes(delay, options):
    pid = simple_pid.PID(0.4, 0.1, 0.2, **options)
    response = Response.closed_loop((NUM, DEN), pid, dt=DT, delay=delay)
    assert (response.n, response.p, response.dt) == (2, 1, DT)
    assert played(response) == pytest.approx(simulated([[control.tf(NUM, DEN)]], delay, [pid]), abs=1e-9)


@pytest.mark.parametrize(("plant", "delay"), [(([2], [1]), 1.2), (([1, 2], [3, 1]), 0), (([1], [8, 0]), 0.7)])
def test_the_plant_may_be_a_gain_have_feedthrough_or_integrate(plant, delay):
    pid = simple_pid.PID(0.3, 0.01)
    response = Response.closed_loop(plant, pid, dt=DT, delay=delay)
    assert played(response) == pytest.approx(simulated([[control.tf(*plant)]], delay, [pid]), abs=1e-9)


@pytest.mark.parametrize("delays", [0.8, [1, 2.2], [[1, 3], [7.1, 3]]])
def test_a_column_under_two_pi_loops_takes_a_dead_time_for_each_entry(delays):
    column = control.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]])
    controllers = [{"Kp": 0.375, "Ki": 0.045}, PID(-0.075, -0.003)]
    response = Response.closed_loop(column, controllers, dt=DT, delay=delays)
    pids = [simple_pid.PID(0.375, 0.045), simple_pid.PID(-0.075, -0.003)]
    entries = np.empty((2, 2), object)
    for at in np.ndindex(2, 2):
        entries[at] = column[at]
    assert played(response) == pytest.approx(simulated(entries, delays, pids), abs=1e-9)


def test_outputs_that_share_an_integrator_are_not_taken_for_unstable():
    level_twice = control.tf([[[1]], [[1]]], [[[8, 0]], [[16, 8, 0]]])
    response = Response.closed_loop(level_twice, PID(1, 0.05), dt=DT, delay=0.2)
    entries = np.empty((2, 1), object)
    entries[0, 0], entries[1, 0] = level_twice[0, 0], level_twice[1, 0]
    assert played(response) == pytest.approx(simulated(entries, 0.2, [simple_pid.PID(1, 0.05)]), abs=1e-8)


def plant_forms():
    tf, held = control.tf(NUM, DEN), control.c2d(control.tf(NUM, DEN), DT)
    ss, held_ss, lti = control.ss(tf), control.ss(held), signal.lti(NUM, DEN)
    yield from (tf, ss, held, held_ss, lti, lti.to_zpk(), lti.to_ss(), lti.to_ss().to_discrete(DT))
    yield from ([NUM, DEN], (ss.A, ss.B, ss.C), (ss.A, ss.B[:, 0], ss.C[0], 0))
    yield from ((held.num[0][0], held.den[0][0], DT), (held_ss.A, held_ss.B, held_ss.C, held_ss.D, DT))
    yield signal.dlti(held.num[0][0], held.den[0][0]).to_zpk()


@pytest.mark.parametrize("plant", list(plant_forms()))
def test_every_form_of_a_plant_gives_the_same_loop(plant):
    expected = simulated([[control.tf(NUM, DEN)]], 1, [simple_pid.PID(0.4, 0.1)])
    assert played(Response.closed_loop(plant, PI, dt=DT, delay=1)) == pytest.approx(expected, abs=1e-9)


def controller_forms():
    s, z = control.tf("s"), control.tf([1, 0], [1], DT)
    lead, backward = (0.8 * s + 0.1) / (s * (s + 2)), (1 - 1 / z) / DT
    yield lead, control.c2d(lead, DT, "tustin")
    yield control.c2d(lead, DT), control.c2d(lead, DT)
    yield 0.4 + 0.1 / s + 0.2 * s, control.c2d(0.4 + 0.1 / s, DT, "tustin") + 0.2 * backward
    yield PID(0.4, 0.1, 0.3, tf=0.7), 0.4 + 0.1 / backward + 0.3 * backward / (1 + 0.7 * backward)
    for gain in (0.4, {"kp": 0.4}, np.array([[0.4]]), control.tf(0.4, 1), control.ss([], [], [], 0.4)):
        yield gain, 0.4 + 0 * backward


@pytest.mark.parametrize(("controller", "discrete"), list(controller_forms()))
def test_every_form_of_a_controller_gives_the_loop_that_python_control_closes(controller, discrete):
    omega = np.array([0.01, 0.3, 2.0])
    z = np.exp(1j * omega)
    plant = control.c2d(control.tf(NUM, DEN), DT)
    expected = np.c_[control.feedback(plant, discrete)(z), control.feedback(1, discrete * plant)(z) / z]
    response = Response.closed_loop((NUM, DEN), controller, dt=DT)
    assert response.frequency_response(omega)[..., 0] == pytest.approx(expected, rel=1e-7)


def test_a_discrete_system_states_the_period():
    assert Response.closed_loop((NUM, DEN), control.tf([0.4, -0.35], [1, -1], DT)).dt == DT
    assert Response.closed_loop(signal.dlti([1], [1, -0.5]), 0.2).dt is None


def test_tiny_coefficients_are_kept():
    tiny = Response.closed_loop((np.multiply(NUM, 1e-15), DEN), PID(0.4e15, 0.1e15), dt=DT)
    assert played(tiny) * [1e15, 1] == pytest.approx(played(Response.closed_loop((NUM, DEN), PI, dt=DT)))


TWO_LAGS = (-np.eye(2), np.eye(2), np.eye(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controller": PID(-0.4, -0.1)}, "controller: it has the wrong sign.*its gains negated"),
        ({"plant": TWO_LAGS, "controller": [PI, PID(-1, -1)]}, "wrong sign.*input 1 negated"),
        ({"controller": PID(9, 1)}, "controller: the loop is unstable.*check the gains"),
        ({"plant": ([1], [1, -0.5], 0.1)}, "sample times disagree: the plant's is 0.1, dt is 0.5; use"),
        ({"plant": ([1], [1, -0.5], 1), "controller": ([1], [1, 0], 2), "dt": None}, "the controller's is 2"),
        ({"controller": simple_pid.PID(sample_time=2)}, "sample times disagree.*sample_time to None"),
        ({"controller": simple_pid.PID(error_map=lambda error: error**3)}, "error_map changes even small"),
        ({"dt": None}, "dt: PID gains are in units of time"),
        ({"dt": None, "controller": 0.4}, "dt: the plant is continuous"),
        ({"plant": ([1], [1, -0.5], DT), "delay": 0.7}, "delay: a discrete plant takes whole samples"),
        ({"plant": ([1, 0], [1, -0.5], DT)}, "plant: its D is not zero"),
        ({"plant": (DEN, NUM)}, "plant: it has more zeros than poles"),
        ({"plant": (DEN, [1])}, "plant: it has more zeros than poles"),
        ({"plant": ([0], DEN)}, "plant: no input moves any output"),
        ({"plant": (NUM, [0])}, "plant: den: expected a polynomial that is not zero"),
        ({"plant": (NUM, [1, np.nan])}, "plant: den: expected finite numbers"),
        ({"plant": "1/(s+1)"}, "plant: expected a python-control or SciPy system.*got str"),
        ({"plant": TWO_LAGS}, "one PID per input"),
        ({"plant": TWO_LAGS, "controller": 1}, "takes the plant's 2 outputs"),
        ({"controller": (0.4, 0.1, 0)}, r"ambiguous; write PID\(kp, ki, kd\)"),
        ({"controller": {"kp": 1, "Ti": 4}}, "got kp, Ti; .*ki = kp / Ti"),
        ({"controller": {"kp": [1, 2]}}, "kp: expected one number"),
        ({"controller": ([1, 0, 0], [1, -1], DT)}, "needs next round's error"),
        ({"delay": -1}, "delay: expected a dead time of at least 0"),
        ({"delay": [1, 2]}, "delay: expected one dead time"),
        ({"delay": 1e6}, "delay: it is 2000000 samples.*units of dt"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(change, message):
    with pytest.raises(InputError, match=message):
        Response.closed_loop(**{"plant": (NUM, DEN), "controller": PI, "dt": DT} | change)
