"""Is the model right enough? Only the measured cost can say. One guard serves every learner.

`normal` is the cost a round without the trim, and `claimed` the recent cost of what the model takes for
the natural z. Times are in spans of the loop.

    playing:  excess = max(0, excess + cost - TOLERANCE normal);  hold once it passes budget * normal
    budget:   the rounds that the trim has played since it came in, from one span up to BUDGET
    holding:  wait for the trim's modelled effect to die away, then measure the cost `without` it
    guilty:   the trim's rounds cost more than TOLERANCE without, or `claimed` has fallen ECHO-fold,
              or the cost rose as the trim returned from a hold, and stays where the trim left it

As soon as the trim is not guilty it is acquitted: the load grew by itself, and BUDGET doubles. If it
stays guilty for LONGEST_HOLD it is convicted. Convictions count 1, 3, 7 and so on, as a first may be bad
luck. They cut the budget, lengthen the holds, slow the trim's return and make the learner cautious.
Both counts fade.

Where the plant applies a control of its own, as in manual mode, the trim is withdrawn and those rounds
are no evidence either way. With split costs, the cost is the network's, on the agent's own z.
"""

import math

from ddfc_engine.kernel.agent import Agent
from ddfc_engine.kernel.cost import evaluate, evaluate_network, network_curvature
from ddfc_engine.kernel.lanes import compiled, inlined
from ddfc_engine.kernel.linalg import add, clip, dot, quadratic_form
from ddfc_engine.kernel.loop import WITHDRAWAL, YOUTH, advance, long_rate, observe, recent_rate, span
from ddfc_engine.kernel.sensors import any_stuck
from ddfc_engine.kernel.trust import network_accounts
from ddfc_engine.layout.messages import Message
from ddfc_engine.layout.status import AGE, IS_FROZEN, LEAST_SQUARES, REASON, TRIPS
from ddfc_engine.phase import Reason

TOLERANCE = 1.1
BUDGET = 6.0
ECHO = 4.0
LONGEST_HOLD = 8.0
QUIET = 0.01  # an effect that costs this share of `claimed` has died away


@compiled
def watch(agent: Agent, message: Message) -> None:
    """Judge the round just played."""
    n, p, own, scratch, status = agent.plan.n, agent.plan.p, agent.own, agent.scratch, agent.status
    d, guard, control = n + p, own.guard, own.control
    cost = evaluate(agent, control.played, scratch.slope)
    own.trust.cost += recent_rate(agent) * (cost - own.trust.cost)
    if not agent.plan.guard:
        return
    if message.dissent >= 0.5:
        cost = evaluate_network(agent, message, control.played, scratch.slope)
    W, per_mass = network_curvature(agent, message)
    observe(agent, scratch.change, own.signals.effect, control.push)
    effect = per_mass * quadratic_form(W, scratch.change, d)
    natural = cost - dot(scratch.slope, scratch.change, d) + effect
    guard.claimed += (natural - guard.claimed) / min(span(agent), status[AGE])
    guard.lingering = max(effect, guard.lingering * (1 - WITHDRAWAL / span(agent)))
    stuck = any_stuck(agent, scratch.change)

    overridden = False
    if guard.overruled:
        add(scratch.push, control.played + n, -1.0, control.sent, p)
        observe(agent, scratch.change, own.signals.foreign, scratch.push)
        overridden = ECHO * per_mass * quadratic_form(W, scratch.change, d) > max(guard.claimed, guard.normal)

    # A jump in the signal that the trim has not followed is a bump, and none of the trim's doing.
    bumped = own.signals.pardons > 0 and guard.lingering <= ECHO * guard.normal

    if stuck:
        status[TRIPS] += not status[REASON]
        status[REASON] = Reason.SENSOR_STUCK.value
    elif status[REASON] == Reason.SENSOR_STUCK.value:
        _release(agent)
    elif status[REASON] == Reason.COST_ROSE.value and not overridden:
        _hold(agent, cost)
    elif not (status[REASON] or overridden or bumped):
        _play(agent, message, cost, natural)
    if status[REASON] == Reason.MODELLED_HARM.value:
        accounts, share = network_accounts(agent, message), own.trust.share
        if share * (share * accounts.effort - 2 * accounts.benefit) <= (TOLERANCE - 1) * accounts.level:
            status[REASON] = 0

    if status[REASON]:
        guard.withheld = 1.0
    elif overridden:
        guard.withheld = min(guard.withheld + 1 / WITHDRAWAL, 1.0)
    elif guard.withheld:
        guard.withheld = max(guard.withheld - 1 / _return_rounds(agent), 0.0)


@inlined
def _return_rounds(agent: Agent) -> float:
    return span(agent) * caution(agent)


@inlined
def _play(agent: Agent, message: Message, cost: float, natural: float) -> None:
    guard, age = agent.own.guard, agent.status[AGE]
    quiet = ECHO * guard.lingering <= QUIET * guard.claimed
    young = age <= span(agent)
    if quiet or young:
        guard.normal += (natural - guard.normal) * max(recent_rate(agent), 1 / age)
    elif ECHO * ECHO * guard.claimed < guard.normal:
        guard.normal *= 1 - max(long_rate(agent), YOUTH / age)
    # A policy that was given plays from the start, while the plant's cost is still building up.
    allowance = TOLERANCE * (max(guard.normal, natural) if young else guard.normal)
    # A load that the model alone says has grown may be an echo, so the trim has to be clearly cheaper.
    if network_accounts(agent, message).level > ECHO * guard.normal:
        allowance /= 2
    guard.excess = 0.0 if quiet else max(guard.excess + cost - allowance, 0.0)
    guard.spent += cost
    guard.played += 1
    guard.convictions = max(guard.convictions - long_rate(agent), 0.0)
    guard.acquittals = max(guard.acquittals - long_rate(agent), 0.0)
    budget = clip(guard.played, span(agent), BUDGET * span(agent) * 2.0**guard.acquittals)
    if guard.excess > guard.normal * budget / min(caution(agent), ECHO):
        agent.status[REASON] = Reason.COST_ROSE.value
        agent.status[TRIPS] += 1
        guard.claimed_at_trip = guard.claimed


@compiled
def _hold(agent: Agent, cost: float) -> None:
    guard, rounds = agent.own.guard, span(agent)
    longest = LONGEST_HOLD * rounds * 2.0**guard.convictions
    guard.waited += 1
    if guard.held > 0 or guard.lingering <= QUIET * guard.claimed or guard.waited >= longest:
        guard.held += 1
    measured = math.ceil(guard.held - rounds / 2)
    if measured <= 0:
        guard.claimed_at_trip = max(guard.claimed_at_trip, guard.claimed)
        return
    guard.without += (cost - guard.without) / measured
    guard.late += (cost - guard.late) * 2 / (measured + 1)
    guard.recent += (cost - guard.recent) / rounds
    guard.peak = max(guard.peak, guard.recent)
    guard.steady = guard.steady + 1 if guard.late >= (1 - QUIET) * guard.without else 0.0
    _judge(agent, measured, longest)


@inlined
def _judge(agent: Agent, measured: float, longest: float) -> None:
    guard, rounds = agent.own.guard, span(agent)
    # The true loop may ring for far longer than the modelled one, and the trim's kick then looks like a
    # higher load. To take that for normal would allow a harder kick, and so on without end.
    on_return = guard.acquittals + guard.convictions >= 0.5 and guard.played < 2 * _return_rounds(agent)
    raised = guard.without > (TOLERANCE if on_return else 2) * guard.normal
    may_ring = raised and guard.peak < 2 * guard.claimed_at_trip
    left_high = may_ring and guard.late < TOLERANCE * guard.without
    # A load that comes in bursts is allowed for, the less so after a conviction.
    burst = max(guard.peak - guard.without, 0.0) / caution(agent)
    dearer = guard.spent > TOLERANCE * guard.played * guard.without + BUDGET / 2 * rounds * burst
    guilty = dearer or guard.claimed_at_trip > ECHO * (guard.without + burst) or (left_high and on_return)

    # A high cost is watched the longer the higher it is, and measured anew for as long as it falls.
    needed = rounds / 2 * 2.0**guard.convictions
    # A ringing cost ripples, so on a return its first rounds of growth prove nothing.
    if (left_high or (may_ring and on_return)) and guard.normal > 0:
        needed = min(needed * math.sqrt(guard.without / guard.normal), longest)
    needed = longest if guilty else max(needed, (guard.waited - guard.held) / YOUTH)
    if may_ring and guard.steady < min(rounds / 2, measured):
        if measured >= (needed if guilty else 2 * needed):
            guard.held, guard.recent, guard.peak = rounds / 2, 0.0, 0.0
    elif measured >= needed:
        guard.convictions += guilty * (1 + guard.convictions)
        guard.acquittals = 0.0 if guilty else guard.acquittals + 1
        guard.normal = guard.without if guilty else max(guard.without, guard.normal)
        _release(agent)


@inlined
def _release(agent: Agent) -> None:
    """The trim returns, once the model sees no harm in it."""
    guard = agent.own.guard
    guard.excess = guard.spent = guard.played = guard.waited = guard.held = guard.recent = guard.peak = 0.0
    agent.status[REASON] = Reason.MODELLED_HARM.value


@compiled
def advance_effects(agent: Agent) -> None:
    own, besides = agent.own, agent.scratch.push
    advance(agent, own.signals.effect, own.control.push)
    for a in range(agent.plan.p):
        besides[a] = own.control.played[agent.plan.n + a] - own.control.sent[a]
        own.guard.overruled = max(own.guard.overruled, 1.0 if besides[a] != 0 else 0.0)
    if own.guard.overruled:
        advance(agent, own.signals.foreign, besides)


@inlined
def caution(agent: Agent) -> float:
    """The factor on a learner's penalty for model error."""
    return ECHO**agent.own.guard.convictions


@inlined
def allowed(agent: Agent) -> float:
    """The share of the trim that may be played. A policy that cannot grow cautious is scaled down."""
    guard = agent.own.guard
    if not guard.convictions or (agent.plan.method == LEAST_SQUARES and not agent.status[IS_FROZEN]):
        return 1 - guard.withheld
    return (1 - guard.withheld) / math.sqrt(caution(agent))
