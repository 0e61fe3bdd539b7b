"""Is learning doing better than K alone? Two questions, with two kinds of evidence.

If the model is right, it tells exactly what K alone, and the whole policy, would have cost. Those
running costs are gossiped, since an agent that knows only the input cost sees every policy as a loss.

If the model is wrong, the agent's own control returns as disturbance and that comparison misleads.
The sign is a recovered disturbance that grows along with the cost. Only an experiment tells this from
a disturbance that grew by itself: play -Kx for a while, and see whether it subsides.
"""

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.cost import FORGETTING, evaluate
from ddfc_engine.kernel.history import close_loop
from ddfc_engine.kernel.lanes import Pointer, compiled, inlined
from ddfc_engine.kernel.linalg import add, add_times, clear, dot, quadratic_form, scale, times
from ddfc_engine.layout import AGE, BENEFIT, EFFORT, HOLD, LEVEL, REASON, TRIPS, Message
from ddfc_engine.phase import Reason

# Adaptive plays all of its policy while the best share of it is at least 1 / OPTIMISM.
OPTIMISM = 1.5
BENEFIT_OF_DOUBT = 0.05
TRUST_RATE = 1 / 20
# A new policy comes in slowly, so that the guard first sees what is normal under K alone.
DEBUT_ROUNDS = 80
# The policy is set aside when it adds this share to the cost of K alone.
TOLERATED_HARM = 0.5
SETTLING_ROUNDS = 30

RECENT = 1 / 16
TOLERATED_GROWTH = 4.0
TOLERATED_EXPOSURE = 2.0
# How many times its modelled effect an input is assumed to be able to put into the disturbance.
WORST_INPUT_ERROR = 2.0
# The same for the state, which matters where slow modes make it far larger than the disturbance.
WORST_STATE_ERROR = 0.005
# While that echo is at most this share of the disturbance, whatever is seen counts as normal.
BLAMELESS = 0.1
# The normal level of the disturbance is lowered only while it is far below it.
QUIET = 1 / 16
NORMAL_FORGETTING = 1 / 1000
# A loop that input delay has left barely stable never forgets a push, so there is no room to experiment.
# Far less growth trips the guard if a round of delay leaves at most this share of w unexplained.
UNEXPLAINED_BY_DELAY = 0.5
TOLERATED_GROWTH_WITH_DELAY = 1.1
CAUTION_FOR_DELAY = 5

SHORTEST_HOLD = 24
MOST_DOUBLINGS = 8.0
SUBSIDED = 0.25
# Trips in quick succession convict the policy even if the loop is too lightly damped to subside.
TOLERATED_SUSPICION = 2.0
SUSPICION_FORGETTING = 1 / 300
# A burst that ends during a hold convicts the policy too, so the first verdicts weigh little and fade fast.
CAUTION_PER_CONVICTION = 0.2
CAUTION_FORGETTING = 1 / 200
EASING_RATE = 1 / 8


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
    level = evaluate(agent, z, slope)
    _blend(memory.recent_level, level, max(RECENT, 1 / agent.status[AGE]))
    slope_before = dot(slope, change, d)
    for i in range(d):
        z[i] += change[i]
    evaluate(agent, z, slope)
    effort = (dot(slope, change, d) - slope_before) / 2
    for accounts in (message.accounts, memory.accounts):
        _blend(accounts + LEVEL, level, FORGETTING)
        _blend(accounts + BENEFIT, -slope_before / 2, FORGETTING)
        _blend(accounts + EFFORT, effort, FORGETTING)
    for i in range(p * p):
        _blend(message.input_curvature + i, memory.input_curvature[i], FORGETTING)
    for j in range(n):
        _blend(message.channel_weight + j, max(memory.to_go[j * n + j], 0.0), FORGETTING)
    # Both trajectories move on, for the next round.
    add_times(z, scratch.w, 1.0, memory.alone, agent.model.F_transposed, n, n)
    scale(memory.alone, 1.0, z, n)
    times(memory.wanted_effect, change, agent.model.step, d, n)


@inlined
def _accounts(agent: Agent, message: Message) -> tuple[float, float, float]:
    """Where all agents have one cost, an agent's own accounts are the network cost on its own plant."""
    accounts = agent.memory.accounts if message.dissent[0] < 0.5 else message.accounts
    return accounts[LEVEL], accounts[BENEFIT], accounts[EFFORT]


@compiled
def update_trust(agent: Agent, message: Message) -> None:
    level, benefit, effort = _accounts(agent, message)
    doubt = BENEFIT_OF_DOUBT * level
    if effort + doubt > 0:
        earned = (OPTIMISM * benefit + doubt) / (effort + doubt)
        before = agent.memory.trust[0]
        _blend(agent.memory.trust, min(max(earned, 0.0), 1.0), TRUST_RATE)
        ceiling = max(before, (agent.status[AGE] / DEBUT_ROUNDS) ** 2)
        agent.memory.trust[0] = min(agent.memory.trust[0], ceiling)


@compiled
def measure_recent(agent: Agent, message: Message) -> None:
    """Update the recent sizes of the disturbance, of what could explain it, and of the cost."""
    n, p, memory, model, scratch = agent.plan.n, agent.plan.p, agent.memory, agent.model, agent.scratch
    added, caused, own, undelayed, B = scratch.a, scratch.b, scratch.c, scratch.e, model.step + n * n
    add(added, memory.played + n, -1.0, memory.earlier_control, p)
    add_times(undelayed, scratch.w, 1.0, added, B, p, n)
    scale(memory.earlier_control, 1.0, memory.played + n, p)
    times(added, memory.played, model.K_transposed, n, p)
    for a in range(p):
        rest = model.origin[n + a]
        added[a] = memory.played[n + a] - min(max(-added[a], model.lower[a] - rest), model.upper[a] - rest)
    close_loop(agent, caused, memory.effect, added)
    times(memory.effect, caused, model.step, n + p, n)
    times(own, caused + n, B, p, n)
    rate = max(RECENT, 1 / agent.status[AGE])
    if agent.status[HOLD]:
        past_halfway = _hold_length(agent) // 2 - agent.status[HOLD]
        if past_halfway > 0:  # the means start afresh, so that the verdict is on K alone
            rate = max(RECENT, 1 / past_halfway)
    for j in range(n):
        _blend(memory.energy + j, scratch.w[j] ** 2, rate)
        echo = (WORST_INPUT_ERROR * own[j]) ** 2
        _blend(memory.own_energy + j, echo + (WORST_STATE_ERROR * caused[j]) ** 2, rate)
        _blend(memory.undelayed_energy + j, undelayed[j] ** 2, rate)
    # An agent that knows none of the cost still knows what its own effort is worth to the network.
    effort = quadratic_form(message.input_curvature, added, p) / message.mass[0]
    _blend(memory.exposure, max(evaluate(agent, memory.played, scratch.c), effort / 4), rate)


@inlined
def _hold_length(agent: Agent) -> int:
    doublings = agent.memory.suspicion[0] + agent.memory.caution[0]
    return int(SHORTEST_HOLD * 2.0 ** min(max(doublings - 1, 0.0), MOST_DOUBLINGS))


@compiled
def judge(agent: Agent, message: Message) -> None:
    """Start, continue or end a hold."""
    n, memory, status, weights = agent.plan.n, agent.memory, agent.status, message.channel_weight
    energy, normal = dot(weights, memory.energy, n), dot(weights, memory.normal_energy, n)
    undelayed, share = dot(weights, memory.undelayed_energy, n), _share(agent)
    level, benefit, effort = _accounts(agent, message)
    harm = share * (share * effort - 2 * benefit)

    if status[HOLD]:
        if status[REASON] != Reason.COST_ROSE.value:
            _observe_hold(agent, weights, energy)
        status[HOLD] -= 1
        if not status[HOLD]:
            if status[REASON] == Reason.COST_ROSE.value and harm > BENEFIT_OF_DOUBT * level:
                status[HOLD] = SHORTEST_HOLD
            else:
                status[REASON] = Reason.NONE.value
        return

    memory.easing[0] = max(memory.easing[0] - EASING_RATE, 0.0)
    memory.suspicion[0] = max(memory.suspicion[0] - SUSPICION_FORGETTING, 0.0)
    fading = CAUTION_FORGETTING / (1 + memory.convictions[0]) / max(memory.caution[0], 1.0) ** 2
    memory.caution[0] = max(memory.caution[0] - fading, 0.0)
    own = dot(weights, memory.own_energy, n)
    settled = status[AGE] > SETTLING_ROUNDS
    # A policy given at the start leaves no rounds of K alone to measure, so a good start has to do.
    good_start = not settled and memory.exposure[0] <= memory.recent_level[0]
    blameless = own * (1 + memory.convictions[0]) ** 2 <= BLAMELESS * energy
    if (good_start or blameless) and energy > normal:
        scale(memory.normal_energy, 1.0, memory.energy, n)
        normal = energy
    elif energy < QUIET * normal:
        scale(memory.normal_energy, 1 - NORMAL_FORGETTING, memory.normal_energy, n)

    if energy > TOLERATED_GROWTH_WITH_DELAY * normal:
        # What K alone would cost, were all of the growth the policy's doing.
        alone = max(memory.recent_level[0] * normal / energy, message.pull[0] / message.mass[0])
        if settled and undelayed < UNEXPLAINED_BY_DELAY * energy and memory.exposure[0] > alone / 2:
            status[REASON] = Reason.INPUT_DELAY.value
            memory.caution[0] += CAUTION_FOR_DELAY
        elif energy > TOLERATED_GROWTH * normal and memory.exposure[0] > TOLERATED_EXPOSURE * alone:
            status[REASON] = Reason.DISTURBANCE_GREW.value
            scale(memory.trip_energy, 1.0, memory.energy, n)
    if harm > TOLERATED_HARM * level and settled and not status[REASON]:
        status[REASON] = Reason.COST_ROSE.value
    if status[REASON]:
        memory.suspicion[0] += 1
        memory.easing[0] = 1.0
        status[TRIPS] += 1
        status[HOLD] = _hold_length(agent)


@inlined
def _observe_hold(agent: Agent, weights: Pointer, energy: float) -> None:
    """Late in the hold, what is seen is normal for K alone. At its end comes the verdict."""
    n, memory, left = agent.plan.n, agent.memory, agent.status[HOLD]
    if 4 * left <= _hold_length(agent) and energy > dot(weights, memory.normal_energy, n):
        scale(memory.normal_energy, 1.0, memory.energy, n)
    if left == 1:
        subsided = energy < SUBSIDED * dot(weights, memory.trip_energy, n)
        could_be_echo = energy < _lingering(agent, weights)
        if subsided or could_be_echo or memory.suspicion[0] > TOLERATED_SUSPICION:
            memory.convictions[0] += 1
            memory.caution[0] += min(CAUTION_PER_CONVICTION * memory.convictions[0] ** 2, 2.0)


@inlined
def _lingering(agent: Agent, weights: Pointer) -> float:
    """How much of the disturbance could be model error acting on what is left of the policy's effect."""
    energy = 0.0
    for j in range(agent.plan.n):
        energy += weights[j] * (WORST_STATE_ERROR * agent.memory.effect[j]) ** 2
    return energy


@inlined
def _share(agent: Agent) -> float:
    trust, caution = agent.memory.trust[0], agent.memory.caution[0]
    return trust * 2.0**-caution if caution else trust


@inlined
def authority(agent: Agent) -> float:
    """The share of its policy that the agent plays."""
    return _share(agent) * (1 - agent.memory.easing[0])
