"""The standing cost's value, slope and curvature. cost_table.py defines its form."""

import math

from ddfc_engine.cost_table import ROW_PARAMETERS
from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import Pointer, compiled, inlined
from ddfc_engine.kernel.linalg import add, dot, scale, times
from ddfc_engine.layout import HAS_GIVEN, PENALTY_ROWS

# Running statistics forget at this rate.
FORGETTING = 1 / 500


@inlined
def _excess(row: Pointer, z: Pointer, d: int) -> float:
    output = dot(row, z, d)
    return output - min(max(output, row[d]), row[d + 1])


@compiled
def evaluate(agent: Agent, z: Pointer, slope: Pointer) -> float:
    """The cost at z, and its gradient in `slope`.

    Of a given gradient only the one at the surrogate is known, so elsewhere it is extrapolated.
    """
    d, memory, error = agent.plan.n + agent.plan.p, agent.memory, agent.scratch.inner
    add(error, z, -1.0, memory.ref, d)
    times(slope, error, memory.W, d, d)
    value = dot(slope, error, d) + memory.constant[0]
    scale(slope, 2.0, slope, d)
    for r in range(agent.status[PENALTY_ROWS]):
        row = agent.penalties + r * (d + ROW_PARAMETERS)
        excess, steepness, cap, knee = _excess(row, z, d), row[d + 2], row[d + 3], row[d + 4]
        inside = min(abs(excess), knee)
        value += steepness * inside * inside / 2 + cap * (abs(excess) - inside)
        add(slope, slope, steepness * excess if abs(excess) <= knee else math.copysign(cap, excess), row, d)
    if agent.status[HAS_GIVEN]:
        for i in range(d):
            bend = agent.scratch.given_curvature[i]
            given = memory.given[i] + bend * (z[i] - memory.surrogate[i])
            slope[i] += given
            if bend > 0:
                value += given * given / (2 * bend)
    return value


@compiled
def estimate_given_curvature(agent: Agent) -> None:
    """A diagonal Hessian for a cost known only by gradients: how far they move for how far z moves."""
    d, memory = agent.plan.n + agent.plan.p, agent.memory
    memory.secant[0] += FORGETTING * (1 - memory.secant[0])
    rate = FORGETTING / memory.secant[0]
    for i in range(d):
        of_given, of_z = memory.secant + (1 + 4 * i), memory.secant + (3 + 4 * i)
        given_square, z_square = (
            _track(of_given, memory.given[i], rate),
            _track(of_z, memory.surrogate[i], rate),
        )
        # Where the gradient hardly moves, the sizes or else the Spec's cost keep the step finite.
        bend = 2 * agent.model.prior_curvature[i] if given_square > 0 else 0.0
        if z_square > 0:
            bend = min(bend or math.inf, math.sqrt(given_square / z_square))
        if of_z[1] > 0:
            bend = max(bend, math.sqrt(of_given[1] / of_z[1]))
        agent.scratch.given_curvature[i] = bend


@inlined
def _track(moments: Pointer, sample: float, rate: float) -> float:
    """Update a running (mean, variance), and return the mean square."""
    surprise = sample - moments[0]
    moments[0] += rate * surprise
    moments[1] = (1 - rate) * (moments[1] + rate * surprise * surprise)
    return moments[0] * moments[0] + moments[1]


@compiled
def half_hessian(agent: Agent) -> Pointer:
    """Half the curvature at the surrogate. A kink counts as the parabola through a typical residual."""
    d, memory, out = agent.plan.n + agent.plan.p, agent.memory, agent.scratch.curvature
    rows = agent.status[PENALTY_ROWS]
    if not rows and not agent.status[HAS_GIVEN]:
        return memory.W
    scale(out, 1.0, memory.W, d * d)
    scale(memory.residual, 1 - FORGETTING, memory.residual, 2)
    for r in range(rows):
        row = agent.penalties + r * (d + ROW_PARAMETERS)
        if row[d + 3] > 0:
            memory.residual[0] += row[d + 3] * abs(_excess(row, memory.surrogate, d))
            memory.residual[1] += 1
    for r in range(rows):
        row = agent.penalties + r * (d + ROW_PARAMETERS)
        bend, cap, knee = row[d + 2], row[d + 3], row[d + 4]
        if cap > 0 and memory.residual[0] > 0:
            through_residual = cap * cap * memory.residual[1] / memory.residual[0]
            bend = min(bend, through_residual) if knee > 0 else through_residual
        elif row[d] < row[d + 1] and _excess(row, memory.surrogate, d) == 0:
            continue
        for i in range(d):
            add(out + i * d, out + i * d, bend / 2 * row[i], row, d)
    if agent.status[HAS_GIVEN]:
        for i in range(d):
            out[i * d + i] += agent.scratch.given_curvature[i] / 2
    return out


@compiled
def advance_cost_to_go(agent: Agent, W: Pointer) -> None:
    """One step of S = [I; -K]' W [I; -K] + F'SF, and then R + B'SB. S follows a changing cost this way."""
    n, p, model, memory = agent.plan.n, agent.plan.p, agent.model, agent.memory
    d, S = n + p, memory.to_go
    # First T = W + [A B]' S [A B], then S = [I; -K]' T [I; -K].
    half, T, column = agent.scratch.square, agent.scratch.other_square, agent.scratch.a
    for i in range(d):
        times(half + i * n, model.step + i * n, S, n, n)
    for i in range(d):
        for j in range(i + 1):
            T[i * d + j] = T[j * d + i] = W[i * d + j] + dot(half + i * n, model.step + j * n, n)
    for a in range(p):
        scale(memory.input_curvature + a * p, 1.0, T + ((n + a) * d + n), p)
    for j in range(n):
        times(column, model.K_transposed + j * p, T + n * d, p, d)
        add(column, T + j * d, -1.0, column, d)
        times(S + j * n, column + n, model.K, p, n)
        add(S + j * n, column, -1.0, S + j * n, n)
