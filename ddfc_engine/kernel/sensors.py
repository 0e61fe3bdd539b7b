"""A frozen sensor hides the harm from the guard, so it is looked for apart from the cost.

A reading is stuck when it has repeated exactly, for far longer than it ever did before, although by the
model the trim has moved it meanwhile. A coarse sensor repeats from the start, and so passes.
The agent then stops learning, and holds the mean of its last good trims, so that a held load stays held.
"""

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.lanes import Pointer, compiled
from ddfc_engine.kernel.linalg import blend
from ddfc_engine.kernel.loop import YOUTH, recent_rate, span

_ROUND_OFF = 1e-9


@compiled
def any_stuck(agent: Agent, effect: Pointer) -> bool:
    """`effect` is the trims' modelled effect on the last round's z."""
    state, last, stuck, usual = agent.own.sensors, agent.own.control.played, False, True
    for j in range(agent.plan.n):
        if agent.scratch.x[j] != last[j]:
            state.longest[j] = max(state.longest[j], state.repeats[j])
            state.repeats[j], state.effect[j] = 0.0, effect[j]
            continue
        state.repeats[j] += 1
        size = abs(effect[j]) + abs(last[j]) + abs(agent.model.origin[j])
        if state.repeats[j] > state.longest[j] and abs(effect[j] - state.effect[j]) > _ROUND_OFF * size:
            usual = False
            stuck |= state.repeats[j] > YOUTH * state.longest[j] + span(agent)
    if usual:
        blend(state.held, recent_rate(agent), agent.own.control.trim, agent.plan.p)
    return stuck
