"""One agent's round: learn from the round before, then choose a control."""

from ddfc_engine.kernel import (
    cost,
    gossip,
    gradient,
    guard,
    history,
    least_squares,
    limits,
    paper,
    probing,
    reference,
    sensors,
    signals,
    trust,
)
from ddfc_engine.kernel.agent import Agent, Inbox
from ddfc_engine.kernel.lanes import Pointer, spliced
from ddfc_engine.kernel.linalg import add, all_finite, clear, scale
from ddfc_engine.kernel.rows import carver
from ddfc_engine.layout.messages import Message
from ddfc_engine.layout.status import (
    AGE,
    FROZEN_POLICY,
    GRADIENT,
    HAS_GIVEN,
    IS_FROZEN,
    LEAST_SQUARES,
    MODE,
    NOTHING,
    PHASE,
    POLICY,
    REASON,
    ROUND,
    TRIPS,
)
from ddfc_engine.phase import Phase, Reason

_carve_message = carver(Message)


@spliced
def play(
    agent: Agent, index: int, inbox: Inbox, out: Pointer, x: Pointer, u: Pointer, dropped: bool, late: bool
) -> None:
    """From the raw state x, write the raw control to u and the agent's next message to `out`."""
    plan, status, scratch = agent.plan, agent.status, agent.scratch
    message, share = _carve_message(out, plan.message_starts), 1.0
    add(scratch.x, x, -1.0, agent.model.origin, plan.n)
    follows = status[AGE] > 0 and not dropped
    status[ROUND] += 1
    status[PHASE] = status[MODE]
    if status[MODE] == Phase.LEARNING.value:
        _listen(agent, inbox, out, message, late)
        if follows:
            _learn(agent, message)
        _sense(agent, message, follows)
        status[AGE] += 1
        _propose(agent, out, message)
        share = agent.own.trust.share * guard.allowed(agent)
        if status[REASON] == Reason.SENSOR_STUCK.value:
            share, apart = 1.0, agent.own.reference
            sensors.blind_trim(agent, scratch.trim)
            add(scratch.trim, scratch.trim, -1.0, apart.common, plan.p)
            add(scratch.trim, scratch.trim, 1.0, apart.feedforward, plan.p)
    else:
        reference.follow(agent, message, False, False)
        clear(scratch.trim, plan.p)
        if status[MODE] == Phase.PROBING.value:
            probing.probe(agent, index, inbox, out, follows)
        elif status[MODE] == Phase.EXCHANGING.value:
            probing.exchange(agent, inbox, out)
        else:
            message.kind = NOTHING
    status[HAS_GIVEN] = 0
    limits.act(agent, share, x, u)


@spliced
def _listen(agent: Agent, inbox: Inbox, out: Pointer, message: Message, late: bool) -> None:
    frozen = agent.status[IS_FROZEN] != 0
    if agent.status[AGE] > 0:
        gossip.average_policies(agent, inbox, out, frozen)
    else:
        scale(out, 1.0, inbox.own, agent.plan.message_width)
        adopted = late and not frozen and gossip.adopt(inbox, out, agent.plan.message_width)
        if adopted and agent.plan.method == LEAST_SQUARES:
            scale(agent.own.least_squares.target, 1.0, message.M, agent.plan.gains)
    message.kind = FROZEN_POLICY if frozen else POLICY


@spliced
def _learn(agent: Agent, message: Message) -> None:
    """From the round before, whose cost is now known."""
    plan, frozen = agent.plan, agent.status[IS_FROZEN] != 0
    if agent.status[HAS_GIVEN]:
        cost.estimate_given_curvature(agent)
    W = agent.own.cost.W
    if plan.adaptive or plan.guard:
        W = cost.half_hessian(agent)
        cost.share_with_network(agent, message, W)
        trust.keep_accounts(agent, message)
        guard.watch(agent, message)
    if agent.status[REASON] == Reason.SENSOR_STUCK.value:
        return
    if plan.method == LEAST_SQUARES:
        least_squares.accumulate(agent, message, W)
    elif plan.method == GRADIENT:
        gradient.observe_round(agent, message, W)
    if frozen:
        return
    if plan.method == LEAST_SQUARES:
        least_squares.improve(agent, message)
    else:
        cost.evaluate(agent, agent.own.signals.surrogate, agent.scratch.slope)
        history.pull_back(agent)
        if plan.method == GRADIENT:
            gradient.descend(agent, message, W)
        else:
            paper.descend(agent, message)
    if plan.adaptive:
        trust.update(agent, message)


@spliced
def _sense(agent: Agent, message: Message, follows: bool) -> None:
    """Take in this round's reference and signal. A disturbance is recovered only if the round `follows`."""
    plan, started = agent.plan, agent.status[AGE] > 0
    accounted, has_signal = plan.adaptive or plan.guard, follows or plan.outputs_only
    if accounted and started:
        guard.advance_effects(agent)
    if has_signal:
        signals.predict(agent)
    reference.follow(agent, message, True, started)
    if not has_signal:
        return
    signals.recover(agent)
    if plan.adaptive and not agent.status[IS_FROZEN]:
        signals.pardon_outlier(agent, message)
        if plan.method == LEAST_SQUARES:
            least_squares.follow_peaks(agent, message)
        else:
            gradient.follow_peaks(agent, message)
    if accounted:
        signals.advance_natural(agent)
    if plan.method == LEAST_SQUARES:
        least_squares.push(agent)
    else:
        history.push(agent)


@spliced
def _propose(agent: Agent, out: Pointer, message: Message) -> None:
    """The whole policy's trim, and the surrogate at which this round's cost will be judged."""
    plan, status, surrogate = agent.plan, agent.status, agent.own.signals.surrogate
    if plan.method == LEAST_SQUARES:
        least_squares.propose(agent, message.M)
    else:
        history.propose(agent, message.M)
    add(surrogate, surrogate, 1.0, agent.own.reference.frame, plan.n + plan.p)
    if status[REASON] == Reason.OVERFLOW.value:
        status[REASON] = 0
    width = plan.message_width if message.dissent else plan.agreed_width
    if not (all_finite(out, width) and all_finite(surrogate, plan.bulk_start - plan.learned_start)):
        _start_afresh(agent, out)
    if status[REASON]:
        status[PHASE] = Phase.GUARDED.value
    elif status[IS_FROZEN]:
        status[PHASE] = Phase.FROZEN.value


@spliced
def _start_afresh(agent: Agent, out: Pointer) -> None:
    """Forget all that was learned, so that no overflow reaches the plant or the neighbours."""
    plan, status = agent.plan, agent.status
    clear(agent.own.signals.surrogate, plan.private_width - plan.learned_start)
    clear(out, plan.message_width)
    clear(agent.scratch.trim, plan.p)
    agent.own.trust.share = not plan.adaptive
    status[TRIPS] += 1
    status[REASON], status[AGE] = Reason.OVERFLOW.value, 1
