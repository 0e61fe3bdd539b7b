"""A run in numbers and in one sentence. The terminal, --json and the HTML page all show this."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ddfc_client.scenario.outcome import Outcome
from ddfc_engine import Phase

# A difference smaller than this is not worth a change to a rig.
_NOTICEABLE = 0.03
Verdict = Literal["better", "same", "mixed", "worse", "failed"]


@dataclass(frozen=True)
class AgentSummary:
    agent: int
    cost: float
    cost_gain_alone: float
    ratio: float
    ratio_last_quarter: float
    regret_linear: float | None
    regret_fixed: float | None
    guard_trips: int
    phase: str


@dataclass(frozen=True)
class Summary:
    name: str
    verdict: Verdict
    headline: str
    detail: str
    rounds: int
    ratio: float
    ratio_last_quarter: float
    ratio_best_linear: float | None
    ratio_best_fixed: float | None
    captured: float | None
    saturated: float
    latency_ms: dict[str, float]
    agents: list[AgentSummary]
    notes: list[str]
    version: int = 1


def ratio(cost: np.ndarray, alone: np.ndarray) -> float:
    """Summed cost over that of K alone; 1 where there is no cost at all."""
    total, reference = float(cost.sum()), float(alone.sum())
    return total / reference if reference > 0 else (np.inf if total > 0 else 1.0)


def summarize(outcome: Outcome) -> Summary:
    trajectory, alone = outcome.trajectory, outcome.alone.cost
    late = slice(outcome.rounds * 3 // 4, None)
    agents = [_agent(outcome, i, late) for i in range(outcome.cost.shape[1])]
    overall, settled = ratio(outcome.cost, alone), ratio(outcome.cost[late], alone[late])
    linear, fixed = (
        ratio(best.cost, alone) if best else None for best in (outcome.best_linear, outcome.best_fixed)
    )
    room = fixed is not None and fixed < 1 - _NOTICEABLE and np.isfinite(alone).all()
    lower, upper = outcome.scenario.spec.bounds
    verdict, headline, detail = _verdict(outcome, overall, settled, fixed, max(a.ratio for a in agents))
    return Summary(
        name=outcome.scenario.name,
        verdict=verdict,
        headline=headline,
        detail=detail,
        rounds=outcome.rounds,
        ratio=overall,
        ratio_last_quarter=settled,
        ratio_best_linear=linear,
        ratio_best_fixed=fixed,
        captured=(1 - overall) / (1 - fixed) if room and fixed is not None else None,
        saturated=float(((trajectory.u <= lower) | (trajectory.u >= upper)).any(axis=2).mean()),
        latency_ms={
            name: 1e3 * float(np.percentile(trajectory.latency, percent))
            for name, percent in (("p50", 50), ("p99", 99), ("max", 100))
        },
        agents=agents,
        notes=outcome.scenario.notes + _caveats(outcome),
    )


def _agent(outcome: Outcome, i: int, late: slice) -> AgentSummary:
    cost, alone = outcome.cost[:, i], outcome.alone.cost[:, i]
    linear, fixed = (
        float(cost.sum() - best.total[i]) if best else None
        for best in (outcome.best_linear, outcome.best_fixed)
    )
    return AgentSummary(
        agent=i,
        cost=float(cost.sum()),
        cost_gain_alone=float(alone.sum()),
        ratio=ratio(cost, alone),
        ratio_last_quarter=ratio(cost[late], alone[late]),
        regret_linear=linear,
        regret_fixed=fixed,
        guard_trips=sum(
            event.agent == i and event.phase == Phase.GUARDED for event in outcome.trajectory.events
        ),
        phase=Phase(outcome.trajectory.phase[-1, i]).name.lower(),
    )


def _change(ratio: float) -> str:
    if ratio >= 2:
        return f"{ratio:.3g} times as much as"
    if abs(1 - ratio) < 0.005:
        return "the same as"
    return f"{abs(1 - ratio):.{2 if ratio < 0.005 else 0}%} {'less' if ratio <= 1 else 'more'} than"


def _verdict(
    outcome: Outcome, overall: float, settled: float, best: float | None, worst: float
) -> tuple[Verdict, str, str]:
    if outcome.trajectory.failure:
        return "failed", f"The plant was lost in round {outcome.rounds:,}.", outcome.trajectory.failure
    if not np.isfinite(outcome.alone.cost).all():
        return "mixed", "K alone lost the plant, so there is no cost to compare with.", "Widen the bounds."
    if not outcome.alone.cost.any() and not outcome.cost.any():
        return "same", "Nothing disturbed the plant.", "Add a disturbance, or start away from the set-point."
    if _is_running_away(outcome.trajectory.x - outcome.scenario.spec.x0):
        detail = "The state was still growing fast when the run ended. Check the bounds, and run for longer."
        return "mixed", "The plant had not settled.", detail
    lately = f"Over the last quarter of the run it cost {_change(settled)} K alone."
    if overall > 1 + _NOTICEABLE:
        recovers = settled < 1 - _NOTICEABLE
        detail = f"{lately} A longer run may repay the start." if recovers else lately
        return "mixed" if recovers else "worse", f"ddfc cost {_change(overall)} K alone.", detail
    if overall >= 1 - _NOTICEABLE:
        no_room = best is not None and best >= 1 - _NOTICEABLE
        why = "Even in hindsight, no fixed policy saves much against this disturbance."
        return "same", "ddfc cost about the same as K alone.", why if no_room else lately
    if worst > 1 + _NOTICEABLE:
        detail = f"One agent, though, cost {_change(worst)} it would have with K alone."
        return "mixed", f"ddfc cost {_change(overall)} K alone.", detail
    verdict: Verdict = "mixed" if settled > 1 + _NOTICEABLE else "better"
    return verdict, f"ddfc cost {_change(overall)} K alone.", lately


def _is_running_away(x: np.ndarray) -> bool:
    """Whether the state grew a hundredfold, and in each of the run's last quarters. A late step does not."""
    if len(x) < 8:
        return False
    peaks = [np.abs(quarter).max() for quarter in np.array_split(x, 4)]
    return bool(peaks[3] > 100 * peaks[0] and peaks[3] > 1.5 * peaks[2] > 2.25 * peaks[1] > 0)


def _caveats(outcome: Outcome) -> list[str]:
    notes = []
    best = {"linear policy": outcome.best_linear, "fixed M": outcome.best_fixed}
    if beyond := [name for name, each in best.items() if each and not each.within_bounds]:
        notes.append(f"The bounds would not allow the best {' or the best '.join(beyond)} in hindsight.")
    if outcome.best_fixed and not outcome.scenario.plants.exact:
        notes.append(
            "K alone was run on the plant itself; the hindsight policies are estimates on its model."
        )
    holding = {event.reason for event in outcome.trajectory.events if event.phase == Phase.HOLDING}
    return notes + [f"An agent holds K alone: {reason}." for reason in sorted(holding)]
