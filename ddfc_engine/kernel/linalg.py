"""Small dense linear algebra on pointers."""

import math

from ddfc_engine.kernel.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    compiled,
    four_totals,
    inlined,
    load,
    store,
    total,
    zeros,
)

_MOST_SWEEPS = 40


@inlined
def clear(out: Pointer, size: int) -> None:
    for i in range(0, size, WIDTH):
        store(out + i, size - i, zeros())


@inlined
def scale(out: Pointer, factor: float, x: Pointer, size: int) -> None:
    """out = factor x"""
    for i in range(0, size, WIDTH):
        store(out + i, size - i, factor * load(x + i, size - i))


@inlined
def add(out: Pointer, x: Pointer, factor: float, y: Pointer, size: int) -> None:
    """out = x + factor y"""
    for i in range(0, size, WIDTH):
        store(out + i, size - i, load(x + i, size - i) + factor * load(y + i, size - i))


@inlined
def blend(out: Pointer, rate: float, x: Pointer, size: int) -> None:
    """out += rate (x - out)"""
    for i in range(0, size, WIDTH):
        mean = load(out + i, size - i)
        store(out + i, size - i, mean + rate * (load(x + i, size - i) - mean))


@inlined
def clip(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)


@inlined
def dot(x: Pointer, y: Pointer, size: int) -> float:
    lanes = zeros()
    for i in range(0, size, WIDTH):
        lanes += load(x + i, size - i) * load(y + i, size - i)
    return total(lanes)


@inlined
def all_finite(x: Pointer, size: int) -> bool:
    lanes = zeros()
    for i in range(0, size, WIDTH):
        lanes += 0.0 * load(x + i, size - i)
    return total(lanes) == 0


@inlined
def weighted_rows(x: Pointer, first: Pointer, rows: int, stride: int, count: int) -> Lanes:
    """The lanes of sum over r of x[r] times the row that starts at first + r stride."""
    lanes = zeros()
    for r in range(rows):
        lanes += x[r] * load(first + r * stride, count)
    return lanes


@inlined
def four_from(first: int, count: int) -> tuple[int, int, int, int]:
    """Four indices to work on at once, sharing their loads. Past the end, the last is repeated."""
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


@inlined
def four_weighted_rows(
    X: Pointer, which: tuple[int, int, int, int], first: Pointer, rows: int, stride: int, count: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """`weighted_rows` for four rows x of the matrix X."""
    x0, x1, x2, x3 = X + which[0] * rows, X + which[1] * rows, X + which[2] * rows, X + which[3] * rows
    s0 = s1 = s2 = s3 = zeros()
    for r in range(rows):
        row = load(first + r * stride, count)
        s0, s1, s2, s3 = s0 + x0[r] * row, s1 + x1[r] * row, s2 + x2[r] * row, s3 + x3[r] * row
    return s0, s1, s2, s3


@inlined
def product(out: Pointer, matrix: Pointer, x: Pointer, rows: int, columns: int) -> None:
    """out = matrix x"""
    for r in range(0, rows, 4):
        r0, r1, r2, r3 = four_from(r, rows)
        y0 = y1 = y2 = y3 = zeros()
        for i in range(0, columns, WIDTH):
            left, part = columns - i, matrix + i
            lanes = load(x + i, left)
            y0 += lanes * load(part + r0 * columns, left)
            y1 += lanes * load(part + r1 * columns, left)
            y2 += lanes * load(part + r2 * columns, left)
            y3 += lanes * load(part + r3 * columns, left)
        store(out + r, min(rows - r, 4), four_totals(y0, y1, y2, y3))


@inlined
def row_sums(out: Pointer, matrix: Pointer, rows: int, columns: int) -> None:
    for r in range(0, rows, 4):
        r0, r1, r2, r3 = four_from(r, rows)
        y0 = y1 = y2 = y3 = zeros()
        for i in range(0, columns, WIDTH):
            left, part = columns - i, matrix + i
            y0, y1 = y0 + load(part + r0 * columns, left), y1 + load(part + r1 * columns, left)
            y2, y3 = y2 + load(part + r2 * columns, left), y3 + load(part + r3 * columns, left)
        store(out + r, min(rows - r, 4), four_totals(y0, y1, y2, y3))


@inlined
def times(out: Pointer, x: Pointer, matrix: Pointer, rows: int, columns: int) -> None:
    """out = x' matrix"""
    for i in range(0, columns, WIDTH):
        store(out + i, columns - i, weighted_rows(x, matrix + i, rows, columns, columns - i))


@inlined
def add_times(
    out: Pointer, start: Pointer, sign: float, x: Pointer, matrix: Pointer, rows: int, columns: int
) -> None:
    """out = start + sign x' matrix"""
    for i in range(0, columns, WIDTH):
        left = columns - i
        store(out + i, left, load(start + i, left) + sign * weighted_rows(x, matrix + i, rows, columns, left))


@inlined
def quadratic_form(matrix: Pointer, x: Pointer, size: int) -> float:
    lanes = zeros()
    for i in range(0, size, WIDTH):
        lanes += weighted_rows(x, matrix + i, size, size, size - i) * load(x + i, size - i)
    return total(lanes)


@compiled
def invert(matrix: Pointer, size: int) -> None:
    """Gauss-Jordan in place, for a semidefinite matrix. A zero pivot leaves a zero row and column."""
    for k in range(size):
        pivot = matrix[k * size + k]
        inverse = 1 / pivot if pivot > 1e-300 else 0.0
        matrix[k * size + k] = 1.0
        for j in range(size):
            matrix[k * size + j] *= inverse
        for i in range(size):
            if i != k:
                factor, matrix[i * size + k] = matrix[i * size + k], 0.0
                for j in range(size):
                    matrix[i * size + j] -= factor * matrix[k * size + j]


@inlined
def _rotate(x: Pointer, y: Pointer, cosine: float, sine: float, size: int) -> None:
    for i in range(0, size, WIDTH):
        first, second = load(x + i, size - i), load(y + i, size - i)
        store(x + i, size - i, cosine * first - sine * second)
        store(y + i, size - i, sine * first + cosine * second)


@compiled
def clip_singular_values(
    matrix: Pointer, rows: int, columns: int, radius: float, turned: Pointer, basis: Pointer
) -> None:
    """U min(S, radius) V' in place, by one-sided Jacobi. `turned` and `basis` are working space."""
    size = rows * columns
    largest = 1e-300
    for i in range(size):
        largest = max(largest, abs(matrix[i]))
    scale(turned, 1 / largest, matrix, size)
    for i in range(rows):
        for j in range(rows):
            basis[i * rows + j] = 1.0 if i == j else 0.0
    for _ in range(_MOST_SWEEPS):
        settled = True
        for i in range(rows):
            for j in range(i):
                x, y = turned + i * columns, turned + j * columns
                xx, yy, xy = dot(x, x, columns), dot(y, y, columns), dot(x, y, columns)
                if abs(xy) > 1e-15 * math.sqrt(xx * yy) + 1e-32:
                    settled = False
                    spread = (yy - xx) / (2 * xy)
                    tangent = math.copysign(1.0, spread) / (abs(spread) + math.sqrt(1 + spread * spread))
                    cosine = 1 / math.sqrt(1 + tangent * tangent)
                    _rotate(x, y, cosine, cosine * tangent, columns)
                    _rotate(basis + i * rows, basis + j * rows, cosine, cosine * tangent, rows)
        if settled:
            break
    # The rows of `turned` are now S V', and those of `basis` are U'.
    clear(matrix, size)
    for i in range(rows):
        x = turned + i * columns
        length = math.sqrt(dot(x, x, columns))
        factor = largest if largest * length <= radius else radius / length
        for j in range(rows):
            add(matrix + j * columns, matrix + j * columns, factor * basis[i * rows + j], x, columns)
