"""Judge a recorded run against the policies that one would have chosen knowing its whole future.

NumPy and SciPy only: importing this package loads no Numba.
"""

from ddfc_engine.hindsight.comparator import Comparator, gain_alone, network_cost
from ddfc_engine.hindsight.fixed_policy import best_fixed_policy
from ddfc_engine.hindsight.linear_policy import best_linear_policy
from ddfc_engine.hindsight.regret import Regret, measure_regret
from ddfc_engine.hindsight.run import Run

__all__ = [
    "Comparator",
    "Regret",
    "Run",
    "best_fixed_policy",
    "best_linear_policy",
    "gain_alone",
    "measure_regret",
    "network_cost",
]
