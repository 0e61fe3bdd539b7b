"""T, the closed loop from the trim v to z = (x, u), and the time scales that follow from it.

    s' = F s + B v        x = C s        u = v - K x

Where the whole state is measured, F = A - BK and C = I. For a Response, K = 0.
"""

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import Pointer, compiled, inlined
from ddfc_engine.kernel.linalg import add_times, product, scale, times
from ddfc_engine.layout.status import AGE
from ddfc_engine.time_scale import SHORTEST_SPAN, USUAL_SPAN

# Rounds. Running means forget over the first, and what has been learned fades over the second.
RECENT_MEMORY = 250.0
LONG_MEMORY = 4000.0
# A trim is taken away within this many rounds, and brought back within a span.
WITHDRAWAL = 8.0
# A young agent's means reach back over one part in this many of its life.
YOUTH = 4.0


@inlined
def span(agent: Agent) -> float:
    """The rounds that the loop takes to settle, but no more than the agent has seen many of."""
    return max(min(agent.model.span, agent.status[AGE] / YOUTH**2), SHORTEST_SPAN)


@inlined
def pace(agent: Agent) -> float:
    return max(1.0, span(agent) / USUAL_SPAN)


@inlined
def recent_rate(agent: Agent) -> float:
    return 1 / min(RECENT_MEMORY * pace(agent), WITHDRAWAL + agent.status[AGE] / YOUTH)


@inlined
def long_rate(agent: Agent) -> float:
    return 1 / (LONG_MEMORY * pace(agent))


@compiled
def observe(agent: Agent, z: Pointer, state: Pointer, trim: Pointer) -> None:
    n, p = agent.plan.n, agent.plan.p
    if agent.plan.outputs_only:
        product(z, agent.model.C, state, n, agent.plan.order)
        scale(z + n, 1.0, trim, p)
    else:
        add_times(agent.scratch.feedback, trim, -1.0, state, agent.model.K_transposed, n, p)
        for j in range(n):
            z[j] = state[j]
        for a in range(p):
            z[n + a] = agent.scratch.feedback[a]


@compiled
def advance(agent: Agent, state: Pointer, trim: Pointer) -> None:
    order, unforced = agent.plan.order, agent.scratch.state
    times(unforced, state, agent.model.F_transposed, order, order)
    add_times(state, unforced, 1.0, trim, agent.model.B_transposed, agent.plan.p, order)
