"""The state-space form of a frozen policy, against the compiled agent that plays it."""

import numpy as np
import pytest

from ddfc_engine import (
    Adaptive,
    Dynamics,
    InputError,
    Network,
    Paper,
    Policy,
    Quadratic,
    Response,
    Spec,
    UnknownDynamics,
)
from ddfc_engine.analysis.controller import frozen_controller

MODEL = Dynamics([[0.9, 0.2, 0], [0, 0.8, 0.1], [0.1, 0, 0.7]], [[0, 0.2], [1, 0], [0, 1]])
RESPONSE = Response(MODEL.A - 0.2 * np.eye(3), MODEL.B, [[1, 0, 0], [0, 1, 1], [0, 0, 0]])
POINT = {"x0": [5, -2, 1], "bounds": (-0.4, 0.5)}


@pytest.mark.parametrize(
    ("dynamics", "options"),
    [
        (MODEL, {"u0": [0.1, 0]}),
        (MODEL, {"learner": Adaptive("gradient"), "cost": Quadratic(x_ref=[5.5, -2, 1])}),
        (MODEL, {"cost": Quadratic(x_ref=[5.5, -2, 1], u_ref=[0.2, 0])}),
        (MODEL, {"learner": Paper(), "H": 4}),
        (RESPONSE, {}),
        (RESPONSE, {"cost": Quadratic(R=0.1, x_ref=[5.5, -2, 1])}),
    ],
)
def test_it_plays_what_a_frozen_network_plays_also_at_the_bounds(dynamics, options):
    random = np.random.default_rng(0)
    learning = Network(Spec(dynamics, **POINT, **options))
    measurements = (
        POINT["x0"] + np.sin(np.outer(range(600), [0.1, 0.2, 0.3])) + random.normal(0, 0.1, (600, 3))
    )
    for x in measurements:
        learning.step(x)
    policy = learning.export_policy()
    assert abs(policy.M).max() > 1e-3

    spec = Spec(dynamics, policy=policy, guard=False, **POINT, **options)
    network, controller = Network(spec), frozen_controller(spec, policy)
    network.freeze()
    state, clipped = controller.start(measurements[0]), 0
    for x in measurements[:150]:
        u = np.clip(wanted := controller.control(state, x), *spec.bounds)
        assert u == pytest.approx(network.step(x)[0], abs=1e-9)
        state, clipped = controller.advance(state, x, u), clipped + (u != wanted).sum()
    assert 0 < clipped < 300


def test_a_spec_without_a_model_needs_the_estimate():
    spec, policy = Spec(UnknownDynamics(), K=0.5), Policy([[[-1.0]]])
    with pytest.raises(InputError, match="the agent's estimate"):
        frozen_controller(spec, policy)
    assert frozen_controller(spec, policy, model=Dynamics(0.9, 1)).D == -1.5
