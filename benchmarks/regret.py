"""Regret against the horizon T and against the graph's beta, for the paper's algorithm and for `Adaptive`.

Every point is a run of its own, since the paper sets eta, H and collect from T. Regret is the worst agent's,
averaged over the seeds.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

from ddfc_engine import Adaptive, Dynamics, Graph, Network, Paper, Quadratic, Spec, UnknownDynamics, lqr
from ddfc_engine.disturbances import Adversary
from ddfc_engine.hindsight import Run, measure_regret

# A lightly damped oscillator under a gain tuned for dear control, so that there is something to learn.
PLANT = Dynamics([[0.8, 0.4], [-0.4, 0.8]], [[0.5, 0.0], [0.25, 0.5]])
K = lqr(PLANT.A, PLANT.B, np.eye(2), 5 * np.eye(2))

LEARNERS = {"Paper": Paper(), "Adaptive": Adaptive()}
COLOURS = {"Paper": "#0072b2", "Adaptive": "#d55e00"}
GRAPHS = {
    "complete": Graph.complete(16),
    "hypercube": Graph.from_edges([(i, i ^ bit) for i in range(16) for bit in (1, 2, 4, 8)]),
    "grid": Graph.grid(4, 4),
    "star": Graph.star(16),
    "ring": Graph.ring(16),
    "path": Graph.path(16),
}
BETA_HORIZON = 10_000
PROGRESS = Console(stderr=True)


@dataclass(frozen=True)
class Case:
    name: str
    adversary: bool = False
    moving_references: bool = False
    unknown_dynamics: bool = False


NOISE = Case("Uniform noise")
KNOWN = [
    NOISE,
    Case("Noise, changing costs", moving_references=True),
    Case("Adaptive adversary", adversary=True),
]
UNKNOWN = Case("Unknown dynamics", unknown_dynamics=True)


def split_cost(m, x_ref=None):
    """The first half of the agents know only the cost of the state, the others only that of the control."""
    first = (np.arange(m) < m // 2)[:, None, None]
    return Quadratic(first * np.eye(2), ~first * np.eye(2), x_ref=x_ref)


def dynamics_for(case, learner, T, seed):
    if not case.unknown_dynamics:
        return PLANT
    estimator = "moments" if isinstance(learner, Paper) else "instruments"
    return UnknownDynamics(collect=math.ceil(T ** (2 / 3)), estimator=estimator, seed=seed)


def regrets(case, learner, graph, T, seed):
    """The worst agent's regret in one run, against the best linear policy and against the best fixed M."""
    random, m = np.random.default_rng([seed, T]), graph.m
    spec = Spec(dynamics_for(case, learner, T, seed), graph, split_cost(m), K, learner=learner, horizon=T)
    network, adversary = Network(spec), Adversary(spec, 1.0, np.eye(2), PLANT, seed=seed)
    costs = [None] * T
    if case.moving_references:
        choices = [split_cost(m, random.uniform(-2, 2, (m, 2))) for _ in range(32)]
        costs[::10] = [choices[i] for i in random.integers(len(choices), size=len(costs[::10]))]

    x, u, w = np.zeros((T + 1, m, 2)), np.zeros((T, m, 2)), random.uniform(-1, 1, (T, 2)) * math.sqrt(3)
    for t in range(T):
        u[t] = network.step(x[t], cost=costs[t - 1] if t else None)
        if case.adversary:
            w[t] = adversary(x[t], u[t])[0]
        x[t + 1] = x[t] @ PLANT.A.T + u[t] @ PLANT.B.T + w[t]

    regret = measure_regret(Run(spec, x[:-1], u, w, costs=costs, plant=PLANT), starts=2)
    return regret.against_linear.max(), regret.against_fixed.max()


def sweep(title, settings, seeds):
    """{learner: (setting, comparator)} of mean regrets, for settings of (case, graph, T)."""
    return {
        name: np.array(
            [
                np.mean([regrets(case, learner, graph, T, seed) for seed in range(seeds)], axis=0)
                for case, graph, T in track(settings, f"{title}, {name}", console=PROGRESS, transient=True)
            ]
        )
        for name, learner in LEARNERS.items()
    }


def exponent(x, regret):
    """The slope of a straight line through the log-log points, or NaN if a regret is not positive."""
    return np.polyfit(np.log(x), np.log(regret), 1)[0] if (regret > 0).all() else math.nan


def draw(axes, x, results, fitted):
    for name, regret in results.items():
        for values, against, style in zip(regret.T, ("best gain", "best M"), ("o-", ".:"), strict=True):
            label = f"{name} against {against}" + (f": {exponent(x, values):.2f}" if fitted else "")
            axes.loglog(x, values, style, color=COLOURS[name], label=label)
    axes.set_ylabel("Regret of the worst agent")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def against_horizon(cases, horizons, seeds, theory, path):
    figure = Figure((4.6 * len(cases) + 0.6, 4.2), layout="constrained")
    print("\n| case | learner | against | " + " | ".join(f"T = {T:,}" for T in horizons) + " | exponent |")
    print("|-" * (len(horizons) + 4) + "|")
    for axes, case in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
        results = sweep(case.name, [(case, Graph.ring(8), T) for T in horizons], seeds)
        draw(axes, horizons, results, fitted=True)
        guide = 0.6 * results["Paper"][0, 0] * (np.array(horizons) / horizons[0]) ** theory
        axes.loglog(
            horizons, guide, "--", color="0.5", linewidth=1, label=f"Slope of the theorem: {theory:.2f}"
        )
        axes.set(title=case.name, xlabel="Horizon T")
        axes.legend(frameon=False, fontsize=8)
        for name, regret in results.items():
            for values, against in zip(regret.T, ("best gain", "best M"), strict=True):
                cells = " | ".join(f"{value:,.0f}" for value in values)
                print(f"| {case.name} | {name} | {against} | {cells} | {exponent(horizons, values):.2f} |")
    figure.savefig(path, dpi=110)


def against_beta(seeds, path):
    graphs = dict(sorted(GRAPHS.items(), key=lambda item: item[1].beta))
    mixing = np.array([1 / (1 - graph.beta) for graph in graphs.values()])
    results = sweep("Graphs", [(NOISE, graph, BETA_HORIZON) for graph in graphs.values()], seeds)
    print("\n| graph | beta | " + " | ".join(results) + " |\n|-|-|-|-|")
    for row, (name, graph) in enumerate(graphs.items()):
        cells = " | ".join(f"{regret[row, 0]:,.0f}" for regret in results.values())
        print(f"| {name} | {graph.beta:.3f} | {cells} |")

    figure = Figure((6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    draw(axes, mixing, results, fitted=False)
    axes.set(xlabel="1 / (1 - beta)", title=f"16 agents, uniform noise, T = {BETA_HORIZON:,}")
    axes.secondary_xaxis("top").set_xticks(mixing, list(graphs), rotation=90, fontsize=8)
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/regret"), help="the folder for the plots")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--horizons", type=int, nargs="+", default=[1_000, 3_000, 10_000, 30_000, 100_000])
    arguments = parser.parse_args()
    if len(arguments.horizons) < 2 or arguments.seeds < 1:
        parser.error("a slope needs at least two horizons and one seed")
    out, horizons, seeds = arguments.out, arguments.horizons, arguments.seeds
    out.mkdir(parents=True, exist_ok=True)
    against_horizon(KNOWN, horizons, seeds, 1 / 2, out / "regret-horizon.png")
    against_horizon([UNKNOWN], horizons, seeds, 2 / 3, out / "regret-unknown.png")
    against_beta(seeds, out / "regret-beta.png")


if __name__ == "__main__":
    main()
