"""Does `Adaptive`, with one set of defaults, beat K alone and stay safe?

python -m benchmarks.control --data ../shared [--only suite,large,...] [--seed N]
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import plant_suite as suite
from benchmarks.plant_suite import SIGNALS, Plant, best_ratio, cost_of_gain, simulate, synthetic, total_cost
from benchmarks.targets import at_least, at_most, finish, parser_for, show
from ddfc_engine import Dynamics, Graph, Network, Quadratic, Spec

WORTH_SAVING = 0.9
RING = 8


def network_for(plant: Plant, **options) -> Network:
    return Network(Spec(Dynamics(plant.A, plant.B), K=plant.K, H=suite.H, **options))


def ratios(plant: Plant, w: np.ndarray, network: Network) -> np.ndarray:
    """Each agent's cost over that of K alone, under w of shape (rounds, agents, n)."""
    return total_cost(*simulate(plant.A, plant.B, w, network.step)) / cost_of_gain(plant, w)


def synthetic_runs(plants: list[Plant], seed: int) -> Iterator[tuple[Plant, str, np.ndarray]]:
    return ((plant, signal, synthetic(plant, signal, seed)) for plant in plants for signal in SIGNALS)


def measured_runs(plants: list[Plant], data: Path) -> Iterator[tuple[Plant, str, np.ndarray]]:
    return ((plant, name, w) for plant in plants for name, w in suite.measured(plant, data))


def worst(results: dict[str, float]) -> tuple[float, str]:
    name = max(results, key=lambda run: np.nan_to_num(results[run], nan=np.inf))
    return results[name], f"{name}; {len(results)} runs"


def plant_suite(data: Path, seed: int) -> None:
    plants = suite.load_plants(data)
    for label, runs, least_tenth in (
        ("synthetic", synthetic_runs(plants, seed), 0.9),
        ("records", measured_runs(plants, data), 0.8),
    ):
        results, captured = {}, []
        for plant, name, w in runs:
            results[f"{plant.name}, {name}"] = ratio = ratios(plant, w[:, None], network_for(plant))[0]
            if (best := best_ratio(plant, w)) < WORTH_SAVING:
                captured.append((1 - ratio) / (1 - best))
        at_most(f"{label}: worst ratio", 1.03, *worst(results))
        at_least(f"{label}: captured, median", 0.98, np.median(captured), f"{len(captured)} runs")
        at_least(f"{label}: captured, 10th percentile", least_tenth, np.percentile(captured, 10))


def large_plants(data: Path, seed: int) -> None:
    plants = suite.load_plants(data, large=True)
    results = {
        f"{plant.name}, {name}": ratios(plant, w[:, None], network_for(plant))[0]
        for plant, name, w in (*synthetic_runs(plants, seed), *measured_runs(plants, data))
    }
    at_most("large plants: worst ratio", 1.03, *worst(results))


def split_costs(data: Path, seed: int) -> None:
    """Of a ring of eight, one agent knows the state cost, four the input cost, and three nothing."""
    for signal in SIGNALS[1:]:
        together, apart = {}, {}
        for plant in suite.load_plants(data):
            w = synthetic(plant, signal, seed)
            if (best := best_ratio(plant, w)) >= WORTH_SAVING:
                continue
            n, p = plant.B.shape
            Q, R = np.zeros((RING, n, n)), np.zeros((RING, p, p))
            Q[0], R[1::2] = np.eye(n), np.eye(p) / (RING // 2)
            network = network_for(plant, graph=Graph.ring(RING), cost=Quadratic(Q, R))
            together[plant.name] = (1 - ratios(plant, w[:, None].repeat(RING, 1), network).max()) / (1 - best)
            # Without gossip, the agents of one kind all do the same, so one of each will do.
            alone = [network_for(plant, cost=Quadratic(Q[i], R[i])) for i in range(3)]
            apart[plant.name] = (1 - max(ratios(plant, w[:, None], one)[0] for one in alone)) / (1 - best)
        name = min(together, key=together.get)
        at_least(f"split costs, {signal}: worst agent's captured", 0.9, together[name], name)
        show("    on the median plant", np.median(list(together.values())))
        show("    on the median plant, without gossip", np.median(list(apart.values())))


def model_error(data: Path, seed: int) -> None:
    for label, gain, delay in (("B x 0.5", 0.5, False), ("B x 2", 2.0, False), ("input delay", 1.0, True)):
        results = {}
        for plant, signal, w in synthetic_runs(suite.load_plants(data), seed):
            A, B, K, p = plant.A, gain * plant.B, plant.K, len(plant.K)
            closed_loop = np.block([[A, B], [-K, np.zeros((p, p))]]) if delay else A - B @ K
            if abs(np.linalg.eigvals(closed_loop)).max() < 1:
                learned = simulate(A, B, w[:, None], network_for(plant).step, delay)
                alone = simulate(A, B, w[:, None], plant.gain_alone, delay)
                results[f"{plant.name}, {signal}"] = (total_cost(*learned) / total_cost(*alone))[0]
        at_most(f"{label}: worst ratio", 2, *worst(results))
        show("    median", np.median(list(results.values())))


def units(data: Path, seed: int) -> None:
    """Rescale a state, an input, the disturbance and the cost, each by 1e6 one way or the other."""
    results = {}
    for plant in suite.load_plants(data):
        (n, p), w = plant.B.shape, synthetic(plant, "sine", seed, rounds=2000)[:, None]
        _, expected = simulate(plant.A, plant.B, w, network_for(plant).step)
        for factor in (1e6, 1e-6):
            for what, (state, control, size, price) in zip(
                ("state", "input", "disturbance", "cost"), np.where(np.eye(4), factor, 1.0), strict=True
            ):
                X, U = np.r_[state, np.ones(n - 1)], np.r_[control, np.ones(p - 1)]
                A, B, K = X[:, None] * plant.A / X, X[:, None] * plant.B / U, U[:, None] * plant.K / X
                network = Network(Spec(Dynamics(A, B), cost=Quadratic(price / X**2, price / U**2), K=K))
                _, u = simulate(A, B, size * w * X, network.step)
                difference = abs(u / U / size - expected).max() / abs(expected).max()
                results[f"{plant.name}, {what} x {factor:g}"] = difference
    at_most("units: largest relative change of a control", 1e-6, *worst(results))


def hard_cases(data: Path, seed: int) -> None:
    different, started, woken = {}, {}, {}
    for plant in suite.load_plants(data):
        signals = [synthetic(plant, SIGNALS[i % len(SIGNALS)], seed + i) for i in range(RING)]
        w = np.stack(signals, axis=1) * np.geomspace(0.1, 10, RING)[:, None]
        different[plant.name] = ratios(plant, w, network_for(plant, graph=Graph.ring(RING))).max()

        w = synthetic(plant, "sine", seed)[:, None]
        x1 = 1000 * abs(w).max() * plant.rng("start", seed).standard_normal(len(plant.A))
        runs = [simulate(plant.A, plant.B, w, f, x1=x1) for f in (network_for(plant).step, plant.gain_alone)]
        started[plant.name] = (total_cost(*runs[0]) / total_cost(*runs[1]))[0]

        # One state has a faint disturbance of its own, which grows a millionfold for each agent in turn.
        w = w.repeat(3, axis=1)
        awake = np.arange(len(w))[:, None] > [5000, 6000, 7000]
        faint = synthetic(plant, "ar1", seed)[:, abs(plant.E).sum(axis=1).argmax(), None]
        w[..., abs(plant.E).sum(axis=1).argmin()] = faint * np.where(awake, 1, 1e-6)
        woken[plant.name] = ratios(plant, w, network_for(plant, graph=Graph.ring(3))).max()
    at_most("different disturbances: worst agent's ratio", 1.03, *worst(different))
    at_most("non-zero start: worst ratio", 1.03, *worst(started))
    at_most("a channel wakes up: worst agent's ratio", 1.03, *worst(woken))


def million_rounds(data: Path, seed: int) -> None:
    drift = {}
    for plant in suite.load_plants(data)[::4]:
        w = synthetic(plant, "sine", seed, rounds=10**6)[:, None]
        x, u = simulate(plant.A, plant.B, w, network_for(plant).step)
        early, late = slice(100_000, 200_000), slice(900_000, None)
        drift[plant.name] = (total_cost(x[late], u[late]) / total_cost(x[early], u[early]))[0]
    at_most("a million rounds: the last tenth's cost over the second's", 1.03, *worst(drift))


PARTS = {
    "suite": plant_suite,
    "large": large_plants,
    "split": split_costs,
    "model": model_error,
    "units": units,
    "hard": hard_cases,
    "million": million_rounds,
}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--data", type=Path, required=True, help="the folder with plants/ and records/")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for part in arguments.only:
        part(arguments.data, arguments.seed)
    finish()
