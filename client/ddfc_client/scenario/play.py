"""The control loop of a scenario: simulated plants on this side, a server on the other."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddfc_client import Session
from ddfc_client.adapters import SimulatorError
from ddfc_client.scenario.build import Scenario
from ddfc_client.scenario.plants import Running
from ddfc_engine import Phase, Policy

# Far beyond any physical reading, and small enough for its cost to be finite.
_LOST = 1e30
_STATUS_SAMPLES = 200


@dataclass(frozen=True)
class Event:
    """An agent entered a phase. All are taken to start in LEARNING."""

    round: int
    agent: int
    phase: Phase
    reason: str


@dataclass(frozen=True)
class Trajectory:
    """Arrays are indexed [round - 1, agent, ...]."""

    x: np.ndarray
    u: np.ndarray
    d: np.ndarray
    phase: np.ndarray
    latency: np.ndarray  # seconds, one a round
    disagreement: np.ndarray  # rows of (round, value)
    events: list[Event]
    policy: Policy
    server: str
    failure: str | None  # why the run ended early


def is_lost(x: np.ndarray) -> bool:
    return not np.abs(x).max() < _LOST


async def play(
    scenario: Scenario, session: Session, server: str, on_progress: Callable[[int], object]
) -> Trajectory:
    spec, rounds = scenario.spec, scenario.rounds
    x, u = np.empty((rounds, spec.m, spec.n)), np.empty((rounds, spec.m, spec.p))
    d = np.empty((rounds, spec.m, scenario.plants.E.shape[1]))
    phase, latency = np.empty((rounds, spec.m), np.uint8), np.empty(rounds)
    disturbance, stride = scenario.disturbances.source(), max(1, rounds // _STATUS_SAMPLES)
    disagreement: list[tuple[int, float]] = []
    events: list[Event] = []
    before: tuple[Phase, ...] = (Phase.LEARNING,) * spec.m
    failure = None
    with scenario.plants.open(spec) as plants:
        async with session.attach(reconnect_timeout=30) as loop:
            for t in range(rounds):
                if t == scenario.freeze_after:
                    await session.freeze()
                x[t] = plants.state
                sent = time.perf_counter()
                # A cost is revealed after its round; the spec has the first.
                reply = await loop.step(x[t], scenario.costs.get(t - 1) if t > 1 else None)
                latency[t] = time.perf_counter() - sent
                u[t], phase[t] = reply.u, (now := reply.phase)
                if now != before:
                    changed = np.flatnonzero(phase[t] != before).tolist()
                    events += [Event(t + 1, i, now[i], reply.reasons.get(i, "")) for i in changed]
                    before = now
                d[t] = disturbance(t, x[t], u[t])
                if failure := _advance(plants, u[t], d[t]):
                    break
                if t % stride == 0 or t == rounds - 1:
                    on_progress(t + 1)
                    disagreement.append((t + 1, (await session.status()).disagreement if spec.m > 1 else 0.0))
    end, spread, policy = t + 1, np.reshape(disagreement, (-1, 2)), await session.export_policy()
    return Trajectory(
        x[:end], u[:end], d[:end], phase[:end], latency[:end], spread, events, policy, server, failure
    )


def _advance(plants: Running, u: np.ndarray, d: np.ndarray) -> str | None:
    """Move the plants on by a round, or say why they cannot go on."""
    try:
        plants.advance(u, d)
    except SimulatorError as error:
        return f"{error}."
    if is_lost(plants.state):
        return "Its state grew without limit. Too tight bounds can cause that, or learning with no guard."
    return None
