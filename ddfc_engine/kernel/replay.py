"""What sensitivities.py computes, by replaying the last rounds under M instead of keeping each lag's Z.

A Z is n times as large as its w, so a large plant would spend its round waiting for memory. Replaying
takes O(H^2), and serves only where H is at most 2n.

    y[t] - free[t] = sum over s of F^s (B added[s+1] + Z[t-H] . M[H-1-s])
    added[s] = sum over k of M[k] w[t-1-k-s]

Adaptive keeps that one Z, after the ring, for all that is older than H rounds. Paper has none, and goes
back 2H + 1 rounds instead.
"""

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import WIDTH, Pointer, compiled, inlined, load, store, total, zeros
from ddfc_engine.kernel.linalg import clear, dot, four_from, four_weighted_rows, scale, times, weighted_rows
from ddfc_engine.kernel.ring import older, ring, slot_at


@inlined
def oldest_sensitivity(agent: Agent) -> Pointer:
    return agent.memory.history + ring(agent)[2]


@inlined
def _depth(agent: Agent) -> int:
    return agent.plan.H if agent.plan.adaptive else agent.plan.H + 1


@compiled
def _correlate(agent: Agent, out: Pointer, shifts: int, factors: Pointer, count: int) -> None:
    """out[s] += the sum of factors[k] w[t-1-k-s], entry by entry, four shifts at a time."""
    pn, H, history = agent.plan.p * agent.plan.n, agent.plan.H, agent.memory.history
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
    n, p, H, scratch, model = agent.plan.n, agent.plan.p, agent.plan.H, agent.scratch, agent.model
    pn, depth, added, trail = p * n, _depth(agent), scratch.tiles, scratch.trail
    clear(added, (depth + 1) * pn)
    _correlate(agent, added, depth + 1, M, H)
    scale(tile, 1.0, added, pn)
    clear(trail + depth * n, n)
    # Row s of the trail is the state of s rounds ago.
    for s in range(depth - 1, -1, -1):
        for a in range(p):
            entries, lanes = added + ((s + 1) * pn + a * n), zeros()
            for j in range(0, n, WIDTH):
                lanes += load(entries + j, n - j)
            scratch.inner[a] = total(lanes)
        for j in range(0, n, WIDTH):
            lanes = weighted_rows(scratch.inner, model.step + (n * n + j), p, n, n - j)
            lanes += weighted_rows(trail + (s + 1) * n, model.F_transposed + j, n, n, n - j)
            store(trail + (s * n + j), n - j, lanes)
        if agent.plan.adaptive:
            _add_product(trail + s * n, oldest_sensitivity(agent), M + (H - 1 - s) * pn, n, pn)
    scale(state, 1.0, trail, n)


@inlined
def _add_product(out: Pointer, matrix: Pointer, x: Pointer, rows: int, columns: int) -> None:
    """out += matrix x"""
    for r in range(0, rows, 4):
        r0, r1, r2, r3 = four_from(r, rows)
        y0 = y1 = y2 = y3 = zeros()
        for i in range(0, columns, WIDTH):
            left, part = columns - i, matrix + i
            lanes = load(x + i, left)
            y0, y1 = (
                y0 + lanes * load(part + r0 * columns, left),
                y1 + lanes * load(part + r1 * columns, left),
            )
            y2, y3 = (
                y2 + lanes * load(part + r2 * columns, left),
                y3 + lanes * load(part + r3 * columns, left),
            )
        sums = out[r0] + total(y0), out[r1] + total(y1), out[r2] + total(y2), out[r3] + total(y3)
        out[r0], out[r1], out[r2], out[r3] = sums


@compiled
def pull_back(agent: Agent, in_y: Pointer, tile: Pointer, gradient: Pointer) -> None:
    n, p, H, scratch, model = agent.plan.n, agent.plan.p, agent.plan.H, agent.scratch, agent.model
    pn, depth, in_added, trail = p * n, _depth(agent), scratch.tiles, scratch.trail
    # Row s of the trail is the slope in the state of s rounds ago.
    scale(trail, 1.0, in_y, n)
    for s in range(1, depth):
        times(trail + s * n, trail + (s - 1) * n, model.F, n, n)
    scale(in_added, 1.0, tile, pn)
    for s in range(depth):
        for a in range(p):
            slope, entries = (
                dot(trail + s * n, model.step + (n + a) * n, n),
                in_added + ((s + 1) * pn + a * n),
            )
            for j in range(0, n, WIDTH):
                store(entries + j, n - j, zeros() + slope)
    if agent.plan.adaptive:
        for s in range(0, H, 4):
            rows = four_from(s, H)
            for i in range(0, pn, WIDTH):
                sums = four_weighted_rows(trail, rows, oldest_sensitivity(agent) + i, n, pn, pn - i)
                for j in range(4):
                    store(gradient + ((H - 1 - rows[j]) * pn + i), pn - i, sums[j])
    else:
        clear(gradient, H * pn)
    _correlate(agent, gradient, H, in_added, depth + 1)
