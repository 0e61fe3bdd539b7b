"""Adaptive's update: a gradient step in coordinates where the problem has no units and little colour.

    direction = (R + B'SB)^-1  gradient  (covariance of the window)^-1

Each channel's covariance is that of a second-order autoregression. Its inverse is banded, so this
costs O(H). Every statistic that shapes the step is gossiped: agents that each scaled by their own
would minimize a wrongly weighted sum of the costs.
"""

import math

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.cost import FORGETTING
from ddfc_engine.kernel.gossip import HEADROOM
from ddfc_engine.kernel.history import close_loop, respond
from ddfc_engine.kernel.lanes import WIDTH, Pointer, compiled, load, store, total, zeros
from ddfc_engine.kernel.linalg import add, dot, invert, quadratic_form, times, weighted_rows
from ddfc_engine.kernel.ring import slot_at
from ddfc_engine.layout import AGE, HAS_GIVEN, LEVEL, PENALTY_ROWS, Message

# A step removes this share of the error, over all gains together. It falls with age, never to zero.
FIRST_STEP = 0.08
LAST_STEP = 0.015
STEP_DECAY_ROUNDS = 700
# The most that one unusual window, and one unusually stiff cost, can make of that share.
WINDOW_CAP = 0.15
COST_CAP = 0.5
# The stiffest agents' steps must fit under COST_CAP, or their costs would count for less.
STIFFEST_STEP = 0.3
OUTLIER = 10.0
# Each channel is taken to hold this much white noise, which bounds the whitening.
WHITE_SHARE = 0.03
# A channel counts as at least this large, relative to its peak and to the model's terms.
LEAST_OF_PEAK = 0.03
MODEL_ERROR = 1e-3
# While the offset moves, w may be mere echo of it, which is nothing to fit gains to.
INPUT_ERROR = 1.0
OFFSET_FORGETTING = 1 / 100
PEAK_FORGETTING = FORGETTING / 4
# A sample this many times its channel's peak is cut down. One bad reading makes two such samples.
GLITCH = 4.0
PARDONED_SIZE = 1.25
MOST_PARDONS = 2
PARDON_RECOVERY = 1 / 50
ROUNDS_BEFORE_PARDONS = 100
INPUT_RIDGE = 1e-4
# A cost that is not quadratic may gain from an offset even where resting costs nothing.
LEAST_OFFSET_SHARE = 0.1


@compiled
def observe_window(agent: Agent, message: Message) -> None:
    n, p, scratch = agent.plan.n, agent.plan.p, agent.scratch
    for i in range(n + p):
        scratch.a[i] = MODEL_ERROR * abs(agent.memory.surrogate[i])
    for a in range(p):
        move = message.offset[a] - agent.memory.past_offset[a]
        scratch.a[n + a] += INPUT_ERROR * abs(move)
        agent.memory.past_offset[a] += OFFSET_FORGETTING * move
    for j in range(0, n, WIDTH):
        left = n - j
        w0 = load(slot_at(agent, 0) + j, left)
        w1 = load(slot_at(agent, 1) + j, left)
        w2 = load(slot_at(agent, 2) + j, left)
        error = weighted_rows(scratch.a, agent.model.step_size + j, n + p, n, left)
        sums = message.lag_products + j
        # Every load comes before any store, which would stall an overlapping load.
        s0, s1, s2 = load(sums, left), load(sums + n, left), load(sums + 2 * n, left)
        s3, s4, s5 = load(sums + 3 * n, left), load(sums + 4 * n, left), load(sums + 5 * n, left)
        doubt = load(message.doubt + j, left)
        store(sums, left, s0 + FORGETTING * (w0 * w0 - s0))
        store(sums + n, left, s1 + FORGETTING * (w1 * w1 - s1))
        store(sums + 2 * n, left, s2 + FORGETTING * (w2 * w2 - s2))
        store(sums + 3 * n, left, s3 + FORGETTING * (w0 * w1 - s3))
        store(sums + 4 * n, left, s4 + FORGETTING * (w1 * w2 - s4))
        store(sums + 5 * n, left, s5 + FORGETTING * (w0 * w2 - s5))
        store(message.doubt + j, left, doubt + FORGETTING * (error * error - doubt))


@compiled
def _fit_filters(agent: Agent, message: Message) -> None:
    """Burg's method per channel: the predictors of order 0, 1 and 2, and their inverse error variances."""
    n, p, mass, filters = agent.plan.n, agent.plan.p, message.mass[0], agent.scratch.filters
    for j in range(n):
        sums = message.lag_products + j
        s00, s11, s22, s01, s12, s02 = sums[0], sums[n], sums[2 * n], sums[3 * n], sums[4 * n], sums[5 * n]
        white = WHITE_SHARE * s00 + message.doubt[j] + mass * (LEAST_OF_PEAK * message.scale[j]) ** 2
        first = second = weight0 = weight1 = weight2 = 0.0
        if s00 > 1e-290:
            s00, s11, s22 = s00 + white, s11 + white, s22 + white
            first = 2 * s01 / (s00 + s11)
            error = (s00 + s22) / 2 - first * (s01 + s12) + first * first * s11
            second = (s02 - first * (s01 + s12) + first * first * s11) / error
            weight0, weight1, weight2 = mass / s00, mass / error, mass / (error * (1 - second * second))
        for i in range(j, p * n, n):
            filters[i], filters[p * n + i], filters[2 * p * n + i] = weight0, weight1, weight2
            filters[3 * p * n + i] = first
            filters[4 * p * n + i], filters[5 * p * n + i] = first * (1 - second), second


@compiled
def _whiten(agent: Agent) -> float:
    """Multiply the gradient by the window's inverse covariance. Returns the window's whitened square."""
    n, p, H, scratch = agent.plan.n, agent.plan.p, agent.plan.H, agent.scratch
    pn, leverage = p * n, zeros()
    for i in range(0, pn, WIDTH):
        left, filters, out = pn - i, scratch.filters + i, scratch.whitened + i
        weight, near, far = load(filters, left), zeros(), zeros()
        g1 = g2 = w1 = w2 = out1 = out2 = zeros()
        # From the oldest lag on: each is predicted from the one or two before it.
        for k in range(H - 1, -1, -1):
            g0 = load(scratch.gradient + (k * pn + i), left)
            w0 = load(slot_at(agent, k) + i, left)
            surprise, out0 = w0 - near * w1 - far * w2, weight * (g0 - near * g1 - far * g2)
            leverage += weight * surprise * surprise
            if k + 2 < H:
                store(out + (k + 2) * pn, left, out2 - far * out0)
            g1, g2, w1, w2, out1, out2 = g0, g1, w0, w1, out0, out1 - near * out0
            if k == H - 1:
                weight, near = load(filters + pn, left), load(filters + 3 * pn, left)
            elif k == H - 2:
                weight = load(filters + 2 * pn, left)
                near, far = load(filters + 4 * pn, left), load(filters + 5 * pn, left)
        store(out, left, out1)
        if H > 1:
            store(out + pn, left, out2)
    return total(leverage) / p


@compiled
def descend(agent: Agent, message: Message, W: Pointer) -> None:
    n, p, H, scratch = agent.plan.n, agent.plan.p, agent.plan.H, agent.scratch
    pn, mass, gains = p * n, message.mass[0], H * p * n + p
    _fit_filters(agent, message)
    # The offset is one more regressor, as loud as the set-point's share of the cost.
    level = message.accounts[LEVEL]
    share = min(1.0, message.pull[0] / level) if level > 0 else 0.0
    if agent.status[PENALTY_ROWS] or agent.status[HAS_GIVEN]:
        share = max(share, LEAST_OFFSET_SHARE)
    offset_weight = share * H / 2
    leverage = _whiten(agent) + offset_weight

    inverse = scratch.square
    for a in range(p):
        for b in range(p):
            inverse[a * p + b] = 2 * message.input_curvature[a * p + b] / mass
        inverse[a * p + a] *= 1 + INPUT_RIDGE
        scratch.whitened[H * pn + a] = offset_weight * scratch.gradient[H * pn + a]
    invert(inverse, p)
    for k in range(H):
        for a in range(p):
            times(scratch.direction + (k * pn + a * n), inverse + a * p, scratch.whitened + k * pn, p, n)
    times(scratch.direction + H * pn, scratch.whitened + H * pn, inverse, p, p)

    # The true curvature along the direction covers what the model above leaves out.
    respond(agent, scratch.direction, scratch.a, scratch.b)
    close_loop(agent, scratch.c, scratch.a, scratch.b)
    descent = dot(scratch.gradient, scratch.direction, gains)
    stiffness = 2 * quadratic_form(W, scratch.c, n + p) / descent if descent > 1e-290 else 0.0

    sums = message.stiffness
    usual = max(sums[0] / mass, sums[1] / sums[0]) if sums[0] > 0 else 0.0
    sample = min(max(stiffness, leverage), OUTLIER * max(usual, leverage))
    sums[0] += FORGETTING * (sample - sums[0])
    sums[1] += FORGETTING * (sample * sample - sums[1])
    if stiffness > 0 and sums[0] > 0:
        step = max(FIRST_STEP / math.sqrt(1 + message.age[0] / STEP_DECAY_ROUNDS), LAST_STEP)
        step = min(step * mass / sums[0], STIFFEST_STEP * sums[0] / sums[1])
        step = min(step, WINDOW_CAP / leverage, COST_CAP / stiffness)
        add(message.M, message.M, -step, scratch.direction, gains)
    # Only a disturbance brings the noise that calls for smaller steps.
    if leverage > 0:
        message.age[0] += 1 - offset_weight / leverage


@compiled
def pardon_outlier(agent: Agent, message: Message) -> None:
    """Clip a bump or a glitch, which teaches nothing and would undo what has been learned.

    Pardons run out, so a lasting change gets through after a round or two.
    """
    spent, w, pardoned = agent.memory.pardons, agent.scratch.w, False
    spent[0] = max(spent[0] - PARDON_RECOVERY, 0.0)
    if agent.status[AGE] < ROUNDS_BEFORE_PARDONS or spent[0] > MOST_PARDONS - 1:
        return
    for j in range(agent.plan.n):
        if abs(w[j]) > GLITCH * message.scale[j]:
            w[j], pardoned = math.copysign(PARDONED_SIZE * message.scale[j], w[j]), True
    spent[0] += pardoned


@compiled
def follow_peaks(agent: Agent, message: Message, rescale: bool) -> None:
    """Shrink, before they act on it, the gains of a channel that has outgrown what they were learned on."""
    n = agent.plan.n
    for j in range(n):
        size, peak = abs(agent.scratch.w[j]), message.scale[j] * (1 - PEAK_FORGETTING)
        if rescale and size > HEADROOM * peak:
            for i in range(j, agent.plan.H * agent.plan.p * n, n):
                message.M[i] *= HEADROOM * peak / size
        message.scale[j] = max(peak, size)
