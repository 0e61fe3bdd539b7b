"""What `ddfc inspect` finds out about a model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddfc_client.files import Model
from ddfc_engine import Dynamics, InputError, Quadratic, Spec, certificate, dynamics
from ddfc_engine.stability import is_stable, spectral_radius, unreachable_modes

_SLOW_ROUNDS = 300
_MANY_GAINS = 100


@dataclass(frozen=True)
class Analysis:
    """A, B and E are discrete. Poles are sorted, the largest first."""

    n: int
    p: int
    continuous: bool
    dt: float | None
    A: np.ndarray
    B: np.ndarray
    E: np.ndarray
    poles: np.ndarray
    stabilizable: bool
    unreachable_modes: np.ndarray
    K: np.ndarray | None
    gain_source: str
    closed_loop_poles: np.ndarray | None
    kappa: float | None
    gamma: float | None
    advice: list[str]
    problem: str | None  # why there is no K
    C: np.ndarray | None
    D: np.ndarray | None
    delay: float | np.ndarray
    version: int = 1


def analyze(model: Model) -> Analysis:
    A, B = model.A, model.B
    stuck = unreachable_modes(A, B)
    advice = [f"Reading the file: {note}." for note in model.notes] + list(_about_model(model, stuck))
    K = kappa = gamma = problem = None
    try:
        gain = Spec(Dynamics(A, B), cost=Quadratic(model.Q, model.R), K=model.K).K
        K, (kappa, gamma) = gain, certificate(A, B, gain)
        advice += _about_gain(model, gain)
    except InputError as error:
        own = getattr(model, error.argument, None) is not None and error.argument in "QRK"
        problem = f"{error}{f'; --name {error.argument}= leaves out the one in the file' if own else ''}"
    weights = " and ".join(
        f"{name} = I" if getattr(model, name) is None else f"the file's {name}" for name in "QR"
    )
    return Analysis(
        n=B.shape[0],
        p=B.shape[1],
        continuous=model.continuous_A is not None,
        dt=model.dt,
        A=A,
        B=B,
        E=model.E,
        poles=_poles(A),
        stabilizable=K is not None or is_stable(np.diag(np.r_[stuck, 0])),
        unreachable_modes=stuck,
        K=K,
        gain_source=f"LQR with {weights}" if model.K is None else "from the file",
        closed_loop_poles=None if K is None else _poles(A - B @ K),
        kappa=kappa,
        gamma=gamma,
        advice=advice,
        problem=problem,
        C=model.C,
        D=model.D,
        delay=model.delay,
    )


def _poles(A: np.ndarray) -> np.ndarray:
    poles = dynamics.poles(A)
    return poles[np.argsort(-np.abs(poles), kind="stable")]


def _about_model(model: Model, stuck: np.ndarray) -> Iterator[str]:
    poles = _poles(model.A)
    if model.continuous_A is not None and model.dt:
        s = np.linalg.eigvals(model.continuous_A)
        ringing = np.abs(s.imag)[np.abs(s.real) * model.dt < 3].max(initial=0)
        if ringing * model.dt > np.pi:
            hz = ringing / (2 * np.pi)
            yield f"A mode at {hz:.3g} Hz is aliased. Choose a period below {0.5 / hz:.2g} s."
        if (np.abs(s - 0.8) < 0.25).all():
            yield "Every pole is near +1, as in a discrete model. Is this one really continuous?"
    elif poles[0].real < 0 and abs(poles[0]) > 1.5:
        yield "Poles lie far to the left, as in a continuous model. Is this one really discrete?"
    if abs(poles[0]) > 1 + 1e-6:
        yield "The plant is unstable by itself. Leave K room in the bounds: a saturated input can lose it."
    if stuck.size and abs(stuck[0]) < 1:
        yield f"No input reaches {stuck.size} of the modes. They are stable, but ddfc cannot calm them."
    if np.linalg.matrix_rank(model.B) < model.B.shape[1]:
        yield "Some inputs have the same effect, or none. R decides how they share the work."


def _about_gain(model: Model, K: np.ndarray) -> Iterator[str]:
    from ddfc_client.scenario.plants import closed_loop

    A, B = model.A, model.B
    n, p = B.shape
    if model.K is None and model.Q is None and model.R is None:
        yield "This gain weighs all states and inputs alike, whatever their units. Give K, or Q and R."
    if (settling := 1 / (1 - spectral_radius(A - B @ K))) > _SLOW_ROUNDS:
        yield (
            f"The slowest closed-loop pole has a time constant of {settling:,.0f} rounds. "
            "Judge by a run many times as long, or sample more slowly."
        )
    errors = {
        "the inputs are half as strong": A - B @ K / 2,
        "the inputs are twice as strong": A - 2 * B @ K,
        "the controls come one round late": closed_loop(Dynamics(A, B), K, delay=1),
    }
    if fatal := [error for error, F in errors.items() if not is_stable(F)]:
        yield f"K loses the plant if {', or if '.join(fatal)}. ddfc falls back to K, so it needs margin."
    else:
        yield "K also holds with inputs half or twice as strong as modelled, or one round late."
    if n * p > _MANY_GAINS:
        yield f"A policy has {n * p:,} gains for each lag, so learning takes longer."
