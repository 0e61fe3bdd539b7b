"""The paper's estimator.

N[k], the mean of x[t + 1 + k] probe[t]', tends to F^k B. So B = N[0], and F carries
C0 = [N[0] .. N[q-1]] to C1 = [N[1] .. N[q]].
"""

import numpy as np

from ddfc_engine.identification.responses import Estimate, Responses


def solve(responses: Responses) -> Estimate:
    N = responses.after / responses.amplitude[:, None]
    n = N.shape[2]
    # This is C1 C0' (C0 C0')^-1, without squaring the condition number.
    solution = np.linalg.lstsq(N[:-1].reshape(-1, n) / responses.size, N[1:].reshape(-1, n))[0]
    return solution.T / responses.size, N[0].T
