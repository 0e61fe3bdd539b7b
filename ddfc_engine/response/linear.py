"""Linear systems as bare matrices, with none of `Response`'s conditions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddfc_engine.arrays import Floats
from ddfc_engine.stability import lyapunov_root

Complexes = NDArray[np.complex128]


class Linear(NamedTuple):
    """s' = A s + B u, y = C s."""

    A: Floats
    B: Floats
    C: Floats

    def gains(self, omega: Floats) -> Complexes:
        """The frequency response, with shape (len(omega), outputs, inputs)."""
        identity = np.eye(len(self.A))
        gains = [self.C @ np.linalg.solve(z * identity - self.A, self.B) for z in np.exp(1j * omega)]
        return np.array(gains, np.complex128).reshape(len(omega), len(self.C), self.B.shape[1])

    def first_states(self, order: int) -> "Linear":
        return Linear(self.A[:order, :order], self.B[:order], self.C[:, :order])

    def balanced(self) -> "Linear":
        """This stable system with its states in falling order of Hankel singular value."""
        reach, sight = lyapunov_root(self.A.T, self.B.T), lyapunov_root(self.A, self.C)
        left, values, right = np.linalg.svd(sight @ reach.T, full_matrices=False)
        kept = values > 1e-9 * values[0]
        into = (left[:, kept] / np.sqrt(values[kept])).T @ sight
        back = reach.T @ right[kept].T / np.sqrt(values[kept])
        return Linear(into @ self.A @ back, into @ self.B, self.C @ back)


def stacked(systems: Sequence[Linear]) -> Linear:
    """The systems driven by the same inputs, with their outputs one below the other."""
    from scipy.linalg import block_diag

    A, B, C = zip(*systems, strict=True)
    return Linear(block_diag(*A), np.vstack(B), block_diag(*C))
