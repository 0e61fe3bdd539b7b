"""Small plants, disturbances and a closed loop for the engine's tests."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from ddfc_engine import Dynamics

DI = Dynamics([[1, 1], [0, 1]], [[0], [1]])
TWO_INPUTS = Dynamics([[1.02, 0.2, 0], [0, 0.9, 0.3], [0.1, 0, 0.7]], [[1, 0], [0.2, 0.5], [0, 1]])


def vector(name):
    text = (Path(__file__).parents[1] / "vectors" / f"{name}.json").read_text()
    return SimpleNamespace(
        **{k: np.array(v) if isinstance(v, list) else v for k, v in json.loads(text).items()}
    )


def random_plant(rng, n, p):
    return Dynamics(rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, p)))


def sine(plant, rounds, agents=1, frequency=0.2, noise=0.05, seed=0):
    """A disturbance that enters with the inputs, (rounds, agents, n)."""
    t = np.arange(rounds)[:, None, None]
    jitter = np.random.default_rng(seed).standard_normal((rounds, agents, plant.p))
    return (np.sin(frequency * t + np.arange(plant.p)) + noise * jitter) @ plant.B.T


def close_loop(plant, w, control, x1=0.0, delay=False):
    """States and controls, (rounds, agents, ...). `delay` applies each control a round late."""
    x, u = np.zeros((len(w) + 1, *w.shape[1:])), np.zeros((len(w), w.shape[1], plant.p))
    x[0] = x1
    for t in range(len(w)):
        u[t] = control(x[t])
        x[t + 1] = x[t] @ plant.A.T + u[t - delay] @ plant.B.T + w[t]
    return x[:-1], u


def ratio(plant, w, network, start=0, control=None, **options):
    """The worst agent's cost for Q = I and R = I, from round `start` on, over that of K alone."""
    costs = [
        sum((part[start:] ** 2).sum(axis=(0, 2)) for part in close_loop(plant, w, rule, **options))
        for rule in (control or network.step, network.spec.fallback)
    ]
    return (costs[0] / costs[1]).max()


def recording(network, log, what):
    """`network.step`, with `what(network)` appended to `log` after each round."""

    def step(x):
        u = network.step(x)
        log.append(what(network))
        return u

    return step


def same_state(first, second):
    return first.keys() == second.keys() and all(np.array_equal(first[k], second[k]) for k in first)
