import control
import numpy as np
import pytest

from ddfc_engine import Dynamics, Quadratic, Spec
from ddfc_engine.analysis.observer import RATES, DisturbanceObserver, OutputObserver
from ddfc_engine.response.linear import Linear

PLANT = Dynamics([[0.9, 0.2], [0, 0.8]], [0, 1])


@pytest.mark.parametrize("rate", RATES)
def test_it_settles_where_lqr_would_if_it_knew_the_constant_load(rate):
    w, x = np.array([1.0, -0.5]), np.zeros(2)
    observer = DisturbanceObserver(Spec(PLANT, cost=Quadratic([3, 1], 2)), rate)
    # The load as a state that all but stays.
    A = np.block([[PLANT.A, w[:, None]], [np.zeros((1, 2)), 1 - 1e-7]])
    K, _, _ = control.dlqr(A, [[0], [1], [0]], np.diag([3, 1, 0]), 2)
    for _ in range(800):
        x = PLANT.A @ x + PLANT.B @ (u := observer.step(x)) + w
    assert u == pytest.approx(-K @ np.r_[x, 1], rel=1e-4)


def test_a_reference_acts_at_once_and_a_bound_is_no_disturbance():
    spec = Spec(PLANT, bounds=(9, 11), x0=[1, 2], u0=10)
    observer, x, x_ref, controls = DisturbanceObserver(spec, 0.5), spec.x0, np.array([9.0, 6.0]), []
    for _ in range(40):
        controls.append(u := observer.step(x, x_ref, [10.8]))
        assert u == pytest.approx(np.clip(10.8 - spec.K @ (x - x_ref), 9, 11))
        x = spec.x0 + PLANT.A @ (x - spec.x0) + PLANT.B @ (u - 10)
    assert controls[0] == 11 and controls[-1] < 11


@pytest.mark.parametrize("unit", [1, 1e4])
def test_from_outputs_it_cancels_a_load_at_the_input_as_fast_as_its_rate_says(unit):
    plant = Linear(PLANT.A, PLANT.B, np.array([[unit, 0.0]]))
    for rate in RATES:
        observer, x, trims = OutputObserver(plant, rate), np.zeros(2), [np.zeros(1)]
        for _ in range(600):
            trims.append(observer.step(np.r_[plant.C @ x, trims[-1]]))
            x = plant.A @ x + plant.B @ (trims[-1] + 2)
        assert trims[-1] == pytest.approx(-2, rel=1e-4)
        assert 0.5 < rate * np.argmax(np.array(trims) < -2 * 0.63) < 3
