"""Input as people write it is read as meant, and bad input is named and changes nothing."""

import control
import numpy as np
import pytest
from scipy import signal, sparse

from ddfc_engine import (
    L1,
    Dynamics,
    Graph,
    Huber,
    InputError,
    Network,
    Paper,
    Policy,
    Quadratic,
    SoftLimit,
    Spec,
    UnknownDynamics,
    certificate,
)
from tests.engine.plants import DI, TWO_INPUTS, close_loop, same_state, sine

A = [[1, 1], [0, 1]]
STATES = np.random.default_rng(0).integers(-9, 9, (40, 2))


def controls(spec, shape_state=lambda x: x[None].astype(float)):
    network = Network(spec)
    return np.array([network.step(shape_state(x)) for x in STATES])


@pytest.mark.parametrize(
    "spec",
    [
        Spec(Dynamics(A, [0, 1]), cost=Quadratic(np.eye(2), 1)),
        Spec(Dynamics(np.array(A, ">u2"), sparse.csr_array([[0], [1]])), cost=Quadratic([1, 1], [1])),
        Spec(Dynamics(np.asfortranarray(A), np.array([[0], [1]], np.float32)), Graph(1)),
        Spec(control.ss(A, [[0], [1]], np.eye(2), 0, True)),
        Spec(signal.StateSpace(A, [[0], [1]], np.eye(2), [[0], [0]], dt=0.1)),
        Spec(DI, K=Spec(DI).K[0].tolist(), H=1e1),
    ],
)
def test_other_spellings_of_a_spec_give_the_same_controls(spec):
    assert np.array_equal(controls(spec), controls(Spec(Dynamics(np.array(A, float), [[0.0], [1.0]]))))


@pytest.mark.parametrize(
    "shape_state",
    [
        lambda x: x,
        lambda x: x[:, None],
        lambda x: x.tolist(),
        lambda x: x[None].astype(">f8"),
        lambda x: x[None].astype(float).repeat(2, 1)[:, ::2],
        lambda x: np.frombuffer(x.astype(float).tobytes()).reshape(1, 2),
    ],
)
def test_other_spellings_of_a_state_give_the_same_controls(shape_state):
    assert np.array_equal(controls(Spec(DI), shape_state), controls(Spec(DI)))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    "Q", [[[2, 1 + 4e-16], [1, 2]], np.outer([-100, 1], [-100, 1]), np.diag([1, -1e-17])]
)
def test_round_off_in_a_cost_is_judged_relative_to_its_size(Q, scale):
    K = Spec(DI, cost=Quadratic(scale * np.array(Q), scale)).K
    assert np.allclose(K, control.dlqr(DI.A, DI.B, (Q + np.transpose(Q)) / 2, 1)[0])


def test_a_defective_plant_gets_a_zero_gain_and_a_finite_certificate():
    spec = Spec(Dynamics([[0, 1], [0, 0]], [[0], [1]]), learner=Paper())
    assert np.allclose(spec.K, 0, atol=1e-12)
    assert 1 <= spec.learner.kappa < 10 and 0 < spec.learner.gamma <= 1
    assert certificate(spec.dynamics.A, spec.dynamics.B, spec.K) == (spec.learner.kappa, spec.learner.gamma)


@pytest.mark.parametrize("bounds", [(0, 1e-5), (-np.inf, 0.1), ([-0.1, -np.inf], [np.inf, 0.3]), (None, 0.3)])
@pytest.mark.parametrize("dynamics", [TWO_INPUTS, UnknownDynamics(collect=30)])
def test_bounds_are_honoured_exactly(bounds, dynamics):
    spec = Spec(dynamics, K=Spec(TWO_INPUTS).K, bounds=bounds, u0=0.1 + 0.2)
    network = Network(spec)
    u = np.concatenate([network.step(x) for x in np.random.default_rng(0).standard_normal((200, 3))])
    lower, upper = spec.bounds
    assert ((lower <= u) & (u <= upper)).all()
    assert ((u == lower) | (u == upper)).any(axis=0).all()


def test_the_disturbance_is_recovered_with_the_control_that_was_applied():
    # With this policy the control reads back the second entry of the recovered disturbance.
    network = Network(Spec(DI, K=[0.4, 1.2], learner=Paper(eta=0, kappa=9, gamma=0.1, M0=[[[0, 1]]])))
    x = np.array([-5.0, 0.0])
    assert network.step(x) == 2
    after = DI.A @ x + DI.B @ [0.5] + [0, 0.25]
    assert network.step(after, applied=0.5) == pytest.approx(-np.dot([0.4, 1.2], after) + 0.25)


@pytest.mark.parametrize(("reference", "most"), [(lambda t: np.sin(0.05 * t), 0.7), (lambda t: 1.0, 1e-6)])
def test_a_reference_revealed_each_round_is_learned_from(reference, most):
    network, x, cost, errors = Network(Spec(DI)), np.zeros(2), None, []
    for t in range(2000):
        u = network.step(x, cost)[0]
        errors.append(((x[0] - reference(t)) ** 2 + x[1] ** 2 + u @ u, reference(t) ** 2))
        x, cost = DI.A @ x + DI.B @ u, Quadratic(x_ref=[reference(t), 0])
    learned, alone = np.sum(errors[1000:], axis=0)
    assert learned < most * alone


THREE = Dynamics(np.eye(3) / 2, [0, 0, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Dynamics([[1, 2, 3]], [1]), r"A: .*square.*\(1, 3\)"),
        (lambda: Dynamics([[1, 2], [3]], [1, 1]), "A: .*equal length"),
        (lambda: Dynamics("1 2", 1), "A: expected real numbers"),
        (lambda: Dynamics([[1j]], 1), "A: expected real numbers"),
        (lambda: Dynamics([[1, np.nan], [0, 1]], [0, 1]), r"A: .*NaN at index \[0, 1\]"),
        (lambda: Dynamics(A, [[0, 1]]), r"B: expected shape \(2, p\).*transpose"),
        (lambda: Dynamics.continuous(A, [0, 1], 0), "dt: .*positive"),
        (lambda: Dynamics.continuous(A, [0, 1], 1e6), "dt: .*overflows"),
        (lambda: Spec(control.ss(A, [[0], [1]], np.eye(2), 0)), "dt: .*continuous"),
        (lambda: Spec(A), "dynamics: expected Dynamics"),
        (lambda: Spec(THREE, cost=Quadratic(np.eye(3), 1, N=[1, 1, 2])), "N: the cost is not convex"),
        (lambda: Spec(DI, cost=Quadratic(np.diag([1e6, -1e-3]))), "Q: the cost is not convex"),
        (lambda: Spec(DI, Graph.ring(2), Quadratic(R=[[[1]], [[-1]]])), "R: .*not convex.*agent 1"),
        (lambda: Spec(DI, cost=Quadratic([[1, 1], [0, 1]])), "Q: .*symmetric"),
        (lambda: Spec(DI, cost=Quadratic(np.eye(3))), r"Q: expected shape \(2, 2\), got \(3, 3\)"),
        (lambda: Spec(DI, cost=Quadratic(0, 1)), "cost: no stabilizing LQR gain"),
        (lambda: Spec(DI, cost=np.eye(2)), "cost: expected Quadratic"),
        (lambda: Spec(DI, cost=L1(weight=-1)), "weight: .*not convex"),
        (lambda: Spec(DI, cost=Huber(delta=0)), "delta: .*positive"),
        (lambda: Spec(DI, cost=SoftLimit(lower=1, upper=0)), "lower: "),
        (lambda: Spec(DI, cost=L1(np.eye(2), [[1]])), r"D: expected shape \(2, 1\)"),
        (lambda: -1 * Quadratic(), "weight: "),
        (lambda: Spec(Dynamics(np.diag([1.2, 0.5]), [0, 1])), "B: .*no input reaches its mode 1.2;"),
        (lambda: Spec(Dynamics(np.diag([1.2, 0.5]), [0, 1]), K=[1, 0]), "B: .*mode 1.2;"),
        (lambda: Spec(DI, K=[[-0.4, -1.2]]), "K: not stabilizing.*-K would"),
        (lambda: Spec(DI, K=[0, 0]), "K: not stabilizing.*radius 1,"),
        (lambda: Spec(DI, K=np.eye(2)), r"K: expected shape \(1, 2\)"),
        (lambda: Spec(DI, H=0), "H: .*at least 1"),
        (lambda: Spec(DI, H=2.5), "H: .*whole"),
        (lambda: Spec(DI, bounds=(1, -1)), "bounds: "),
        (lambda: Spec(DI, bounds=3), "bounds: .*pair"),
        (lambda: Spec(DI, bounds=(np.nan, 1)), "bounds: .*NaN"),
        (lambda: Spec(DI, x0=[1, 2, 3]), "x0: expected shape"),
        (lambda: Spec(DI, learner=Paper), "learner: "),
        (lambda: Spec(DI, H=3, learner=Paper(M0=np.zeros((2, 1, 2)))), r"M0: expected shape \(3, 1, 2\)"),
        (lambda: Spec(DI, policy=Policy(np.zeros((2, 2, 2)))), "policy: expected shape"),
        (lambda: Paper(gamma=2), "gamma: "),
        (lambda: Spec(UnknownDynamics()), "K: .*need a stabilizing gain"),
        (lambda: Spec(UnknownDynamics(collect=3), K=[1, 1]), "collect: expected more than"),
        (lambda: Spec(UnknownDynamics(q=1, estimator="moments"), K=[1, 1]), "q: expected at least 2"),
        (lambda: UnknownDynamics(estimator="ols"), "estimator: "),
        (lambda: UnknownDynamics(amplitude=0), "amplitude: "),
    ],
)
def test_a_bad_spec_is_refused_by_name(build, message):
    with pytest.raises(InputError, match=f"^{message}"):
        build()


X = np.ones((2, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.ones(2)}, r"x: expected shape \(2, 2\).*got \(2,\)"),
        ({"x": X * [1, np.nan]}, r"x: .*NaN at index \[0, 1\]"),
        ({"x": X * np.inf, "cost": Quadratic(5)}, "x: .*infinity"),
        ({"x": X * 1e308}, "x: .*finite"),
        ({"x": None}, "x: "),
        ({"x": X, "cost": Quadratic(-1)}, "Q: .*not convex"),
        ({"x": X, "cost": L1() + Quadratic(x_ref=np.ones((3, 2)))}, "x_ref: expected shape"),
        ({"x": X, "cost": Quadratic(5), "applied": [1, np.nan]}, "applied: .*NaN"),
        ({"x": X, "applied": 1.0}, r"applied: expected shape \(2, 1\)"),
        ({"x": X, "agents": [0, 0]}, "agents: .*at most once"),
        ({"x": X, "agents": [1, 2]}, "agents: expected numbers from 0 to 1, got 2"),
        ({"x": X, "agents": np.array([False, True])}, "agents: .*mask"),
        ({"x": X, "dropped": -1}, "dropped: "),
    ],
)
def test_a_bad_step_is_refused_by_name_and_changes_nothing(arguments, message):
    network = Network(Spec(DI, Graph.ring(2)))
    close_loop(DI, sine(DI, 20, agents=2), network.step)
    before = network.snapshot()
    with pytest.raises(InputError, match=f"^{message}"):
        network.step(**arguments)
    assert same_state(network.snapshot(), before)


def test_later_changes_to_the_callers_arrays_do_not_reach_a_spec():
    B, Q = np.array([[0.0], [1.0]]), np.eye(2)
    spec = Spec(Dynamics(A, B), cost=Quadratic(Q))
    B[:], Q[:] = np.nan, np.nan
    assert np.array_equal(controls(spec), controls(Spec(DI)))
