import numpy as np
import pytest

from ddfc_engine import InputError
from ddfc_engine.disturbances import Adversary
from ddfc_engine.hindsight import Run, gain_alone, network_cost
from tests.hindsight.plain import A, B, spec_for

SPEC = spec_for()


def play(adversary, bet):
    """The run of u = -K x + bet(the last disturbance)."""
    x, w, log = np.zeros((2, 3)), np.zeros((2, 3)), []
    for _ in range(1000):
        u = SPEC.fallback(x) + bet(w)
        w = adversary(x, u)
        log.append((x, u, w))
        x = x @ A.T + u @ B.T + w
    return Run(SPEC, *zip(*log, strict=True))


def excess(run):
    return network_cost(run).sum() / gain_alone(run).total.sum() - 1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bet_either_way_loses_more_than_twice_what_it_does_under_random_signs(sign):
    def bet(w):
        return 0.1 * sign * w @ np.linalg.pinv(B).T

    random = np.random.default_rng(0)
    oblivious = play(lambda x, u: random.choice([-1.0, 1.0], (2, 2)) @ B.T, bet)
    assert excess(play(Adversary(SPEC, 1.0), bet)) > 2 * abs(excess(oblivious))


@pytest.mark.parametrize("shared", [True, False])
def test_k_alone_meets_seeded_signs_of_the_given_amplitudes(shared):
    first, again = (
        play(Adversary(SPEC, [1.0, 0.0, 3.0], np.eye(3), shared=shared), lambda w: 0).w for _ in "12"
    )
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(np.abs(first), np.broadcast_to([1.0, 0.0, 3.0], first.shape))
    assert abs(np.mean(first[1:, 0, 0] * first[:-1, 0, 0])) < 0.1
    assert np.array_equal(first[:, 0], first[:, 1]) == shared


@pytest.mark.parametrize(("name", "value"), [("amplitude", -1.0), ("amplitude", [1, 2, 3]), ("E", np.eye(2))])
def test_a_bad_argument_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"^{name}: expected"):
        Adversary(SPEC, **{"amplitude": 1.0, name: value})
