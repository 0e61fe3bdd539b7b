"""The surrogate (y, v), which is linear in the policy, and its gradient, both in O(H).

With Z[t+1] = F Z[t] + B (x) w[t] and free[t+1] = F free[t] + w[t]:

    y[t] = free[t] + sum over k of Z[t-1-k] . M[k]

Paper subtracts what is older than H + 1 rounds from both recursions, and Adaptive keeps it. Slot k of
the ring holds Z[t-k] and w[t-1-k].
"""

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import WIDTH, Lanes, Pointer, compiled, inlined, load, store, total, zeros
from ddfc_engine.kernel.linalg import add_times, dot, scale, times, weighted_rows
from ddfc_engine.layout import HEAD

_ROUND_OFF = 32 * 2.0**-52


@inlined
def ring(agent: Agent) -> tuple[int, int, int]:
    """The offset of the newest slot, the size of a slot, and the size of the ring."""
    plan = agent.plan
    size = (plan.n + 1) * plan.p * plan.n
    return agent.status[HEAD] * size, size, (plan.H + 2) * size


@inlined
def older(slot: int, step: int, end: int) -> int:
    slot += step
    return slot - end if slot >= end else slot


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
    memory, model, w = agent.memory, agent.model, agent.scratch.w
    pn, truncated = p * n, not agent.plan.adaptive
    head, size, end = ring(agent)
    last, new = memory.history + head, memory.history + older(head, end - size, end)
    expired = memory.history + (older(head, H * size, end) + n * pn)
    for a in range(p):
        for j in range(n):
            new[n * pn + a * n + j] = w[j]
    free = agent.scratch.a
    add_times(free, w, 1.0, memory.free, model.F_transposed, n, n)
    if truncated:
        add_times(memory.free, free, -1.0, expired, model.tail, n, n)
    else:
        scale(memory.free, 1.0, free, n)
        for a in range(p):
            add_times(free, model.step + (n + a) * n, 1.0, memory.steady + a * n, model.F_transposed, n, n)
            scale(memory.steady + a * n, 1.0, free, n)
    for i in range(0, pn, WIDTH):
        left = pn - i
        newest, oldest = load(new + (n * pn + i), left), load(expired + i, left)
        for r in range(n):
            row = weighted_rows(model.F + r * n, last + i, n, pn, left)
            row += load(model.B_tiled + (r * pn + i), left) * newest
            if truncated:
                row -= load(model.tail_B_tiled + (r * pn + i), left) * oldest
            store(new + (r * pn + i), left, row)
    agent.status[HEAD] = (agent.status[HEAD] or H + 2) - 1


@inlined
def _over_lags(
    history: Pointer, slot: int, size: int, end: int, M: Pointer, H: int, pn: int, left: int
) -> Lanes:
    """The lanes of the sum over k of M[k] times the row of the k-th slot from `slot`."""
    lanes = zeros()
    for k in range(H):
        lanes += load(history + slot, left) * load(M + k * pn, left)
        slot = older(slot, size, end)
    return lanes


@compiled
def respond(agent: Agent, gains: Pointer, state: Pointer, control: Pointer) -> None:
    """What the gains (M, offset) add to y, and to the control before the feedback of K."""
    n, p, H = agent.plan.n, agent.plan.p, agent.plan.H
    history, tile, pn = agent.memory.history, agent.scratch.tile, p * n
    head, size, end = ring(agent)
    offset = gains + H * pn
    for i in range(0, pn, WIDTH):
        store(tile + i, pn - i, _over_lags(history + (n * pn + i), head, size, end, gains + i, H, pn, pn - i))
    for r in range(n):
        lanes = zeros()
        for i in range(0, pn, WIDTH):
            row = history + (r * pn + i)
            lanes += _over_lags(row, older(head, size, end), size, end, gains + i, H, pn, pn - i)
        state[r] = total(lanes)
    for a in range(p):
        control[a] = offset[a]
        for j in range(n):
            control[a] += tile[a * n + j]
            state[j] += offset[a] * agent.memory.steady[a * n + j]


@compiled
def pull_back(agent: Agent) -> None:
    """The gradient in (M, offset), from the slope in (y, v). This is the transpose of `respond`."""
    n, p, H = agent.plan.n, agent.plan.p, agent.plan.H
    history, scratch, pn = agent.memory.history, agent.scratch, p * n
    in_y, in_v, tile = scratch.a, scratch.slope + n, scratch.tile
    add_times(in_y, scratch.slope, -1.0, in_v, agent.model.K, p, n)
    for a in range(p):
        for j in range(n):
            tile[a * n + j] = in_v[a]
        scratch.gradient[H * pn + a] = in_v[a] + dot(in_y, agent.memory.steady + a * n, n)
    slot, size, end = ring(agent)
    for k in range(H):
        w = history + (slot + n * pn)
        slot = older(slot, size, end)
        for i in range(0, pn, WIDTH):
            left = pn - i
            lanes = weighted_rows(in_y, history + (slot + i), n, pn, left)
            store(scratch.gradient + (k * pn + i), left, lanes + load(tile + i, left) * load(w + i, left))


@compiled
def close_loop(agent: Agent, z: Pointer, state: Pointer, control: Pointer) -> None:
    """z = (state, control - K state)"""
    n, p = agent.plan.n, agent.plan.p
    times(agent.scratch.inner, state, agent.model.K_transposed, n, p)
    for j in range(n):
        z[j] = state[j]
    for a in range(p):
        z[n + a] = control[a] - agent.scratch.inner[a]
