"""How well do the agents identify their plants, and how well do they then control them?

python -m benchmarks.identification --data ../shared [--out docs/images]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.plant_suite import Plant, load_plants, simulate, synthetic, total_cost
from benchmarks.targets import at_most, finish, show
from ddfc_engine import Dynamics, Graph, Network, Phase, Spec, UnknownDynamics, lqr

RING = 8
TRIALS = 12
SIZES = [(1, 250), (4, 250), (4, 1000), (16, 1000), (16, 4000)]  # (m, collect)
ESTIMATORS = ("moments", "instruments", "least squares")


def random_plant(seed: int) -> Plant:
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((4, 4)) / 2, rng.standard_normal((4, 2))
    return Plant(f"random {seed}", A, B, np.eye(4), lqr(A, B, np.eye(4), np.eye(2)))


def estimation_errors(plant: Plant, signal: str, m: int, collect: int, seed: int) -> list[float]:
    """|[A B] - estimate| / |[A B]| for each of ESTIMATORS; least squares pools all agents' data."""
    estimates = []
    for estimator in ESTIMATORS[:2]:
        unknown = UnknownDynamics(collect, estimator=estimator, seed=seed)
        network = Network(Spec(unknown, Graph.complete(m), K=plant.K))
        rounds = collect + network.spec.dynamics.exchange
        w = np.stack([synthetic(plant, signal, agent, rounds) for agent in range(m)], axis=1)
        x, u = simulate(plant.A, plant.B, w, network.step)
        estimates.append(np.concatenate(network.estimates, axis=2)[0])
    regressors = np.concatenate([x, u], axis=2)[: collect - 1].reshape(-1, sum(plant.B.shape))
    estimates.append(np.linalg.lstsq(regressors, x[1:collect].reshape(len(regressors), -1))[0].T)
    truth = np.c_[plant.A, plant.B]
    return [np.linalg.norm(estimate - truth) / np.linalg.norm(truth) for estimate in estimates]


def error_against_samples(out: Path | None) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    samples = [m * collect for m, collect in SIZES]
    for axes, signal in zip(figure.subplots(1, 2, sharey=True), ("white", "sine"), strict=True):
        trials = [
            [estimation_errors(random_plant(seed), signal, *size, seed) for size in SIZES]
            for seed in range(TRIALS)
        ]
        for estimator, errors in zip(ESTIMATORS, np.median(trials, axis=0).T, strict=True):
            slope = np.polyfit(np.log(samples), np.log(errors), 1)[0]
            show(f"{signal}, {estimator}: slope", slope, f"error {errors[-1]:.2g} at {samples[-1]} samples")
            axes.loglog(samples, errors, "o-", label=f"{estimator} (slope {slope:.2f})")
        axes.set(title=f"{signal} disturbance", xlabel="m x collect", ylabel="relative error of [A B]")
        axes.label_outer()
        axes.legend(frameon=False)
    if out:
        figure.savefig(out / "identification.png", dpi=110)


def control_after_identification(data: Path, seed: int, signal: str, size: float, m: int) -> None:
    """The disturbance's RMS norm is `size` times that of B, and the probes have amplitude 1."""
    ratios, shares, holding = {}, [], 0
    for plant in load_plants(data):
        w = synthetic(plant, signal, seed, rounds=8000)
        w = (w * size * np.linalg.norm(plant.B) / np.sqrt((w**2).sum(axis=1).mean()))[:, None].repeat(m, 1)
        unknown, known = (
            Network(Spec(dynamics, Graph.ring(m), K=plant.K))
            for dynamics in (
                UnknownDynamics(collect=1000, amplitude=1, seed=seed),
                Dynamics(plant.A, plant.B),
            )
        )
        estimated, modelled, alone = (
            total_cost(*(part[-2000:] for part in simulate(plant.A, plant.B, w, control))).max()
            for control in (unknown.step, known.step, plant.gain_alone)
        )
        ratios[plant.name] = estimated / alone
        shares.append((alone - estimated) / (alone - modelled))
        holding += (unknown.phase == Phase.HOLDING).any()
    name = max(ratios, key=ratios.get)
    at_most(f"{signal} of size {size:g}, {m} agents, last 2,000 rounds: worst", 1.05, ratios[name], name)
    show("    share of the known model's saving, median plant", np.median(shares))
    show("    plants on which an agent holds K", holding)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with plants/")
    parser.add_argument("--out", type=Path, help="a folder for the plot")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    error_against_samples(arguments.out)
    for conditions in (("sine", 0.3, RING), ("ar1", 0.3, 1), ("ar1", 2, 1), ("sine", 2, 1), ("white", 2, 1)):
        control_after_identification(arguments.data, arguments.seed, *conditions)
    finish()
