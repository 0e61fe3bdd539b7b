"""One agent's round: learn from the round before, then choose a control."""

import math

from ddfc_engine.kernel import adaptive, cost, gossip, guard, history, paper, probing
from ddfc_engine.kernel.agent import Agent, Inbox
from ddfc_engine.kernel.lanes import Pointer, distance, spliced
from ddfc_engine.kernel.linalg import add, all_finite, clear, scale, times
from ddfc_engine.kernel.rows import carver
from ddfc_engine.layout import (
    AGE,
    FROZEN_POLICY,
    HAS_GIVEN,
    HOLD,
    IS_FROZEN,
    MODE,
    NOTHING,
    PHASE,
    POLICY,
    REASON,
    ROUND,
    TRIPS,
    Message,
)
from ddfc_engine.phase import Phase, Reason

_carve_message = carver(Message)

# The cost-to-go moves slowly once it has built up, so it is then advanced only now and again.
_BUILD_UP_ROUNDS = 512
_REFRESH_PERIOD = 7


@spliced
def play(
    agent: Agent, index: int, inbox: Inbox, out: Pointer, x: Pointer, u: Pointer, dropped: bool, late: bool
) -> None:
    """From the raw state x, write the raw control to u and the agent's next message to `out`."""
    n, p, status, model, scratch = agent.plan.n, agent.plan.p, agent.status, agent.model, agent.scratch
    feedback, added = scratch.slope, scratch.e
    add(scratch.x, x, -1.0, model.origin, n)
    follows = status[AGE] > 0 and not dropped
    status[ROUND] += 1
    status[PHASE] = status[MODE]
    learning = status[MODE] == Phase.LEARNING.value
    share = 1.0
    if learning:
        _learn(agent, inbox, out, follows, late)
        _propose(agent, out, added)
        share = guard.authority(agent)
    elif status[MODE] == Phase.PROBING.value:
        probing.probe(agent, index, inbox, out, follows, added)
    else:
        clear(added, p)
        if status[MODE] == Phase.EXCHANGING.value:
            probing.exchange(agent, inbox, out)
        else:
            out[0] = NOTHING
    status[HAS_GIVEN] = 0

    times(feedback, scratch.x, model.K_transposed, n, p)
    for a in range(p):
        lower, upper, plain = model.lower[a], model.upper[a], model.origin[n + a] - feedback[a]
        u[a] = min(max(plain + share * added[a], lower), upper)
        if not math.isfinite(u[a]):
            u[a] = min(max(plain, lower), upper)
        agent.memory.wanted[a] = min(max(plain + added[a], lower), upper) - min(max(plain, lower), upper)
        agent.memory.played[n + a] = u[a] - model.origin[n + a]
    scale(agent.memory.played, 1.0, scratch.x, n)


@spliced
def _learn(agent: Agent, inbox: Inbox, out: Pointer, follows: bool, late: bool) -> None:
    """`follows` says that this round comes straight after the last, so a disturbance can be recovered."""
    plan, status, scratch = agent.plan, agent.status, agent.scratch
    message, frozen = _carve_message(out, plan.message_starts), status[IS_FROZEN] != 0
    rescale = status[AGE] >= plan.grace
    if status[AGE] > 0:
        gossip.average_policies(agent, inbox, out, frozen, rescale)
    else:
        scale(out, 1.0, inbox.own, plan.message_width)
        if late and not frozen:
            gossip.adopt(inbox, out, plan.message_width)
    message.kind[0] = FROZEN_POLICY if frozen else POLICY

    if follows:
        history.recover_disturbance(agent)
        if plan.adaptive and not frozen:
            adaptive.pardon_outlier(agent, message)
        if status[HAS_GIVEN]:
            cost.estimate_given_curvature(agent)
        W = agent.memory.W
        if plan.adaptive or plan.guard:
            W = cost.half_hessian(agent)
            if status[AGE] < _BUILD_UP_ROUNDS or status[AGE] % _REFRESH_PERIOD == 0:
                cost.advance_cost_to_go(agent, W)
            guard.keep_accounts(agent, message)
        if plan.adaptive:
            adaptive.observe_window(agent, message)
        if not frozen:
            cost.evaluate(agent, agent.memory.surrogate, scratch.slope)
            history.pull_back(agent)
            if plan.adaptive:
                adaptive.descend(agent, message, W)
                adaptive.follow_peaks(agent, message, rescale)
                guard.update_trust(agent, message)
            else:
                paper.descend(agent, message)
        if plan.guard:
            guard.measure_recent(agent, message)
            guard.judge(agent, message)
        history.push_disturbance(agent)
    status[AGE] += 1


@spliced
def _propose(agent: Agent, out: Pointer, added: Pointer) -> None:
    """What the whole policy adds to -Kx, and the surrogate at which this round's cost will be judged."""
    plan, status, memory, y = agent.plan, agent.status, agent.memory, agent.scratch.a
    n, p = plan.n, plan.p
    history.respond(agent, out + 1, y, added)
    add(y, y, 1.0, memory.free, n)
    history.close_loop(agent, memory.surrogate, y, added)
    if status[REASON] == Reason.OVERFLOW.value:
        status[REASON] = 0
    learned = distance(memory.surrogate, memory.history)
    if not (all_finite(out, plan.message_width) and all_finite(memory.surrogate, learned)):
        _start_afresh(agent, out)
        clear(added, p)
    if status[REASON]:
        status[PHASE] = Phase.GUARDED.value
    elif status[IS_FROZEN]:
        status[PHASE] = Phase.FROZEN.value


@spliced
def _start_afresh(agent: Agent, out: Pointer) -> None:
    """Forget all that was learned, so that no overflow reaches the plant or the neighbours."""
    clear(
        agent.memory.surrogate,
        distance(agent.memory.surrogate, agent.memory.history) + agent.plan.history_size,
    )
    agent.memory.trust[0] = not agent.plan.adaptive
    clear(out, agent.plan.message_width)
    agent.status[TRIPS] += 1
    agent.status[REASON], agent.status[HOLD], agent.status[AGE] = Reason.OVERFLOW.value, 0, 1
