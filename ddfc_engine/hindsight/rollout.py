"""A linear recursion over a long record, without a Python step for every round."""

import math

import numpy as np


def propagate(F: np.ndarray, drive: np.ndarray, start: np.ndarray | float = 0.0) -> np.ndarray:
    """x[0] = start, x[t+1] = F x[t] + drive[t], for each of k records: (k, T, n) -> (k, T, n).

    Time is cut into about sqrt(T) blocks that advance side by side: once from rest, to find the state that
    each hands to the next, and once more from their true beginnings. F need not be diagonalizable.
    """
    k, T, n = drive.shape
    length = math.isqrt(T) // 2 + 1
    blocks = -(-T // length)
    padded = np.zeros((k, blocks * length, n))
    padded[:, :T] = drive
    steps = np.ascontiguousarray(padded.reshape(k * blocks, length, n).swapaxes(0, 1))
    Ft = np.ascontiguousarray(F.T)

    from_rest = np.zeros((k * blocks, n))
    for step in steps:
        from_rest = from_rest @ Ft + step
    from_rest = from_rest.reshape(k, blocks, n)

    leap = np.linalg.matrix_power(Ft, length)
    beginnings = np.empty((k, blocks, n))
    beginnings[:, 0] = start
    for block in range(1, blocks):
        beginnings[:, block] = beginnings[:, block - 1] @ leap + from_rest[:, block - 1]

    x = beginnings.reshape(k * blocks, n)
    states = padded.reshape(k * blocks, length, n)
    for t, step in enumerate(steps):
        states[:, t] = x
        x = x @ Ft + step
    return padded[:, :T]


def costates(F: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The adjoint of `propagate`: the gradient in drive[t] of a sum whose gradient in x[t] is slope[t]."""
    return propagate(F.T, slope[:, ::-1])[:, ::-1]
