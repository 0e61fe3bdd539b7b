"""The plant suite: published plants, synthetic and measured disturbances, and the yardsticks for a run."""

import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from ddfc_engine import Dynamics, lqr

H = 10
ROUNDS = 10_000
STRETCH = 2000  # rounds between the switching sine's changes
LARGEST_SMALL_PLANT = 12
SIGNALS = ("white", "sine", "constant", "ar1", "switching")


@dataclass(frozen=True)
class Plant:
    name: str
    A: np.ndarray
    B: np.ndarray
    E: np.ndarray
    K: np.ndarray

    def gain_alone(self, x: np.ndarray) -> np.ndarray:
        return -x @ self.K.T

    def rng(self, purpose: str, seed: int) -> np.random.Generator:
        return np.random.default_rng([seed, zlib.crc32(f"{self.name} {purpose}".encode())])


def load_plants(data: Path, large: bool = False) -> list[Plant]:
    plants = [_load_plant(path) for path in sorted((data / "plants").glob("*.json"))]
    if not plants:
        raise SystemExit(f"--data: found no plants/*.json under {data}")
    return [plant for plant in plants if (len(plant.A) > LARGEST_SMALL_PLANT) == large]


def _load_plant(path: Path) -> Plant:
    model = json.loads(path.read_text())
    A, B, E = (np.array(matrix, float) for matrix in (model["A"], model["B"], model.get("E", model["B"])))
    n, p = B.shape
    if model["time"] == "continuous":
        sampled = Dynamics.continuous(A, np.c_[B, E], model["dt"])
        A, B, E = sampled.A, sampled.B[:, :p], sampled.B[:, p:]
    return Plant(path.stem, A, B, E, lqr(A, B, np.eye(n), np.eye(p)))


def synthetic(plant: Plant, signal: str, seed: int = 0, rounds: int = ROUNDS) -> np.ndarray:
    """The disturbance w = E d, (rounds, n), with each channel of d following `signal`."""
    rng = plant.rng(signal, seed)
    noise = rng.standard_normal((rounds, plant.E.shape[1]))
    phase = rng.uniform(0, 2 * np.pi, noise.shape[1])
    t = np.arange(rounds)[:, None]
    d = {
        "white": lambda: noise,
        "sine": lambda: np.sin(0.2 * t + phase) + 0.05 * noise,
        "constant": lambda: 1 + 0.05 * noise,
        "ar1": lambda: lfilter([1], [1, -0.95], noise, axis=0),
        "switching": lambda: np.sin(np.where(t // STRETCH % 2, 0.45, 0.08) * t + phase) + 0.05 * noise,
    }[signal]()
    return d @ plant.E.T


def measured(plant: Plant, data: Path) -> Iterator[tuple[str, np.ndarray]]:
    for path in sorted((data / "records").glob("*.csv")):
        record = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
        yield path.stem, record[:, np.arange(plant.E.shape[1]) % record.shape[1]] @ plant.E.T


def simulate(
    A: np.ndarray, B: np.ndarray, w: np.ndarray, control: Callable, delay: int = 0, x1=0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Close the loop from x1 under w, (rounds, agents, n). `delay` is in rounds."""
    x, u = np.zeros((len(w) + 1, *w.shape[1:])), np.zeros((len(w), w.shape[1], B.shape[1]))
    x[0] = x1
    for t in range(len(w)):
        u[t] = control(x[t])
        x[t + 1] = x[t] @ A.T + u[t - delay] @ B.T + w[t]
    return x[:-1], u


def total_cost(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each agent's summed cost for Q = I and R = I."""
    return (x**2).sum(axis=(0, 2)) + (u**2).sum(axis=(0, 2))


def cost_of_gain(plant: Plant, w: np.ndarray) -> np.ndarray:
    return total_cost(*simulate(plant.A, plant.B, w, plant.gain_alone))


def best_ratio(plant: Plant, w: np.ndarray) -> float:
    """The cost of the best fixed M in hindsight over that of K alone, by least squares on w, (rounds, n)."""
    (n, p), F = plant.B.shape, plant.A - plant.B @ plant.K
    # M acts only through the directions that w spans, and far fewer unknowns make this exact and quick.
    left, spread, _ = np.linalg.svd(w / np.where(w.any(axis=0), abs(w).max(axis=0), 1), full_matrices=False)
    sources = left[:, spread > 1e-10 * spread[0]]
    pushes = np.einsum("ab,tj->tabj", np.eye(p), sources).reshape(len(w), p, -1)
    drive = np.concatenate([w[:, :, None], plant.B @ pushes], axis=2)
    x = np.zeros_like(drive)
    for t in range(len(w) - 1):
        x[t + 1] = F @ x[t] + drive[t]
    z = np.concatenate([x, -plant.K @ x], axis=1)
    z[:, n:, 1:] += pushes
    alone, response = z[:, :, 0].ravel(), np.pad(z[:, :, 1:], ((H, 0), (0, 0), (0, 0)))
    design = np.concatenate([response[H - k : -k] for k in range(1, H + 1)], axis=2).reshape(len(alone), -1)
    design /= np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1)
    gains = np.linalg.lstsq(design.T @ design, -design.T @ alone, rcond=1e-13)[0]
    return float(((alone + design @ gains) ** 2).sum() / (alone**2).sum())
