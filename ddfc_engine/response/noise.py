"""Models of a signal by its own past: to whiten the disturbance, and to find what rings."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddfc_engine.arrays import Floats

_LEAST_NOISE = 1e-4  # of the measurement's swing; it keeps a noiseless simulation well posed
_OUTLIER = 2.5  # standard deviations
_STRETCH = np.hanning(33)
_CALM = 1.3  # of the median stretch's power
_ARX_LAGS = 24
_BLOCK = 8
_MOST_DAMPING = 0.25
_MOST_RESONANCES = 6


def whitener(noise: Floats, weights: Floats, restless: bool) -> tuple[Floats, Floats]:
    """The taps that turn `noise` into white noise of variance 1, and new `weights` for its last rounds.

    A spike counts for little. If the trims are `restless`, so does a stretch that is noisier than most, as
    after a step in the load. In a step test that stretch would be the one that holds the response.
    """
    windows = sliding_window_view(noise, len(noise) - len(weights) + 1)[:, ::-1]
    for _ in range(2):
        weighted = windows * weights[:, None]
        taps = np.r_[1, -_least_squares(weighted[:, 1:], weighted[:, 0])]
        innovations = windows @ taps
        spread = np.hypot(np.sqrt(np.mean((weights * innovations) ** 2)), _LEAST_NOISE)
        power = _local_mean(innovations**2)
        unrest = power / (_CALM * np.median(power) + _LEAST_NOISE**2) if restless else 1
        weights = 1 / np.maximum(abs(innovations) / (_OUTLIER * spread), unrest).clip(1)
    return taps / spread, weights


def is_restless(v: Floats) -> bool:
    """Whether the trims move in most stretches about as much as on average."""
    motion = _local_mean((np.diff(v, axis=0) ** 2).sum(axis=1))
    return bool(np.median(motion) > motion.mean() / 2)


def _local_mean(values: Floats) -> Floats:
    return np.convolve(values, _STRETCH / _STRETCH.sum(), "same")


def ringing_poles(v: Floats, z: Floats) -> list[complex]:
    """The lightly damped poles of an ARX model of z. They may be the loop's or the disturbance's."""
    signals = np.c_[z, v]
    poles = _ringing_poles(signals)
    if (blocks := len(z) // _BLOCK) >= 4 * _ARX_LAGS:  # noise hides slow ringing from so few lags
        slow = _ringing_poles(signals[: blocks * _BLOCK].reshape(blocks, _BLOCK, -1).mean(axis=1))
        poles += [pole ** (1 / _BLOCK) for pole in slow if pole.real > 0]
    return poles


def _ringing_poles(signals: Floats) -> list[complex]:
    z = signals[:, 0]
    lags = max(1, min(_ARX_LAGS, len(z) // (8 * signals.shape[1])))
    past = sliding_window_view(signals[:-1], lags, axis=0)[..., ::-1].reshape(len(z) - lags, -1)
    poles = np.roots(np.r_[1, -_least_squares(past, z[lags:])[:lags]])
    poles = poles[poles.imag > 0]
    decay = -np.log(abs(poles))
    outlasts_lags, dies_out = decay * _ARX_LAGS < 3, decay * len(z) > 4
    ringing = poles[outlasts_lags & dies_out & (decay < _MOST_DAMPING * np.angle(poles))]
    return sorted(ringing, key=abs)[-_MOST_RESONANCES:]


def _least_squares(X: Floats, y: Floats) -> Floats:
    ridge = len(X) * _LEAST_NOISE**2 * np.eye(X.shape[1])
    return np.asarray(np.linalg.solve(X.T @ X + ridge, X.T @ y), np.float64)
