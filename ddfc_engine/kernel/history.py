"""The surrogate (y, v), which is linear in the policy, and its gradient, both in O(H).

With Z[t+1] = F Z[t] + B (x) w[t] and free[t+1] = F free[t] + w[t]:

    y[t] = free[t] + sum over k of Z[t-1-k] . M[k]

Paper subtracts what is older than H + 1 rounds from both recursions, and Adaptive keeps it. The sum
over k is in sensitivities.py, or for a large plant in replay.py.
"""

from ddfc_engine.kernel import replay, ring, sensitivities
from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import Pointer, compiled
from ddfc_engine.kernel.linalg import add_times, dot, scale, times
from ddfc_engine.kernel.ring import slot_at

_ROUND_OFF = 32 * 2.0**-52


@compiled
def recover_disturbance(agent: Agent) -> None:
    """w = x - A x_before - B u_before. What round-off explains is no disturbance."""
    n, d = agent.plan.n, agent.plan.n + agent.plan.p
    played, origin, scratch = agent.memory.played, agent.model.origin, agent.scratch
    add_times(scratch.w, scratch.x, -1.0, played, agent.model.step, d, n)
    for i in range(d):
        scratch.a[i] = abs(played[i]) + abs(origin[i])
    add_times(scratch.b, scratch.a, 1.0, scratch.a, agent.model.step_size, d, n)
    for j in range(n):
        if abs(scratch.w[j]) <= _ROUND_OFF * scratch.b[j] < 1e308:
            scratch.w[j] = 0.0


@compiled
def push_disturbance(agent: Agent) -> None:
    n, p, H = agent.plan.n, agent.plan.p, agent.plan.H
    memory, model, w, free, pn = agent.memory, agent.model, agent.scratch.w, agent.scratch.a, p * n
    ring.push(agent, w)
    newest, expired = slot_at(agent, 0), slot_at(agent, H + 1)
    add_times(free, w, 1.0, memory.free, model.F_transposed, n, n)
    if agent.plan.adaptive:
        scale(memory.free, 1.0, free, n)
        for a in range(p):
            add_times(free, model.step + (n + a) * n, 1.0, memory.steady + a * n, model.F_transposed, n, n)
            scale(memory.steady + a * n, 1.0, free, n)
    else:
        add_times(memory.free, free, -1.0, expired, model.tail, n, n)
    if not agent.plan.replays:
        sensitivities.advance(agent, newest + pn, slot_at(agent, 1) + pn, newest, expired)
    elif agent.plan.adaptive:
        Z, before = replay.oldest_sensitivity(agent), agent.scratch.tiles
        scale(before, 1.0, Z, n * pn)
        sensitivities.advance(agent, Z, before, slot_at(agent, H), expired)


@compiled
def respond(agent: Agent, gains: Pointer, state: Pointer, control: Pointer) -> None:
    """What the gains (M, offset) add to y, and to the control before the feedback of K."""
    n, p, tile = agent.plan.n, agent.plan.p, agent.scratch.tile
    if agent.plan.replays:
        replay.respond(agent, gains, state, tile)
    else:
        sensitivities.respond(agent, gains, state, tile)
    offset = gains + agent.plan.H * p * n
    for a in range(p):
        added = offset[a]
        for j in range(n):
            added += tile[a * n + j]
            state[j] += offset[a] * agent.memory.steady[a * n + j]
        control[a] = added


@compiled
def pull_back(agent: Agent) -> None:
    """The gradient in (M, offset), from the slope in (y, v). This is the transpose of `respond`."""
    n, p, scratch = agent.plan.n, agent.plan.p, agent.scratch
    in_y, in_v, tile = scratch.a, scratch.slope + n, scratch.tile
    add_times(in_y, scratch.slope, -1.0, in_v, agent.model.K, p, n)
    for a in range(p):
        for j in range(n):
            tile[a * n + j] = in_v[a]
        scratch.gradient[agent.plan.H * p * n + a] = in_v[a] + dot(in_y, agent.memory.steady + a * n, n)
    if agent.plan.replays:
        replay.pull_back(agent, in_y, tile, scratch.gradient)
    else:
        sensitivities.pull_back(agent, in_y, tile, scratch.gradient)


@compiled
def close_loop(agent: Agent, z: Pointer, state: Pointer, control: Pointer) -> None:
    """z = (state, control - K state)"""
    n, p = agent.plan.n, agent.plan.p
    times(agent.scratch.inner, state, agent.model.K_transposed, n, p)
    for j in range(n):
        z[j] = state[j]
    for a in range(p):
        z[n + a] = control[a] - agent.scratch.inner[a]
