"""The rounds before learning, when the dynamics are unknown: probe, then average the sums."""

import numpy as np

from ddfc_engine.kernel.agent import Agent, Inbox
from ddfc_engine.kernel.gossip import average
from ddfc_engine.kernel.lanes import Pointer, carver, compiled, inlined
from ddfc_engine.kernel.linalg import add, add_times, clear, scale
from ddfc_engine.layout import AGE, DUE, MODE, NOTHING, ROUND, SUMS, Sums
from ddfc_engine.phase import Phase

_carve_sums = carver(Sums)


@inlined
def _scramble(key: np.uint64, counter: int) -> np.uint64:
    """SplitMix64. Probes are a function of (seed, agent, round, input), so there is no state to save."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def probe(agent: Agent, index: int, inbox: Inbox, out: Pointer, follows: bool, control: Pointer) -> None:
    """Add the last round to the sums, and put this round's probe in `control`."""
    plan, status, probes, played = agent.plan, agent.status, agent.memory.probes, agent.memory.played
    n, p, x, z = plan.n, plan.p, agent.scratch.x, agent.scratch.tile
    sums, width = _carve_sums(out, plan.sums_starts), 2 * n + p
    scale(out, 1.0, inbox.own, plan.sums_width)
    if follows:
        for j in range(n):
            z[j], z[n + j] = x[j], played[j]
            sums.squares[j] += x[j] * x[j]
        add_times(z + 2 * n, played + n, 1.0, played, agent.model.K_transposed, n, p)
        for i in range(plan.lags * p):
            add(sums.products + i * width, sums.products + i * width, probes[i], z, width)
        sums.count[0] += abs(probes[0])
    else:
        clear(probes, plan.lags * p)
    for i in range(plan.lags * p - 1, p - 1, -1):
        probes[i] = probes[i - p]
    status[AGE] += 1
    # The paper's mean leaves out the probes whose effect at the last lag is never seen.
    counted = not plan.moments or status[AGE] <= plan.collect - plan.lags
    key = _scramble(_scramble(_scramble(plan.seed, 0), index), status[ROUND])
    for a in range(p):
        sign = 1.0 if _scramble(key, a) >> np.uint64(63) else -1.0
        control[a], probes[a] = sign * agent.model.amplitude[a], sign * counted
    sums.kind[0] = NOTHING
    if status[AGE] == plan.collect:
        sums.kind[0], status[AGE] = SUMS, 0
        status[MODE] = Phase.EXCHANGING.value if plan.exchange else DUE


@compiled
def exchange(agent: Agent, inbox: Inbox, out: Pointer) -> None:
    average(inbox, out, 1, agent.plan.sums_width, SUMS, SUMS)
    out[0] = SUMS
    agent.status[AGE] += 1
    if agent.status[AGE] == agent.plan.exchange:
        agent.status[MODE], agent.status[AGE] = DUE, 0
