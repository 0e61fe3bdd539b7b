"""What sensitivities.py computes, by replaying the last rounds under M instead of keeping each lag's Z.

A Z is n times as large as its w, so a large plant would spend its round waiting for memory. Replaying
takes O(H^2), and serves only where H is at most 2n.

    y[t] - free[t] = sum over s of F^s (B added[s+1] + Z[t-H] . M[H-1-s])
    added[s] = sum over k of M[k] w[t-1-k-s]

The gradient method keeps that one Z, after the ring, for all that is older than H rounds. Paper has none,
and goes back 2H + 1 rounds instead.
"""

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import WIDTH, Pointer, compiled, inlined, load, store, zeros
from ddfc_engine.kernel.linalg import clear, four_from, four_weighted_rows, product, row_sums, scale, times
from ddfc_engine.kernel.ring import older, ring, slot_at


@inlined
def oldest_sensitivity(agent: Agent) -> Pointer:
    return agent.own.history.ring + ring(agent)[2]


@inlined
def _depth(agent: Agent) -> int:
    return agent.plan.H if agent.plan.adaptive else agent.plan.H + 1


@inlined
def _columns(agent: Agent) -> int:
    return _depth(agent) * (agent.plan.p + agent.plan.adaptive * agent.plan.n)


@compiled
def _correlate(agent: Agent, out: Pointer, shifts: int, factors: Pointer, count: int) -> None:
    """out[s] += the sum of factors[k] w[t-1-k-s], entry by entry, four shifts at a time."""
    pn, H, history = agent.plan.p * agent.plan.n, agent.plan.H, agent.own.history.ring
    known = H if agent.plan.adaptive else 2 * H + 1
    _, size, end = ring(agent)
    for s in range(0, min(shifts, known), 4):
        s0, s1, s2, s3 = four_from(s, known)
        for i in range(0, pn, WIDTH):
            left, at = pn - i, out + (s * pn + i)
            w0 = load(slot_at(agent, s0) + i, left)
            w1 = load(slot_at(agent, s1) + i, left * (s + 1 < known))
            w2 = load(slot_at(agent, s2) + i, left * (s + 2 < known))
            slot = older(ring(agent)[0], s3 * size, end)
            c0 = c1 = c2 = c3 = zeros()
            for k in range(min(count, known - s)):
                factor = load(factors + (k * pn + i), left)
                w3 = load(history + (slot + i), left * (s + k + 3 < known))
                c0, c1, c2, c3 = c0 + factor * w0, c1 + factor * w1, c2 + factor * w2, c3 + factor * w3
                w0, w1, w2, slot = w1, w2, w3, older(slot, size, end)
            sums = c0, c1, c2, c3
            for j in range(min(4, shifts - s)):
                store(at + j * pn, left, load(at + j * pn, left) + sums[j])


@compiled
def respond(agent: Agent, M: Pointer, state: Pointer, tile: Pointer) -> None:
    n, p, H, scratch = agent.plan.n, agent.plan.p, agent.plan.H, agent.scratch
    pn, depth, added, drive = p * n, _depth(agent), scratch.tiles, scratch.drive
    clear(added, (depth + 1) * pn)
    _correlate(agent, added, depth + 1, M, H)
    scale(tile, 1.0, added, pn)
    row_sums(drive, added + pn, depth * p, n)
    if agent.plan.adaptive:
        for s in range(H):
            product(drive + (H * p + s * n), oldest_sensitivity(agent), M + (H - 1 - s) * pn, n, pn)
    product(state, agent.model.impulse, drive, n, _columns(agent))


@compiled
def pull_back(agent: Agent, in_y: Pointer, tile: Pointer, gradient: Pointer) -> None:
    n, p, H, scratch = agent.plan.n, agent.plan.p, agent.plan.H, agent.scratch
    pn, depth, in_added, in_drive = p * n, _depth(agent), scratch.tiles, scratch.drive
    times(in_drive, in_y, agent.model.impulse, n, _columns(agent))
    scale(in_added, 1.0, tile, pn)
    for r in range(depth * p):
        for j in range(0, n, WIDTH):
            store(in_added + (pn + r * n + j), n - j, zeros() + in_drive[r])
    if agent.plan.adaptive:
        Z, in_states = oldest_sensitivity(agent), in_drive + H * p
        for s in range(0, H, 4):
            rows = four_from(s, H)
            for i in range(0, pn, WIDTH):
                sums = four_weighted_rows(in_states, rows, Z + i, n, pn, pn - i)
                for j in range(4):
                    store(gradient + ((H - 1 - rows[j]) * pn + i), pn - i, sums[j])
    else:
        clear(gradient, H * pn)
    _correlate(agent, gradient, H, in_added, depth + 1)
