import subprocess
import sys

import numpy as np
import pytest

from ddfc_engine import (
    L1,
    CustomCost,
    Dynamics,
    Huber,
    InputError,
    Quadratic,
    SoftLimit,
    Spec,
    UnknownDynamics,
)
from ddfc_engine.hindsight import Run, gain_alone, measure_regret, network_cost
from ddfc_engine.hindsight.rollout import propagate
from tests.hindsight.plain import A, B, coloured_noise, run_of, simulate, spec_for, summed_costs

X0, U0 = np.array([10.0, -3.0, 2.0]), np.array([1.0, 5.0])


def mixed_cost(random, m, kind):
    roots = random.standard_normal((m, 3, 2))
    cost = Quadratic(roots @ roots.swapaxes(1, 2), np.eye(2), x_ref=X0 + random.standard_normal((m, 3)))
    if kind % 3 == 1:
        return cost + L1(C=random.standard_normal((m, 2, 3)))
    if kind % 3 == 2:
        return cost + Huber(D=np.eye(2), delta=0.3) + SoftLimit(C=np.eye(3), upper=X0 + 0.5, weight=4.0)
    return cost


@pytest.mark.parametrize("T", [1, 2, 3, 17, 400])
def test_blocks_follow_the_recursion_even_for_a_defective_matrix(T):
    F, drive = np.array([[0.9, 1.0], [0.0, 0.9]]), np.random.default_rng(T).standard_normal((3, T, 2))
    x = propagate(F, drive, np.array([1.0, -2.0]))
    np.testing.assert_array_equal(x[:, 0], [[1.0, -2.0]] * 3)
    np.testing.assert_allclose(x[:, 1:], x[:, :-1] @ F.T + drive[:, :-1], atol=1e-12)


def test_an_agent_is_charged_every_agents_cost_of_each_round():
    random, spec = np.random.default_rng(0), spec_for(3, x0=X0, u0=U0)
    costs = [mixed_cost(random, 3, t) for t in range(30)]
    run = run_of(spec, coloured_noise(30, 3), costs=costs)
    np.testing.assert_allclose(network_cost(run), summed_costs(spec, run.x, run.u, costs), rtol=1e-10)


def test_a_cost_stays_in_force_until_the_next():
    spec, w, later = spec_for(), coloured_noise(9, 2), Quadratic(3 * np.eye(3)) + L1(D=np.eye(2))
    expected = summed_costs(spec, *simulate(spec, w), [spec.cost] * 4 + [later] * 5)
    for costs in ({4: later}, [None] * 4 + [later] + [None] * 4):
        np.testing.assert_allclose(network_cost(run_of(spec, w, costs=costs)), expected, rtol=1e-10)


def test_a_distant_reference_loses_no_digits():
    spec = spec_for(cost=Quadratic(x_ref=np.full(3, 1e7)))
    run = Run(spec, np.full((1, 2, 3), 1e7 + 2**-10), np.zeros((1, 2, 2)))
    np.testing.assert_allclose(network_cost(run), 6 * 2**-20, rtol=1e-4)


def test_k_alone_meets_each_agents_own_start_and_recovered_disturbance():
    spec, w, start = spec_for(x0=X0, u0=U0), coloured_noise(50, 2), X0 + np.array([[1.0], [-2.0]])
    run = Run(spec, *simulate(spec, w, M=np.full((3, 2, 3), 0.1), start=start))
    x, u = simulate(spec, w, start=start)
    alone = gain_alone(run)
    np.testing.assert_allclose(alone.x, x, atol=1e-10)
    np.testing.assert_allclose(alone.cost, summed_costs(spec, x, u), rtol=1e-9)


def test_k_alone_saturates_and_the_best_policies_say_that_they_do_not():
    spec, w = spec_for(u0=U0, bounds=(U0 - 1.0, U0 + 0.8)), coloured_noise(80, 2)
    x, u = simulate(spec, w, saturate=True)
    regret = measure_regret(Run(spec, x, u))
    assert (u == U0 + 0.8).any()
    np.testing.assert_allclose(regret.gain_alone.u, u, atol=1e-10)
    np.testing.assert_allclose(regret.ratio, 1.0)
    assert regret.gain_alone.within_bounds
    assert not regret.best_fixed.within_bounds


def test_a_plant_lost_to_saturation_costs_infinity():
    spec = Spec(Dynamics([[3.0]], [[1.0]]), bounds=([-0.1], [0.1]))
    run = Run(spec, np.zeros((900, 1)), np.zeros((900, 1)), np.ones((900, 1)))
    assert gain_alone(run).total == np.inf


@pytest.mark.parametrize("T", [1, 2, 40])
def test_a_run_at_rest_has_no_regret(T):
    regret = measure_regret(run_of(spec_for(), np.zeros((T, 2, 3))), offset=True)
    assert not regret.against_fixed.any()
    assert not regret.against_linear.any()
    assert (regret.ratio == 1).all()
    assert np.isnan(regret.captured).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.zeros((5, 3, 3))}, r"x: expected shape \(rounds, 2, 3\), found \(5, 3, 3\)"),
        ({"u": np.zeros((4, 2, 2))}, r"u: expected shape \(5, 2, 2\)"),
        ({"w": np.full((5, 3), np.nan)}, "w: expected finite numbers"),
        ({"costs": [Quadratic()]}, "costs: expected a sequence of 5"),
        ({"costs": {5: Quadratic()}}, "costs: expected indices from 0 to 4"),
        ({"costs": {0: CustomCost(lambda x, u: (x, u))}}, "costs: .*index 0"),
        ({"plant": Dynamics(A, -B)}, "plant: K does not stabilize"),
        ({"spec": Spec(UnknownDynamics(), K=spec_for().K)}, "plant: hindsight needs the true dynamics"),
    ],
)
def test_a_bad_record_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        Run(**{"spec": spec_for(), "x": np.zeros((5, 2, 3)), "u": np.zeros((5, 2, 2))} | change)


def test_hindsight_loads_no_numba():
    code = "import sys, ddfc_engine.hindsight, ddfc_engine.disturbances; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
