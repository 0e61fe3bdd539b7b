"""The penalty for model error, which depends on the model alone.

Model error returns the trim v as a false signal D v, and so closes a loop through the policy, with the
gain M Phi D for filters Phi. M'PM is its expected square, averaged over log frequency. D is taken to have
an error in the inputs as large as the inputs, one in each channel at every frequency, and an estimate's own:

    outputs only:  E[D D*] = T T*  +  diag(UNMODELLED peak|T|)^2          +  DISTRUST variance
    whole state:   E[D D*] = B B'  +  diag(UNMODELLED peak|(z - 1) T|)^2  +  DISTRUST variance

The inputs are scaled to move the cost alike, so P has no units.
"""

from typing import NamedTuple

import numpy as np

from ddfc_engine.arrays import Floats
from ddfc_engine.response import FREQUENCIES
from ddfc_engine.response.linear import Complexes, Linear

UNMODELLED = 0.1
DISTRUST = 100.0  # a linearized variance understates the error in a slow mode
_SLOWEST = 1e-3  # radians a round: below it, frequencies count linearly


class Echo(NamedTuple):
    """P is kron(diag(weights), matrix), with the matrix's rows in the order (filter, channel)."""

    matrix: Floats
    weights: Floats
    unmoved: Floats  # whether each channel has no echo at all
    reach: Floats  # the mean square gain from each input to each entry of z, (p, d)


def echo(
    loop: Linear, K: Floats | None, cost: Floats, poles: Floats, pace: float, variance: Floats | None
) -> Echo:
    """`K` is None for outputs alone. `cost` is W's diagonal, and `variance` the signal's for a unit trim."""
    slowest = _SLOWEST / pace
    omega = np.unique(np.r_[np.geomspace(slowest / 10, 0.1, 150), np.linspace(0.1, np.pi, 500)])
    widths, lag = np.gradient(omega) / np.pi, np.exp(-1j * omega)
    T = loop.gains(omega)
    n, p = T.shape[1:]
    inputs = np.eye(p) - (np.zeros((p, n)) if K is None else K) @ T
    squares = abs(np.concatenate([T, inputs], axis=1)) ** 2
    weights = cost @ squares.max(axis=0)
    weights = np.where(weights > 0, weights, weights.max() or 1.0)
    T = T / np.sqrt(weights)

    errors: np.ndarray
    if K is None:
        # What the model leaves out fades beyond the frequencies that its time scale makes plausible.
        fading = (1 + omega**2) / (1 + (pace * omega) ** 2)
        errors, unmodelled = T, fading[:, None] * abs(T).max(axis=(0, 2)) ** 2
    else:
        increments = (1 - lag)[:, None, None] * T
        errors, unmodelled = (
            (loop.B / np.sqrt(weights))[None],
            abs(increments).max(axis=(0, 2))[None] ** 2,
        )
    spread = (
        np.zeros((len(omega), n, n))
        + errors.conj() @ errors.mT
        + UNMODELLED**2 * unmodelled[..., None] * np.eye(n)
    )
    if variance is not None:
        unsure = [np.interp(omega, FREQUENCIES, channel) for channel in (variance @ (1 / weights)).T]
        spread += DISTRUST * np.transpose(unsure)[:, :, None] * np.eye(n)

    filters = filter_gains(poles, lag)
    pairs = (
        (widths / np.minimum(omega + slowest, 1))[:, None, None]
        * filters.conj()[:, :, None]
        * filters[:, None]
    )
    matrix = np.tensordot(pairs, spread, (0, 0)).real.transpose(0, 2, 1, 3).reshape(len(poles) * n, -1)
    return Echo(matrix, weights / p, matrix.diagonal()[:n] == 0, np.tensordot(widths, squares, 1).T)


def filter_gains(poles: Floats, lag: Complexes) -> Complexes:
    """The frequency responses of the cascade in kernel/least_squares.py, (frequencies, filters)."""
    denominators = 1 - poles * lag[:, None]
    all_pass = (lag[:, None] - poles) / denominators
    before = np.cumprod(np.c_[np.ones(len(lag)), all_pass[:, :-1]], axis=1)
    return np.sqrt(1 - poles**2) / denominators * before
