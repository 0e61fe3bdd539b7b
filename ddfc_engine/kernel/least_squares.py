"""Adaptive's least squares: the policy that would have cost least so far, less a penalty for model error.

    v         = M phi + offset              phi: lags of the signal, or orthonormal filters of it
    surrogate = natural + J (M, offset)     J = T phi, so the cost's quadratic model is quadratic in M
    target    = argmin  sum of the faded costs  +  weight * level * M'PM
    weight    = ROBUSTNESS * caution + PRIOR * H n / samples + 2 (span / samples)^2

`level` is the summed cost of the natural z. Model error returns the trim as false signal, which closes a
loop through M, and M'PM is that loop's squared gain (ddfc_engine/echo.py). The weight's last terms hold
back a fit to few samples, or to so short a run that the trims' effect has not yet shown. The Gram matrix
J'WJ, the slope and the level are sums, so they are gossiped, and all agents solve for the network's cost.

A solve is spread over PERIOD rounds of learning, so no reply waits and a replay is exact. M eases
towards each target, since gains that cancel each other would kick the plant if they changed at once.
"""

import math

from ddfc_engine.echo import UNMODELLED
from ddfc_engine.kernel import triangle
from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.cost import evaluate, network_curvature
from ddfc_engine.kernel.guard import caution
from ddfc_engine.kernel.lanes import WIDTH, Pointer, compiled, inlined, load, store
from ddfc_engine.kernel.linalg import add, add_times, blend, clear, dot, product, quadratic_form, scale, times
from ddfc_engine.kernel.loop import YOUTH, advance, long_rate, observe, pace, recent_rate, span
from ddfc_engine.kernel.signals import follow_peak
from ddfc_engine.kernel.triangle import row_start
from ddfc_engine.layout.messages import Message
from ddfc_engine.layout.status import AGE

ROBUSTNESS = 0.004
PRIOR = 0.1
PERIOD = 16
_RIDGE = 1e-6  # of the diagonal, against round-off


@compiled
def push(agent: Agent) -> None:
    """Take in this round's signal. Scalar filters commute with T, so it passes through T only once."""
    plan, model, state, scratch = agent.plan, agent.model, agent.own.least_squares, agent.scratch
    n, p, order, pn = plan.n, plan.p, plan.order, plan.p * plan.n
    entering = scratch.entering
    for j in range(n):
        if plan.outputs_only:
            times(entering + j * pn, model.C + j * order, state.driven, order, pn)
        else:
            scale(entering + j * pn, 1.0, state.driven + j * pn, pn)
    for a in range(p):
        clear(scratch.tile, pn)
        scale(scratch.tile + a * n, 1.0, scratch.signal, n)
        add_times(entering + (n + a) * pn, scratch.tile, -1.0, model.K + a * n, entering, n, pn)
    for r in range(n + p):
        _filter(agent, state.sensitivity + r * plan.stride, entering + r * pn, pn)
    _filter(agent, state.regressors, scratch.signal, n)

    for a in range(p):
        scale(scratch.tile + a * n, 1.0, scratch.signal, n)
    for r in range(order):
        times(entering + r * pn, model.F + r * order, state.driven, order, pn)
    for r in range(0, order * pn, pn):
        for i in range(pn):
            state.driven[r + i] = entering[r + i] + model.B_tiled[r + i] * scratch.tile[i]

    for a in range(p):
        for b in range(p):
            scratch.push[b] = a == b
        advance(agent, state.steady + a * order, scratch.push)
        observe(agent, scratch.change, state.steady + a * order, scratch.push)
        for r in range(n + p):
            state.sensitivity[r * plan.stride + plan.H * pn + a] = scratch.change[r]


@inlined
def _filter(agent: Agent, outputs: Pointer, inputs: Pointer, size: int) -> None:
    """A cascade of H all-pass sections, whose states are orthonormal. A pole at 0 is a plain lag."""
    for i in range(0, size, WIDTH):
        left = size - i
        through = load(inputs + i, left)
        for k in range(agent.plan.H):
            pole, gain, at = agent.model.poles[k], agent.model.pole_gains[k], outputs + (k * size + i)
            last = load(at, left)
            store(at, left, pole * last + gain * through)
            through = gain * last - pole * through


@compiled
def propose(agent: Agent, gains: Pointer) -> None:
    """Set the whole policy's trim, and its surrogate from the frame."""
    plan, state, signals = agent.plan, agent.own.least_squares, agent.own.signals
    n, p = plan.n, plan.p
    for a in range(p):
        trim = gains[plan.H * p * n + a]
        for k in range(plan.H):
            trim += dot(gains + (k * p + a) * n, state.regressors + k * n, n)
        agent.scratch.trim[a] = trim
    for r in range(n + p):
        signals.surrogate[r] = signals.natural[r] + dot(
            state.sensitivity + r * plan.stride, gains, plan.gains
        )


@compiled
def accumulate(agent: Agent, message: Message, W: Pointer) -> None:
    """Add the round just played: the cost's quadratic model at the surrogate, as a function of the gains."""
    plan, own, scratch, sums = agent.plan, agent.own, agent.scratch, message.least_squares
    d, J, natural = plan.n + plan.p, own.least_squares.sensitivity, own.signals.natural
    evaluate(agent, own.signals.surrogate, scratch.slope)
    for r in range(d):
        scratch.change[r] = own.signals.surrogate[r] - own.reference.frame[r] - natural[r]
    product(scratch.row, W, scratch.change, d, d)
    for r in range(d):
        times(scratch.weighted + r * plan.stride, W + r * d, J, d, plan.stride)
        scratch.weighted[r * plan.stride + plan.gains] = scratch.slope[r] / 2 - scratch.row[r]
    # A model that is not exact was first taken far from the optimum, so early rounds then fade sooner.
    keep = 1 - max(long_rate(agent), (message.curved > 0) * YOUTH / (agent.status[AGE] + PERIOD))
    triangle.fade_and_add(sums.gram, keep, scratch.weighted, J, d, plan.stride)
    sums.samples = keep * sums.samples + 1
    sums.pull = keep * sums.pull + message.pull / message.mass
    sums.level = keep * sums.level + quadratic_form(W, natural, d)


@compiled
def improve(agent: Agent, message: Message) -> None:
    """This round's share of the solve, and a step towards the last one's result."""
    plan, state = agent.plan, agent.own.least_squares
    gains, stage = plan.gains, int(state.stage) if 0 < state.stage < PERIOD else 0
    if stage == 0:
        # With nothing to go on yet, a policy that was given stays as it is.
        if agent.status[AGE] < PERIOD or not (message.least_squares.level or message.targeted):
            return
        _assemble(agent, message)
    else:
        first, stop = _rows_done(stage - 1, gains + 1), _rows_done(stage, gains + 1)
        triangle.factorize(state.factor, state.pivots, first, stop, gains)
    if stage == PERIOD - 1:
        triangle.substitute(state.target, state.factor, state.pivots, gains)
    state.stage = (stage + 1) % PERIOD
    blend(message.M, 2 * recent_rate(agent), state.target, gains)


@inlined
def _rows_done(stage: int, rows: int) -> int:
    """The work grows as the cube of the rows."""
    return rows if stage == PERIOD - 1 else int(rows * (stage / (PERIOD - 1)) ** (1 / 3))


@compiled
def _assemble(agent: Agent, message: Message) -> None:
    """The normal equations, with the penalty."""
    plan, model, state, sums = agent.plan, agent.model, agent.own.least_squares, message.least_squares
    n, p, H, d, gains = plan.n, plan.p, plan.H, plan.n + plan.p, plan.gains
    scale(state.factor, 1.0, sums.gram, row_start(gains + 1))
    slope = state.factor + row_start(gains)
    samples = max(sums.samples, 1.0)
    prior = PRIOR * H * n * pace(agent) / samples + 2 * (span(agent) / samples) ** 2
    weight = ROBUSTNESS * caution(agent) + prior
    # A reference out of reach leaves a slope, whose sampling error would swamp a faint signal's penalty.
    prior_level = prior * math.sqrt(sums.level) * math.sqrt(sums.level + max(sums.pull, 0.0))
    penalty = ROBUSTNESS * caution(agent) * sums.level + prior_level
    W, per_mass = network_curvature(agent, message)
    for a in range(p):
        # What no trim moves has no echo. Its gains, and the offset, pay for the cost that they cause.
        cost_of_trim = 0.0
        for r in range(d):
            cost_of_trim += per_mass * W[r * d + r] * model.reach[a * d + r] * sums.samples
        echo = model.echo_weights[a]
        for k in range(H):
            for j in range(n):
                i, P = (k * p + a) * n + j, model.echo + (k * n + j) * H * n
                row, ridge = (
                    state.factor + row_start(i),
                    model.unmoved[j] * cost_of_trim * message.scale[j] ** 2,
                )
                ridge = UNMODELLED**2 * ridge + _RIDGE * row[i]
                row[i] += weight * ridge
                pull = prior * ridge * state.anchor[i]
                for lag in range(H):
                    start = (lag * p + a) * n
                    if lag <= k:
                        add(row + start, row + start, penalty * echo, P + lag * n, j + 1 if lag == k else n)
                    pull += prior_level * echo * dot(P + lag * n, state.anchor + start, n)
                slope[i] -= pull
        i = H * p * n + a
        row = state.factor + row_start(i)
        if message.targeted > 0:
            row[i] += weight * UNMODELLED**2 * cost_of_trim
        else:
            clear(row, i + 1)
    scale(state.anchor, 1 - PERIOD * long_rate(agent), state.anchor, gains)


@compiled
def follow_peaks(agent: Agent, message: Message) -> None:
    for j in range(agent.plan.n):
        factor = follow_peak(agent, message, j)
        if factor < 1:
            shrink(agent, message, j, factor)


@compiled
def shrink(agent: Agent, message: Message, channel: int, factor: float) -> None:
    """The gains of a faint channel can be huge, and must not act on it once it has woken up."""
    plan, state = agent.plan, agent.own.least_squares
    state.stage = 0.0
    for i in range(channel, plan.gains - plan.p, plan.n):
        message.M[i] *= factor
        state.target[i] *= factor
        state.anchor[i] *= factor
