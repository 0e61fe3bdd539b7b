"""The default estimator: regress x[t + 1] on (x[t], u[t]), with past probes as instruments."""

import numpy as np

from ddfc_engine.identification.responses import Estimate, Responses


def solve(responses: Responses) -> Estimate:
    n = len(responses.size)
    scale = np.r_[responses.size, responses.amplitude]
    regressors = np.concatenate([responses.before, responses.push], axis=2) / scale
    model = np.linalg.lstsq(regressors.reshape(-1, len(scale)), responses.after.reshape(-1, n))[0].T / scale
    return model[:, :n], model[:, n:]
