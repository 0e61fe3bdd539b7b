import pytest

from benchmarks.regret import NOISE, UNKNOWN, regrets
from ddfc_engine import Graph, Paper


@pytest.mark.parametrize("case", [NOISE, UNKNOWN], ids=lambda case: case.name)
def test_the_papers_regret_is_positive_and_grows_more_slowly_than_time(case):
    short, long = (regrets(case, Paper(), Graph.ring(4), T, seed=0)[0] for T in (1000, 10_000))
    assert 0 < short < long < short * 10**0.8
