"""Sparse Bayesian regression, y = X w + white noise of variance 1, from gram = X'X and slope = X'y.

The weights come in groups of `GROUP`. Each group has its own prior variance, which is chosen to maximize
the evidence p(y) (MacKay, Bayesian interpolation, 1992). A prior of 0 leaves the group out.
"""

import numpy as np

from ddfc_engine.arrays import Floats

GROUP = 4
_SETTLING_STEPS = 5


def by_group(values: Floats) -> Floats:
    return values.reshape(-1, GROUP).sum(axis=1)


def posterior(gram: Floats, slope: Floats, priors: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of the weights."""
    variances = priors.repeat(GROUP)
    used, covariance = np.ix_(variances > 0, variances > 0), np.zeros_like(gram)
    round_off = 1e-13 * np.diag(gram[used])
    covariance[used] = np.linalg.inv(gram[used] + np.diag(1 / variances[variances > 0] + round_off))
    return covariance @ slope, covariance


def best_priors(gram: Floats, slope: Floats, priors: Floats, prices: Floats) -> Floats:
    """Improve `priors`, and drop the groups that add less than their price to twice the log evidence."""
    priors = priors.copy()
    for step in range(_SETTLING_STEPS + len(priors)):
        if not (used := np.flatnonzero(priors)).size:
            break
        mean, covariance = posterior(gram, slope, priors)
        means = mean.reshape(-1, GROUP)[used]
        blocks = covariance.reshape(len(priors), GROUP, len(priors), GROUP)[used, :, used]
        shrinkage = blocks / priors[used, None, None]
        chi_squares = (means * np.linalg.solve(blocks, means[..., None])[..., 0]).sum(axis=1)
        profits = chi_squares + np.linalg.slogdet(shrinkage)[1] - prices[used]
        if step >= _SETTLING_STEPS and profits.min() >= 0:
            break
        determined = np.maximum(GROUP - np.trace(shrinkage, axis1=1, axis2=2), 1e-9)
        priors[used] = np.clip((means**2).sum(axis=1) / determined, 1e-12, 1e4)
        if step >= _SETTLING_STEPS:
            # A group may be useless only beside another, so those that still carry weight go one at a time.
            priors[used[(profits == profits.min()) | ((profits < 0) & (determined < 0.2))]] = 0
    return priors
