"""Is learning doing better than K alone? Two questions, with two kinds of evidence.

If the model is right, it tells exactly what K alone, and the whole policy, would have cost. Those
running costs are gossiped, since an agent that knows only the input cost sees every policy as a loss.

If the model is wrong, the agent's own control returns as disturbance and that comparison misleads.
The sign is a recovered disturbance that grows along with the cost. Only an experiment tells this from
a disturbance that grew by itself: play -Kx for a while, and see whether it subsides.
"""

import math

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.cost import FORGETTING, evaluate
from ddfc_engine.kernel.history import close_loop
from ddfc_engine.kernel.lanes import Pointer, compiled, inlined
from ddfc_engine.kernel.linalg import add_times, clear, dot, quadratic_form, scale, times
from ddfc_engine.layout import AGE, CONVICTIONS, HOLD, REASON, TRIPS, Message
from ddfc_engine.phase import Reason

# Adaptive plays all of its policy while the best share of it is at least 1 / OPTIMISM.
OPTIMISM = 1.5
BENEFIT_OF_DOUBT = 0.05
TRUST_RATE = 1 / 30
# The policy is set aside when it adds this share to the cost of K alone.
TOLERATED_HARM = 0.5
SETTLING_ROUNDS = 30

RECENT = 1 / 16
NORMAL_FORGETTING = 1 / 4000
TOLERATED_GROWTH = 2.0
TOLERATED_EXPOSURE = 1.5
# How many times its modelled effect an input is assumed to be able to put into the disturbance.
WORST_INPUT_ERROR = 2.0
SHORTEST_HOLD = 32
MOST_DOUBLINGS = 7
SUBSIDED = 0.5
EASING_RATE = 1 / 16
CAUTION_FORGETTING = 1 / 5000


@inlined
def _blend(mean: Pointer, sample: float, rate: float) -> None:
    mean[0] += rate * (sample - mean[0])


@compiled
def keep_accounts(agent: Agent, message: Message) -> None:
    """Add the round just played to the running sums of `message`."""
    n, p, memory, scratch = agent.plan.n, agent.plan.p, agent.memory, agent.scratch
    d, z, change, slope, origin = n + p, scratch.a, scratch.b, scratch.c, scratch.e
    clear(origin, d)
    _blend(message.mass, 1.0, FORGETTING)
    _blend(message.pull, evaluate(agent, origin, slope), FORGETTING)
    close_loop(agent, z, memory.alone, origin)
    close_loop(agent, change, memory.wanted_effect, memory.wanted)
    _blend(message.level, evaluate(agent, z, slope), FORGETTING)
    slope_before = dot(slope, change, d)
    for i in range(d):
        z[i] += change[i]
    evaluate(agent, z, slope)
    _blend(message.benefit, -slope_before / 2, FORGETTING)
    _blend(message.effort, (dot(slope, change, d) - slope_before) / 2, FORGETTING)
    for i in range(p * p):
        _blend(message.input_curvature + i, memory.input_curvature[i], FORGETTING)
    for j in range(n):
        _blend(message.channel_weight + j, max(memory.to_go[j * n + j], 0.0), FORGETTING)
    # Both trajectories move on, for the next round.
    add_times(z, scratch.w, 1.0, memory.alone, agent.model.F_transposed, n, n)
    scale(memory.alone, 1.0, z, n)
    times(memory.wanted_effect, change, agent.model.step, d, n)


@compiled
def update_trust(agent: Agent, message: Message) -> None:
    doubt = BENEFIT_OF_DOUBT * message.level[0]
    if message.effort[0] + doubt > 0:
        earned = (OPTIMISM * message.benefit[0] + doubt) / (message.effort[0] + doubt)
        _blend(agent.memory.trust, min(max(earned, 0.0), 1.0), TRUST_RATE)


@compiled
def measure_own_part(agent: Agent, message: Message) -> None:
    """Update the recent sizes of the disturbance, of what learning has caused, and of the cost."""
    n, p, memory, model, scratch = agent.plan.n, agent.plan.p, agent.memory, agent.model, agent.scratch
    added, caused = scratch.a, scratch.b
    times(added, memory.played, model.K_transposed, n, p)
    for a in range(p):
        rest = model.origin[n + a]
        added[a] = memory.played[n + a] - min(max(-added[a], model.lower[a] - rest), model.upper[a] - rest)
    close_loop(agent, caused, memory.effect, added)
    times(memory.effect, caused, model.step, n + p, n)
    times(scratch.c, caused + n, model.step + n * n, p, n)
    rate = max(RECENT, 1 / agent.status[AGE])
    for j in range(n):
        _blend(memory.energy + j, scratch.w[j] ** 2, rate)
        _blend(memory.own_energy + j, scratch.c[j] ** 2, rate)
    # An agent that knows none of the cost still knows what its own effort is worth to the network.
    effort = quadratic_form(message.input_curvature, added, p) / message.mass[0]
    _blend(memory.exposure, max(evaluate(agent, memory.played, scratch.c), effort / 4), rate)


@inlined
def _hold_length(agent: Agent) -> int:
    return SHORTEST_HOLD << min(agent.status[CONVICTIONS], MOST_DOUBLINGS)


@inlined
def _trip(agent: Agent, reason: int) -> None:
    agent.status[TRIPS] += 1
    agent.status[REASON], agent.status[HOLD] = reason, _hold_length(agent)
    agent.memory.easing[0] = 1.0


@compiled
def judge(agent: Agent, message: Message) -> None:
    """Start, continue or end a hold."""
    n, memory, status, weights = agent.plan.n, agent.memory, agent.status, message.channel_weight
    energy, normal = dot(weights, memory.energy, n), dot(weights, memory.normal_energy, n)
    share = memory.trust[0] * 2.0 ** -memory.caution[0]
    harm = share * (share * message.effort[0] - 2 * message.benefit[0])

    if status[HOLD] > 1:
        status[HOLD] -= 1
    elif status[HOLD]:
        if status[REASON] == Reason.COST_ROSE.value and harm > BENEFIT_OF_DOUBT * message.level[0]:
            return
        if status[REASON] == Reason.DISTURBANCE_GREW.value:
            if energy < SUBSIDED * dot(weights, memory.trip_energy, n):
                status[CONVICTIONS] += 1
                memory.caution[0] += 1
            else:
                scale(memory.normal_energy, 1.0, memory.energy, n)
                memory.normal_exposure[0] = max(memory.normal_exposure[0], memory.exposure[0])
        status[HOLD] = status[REASON] = 0
    else:
        memory.easing[0] = max(memory.easing[0] - EASING_RATE, 0.0)
        memory.caution[0] = max(memory.caution[0] - CAUTION_FORGETTING / (1 + status[CONVICTIONS]), 0.0)
        own = dot(weights, memory.own_energy, n)
        foreign = max(math.sqrt(energy) - WORST_INPUT_ERROR * math.sqrt(own), 0.0) ** 2
        if foreign > normal:
            scale(memory.normal_energy, foreign / energy, memory.energy, n)
            normal = foreign
        else:
            scale(memory.normal_energy, 1 - NORMAL_FORGETTING * (energy < normal), memory.normal_energy, n)
        usual = max(memory.normal_exposure[0], message.pull[0] / message.mass[0])
        if energy > TOLERATED_GROWTH * normal and memory.exposure[0] > TOLERATED_EXPOSURE * usual:
            scale(memory.trip_energy, 1.0, memory.energy, n)
            _trip(agent, Reason.DISTURBANCE_GREW.value)
        elif harm > TOLERATED_HARM * message.level[0] and status[AGE] > SETTLING_ROUNDS:
            _trip(agent, Reason.COST_ROSE.value)


@inlined
def authority(agent: Agent) -> float:
    """The share of its policy that the agent plays."""
    memory = agent.memory
    share = memory.trust[0] * (1 - memory.easing[0])
    return share * 2.0 ** -memory.caution[0] if memory.caution[0] else share
