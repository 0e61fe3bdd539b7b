"""What an agent does when its exchange is over: learn on its estimate, probe on, or hold K."""

from typing import TYPE_CHECKING

import numpy as np

from ddfc_engine import layout
from ddfc_engine.arrays import Floats, Ints
from ddfc_engine.identification import instruments, moments
from ddfc_engine.identification.responses import Responses
from ddfc_engine.identification.result import Identification
from ddfc_engine.phase import Phase, Reason
from ddfc_engine.stability import spectral_radius

if TYPE_CHECKING:
    from ddfc_engine.state import State

MOST_ATTEMPTS = 3
# Closer to the unit circle than this, a pole cannot be told from one on it.
_STABILITY_MARGIN = 1e-9


def conclude(state: "State", agents: Ints) -> None:
    """Solve for, check and act on the estimate of each of `agents` that is due."""
    assert state.unknown is not None
    by_moments, K = state.unknown.estimator == "moments", state.spec.K
    for agent in agents[state.status[agents, layout.MODE] == layout.DUE]:
        status, one = state.status[agent], np.array([agent])
        responses = Responses.from_sums(state.said(one, slice(None))[0], state.layout, state.unknown)
        estimate = responses.estimate(moments.solve if by_moments else instruments.solve)
        reason = Reason.WEAK_EXCITATION
        if estimate is not None:
            F, B = estimate
            state.set_model(agent, F + B @ K, B)
            state.memory[agent, state.layout.memory.at.fit] = responses.fit(F, B)
            if responses.excited(F, B):
                reason = Reason.NONE if spectral_radius(F) < 1 - _STABILITY_MARGIN else Reason.NOT_STABILIZED
        status[layout.ATTEMPTS] += 1
        status[layout.REASON] = reason
        if reason == Reason.NONE:
            state.start_learning(one)
        elif by_moments or status[layout.ATTEMPTS] == MOST_ATTEMPTS:
            status[layout.MODE] = Phase.HOLDING
        else:
            status[layout.MODE] = Phase.PROBING


def summarize(state: "State") -> Identification | None:
    tried = state.status[:, layout.ATTEMPTS] > 0
    if not tried.any():
        return None
    A, B = state.model_matrices(np.arange(state.spec.m))
    usable = state.status[:, layout.MODE] == Phase.LEARNING
    fit = state.memory[:, state.layout.memory.at.fit.start].copy()
    return Identification(A, B, usable, fit, spread(np.concatenate([A, B], axis=2)[tried]))


def spread(values: Floats) -> float:
    """The largest distance of an agent's entry from the agents' mean, relative to that mean."""
    rows = values.reshape(len(values), -1)
    rows = rows / (abs(rows).max() or 1.0)
    mean = rows.mean(axis=0)
    return float(np.linalg.norm(rows - mean, axis=1).max() / (np.linalg.norm(mean) or 1.0))
