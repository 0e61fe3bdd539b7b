import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddfc_engine import (
    L1,
    Adaptive,
    Dynamics,
    Graph,
    InputError,
    Network,
    Paper,
    Quadratic,
    Spec,
    UnknownDynamics,
)
from tests.engine.plants import DI, TWO_INPUTS, close_loop, same_state, sine

R, F = np.array([2.0, -1.0, 0.5]), np.array([0.3, -0.2])
STILL = np.zeros((300, 1, 3))


@pytest.mark.parametrize("learner", [Adaptive(), Adaptive("gradient"), Paper()])
def test_the_baseline_follows_each_rounds_reference(learner):
    network = Network(Spec(TWO_INPUTS, Graph.ring(2), learner=learner, x0=[1, 2, 3], u0=[4, 5], authority=0))
    for x, x_ref, u_ref in np.random.default_rng(0).standard_normal((50, 3, 2, 3)):
        expected = u_ref[:, :2] - (x - x_ref) @ network.spec.K.T
        assert_allclose(network.step(x, x_ref=x_ref, u_ref=u_ref[:, :2]), expected, atol=1e-12)
        assert_allclose(network.step(x, Quadratic(2, 3)), expected, atol=1e-12)
        assert_allclose(
            network.fallback_terms()[0] - (x - [1, 2, 3]) @ network.spec.K.T, expected, atol=1e-12
        )


def test_references_in_a_cost_act_at_once_but_not_for_the_papers_algorithm():
    x, cost = np.ones(3), Quadratic(x_ref=R, u_ref=F)
    adaptive, paper = (Network(Spec(TWO_INPUTS, learner=learner)) for learner in (Adaptive(), Paper()))
    adaptive.step(x, x_ref=9 * R)
    assert_allclose(adaptive.step(x, cost)[0], F - adaptive.spec.K @ (x - R))
    assert_allclose(paper.step(x, cost)[0], -paper.spec.K @ x)


@pytest.mark.parametrize("in_the_cost", [False, True])
def test_without_an_input_reference_the_baseline_settles_where_the_cost_is_least(in_the_cost):
    gain, Q = np.linalg.solve(np.eye(3) - TWO_INPUTS.A, TWO_INPUTS.B), np.diag([5.0, 0, 1])
    best = np.linalg.solve(gain.T @ Q @ gain + np.eye(2), gain.T @ Q @ R)
    network = Network(Spec(TWO_INPUTS, cost=Quadratic(Q, x_ref=R if in_the_cost else None), authority=0))
    x, u = close_loop(TWO_INPUTS, STILL, lambda x: network.step(x, x_ref=None if in_the_cost else R))
    assert_allclose(np.r_[x[-1, 0], u[-1, 0]], np.r_[gain @ best, best], atol=1e-9)


def test_each_agent_tracks_the_reference_of_its_own_step():
    network, wanted = Network(Spec(DI, Graph.ring(3))), np.array([[1.0, 0], [5, 0], [-3, 0]])
    x, _ = close_loop(DI, sine(DI, 1500, agents=3), lambda x: network.step(x, x_ref=wanted))
    assert_allclose(x[-314:].mean(axis=0), wanted, atol=0.02)


def test_differing_references_in_the_costs_lead_all_to_the_least_summed_cost():
    Q, wanted = np.array([1.0, 3, 0])[:, None, None] * np.eye(2), [[1.0, 0], [5, 0], [0, 0]]
    network = Network(Spec(DI, Graph.path(3), Quadratic(Q, 1, x_ref=wanted)))
    x, _ = close_loop(DI, np.zeros((1500, 3, 2)), network.step)
    assert_allclose(x[-1, :, 0], 4, atol=0.05)


def test_a_set_point_that_one_agent_knows_soon_reaches_the_others():
    Q = np.array([1.0, 0, 0, 0])[:, None, None] * np.eye(2)
    network = Network(Spec(DI, Graph.path(4), Quadratic(Q, 1, x_ref=[[7, 0], [0, 0], [0, 0], [0, 0]])))
    x, _ = close_loop(DI, np.zeros((60, 4, 2)), network.step)
    assert_allclose(x[-1, :, 0], 7, atol=0.2)


def test_a_step_in_a_set_point_that_one_agent_knows_does_not_overshoot():
    plant, Q = Dynamics(0.5, 0.5), np.eye(16)[0, :, None, None]
    network = Network(Spec(plant, Graph.ring(16), Quadratic(Q, 1e-3), K=0.5))
    close_loop(plant, np.zeros((500, 16, 1)), network.step)
    x, _ = close_loop(plant, np.zeros((500, 16, 1)), lambda x: network.step(x, Quadratic(Q, 1e-3, x_ref=7)))
    assert x[4, 0, 0] > 6.5 and x.max() < 1.2 * 7
    assert_allclose(x[-1], 7, atol=0.1)


def test_references_that_disagree_and_jump_are_followed_less_than_their_own_size():
    plant, wanted = Dynamics(0.5, 0.5), np.random.default_rng(0).standard_normal((100, 8, 1))
    Q = (np.arange(8) < 4)[:, None, None] * 1.0
    network = Network(Spec(plant, Graph.ring(8), Quadratic(Q, 1), K=0.5))
    upcoming = iter(wanted.repeat(10, 0))
    x, _ = close_loop(
        plant, np.zeros((1000, 8, 1)), lambda x: network.step(x, Quadratic(Q, 1, next(upcoming)))
    )
    assert (x[200:] ** 2).mean(axis=0).max() < 0.1


def test_a_cost_without_a_reference_of_its_own_follows_the_steps():
    network = Network(Spec(DI, cost=L1([1, 0]) + Quadratic(0.1, 1)))
    x, _ = close_loop(DI, np.zeros((1000, 1, 2)), lambda x: network.step(x, x_ref=[4, 0]))
    assert x[-1, 0, 0] == pytest.approx(4, abs=1e-6)


def test_the_lag_behind_a_moving_reference_is_learned_away():
    plant, errors = Dynamics(0.9, 0.1), []
    for authority in (None, 0):
        network, x, error = Network(Spec(plant, cost=Quadratic(1, 0.01), authority=authority)), 0.0, 0.0
        for t in range(2000):
            r = np.sin(0.2 * t)
            error += (t > 1000) * (x - r) ** 2
            x = 0.9 * x + 0.1 * network.step(x, x_ref=r, u_ref=r).item()
        errors.append(error)
    assert errors[0] < 0.5 * errors[1]


def test_probing_happens_about_the_reference():
    network = Network(Spec(UnknownDynamics(collect=400, amplitude=0.1), K=Spec(DI).K))
    x, _ = close_loop(DI, np.zeros((800, 1, 2)), lambda x: network.step(x, x_ref=[10, 0]), x1=[10, 0])
    assert abs(x[..., 0] - 10).max() < 1
    assert_allclose(network.estimates[0][0], DI.A, atol=1e-6)


@pytest.mark.parametrize("bad", [{"x_ref": [1, 2]}, {"u_ref": [1, np.nan]}, {"x_ref": 1e308}])
def test_a_bad_reference_is_refused_by_name_and_changes_nothing(bad):
    network = Network(Spec(TWO_INPUTS))
    before = network.snapshot()
    with pytest.raises(InputError, match=f"^{next(iter(bad))}: "):
        network.step(np.ones(3), Quadratic(5), **bad)
    assert same_state(network.snapshot(), before)


@pytest.mark.parametrize("name", ["x0", "u0"])
def test_an_operating_point_that_would_overflow_the_control_is_refused(name):
    with pytest.raises(InputError, match=f"^{name}: .*finite"):
        Spec(DI, **{name: 1e308})
