"""A finished run, judged against K alone and the best policies in hindsight."""

from dataclasses import dataclass

import numpy as np

from ddfc_client.adapters import SimulatorError
from ddfc_client.scenario.build import Scenario
from ddfc_client.scenario.play import Trajectory, is_lost
from ddfc_engine import Adaptive
from ddfc_engine.hindsight import (
    Comparator,
    Run,
    best_fixed_policy,
    best_linear_policy,
    gain_alone,
    network_cost,
)


@dataclass(frozen=True)
class Outcome:
    scenario: Scenario
    trajectory: Trajectory
    cost: np.ndarray  # (rounds, m): the sum of all agents' costs at each agent's own state and control
    alone: Comparator
    best_linear: Comparator | None = None
    best_fixed: Comparator | None = None

    @property
    def rounds(self) -> int:
        return len(self.cost)


def assess(scenario: Scenario, trajectory: Trajectory, hindsight: bool) -> Outcome:
    plants = scenario.plants
    w = trajectory.d @ plants.E.T if plants.exact else None
    run = _as_run(scenario, trajectory.x, trajectory.u, w)
    alone = gain_alone(run) if plants.exact else _rerun_with_gain_alone(scenario, trajectory.d)
    if not hindsight:
        return Outcome(scenario, trajectory, network_cost(run), alone)
    fixed = best_fixed_policy(run, offset=isinstance(scenario.spec.learner, Adaptive))
    return Outcome(scenario, trajectory, network_cost(run), alone, best_linear_policy(run), fixed)


def _as_run(scenario: Scenario, x: np.ndarray, u: np.ndarray, w: np.ndarray | None) -> Run:
    costs = {index: cost for index, cost in scenario.costs.items() if 0 < index < len(x)}
    return Run(scenario.spec, x, u, w, costs=costs, plant=scenario.plants.dynamics)


def _rerun_with_gain_alone(scenario: Scenario, d: np.ndarray) -> Comparator:
    """K alone on a fresh copy of the plant itself, where no linear replay would be true to it."""
    spec, rounds = scenario.spec, len(d)
    x, u = np.full((rounds, spec.m, spec.n), np.nan), np.full((rounds, spec.m, spec.p), np.nan)
    played = 0
    with scenario.plants.open(spec) as plants:
        while played < rounds and not is_lost(plants.state):
            x[played], u[played] = plants.state, spec.fallback(plants.state)
            played += 1
            try:
                plants.advance(u[played - 1], d[played - 1])
            except SimulatorError:
                break
    cost = np.full((rounds, spec.m), np.inf)
    cost[:played] = network_cost(_as_run(scenario, x[:played], u[:played], None))
    return Comparator(spec.K, None, None, x, u, cost, within_bounds=True)
