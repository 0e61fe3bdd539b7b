"""The paper's definitions, written out literally and slowly. Nothing here is shared with the engine."""

import numpy as np
from numpy.linalg import matrix_power


def surrogate(A, B, K, M, w, t):
    """(y[t], v[t]) for the policy M, with w[s] the disturbance of round s."""
    H, F, zero = len(M), A - B @ K, np.zeros(len(A))

    def feedforward(s):
        return sum(M[k - 1] @ w.get(s - k, zero) for k in range(1, H + 1))

    y = sum(matrix_power(F, j) @ (w.get(t - 1 - j, zero) + B @ feedforward(t - 1 - j)) for j in range(H + 1))
    return y, -K @ y + feedforward(t)


def gradient(function, M):
    """By the complex step, which is exact to round-off for a polynomial."""
    result = np.zeros(M.shape)
    for index in np.ndindex(M.shape):
        nudged = M.astype(complex)
        nudged[index] += 1e-30j
        result[index] = function(nudged).imag / 1e-30
    return result


def project(M, kappa, gamma):
    U, S, Vt = np.linalg.svd(M, full_matrices=False)
    radius = 2 * kappa**3 * (1 - gamma) ** np.arange(len(M))
    return U * np.minimum(S, radius[:, None])[:, None] @ Vt


def run(plant, models, K, P, paper, x, disturbances, costs):
    """The controls and the final policies. Agent i believes models[i], and costs[t](i, x, u) is its cost."""
    m, H = len(P), len(paper.M0)
    M, recovered, controls = np.array([paper.M0] * m), [{} for _ in range(m)], []
    for t, (w, cost) in enumerate(zip(disturbances, costs, strict=True), start=1):
        u = np.array(
            [
                -K @ x[i] + sum(M[i, k - 1] @ recovered[i][t - k] for k in range(1, min(H + 1, t)))
                for i in range(m)
            ]
        )
        after, updated = x @ plant.A.T + u @ plant.B.T + w, []
        for i, (A, B) in enumerate(models):
            recovered[i][t] = after[i] - A @ x[i] - B @ u[i]
            slope = gradient(lambda N: cost(i, *surrogate(A, B, K, N, recovered[i], t)), M[i])  # noqa: B023
            mixed = sum(P[j, i] * M[j] for j in range(m))
            updated.append(project(mixed - paper.eta * slope, paper.kappa, paper.gamma))
        x, M = after, np.array(updated)
        controls.append(u)
    return np.array(controls), M


def moments(x, probes, K, P, q, exchange):
    """Each agent's (A, B) from the states and probes of the collecting rounds."""
    count = len(x) - (q + 1)
    N = np.array(
        [np.einsum("tin,tip->inp", x[k : k + count], probes[:count]) / count for k in range(1, q + 2)]
    )
    for _ in range(exchange):
        N = np.einsum("ji,kjnp->kinp", P, N)
    C0, C1 = np.concatenate(N[:-1], axis=2), np.concatenate(N[1:], axis=2)
    return C1 @ C0.mT @ np.linalg.inv(C0 @ C0.mT) + N[0] @ K, N[0]
