"""One measurement's response to the trims, by Bayesian regression under coloured noise.

    z = sum over inputs j and filters k of  weight[j, k] * filter_k(v_j)  +  noise

Three things are estimated in turn. An autoregression whitens the noise, so that tones and drift count for
little. Rounds with outlying innovations, such as the edges of a square wave, count less. And each group of
weights has a prior variance that maximizes the evidence (MacKay, 1992), which switches off the time scales
and lags that the loop does not have.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddfc_engine.arrays import Floats
from ddfc_engine.response.banks import GROUP, LAGS, Bank, resonant_bank, time_scales
from ddfc_engine.response.linear import Linear, stacked

_PASSES = 4
_EVIDENCE_STEPS = 5  # in each pass
_NOISE_LAGS = 32
_LEAST_NOISE = 1e-4  # of the measurement's swing; it keeps a noiseless simulation well posed
_OUTLIER = 2.5  # standard deviations
_SIGNIFICANT = 30  # a chi-square that a group of weights does not reach by chance
_MOST_RESONANCES = 6
_FLOOR = 0.3


class Estimate(NamedTuple):
    """A high-order response, None if the trims do not show, and its variance (FREQUENCIES, inputs)."""

    system: Linear | None
    variance: Floats


class _Posterior(NamedTuple):
    """The weights (inputs, filters), their covariance, and how much of the whitened z they explain."""

    mean: Floats
    covariance: Floats
    chi_square: float


def estimate(v: Floats, z: Floats, banks: list[Bank]) -> Estimate:
    """The response of z (rounds,) to v (rounds, inputs). Both have mean 0 and variance 1."""
    resonant = [resonant_bank(pole, len(z)) for pole in _ringing_poles(v, z)]
    posterior = _regress(v, z, banks + resonant)
    significant = _chi_squares(posterior)[-len(resonant) :] > _SIGNIFICANT if resonant else np.ones(0, bool)
    if not significant.all():  # the others ring in the disturbance only
        resonant = [bank for bank, kept in zip(resonant, significant, strict=True) if kept]
        posterior = _regress(v, z, banks + resonant)
    banks = banks + resonant
    gains, inputs = np.hstack([bank.gains for bank in banks]), np.arange(v.shape[1])
    variance = ((gains @ posterior.covariance[inputs, :, inputs]) * gains.conj()).real.sum(axis=2).T
    if posterior.chi_square < 2 * _SIGNIFICANT:
        return Estimate(None, variance)
    filters = stacked([bank.filters for bank in banks])
    # Transposed, one set of filters serves all inputs.
    return Estimate(Linear(filters.A.T, posterior.mean.T, filters.B.T), variance)


def _ringing_poles(v: Floats, z: Floats) -> list[complex]:
    """The poles of an ARX model that ring for too long to be a sum of smooth filters, yet die out."""
    lags = min(LAGS, len(z) // (8 * (1 + v.shape[1])))
    past = sliding_window_view(np.c_[z, v][:-1], lags, axis=0)[..., ::-1].reshape(len(z) - lags, -1)
    poles = np.roots(np.r_[1, -_least_squares(past, z[lags:])[:lags]])
    poles = poles[(poles.imag > 0) & (abs(poles) > np.exp(-3 / LAGS)) & (abs(poles) < np.exp(-4 / len(z)))]
    poles = poles[-np.log(abs(poles)) < 0.25 * np.angle(poles)]
    return sorted(poles, key=abs)[-_MOST_RESONANCES:]


def _regress(v: Floats, z: Floats, banks: list[Bank]) -> _Posterior:
    from scipy.signal import fftconvolve

    (rounds, p), pulses = v.shape, np.hstack([bank.pulses for bank in banks])
    size = p * pulses.shape[1]
    filtered = fftconvolve(v.T[:, None], pulses.T[None], axes=2)[..., :rounds].reshape(size, rounds)
    # The level, and what is left of the time before the record began.
    start = np.exp(-np.arange(rounds) / np.geomspace(10, time_scales(rounds)[-1] * 2, GROUP - 1)[:, None])
    signals = np.r_[filtered, start, np.ones((1, rounds)), z[None]]
    lags = min(_NOISE_LAGS, rounds // 12)
    prior, residual, trust = np.ones(size // GROUP + 1), z, np.ones(rounds - lags)
    for _ in range(_PASSES):
        whitener, trust = _noise_model(residual, lags, trust)
        white = fftconvolve(signals, whitener[None], "valid", axes=1) * trust
        sums = white @ white.T
        gram, slope = sums[:-1, :-1], sums[:-1, -1]
        for _ in range(_EVIDENCE_STEPS):
            covariance = _covariance(gram, prior)
            mean = covariance @ slope
            determined = GROUP - _by_group(np.diag(covariance)) / prior
            prior = np.clip(_by_group(mean**2) / np.maximum(determined, 1e-9), 1e-12, 1e4)
        residual = z - mean @ signals[:-1]
    effect = mean[:size] @ white[:size] + mean[size:] @ white[size:-1]
    chi_square = float(mean[:size] @ gram[:size, :size] @ mean[:size]) - determined[:-1].sum()
    covariance = _covariance(gram, prior + _FLOOR / (_by_group(np.diag(gram)) / GROUP))
    return _Posterior(
        mean[:size].reshape(p, -1), covariance[:size, :size].reshape(p, size // p, p, -1), chi_square
    )


def _noise_model(noise: Floats, lags: int, trust: Floats) -> tuple[Floats, Floats]:
    """The taps that turn `noise` into white noise of variance 1, and a weight for each round of that."""
    windows = sliding_window_view(noise, lags + 1)[:, ::-1]
    for _ in range(2):
        weighted = windows * trust[:, None]
        taps = np.r_[1, -_least_squares(weighted[:, 1:], weighted[:, 0])]
        innovations = windows @ taps
        spread = np.hypot(np.sqrt(np.mean((trust * innovations) ** 2)), _LEAST_NOISE)
        trust = 1 / np.maximum(1, abs(innovations) / (_OUTLIER * spread))
    return taps / spread, trust


def _least_squares(X: Floats, y: Floats) -> Floats:
    return np.linalg.solve(X.T @ X + len(X) * _LEAST_NOISE**2 * np.eye(X.shape[1]), X.T @ y)


def _covariance(gram: Floats, prior: Floats) -> Floats:
    return np.linalg.inv(gram + np.diag(1 / prior.repeat(GROUP) + 1e-13 * np.diag(gram)))


def _by_group(values: Floats) -> Floats:
    return values.reshape(-1, GROUP).sum(axis=1)


def _chi_squares(posterior: _Posterior) -> Floats:
    """For each group of filters, Wald's statistic of its weights, for the input where that is largest."""
    p = len(posterior.mean)
    mean = posterior.mean.reshape(-1, GROUP)
    groups = np.arange(len(mean))
    blocks = posterior.covariance.reshape(len(mean), GROUP, len(mean), GROUP)[groups, :, groups]
    return (mean * np.linalg.solve(blocks, mean[..., None])[..., 0]).sum(axis=1).reshape(p, -1).max(axis=0)
