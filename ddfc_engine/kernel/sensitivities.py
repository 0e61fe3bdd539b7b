"""The sensitivities of history.py, all kept: Z[t-k], n rows of p n, follows the w in slot k of the ring."""

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import WIDTH, Pointer, compiled, inlined, load, store, total, zeros
from ddfc_engine.kernel.linalg import four_from, four_weighted_rows
from ddfc_engine.kernel.ring import older, ring, slot_at


@compiled
def advance(agent: Agent, new: Pointer, last: Pointer, entering: Pointer, expired: Pointer) -> None:
    """new = F last + B (x) entering, and for Paper less F^(H+1) B (x) expired."""
    n, pn, model = agent.plan.n, agent.plan.p * agent.plan.n, agent.model
    for i in range(0, pn, WIDTH):
        left = pn - i
        newest, oldest = load(entering + i, left), load(expired + i, left)
        for block in range(0, n, 4):
            rows = four_from(block, n)
            sums = four_weighted_rows(model.F, rows, last + i, n, pn, left)
            for j in range(4):
                at = rows[j] * pn + i
                row = sums[j] + load(model.B_tiled + at, left) * newest
                if not agent.plan.adaptive:
                    row -= load(model.tail_B_tiled + at, left) * oldest
                store(new + at, left, row)


@inlined
def respond(agent: Agent, M: Pointer, state: Pointer, tile: Pointer) -> None:
    """state = the sum of Z[t-1-k] . M[k], and tile = the sum of M[k] w[t-1-k], entry by entry."""
    n, pn, H, history = agent.plan.n, agent.plan.p * agent.plan.n, agent.plan.H, agent.own.history.ring
    head, size, end = ring(agent)
    for r in range(0, n, 4):
        r0, r1, r2, r3 = four_from(r, n)
        y0 = y1 = y2 = y3 = zeros()
        for i in range(0, pn, WIDTH):
            left, slot, direct = pn - i, head, zeros()
            for k in range(H):
                gain = load(M + (k * pn + i), left)
                direct += gain * load(history + (slot + i), left)
                slot = older(slot, size, end)
                Z = history + (slot + pn + i)
                y0, y1 = y0 + gain * load(Z + r0 * pn, left), y1 + gain * load(Z + r1 * pn, left)
                y2, y3 = y2 + gain * load(Z + r2 * pn, left), y3 + gain * load(Z + r3 * pn, left)
            store(tile + i, left, direct)
        state[r0], state[r1], state[r2], state[r3] = total(y0), total(y1), total(y2), total(y3)


@inlined
def pull_back(agent: Agent, in_y: Pointer, tile: Pointer, gradient: Pointer) -> None:
    """The transpose of `respond`, two lags at a time."""
    n, pn, H = agent.plan.n, agent.plan.p * agent.plan.n, agent.plan.H
    for k0 in range(0, H, 2):
        k1 = min(k0 + 1, H - 1)
        w0, w1 = slot_at(agent, k0), slot_at(agent, k1)
        Z0, Z1 = slot_at(agent, k0 + 1) + pn, slot_at(agent, k1 + 1) + pn
        for i in range(0, pn, WIDTH):
            left = pn - i
            direct = load(tile + i, left)
            g0, g1 = direct * load(w0 + i, left), direct * load(w1 + i, left)
            for r in range(n):
                g0 += in_y[r] * load(Z0 + (r * pn + i), left)
                g1 += in_y[r] * load(Z1 + (r * pn + i), left)
            store(gradient + (k0 * pn + i), left, g0)
            store(gradient + (k1 * pn + i), left, g1)
