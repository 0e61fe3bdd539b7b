"""Coordinates in which a quadratic form is the identity, whatever the units."""

import numpy as np

# Directions weaker than this, after each channel is scaled to unit size, are round-off.
RANK_TOLERANCE = 1e-13


def whitener(gram: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """V such that V' gram V = I, with one column for each direction in which gram is not zero.

    Silent and collinear channels get no column. `ridge`, relative to the diagonal, bounds the stretch.
    """
    size = np.sqrt(np.maximum(np.diag(gram), 0.0))
    inverse = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
    strengths, directions = np.linalg.eigh(inverse[:, None] * gram * inverse)
    kept = strengths > RANK_TOLERANCE * strengths.max(initial=0.0)
    return inverse[:, None] * directions[:, kept] / np.sqrt(strengths[kept] + ridge)


def gram_of(signal: np.ndarray) -> np.ndarray:
    """The sum of the outer products of the vectors along the last axis."""
    flat = signal.reshape(-1, signal.shape[-1])
    return flat.T @ flat
