"""Averaging with the neighbours. The weight of one that is left out goes to the agent itself."""

from ddfc_engine.kernel.agent import Agent, Inbox
from ddfc_engine.kernel.lanes import Pointer, compiled, inlined
from ddfc_engine.kernel.linalg import add, clear, scale
from ddfc_engine.layout import FROZEN_POLICY, HAS_GIVEN, POLICY, Message

# Gains are fit for disturbances up to this many times the peak that they were learned on.
HEADROOM = 2.0

# Dissent fades at this rate, which lets it travel some seven hundred edges.
_DISSENT_FORGETTING = 1e-3

_M, _OFFSET, _SCALE, _DIGEST, _AGE = map(Message._fields.index, ("M", "offset", "scale", "digest", "age"))


@inlined
def _carries(inbox: Inbox, edge: int, kind: int, other_kind: int) -> bool:
    source = inbox.sources[edge]
    return source >= 0 and (inbox.messages[source] == kind or inbox.messages[source] == other_kind)


@compiled
def average(inbox: Inbox, out: Pointer, start: int, stop: int, kind: int, other_kind: int) -> None:
    """Average entries start..stop of the messages of either kind."""
    own_weight = 0.0
    for edge in range(inbox.edges):
        if not _carries(inbox, edge, kind, other_kind):
            own_weight += inbox.weights[edge]
    scale(out + start, own_weight, inbox.own + start, stop - start)
    for edge in range(inbox.edges):
        if _carries(inbox, edge, kind, other_kind):
            theirs = inbox.messages + (inbox.sources[edge] + start)
            add(out + start, out + start, inbox.weights[edge], theirs, stop - start)


@inlined
def _compare_costs(agent: Agent, inbox: Inbox, out: Pointer, digest: int) -> None:
    dissent = inbox.own[digest + 1]
    for edge in range(inbox.edges):
        if _carries(inbox, edge, POLICY, FROZEN_POLICY):
            theirs = inbox.messages + (inbox.sources[edge] + digest)
            differ = theirs[0] != inbox.own[digest] or agent.status[HAS_GIVEN] != 0
            dissent = max(dissent, theirs[1], 1.0 * differ)
    out[digest], out[digest + 1] = agent.memory.digest[0], dissent * (1 - _DISSENT_FORGETTING)


@compiled
def average_policies(agent: Agent, inbox: Inbox, out: Pointer, frozen: bool, rescale: bool) -> None:
    """Average everything in a Message. With `rescale`, gains learned on far smaller disturbances shrink."""
    n, starts, width = agent.plan.n, agent.plan.message_starts, agent.plan.message_width
    gains, offset, peaks, sums = starts[_M], starts[_OFFSET], starts[_SCALE], starts[_AGE]
    if agent.plan.adaptive or agent.plan.guard:
        average(inbox, out, sums, width, POLICY, FROZEN_POLICY)
        _compare_costs(agent, inbox, out, starts[_DIGEST])
    if frozen:
        scale(out, 1.0, inbox.own, starts[_DIGEST])
        return
    average(inbox, out, gains, peaks, POLICY, POLICY)
    if not agent.plan.adaptive:
        return
    for j in range(n):
        lowest = highest = inbox.own[peaks + j]
        for edge in range(inbox.edges):
            if _carries(inbox, edge, POLICY, POLICY):
                peak = inbox.messages[inbox.sources[edge] + peaks + j]
                lowest, highest = min(lowest, peak), max(highest, peak)
        out[peaks + j] = highest
        if rescale and highest > HEADROOM * lowest:
            # Summed afresh, since gains fit for round-off would swamp the rest in a correction.
            for i in range(gains + j, offset, n):
                out[i] = 0.0
            for edge in range(inbox.edges):
                heard = _carries(inbox, edge, POLICY, POLICY)
                theirs = inbox.messages + inbox.sources[edge] if heard else inbox.own
                weight = inbox.weights[edge] * min(1.0, HEADROOM * theirs[peaks + j] / highest)
                for i in range(gains + j, offset, n):
                    out[i] += weight * theirs[i]


@compiled
def adopt(inbox: Inbox, out: Pointer, width: int) -> None:
    """Start from the mean of the neighbours' policies, if any has one."""
    heard = 0
    for edge in range(inbox.edges):
        heard += _carries(inbox, edge, POLICY, POLICY)
    if heard:
        clear(out, width)
        for edge in range(inbox.edges):
            if _carries(inbox, edge, POLICY, POLICY):
                add(out, out, 1 / heard, inbox.messages + inbox.sources[edge], width)
