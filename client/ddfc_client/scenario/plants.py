"""The simulated plants of all agents: a linear model, or an FMU for each."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ddfc_client.files import Model
from ddfc_client.scenario.schema import FmuSection
from ddfc_engine import Dynamics, Spec

if TYPE_CHECKING:
    from ddfc_client.adapters import FmuPlant


class Running(Protocol):
    """Plants in motion, with one row an agent."""

    state: np.ndarray

    def advance(self, u: np.ndarray, d: np.ndarray) -> None: ...


@dataclass(frozen=True)
class LinearPlants:
    dynamics: Dynamics
    E: np.ndarray
    start: np.ndarray
    delay: int

    @property
    def exact(self) -> bool:
        """Whether x' = A x + B u + E d is the whole truth, so that other policies can be replayed on it."""
        return self.delay == 0

    @contextmanager
    def open(self, spec: Spec) -> Iterator[Running]:
        yield _Linear(self, spec)


class _Linear:
    def __init__(self, plants: LinearPlants, spec: Spec) -> None:
        self._plants, self._spec = plants, spec
        self._on_the_way = deque(np.zeros((plants.delay, spec.m, spec.p)))
        self.state = np.broadcast_to(plants.start, (spec.m, spec.n))

    def advance(self, u: np.ndarray, d: np.ndarray) -> None:
        A, B, x0 = self._plants.dynamics.A, self._plants.dynamics.B, self._spec.x0
        self._on_the_way.append(u - self._spec.u0)
        self.state = x0 + (self.state - x0) @ A.T + self._on_the_way.popleft() @ B.T + d @ self._plants.E.T


def closed_loop(plant: Dynamics, K: np.ndarray, delay: int) -> np.ndarray:
    """A - B K, with the controls that are still on their way as further states."""
    if not delay:
        return plant.A - plant.B @ K
    n, p = plant.B.shape
    F = np.eye(n + delay * p, k=p)
    F[:n] = np.c_[plant.A, plant.B, np.zeros((n, (delay - 1) * p))]
    F[-p:, :n] = -K
    return F


@dataclass(frozen=True)
class FmuPlants:
    dynamics: Dynamics  # the linear model that stands in for the FMU in hindsight
    E: np.ndarray
    section: FmuSection
    exact = False

    @contextmanager
    def open(self, spec: Spec) -> Iterator[Running]:
        assert self.dynamics.dt
        with ExitStack() as stack:
            yield _Fmus(
                [stack.enter_context(open_fmu(self.section, self.dynamics.dt)) for _ in range(spec.m)]
            )


class _Fmus:
    def __init__(self, fmus: list["FmuPlant"]) -> None:
        self._fmus = fmus
        self.state = np.array([fmu.state for fmu in fmus])

    def advance(self, u: np.ndarray, d: np.ndarray) -> None:
        # An FMU without disturbance inputs is disturbed through its controls, as E = B would do.
        self.state = np.array(
            [
                fmu.advance(u[i], d[i]) if fmu.channels else fmu.advance(u[i] + d[i])
                for i, fmu in enumerate(self._fmus)
            ]
        )


def open_fmu(section: FmuSection, dt: float) -> "FmuPlant":
    from ddfc_client.adapters import FmuPlant

    return FmuPlant(
        section.file, section.inputs, section.states, dt, section.disturbances, section.parameters
    )


def fit_fmu(section: FmuSection, dt: float, u0: np.ndarray | None) -> tuple[Model, float]:
    """A linear model of an FMU near its start, and the share of the response that it leaves unexplained.

    An FMU's states can seldom be set, so it is run twice with opposite probes. Half the difference is its
    response to them, free of its own disturbances and of even nonlinear terms.
    """
    from ddfc_engine.arrays import vectors

    with open_fmu(section, dt) as fmu:
        n, p, channels = fmu.n, fmu.p, fmu.channels
    centre = np.r_[np.zeros(p) if u0 is None else vectors("u0", u0, p, 1)[0], np.zeros(channels)]
    probes = section.probe * np.random.default_rng(0).standard_normal((4 * (n + p + channels), p + channels))

    def response(sign: int) -> np.ndarray:
        with open_fmu(section, dt) as fmu:
            return np.array([fmu.state] + [fmu.advance(*np.split(centre + sign * v, [p])) for v in probes])

    x = (response(1) - response(-1)) / 2
    before = np.c_[x[:-1], probes]
    size = np.linalg.norm(before, axis=0)
    size[size == 0] = 1.0
    fit = (np.linalg.lstsq(before / size, x[1:])[0] / size[:, None]).T
    misfit = float((np.linalg.norm(x[1:] - before @ fit.T, axis=0) / size[:n]).max())
    A, B, E = np.split(fit, [n, n + p], axis=1)
    return Model(A, B, E if channels else B, dt), misfit
