"""Products and solvers for matrices so narrow that BLAS and LAPACK spend most of a call on setting up.

Matrices are C-contiguous, and all of one type.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from biortho.kernels.jit import compiled, register_bytes
from biortho.optim.compiled.lanes import BYTES, load, load_whole, plus_scaled, prefetch, store, zero

# Two multipliers need eight independent sums to stay busy. Narrower registers split four into as many.
_DOUBLE_TILES = register_bytes() == BYTES
Rows = tuple[int, int, int, int]
Sums = tuple[Any, Any, Any, Any]


@compiled
def multiply(
    out: np.ndarray, keep: float, left: np.ndarray, right: np.ndarray, upcoming: np.ndarray | None = None
) -> None:
    """out = keep · out + left right, for a finite `out`. `left` may be a transposed view.

    `upcoming` holds rows of a pair that are needed next. They are fetched bit by bit behind the arithmetic.
    """
    (rows, depth), columns, lanes = left.shape, out.shape[1], BYTES // out.itemsize
    doubles = columns // (2 * lanes) if _DOUBLE_TILES else 0
    strips = (columns + lanes - 1) // lanes - doubles
    if upcoming is not None:
        tiles = (rows + 3) // 4 * strips
        fetched, share = 0, upcoming.shape[1] * upcoming.strides[1] // tiles
    for strip in range(strips):
        j = (strip + min(strip, doubles)) * lanes
        for i in range(0, rows, 4):
            if upcoming is not None:
                for half in range(len(upcoming)):
                    for offset in range(fetched, fetched + share, BYTES):
                        prefetch(upcoming, half * upcoming.strides[0] + offset)
                fetched += share
            # Past the end the last row repeats, and gets the same result again.
            tile = i, min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            first = second = zero(out), zero(out), zero(out), zero(out)
            if strip < doubles:
                for k in range(depth):
                    first = _accumulate(first, left, tile, k, load_whole(right, k, j))
                    second = _accumulate(second, left, tile, k, load_whole(right, k, j + lanes))
                _write(out, keep, tile, j + lanes, second)
            else:
                for k in range(depth):
                    first = _accumulate(first, left, tile, k, load(right, k, j))
            _write(out, keep, tile, j, first)


@partial(compiled, forceinline=True)
def _accumulate(sums: Sums, left: np.ndarray, rows: Rows, k: int, vector: Any) -> Sums:
    return (
        plus_scaled(sums[0], left[np.uintp(rows[0]), k], vector),
        plus_scaled(sums[1], left[np.uintp(rows[1]), k], vector),
        plus_scaled(sums[2], left[np.uintp(rows[2]), k], vector),
        plus_scaled(sums[3], left[np.uintp(rows[3]), k], vector),
    )


@partial(compiled, forceinline=True)
def _write(out: np.ndarray, keep: float, rows: Rows, j: int, sums: Sums) -> None:
    """All rows are read before any is written, since they may repeat."""
    results = (
        plus_scaled(sums[0], keep, load(out, rows[0], j)),
        plus_scaled(sums[1], keep, load(out, rows[1], j)),
        plus_scaled(sums[2], keep, load(out, rows[2], j)),
        plus_scaled(sums[3], keep, load(out, rows[3], j)),
    )
    for index in range(4):
        store(out, rows[index], j, results[index])


@compiled
def combine(out: np.ndarray, a: float, first: np.ndarray, b: float, second: np.ndarray) -> None:
    """out = a · first + b · second. `out` may be one of the two."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], BYTES // out.itemsize):
            scaled = plus_scaled(zero(out), a, load(first, i, j))
            store(out, i, j, plus_scaled(scaled, b, load(second, i, j)))


@compiled
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The sum of the entries' products."""
    u, v, total = first.ravel(), second.ravel(), first.dtype.type(0)
    for k in range(len(u)):
        total += u[k] * v[k]
    return float(total)


@compiled
def add_to_diagonal(matrix: np.ndarray, value: float) -> None:
    for i in range(len(matrix)):
        matrix[i, i] += value


@compiled
def invert(matrix: np.ndarray) -> None:
    """In place, by Gauss-Jordan elimination. A positive definite symmetric part makes pivoting needless."""
    r, lanes = len(matrix), BYTES // matrix.itemsize
    for k in range(r):
        pivot, matrix[k, k] = matrix[k, k], 1
        for j in range(r):
            matrix[k, j] /= pivot
        for i in range(r):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(0, r, lanes):
                    store(matrix, i, j, plus_scaled(load(matrix, i, j), -factor, load(matrix, k, j)))


@compiled
def solve_sylvester(system: np.ndarray, out: np.ndarray, limit: float) -> float:
    """Solve PA + AQ = C by Smith's doubling, for `system` = (P, Q, C₁, C₂, ...).

    P and Q are positive definite. With U = (P + s)⁻¹(s − P) and V likewise from Q,
    A = Σₖ Uᵏ 2s(P + s)⁻¹C(Q + s)⁻¹ Vᵏ. Returns an estimate of the condition number, or infinity if that
    exceeds `limit`.
    """
    u, v = system[0].copy(), system[1].copy()
    work = np.zeros(u.shape, u.dtype)
    shift = (_largest_row_sum(u) + _largest_row_sum(v)) / 2
    if not 0 < shift < math.inf:
        return math.inf
    for factor in u, v:
        combine(factor, 0.5 / shift, factor, 0.0, factor)
        add_to_diagonal(factor, 0.5)
        invert(factor)
    for index in range(len(out)):
        multiply(work, 0.0, u, system[2 + index])
        combine(work, 0.5 / shift, work, 0.0, work)
        multiply(out[index], 0.0, work, v)
    add_to_diagonal(u, -1.0)
    add_to_diagonal(v, -1.0)
    # The terms shrink by about 1 − 4 / condition each, so their number measures the condition.
    rounding = np.finfo(u.dtype).eps
    condition = -4 / math.log(rounding)
    while not dot(u, u) * dot(v, v) < rounding**2:
        condition *= 2
        if condition > limit:
            return math.inf
        for index in range(len(out)):
            multiply(work, 0.0, u, out[index])
            multiply(out[index], 1.0, work, v)
        for factor in u, v:
            multiply(work, 0.0, factor, factor)
            combine(factor, 1.0, work, 0.0, work)
    return max(1.0, condition)


@compiled
def _largest_row_sum(matrix: np.ndarray) -> float:
    """A bound on the eigenvalues."""
    largest = 0.0
    for row in matrix:
        total = 0.0
        for entry in row:
            total += abs(entry)
        largest = max(largest, total)
    return largest
