"""The algebra of small matrices, beside their products.

Operations on entries pass over all memory from a matrix's first row to the end of its last, so their
operands have the same pitch. The zeros that pad rows stay zero.
"""

import math
from typing import Any

import numpy as np

from biortho.kernels.operations import operation
from biortho.kernels.program import Cell
from biortho.kernels.simd import VECTOR_BYTES, Matrix, lanes, load, spread, store, total


def whole_vectors(columns: int, dtype: Any) -> int:
    """The least number of columns, from `columns` on, that fills whole vectors."""
    return columns + -columns % (VECTOR_BYTES // np.dtype(dtype).itemsize)


def zeros(shape: tuple[int, ...], dtype: Any, padded: bool = True) -> np.ndarray:
    """Zeros that start on a cache line, with each row padded to whole vectors."""
    stored = (*shape[:-1], whole_vectors(shape[-1], dtype) if padded else shape[-1])
    size = math.prod(stored) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * VECTOR_BYTES, np.uint8)
    start = -memory.ctypes.data % VECTOR_BYTES
    return memory[start : start + size].view(dtype).reshape(stored)[..., : shape[-1]]


def stacked(matrices: np.ndarray) -> np.ndarray:
    """Matrices (k, n, r) that follow each other in memory, as one of k·n rows."""
    count, n, r = matrices.shape
    return np.lib.stride_tricks.as_strided(matrices, (count * n, r), matrices.strides[1:])


@operation
def clear(out: Matrix) -> None:
    for k in range(0, out.rows * out.pitch, lanes(out)):
        store(out, k, 0.0)


@operation
def assign(out: Matrix, source: Matrix) -> None:
    """A copy between matrices of any strides, such as a transpose or some columns of another."""
    for i in range(out.rows):
        row, entries = i * out.pitch, i * source.pitch
        for j in range(out.columns):
            out.data[row + j * out.step] = source.data[entries + j * source.step]


@operation
def combine(out: Matrix, a: float, first: Matrix, b: float, second: Matrix) -> None:
    """out = a · first + b · second. `out` may be one of the two."""
    end = out.rows * out.pitch
    for k in range(0, end, lanes(out)):
        store(out, k, a * load(first, k, end) + b * load(second, k, end), end)


def copy(out: np.ndarray, source: np.ndarray) -> None:
    combine(out, 1.0, source, 0.0, source)


@operation
def multiply_entries(out: Matrix, first: Matrix, second: Matrix) -> None:
    for k in range(0, out.rows * out.pitch, lanes(out)):
        store(out, k, load(first, k) * load(second, k))


@operation
def dot(result: Cell, first: Matrix, second: Matrix, scale: float, start: float) -> None:
    """result = start + scale · the sum of the entries' products."""
    end, sums = first.rows * first.pitch, spread(first, 0.0)
    for k in range(0, end, lanes(first)):
        sums += load(first, k, end) * load(second, k, end)
    result[0] = start + scale * total(sums)


def identity(size: int, dtype: Any) -> np.ndarray:
    matrix = zeros((size, size), dtype)
    np.fill_diagonal(matrix, 1)
    return matrix


@operation
def divide_by_trace(matrix: Matrix, least: float, root: Cell) -> None:
    """Divide a padded matrix by its trace, or by `least` if that is larger. `root` is the factor's root."""
    trace = 0.0
    for i in range(matrix.rows):
        trace += matrix.data[i * matrix.pitch + i]
    factor = 1 / max(trace, least)
    root[0] = math.sqrt(factor)
    for k in range(0, matrix.rows * matrix.pitch, lanes(matrix)):
        store(matrix, k, factor * load(matrix, k))


@operation
def invert(matrix: Matrix, unit: Matrix) -> None:
    """In place, by Gauss-Jordan elimination. A positive definite symmetric part makes pivoting needless.

    `unit` is the identity. Its rows single out the pivot's lane, since writing one entry would stall.
    """
    pitch = matrix.pitch
    for k in range(matrix.rows):
        pivot = spread(matrix, 1.0) / matrix.data[k * pitch + k]
        for j in range(0, pitch, lanes(matrix)):
            row, own = load(matrix, k * pitch + j), load(unit, k * pitch + j)
            store(matrix, k * pitch + j, (row - row * own + own) * pivot)
        for i in range(matrix.rows):
            if i != k:
                factor = matrix.data[i * pitch + k]
                for j in range(0, pitch, lanes(matrix)):
                    row, own = load(matrix, i * pitch + j), load(unit, k * pitch + j)
                    store(matrix, i * pitch + j, row - row * own - factor * load(matrix, k * pitch + j))


@operation
def solve(work: Matrix) -> None:
    """Turn the padded [A B] into [I A⁻¹B] for any square A, by Gauss-Jordan elimination with pivoting."""
    pitch = work.pitch
    for k in range(work.rows):
        best = k
        for i in range(k + 1, work.rows):
            if abs(work.data[i * pitch + k]) > abs(work.data[best * pitch + k]):
                best = i
        pivot = spread(work, 1.0) / work.data[best * pitch + k]
        first = k - k % lanes(work)
        for j in range(first, pitch, lanes(work)):
            row = load(work, best * pitch + j) * pivot
            store(work, best * pitch + j, load(work, k * pitch + j))
            store(work, k * pitch + j, row)
        for i in range(work.rows):
            if i != k:
                factor = work.data[i * pitch + k]
                for j in range(first, pitch, lanes(work)):
                    store(work, i * pitch + j, load(work, i * pitch + j) - factor * load(work, k * pitch + j))
