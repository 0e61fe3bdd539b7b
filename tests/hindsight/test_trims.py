"""Policies in hindsight for loops with references, noisy sensors or outputs only."""

import numpy as np
import pytest
from scipy import optimize, signal

from ddfc_engine import Dynamics, Network, Quadratic, Response, Spec
from ddfc_engine.analysis.baseline import references
from ddfc_engine.hindsight import Run, best_fixed_policy, best_linear_policy, gain_alone
from ddfc_engine.hindsight.summed_cost import SummedCost
from ddfc_engine.hindsight.trims import Trims
from ddfc_engine.response.linear import Linear

T = 400
RANDOM = np.random.default_rng(0)
NATURAL = np.sin(0.2 * np.arange(T)) + 0.1 * RANDOM.normal(size=T)
SENSED = NATURAL + 0.2 * RANDOM.normal(size=T)
SPEC = Spec(Response(0.8, 0.5, 1), cost=Quadratic(1, 0.05))
TRIMS = Trims(
    Linear(*np.reshape([0.8, 0.5, 1], (3, 1, 1))),
    SPEC.K,
    np.c_[NATURAL, np.zeros(T)][None],
    SENSED[None, :, None],
    SummedCost(SPEC, T, {}),
)


def effect(trims):
    return signal.lfilter([0, 0.5], [1, -0.8], trims, axis=0)


def test_the_best_static_trim_is_that_of_a_search_over_plain_simulations():
    def cost(gain):
        trims = signal.lfilter([-gain, 0.8 * gain], [1, 0.5 * gain - 0.8], SENSED)
        return np.sum((NATURAL + effect(trims)) ** 2 + 0.05 * trims**2)

    best = optimize.minimize_scalar(cost, bounds=(0, 3.5))
    assert cost(TRIMS.best_gain().item()) == pytest.approx(best.fun, rel=1e-4)


def test_the_best_filtered_trim_is_the_least_squares_one():
    # A lag and a first-order filter span what the cascade with poles 0 and 0.9 does.
    features = np.c_[SENSED, signal.lfilter([0, 1], [1, -0.9], SENSED), np.ones(T)]
    rows = np.r_[effect(features), np.sqrt(0.05) * features]
    _, least, _, _ = np.linalg.lstsq(rows, np.r_[-NATURAL, np.zeros(T)])
    _, z = TRIMS.best_filtered(np.array([0, 0.9]))
    assert np.sum(z**2 * [1, 0.05]) == pytest.approx(least.item(), rel=1e-5)


@pytest.mark.parametrize("bounds", [None, (-1, 1.2)])
def test_with_references_every_policy_adds_to_the_baseline_that_an_agent_plays(bounds):
    plant, cost = Dynamics([[0.9, 0.2], [0, 0.8]], [0, 1]), Quadratic([3, 1], 0.5, x_ref=[8, 3])
    spec = Spec(plant, cost=cost, bounds=bounds, authority=0, x0=[1, 0])
    network, w, x, u = Network(spec), np.c_[0 * NATURAL, NATURAL], [spec.x0], []
    for load in w:
        u.append(network.step(x[-1])[0])
        x.append(spec.x0 + plant.A @ (x[-1] - spec.x0) + plant.B @ u[-1] + load)
    reference = references(spec, cost)[0] + [1, 0, 0]
    run = Run(spec, x[:-1], u, w, references=np.tile(reference, (T, 1)))
    assert gain_alone(run).u[:, 0] == pytest.approx(np.array(u))
    linear = best_linear_policy(run)
    assert linear.u == pytest.approx(reference[2:] - (linear.x - reference[:2]) @ linear.K.T)
    assert best_fixed_policy(run).total < gain_alone(run).total > linear.total
