"""Products, inverses and eigenvalues of small float64 matrices, where a call to LAPACK would dominate.

Each matrix has r columns, padded with zeros to whole quads. A square one tells r by its length.
"""

import math

import numpy as np

from biortho.kernels.jit import helper, inlined
from biortho.kernels.simd import QUAD, entry, load_quad, store_quad

_MOST_SWEEPS = 30


@inlined
def multiply(out: np.ndarray, a: np.ndarray, square: np.ndarray) -> None:
    """out = a · square."""
    for column in range(0, len(square), QUAD):
        for i in range(len(out)):
            total = entry(a, i, 0) * load_quad(square, 0, column)
            for k in range(1, len(square)):
                total += entry(a, i, k) * load_quad(square, k, column)
            store_quad(out, i, column, total)


@inlined
def add_product(out: np.ndarray, factor: float, a: np.ndarray, square: np.ndarray) -> None:
    """out += factor · a · square."""
    for column in range(0, len(square), QUAD):
        for i in range(len(out)):
            total = entry(a, i, 0) * load_quad(square, 0, column)
            for k in range(1, len(square)):
                total += entry(a, i, k) * load_quad(square, k, column)
            store_quad(out, i, column, load_quad(out, i, column) + factor * total)


@inlined
def cross(square: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """square = aᵀb."""
    for column in range(0, len(square), QUAD):
        for i in range(len(square)):
            total = entry(a, 0, i) * load_quad(b, 0, column)
            for k in range(1, len(a)):
                total += entry(a, k, i) * load_quad(b, k, column)
            store_quad(square, i, column, total)


@inlined
def combine(out: np.ndarray, a: np.ndarray, factor: float, b: np.ndarray) -> None:
    """out = a + factor · b."""
    for i in range(len(out)):
        for column in range(0, out.shape[1], QUAD):
            store_quad(out, i, column, load_quad(a, i, column) + factor * load_quad(b, i, column))


@inlined
def transpose(out: np.ndarray, square: np.ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = entry(square, j, i)


@inlined
def squared_norm(a: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        for j in range(a.shape[1]):
            total += entry(a, i, j) ** 2
    return total


@inlined
def set_identity(square: np.ndarray) -> None:
    for i in range(len(square)):
        for j in range(len(square)):
            square[i, j] = i == j


@inlined
def _mix_rows(square: np.ndarray, p: int, q: int, pp: float, pq: float, qp: float, qq: float) -> None:
    for column in range(0, len(square), QUAD):
        first, second = load_quad(square, p, column), load_quad(square, q, column)
        store_quad(square, p, column, pp * first + pq * second)
        store_quad(square, q, column, qp * first + qq * second)


@helper
def invert(out: np.ndarray, square: np.ndarray) -> None:
    """Gauss-Jordan elimination with row pivoting. It destroys `square`."""
    r = len(square)
    set_identity(out)
    for k in range(r):
        pivot = k
        for i in range(k + 1, r):
            if abs(entry(square, i, k)) > abs(entry(square, pivot, k)):
                pivot = i
        if pivot != k:
            _mix_rows(square, k, pivot, 0.0, 1.0, 1.0, 0.0)
            _mix_rows(out, k, pivot, 0.0, 1.0, 1.0, 0.0)
        reciprocal = 1 / entry(square, k, k)
        for column in range(0, r, QUAD):
            store_quad(square, k, column, reciprocal * load_quad(square, k, column))
            store_quad(out, k, column, reciprocal * load_quad(out, k, column))
        for i in range(r):
            factor = entry(square, i, k) if i != k else 0.0
            for column in range(0, r, QUAD):
                for matrix in (square, out):
                    row = load_quad(matrix, i, column) - factor * load_quad(matrix, k, column)
                    store_quad(matrix, i, column, row)


@helper
def diagonalize(square: np.ndarray, basis: np.ndarray, tolerance: float) -> None:
    """Turn a symmetric matrix diagonal by Jacobi's rotations, and turn the rows of `basis` along."""
    r = len(square)
    for _ in range(_MOST_SWEEPS):
        settled = True
        for p in range(r):
            for q in range(p + 1, r):
                pp, pq, qq = entry(square, p, p), entry(square, p, q), entry(square, q, q)
                if not pq * pq > tolerance * tolerance * abs(pp * qq):
                    continue
                settled = False
                half_gap = (qq - pp) / 2
                long_side = half_gap + math.copysign(math.sqrt(half_gap * half_gap + pq * pq), half_gap)
                length = math.sqrt(long_side * long_side + pq * pq)
                cos, sin, shift = long_side / length, pq / length, pq * pq / long_side
                for k in range(r):
                    kp, kq = entry(square, k, p), entry(square, k, q)
                    square[k, p] = square[p, k] = cos * kp - sin * kq
                    square[k, q] = square[q, k] = sin * kp + cos * kq
                square[p, p], square[q, q] = pp - shift, qq + shift
                square[p, q] = square[q, p] = 0
                _mix_rows(basis, p, q, cos, -sin, sin, cos)
        if settled:
            return
