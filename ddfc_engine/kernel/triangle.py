"""Symmetric matrices as their lower triangles, each row padded to whole vectors, and Cholesky's method."""

import math

from ddfc_engine.kernel.lanes import WIDTH, Pointer, compiled, inlined, load, store
from ddfc_engine.kernel.linalg import add, dot

# A pivot this small beside its diagonal entry is round-off, and its unknown is left at zero.
_LEAST_PIVOT = 1e-13


@inlined
def row_start(row: int) -> int:
    block = row // WIDTH
    return WIDTH * (block + 1) * (row - WIDTH * block + WIDTH // 2 * block)


@compiled
def fade_and_add(matrix: Pointer, keep: float, X: Pointer, Y: Pointer, rows: int, stride: int) -> None:
    """matrix = keep matrix + X'Y, for X and Y of shape (rows, stride). Four rows share each load."""
    for i in range(0, stride, 4):
        length, first = WIDTH * (i // WIDTH + 1), matrix + row_start(i)
        for j in range(0, length, WIDTH):
            at = first + j
            s0, s1 = keep * load(at, WIDTH), keep * load(at + length, WIDTH)
            s2, s3 = keep * load(at + 2 * length, WIDTH), keep * load(at + 3 * length, WIDTH)
            for r in range(rows):
                x, y = X + (r * stride + i), load(Y + (r * stride + j), WIDTH)
                s0, s1, s2, s3 = s0 + x[0] * y, s1 + x[1] * y, s2 + x[2] * y, s3 + x[3] * y
            store(at, WIDTH, s0)
            store(at + length, WIDTH, s1)
            store(at + 2 * length, WIDTH, s2)
            store(at + 3 * length, WIDTH, s3)


@compiled
def factorize(matrix: Pointer, pivots: Pointer, first: int, stop: int, size: int) -> None:
    """Turn rows first..stop into those of the Cholesky factor L. Row `size`, b, becomes L^-1 b.

    `pivots` are the inverses of L's diagonal. Rows go in pairs, since each entry waits for the one before.
    """
    for i in range(first, stop, 2):
        row, other = matrix + row_start(i), matrix + row_start(min(i + 1, stop - 1))
        for j in range(i):
            earlier = matrix + row_start(j)
            left, other_left = row[j] - dot(row, earlier, j), other[j] - dot(other, earlier, j)
            row[j], other[j] = left * pivots[j], other_left * pivots[j]
        if i < size:
            pivots[i] = _pivot(row, i)
        if i + 1 < stop:
            other[i] = (other[i] - dot(other, row, i)) * pivots[i]
            if i + 1 < size:
                pivots[i + 1] = _pivot(other, i + 1)


@inlined
def _pivot(row: Pointer, i: int) -> float:
    left = row[i] - dot(row, row, i)
    return 1 / math.sqrt(left) if left > _LEAST_PIVOT * row[i] and left > 1e-300 else 0.0


@compiled
def substitute(out: Pointer, factor: Pointer, pivots: Pointer, size: int) -> None:
    """out = -L^-T times the factor's row `size`, which is used up."""
    rest = factor + row_start(size)
    for i in range(size - 1, -1, -1):
        out[i] = -rest[i] * pivots[i]
        add(rest, rest, out[i], factor + row_start(i), i)
