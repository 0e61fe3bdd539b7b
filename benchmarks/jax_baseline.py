"""The paper's update in JAX: float64, `jit` and `vmap` over `grad`, as quick as we could make it.

It is given every advantage that keeps the controls the same: the powers of F are precomputed, gossip
on the ring is two rolls, the state stays on the device in donated buffers, and the SVD runs only in a
round where some Frobenius norm shows that the projection may bind.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ddfc_engine import Spec

jax.config.update("jax_enable_x64", True)
# A controller waits for each result, so handing the work to another thread only adds latency.
jax.config.update("jax_cpu_enable_async_dispatch", False)


class JaxRing:
    """`Network.step` for a Spec with `Paper`, Q = I, R = I and a ring of 1 or at least 3 agents."""

    def __init__(self, spec: Spec) -> None:
        m, n, p, H, K, paper = spec.m, spec.n, spec.p, spec.H, spec.K, spec.learner
        A, B, W = spec.dynamics.A, spec.dynamics.B, spec.mean_weights()
        powers = np.array([np.linalg.matrix_power(A - B @ K, j) for j in range(H + 1)])
        of_w, of_control = np.hstack(powers), np.hstack(powers @ B)
        radius = 2 * paper.kappa**3 * (1 - paper.gamma) ** np.arange(H)

        def cost(M, past):
            """past[k] is the disturbance of k + 1 rounds before the round that is judged."""
            windows = jnp.stack([past[j : j + H].ravel() for j in range(H + 2)])
            pushes = windows @ M.transpose(0, 2, 1).reshape(H * n, p)
            y = of_w @ past[: H + 1].ravel() + of_control @ pushes[1:].ravel()
            z = jnp.concatenate([y, pushes[0] - K @ y])
            return z @ W @ z

        def project(M):
            U, S, Vt = jnp.linalg.svd(M, full_matrices=False)
            return (U * jnp.minimum(S, radius[:, None])[..., None, :]) @ Vt

        @functools.partial(jax.jit, donate_argnums=0)
        def step(state, x):
            M, past, predicted = state
            mixed = M if m == 1 else (M + jnp.roll(M, 1, axis=0) + jnp.roll(M, -1, axis=0)) / 3
            M = mixed - paper.eta * jax.vmap(jax.grad(cost))(M, past)
            M = jax.lax.cond(((M**2).sum(axis=(2, 3)) > radius**2).any(), project, lambda M: M, M)
            past = jnp.concatenate([(x - predicted)[:, None], past[:, :-1]], axis=1)
            u = (M * past[:, :H, None]).sum(axis=(1, 3)) - x @ K.T
            return (M, past, x @ A.T + u @ B.T), u

        self._state = (jnp.zeros((m, H, p, n)), jnp.zeros((m, 2 * H + 1, n)), jnp.zeros((m, n)))
        self._step = step

    def step(self, x: np.ndarray) -> np.ndarray:
        """The first x must be zero."""
        self._state, u = self._step(self._state, x)
        return np.asarray(u)
