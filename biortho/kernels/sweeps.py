"""Passes over tall matrices, which do all their work on a few rows while those are in the cache."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from biortho.kernels.matrices import combine, dot, zeros
from biortho.kernels.operations import operation
from biortho.kernels.products import add_product, multiply
from biortho.kernels.program import Cell, side_by_side

_CHUNK_BYTES = 2**15
# The chunks of one thread's task. Their number is fixed, so that the number of threads changes no digit.
_TASK_CHUNKS = 32


class Sweep:
    """Iterating records one pass over matrices of the shape of `like`, and yields each chunk's rows."""

    def __init__(self, like: np.ndarray) -> None:
        n, self._r = like.shape
        self._dtype, self._padded = like.dtype, like.strides[0] > self._r * like.itemsize
        self._height = min(n, max(48, _CHUNK_BYTES // like.strides[0] // 48 * 48))
        chunks = [slice(start, min(start + self._height, n)) for start in range(0, n, self._height)]
        count = -(-len(chunks) // _TASK_CHUNKS)
        self._tasks = [
            chunks[k * len(chunks) // count : (k + 1) * len(chunks) // count] for k in range(count)
        ]
        self._scratch = [zeros((2, self._height, self._r), like.dtype, self._padded) for _ in self._tasks]
        self.is_one_chunk = len(chunks) == 1

    def __iter__(self) -> Iterator[slice]:
        self._parts: dict[Any, list[Any]] = {}
        for task in side_by_side(len(self._tasks)):
            for rows in self._tasks[task]:
                self._task, self._rows = task, rows
                yield rows
        for whole, *parts in self._parts.values():
            for part in parts:
                if isinstance(whole, Cell):
                    _add(whole, part)
                else:
                    combine(whole, 1.0, whole, 1.0, part)

    @property
    def scratch(self) -> np.ndarray:
        """Two matrices of this chunk's shape."""
        return self._scratch[self._task][:, : self._rows.stop - self._rows.start]

    def add_cross(self, whole: np.ndarray, first: np.ndarray, second: np.ndarray, scale: float = 1.0) -> None:
        """`whole` becomes the sum of scale · firstᵀ second over all such calls in this pass."""
        parts = self._parts.setdefault(whole.ctypes.data, [])
        if len(parts) > self._task:
            add_product(parts[-1], first.T, second, scale)
        else:
            parts.append(zeros(whole.shape, self._dtype) if parts else whole)
            multiply(parts[-1], first.T, second, scale)

    def add_squares(self, whole: Cell, matrix: np.ndarray) -> None:
        """`whole` becomes the sum of the squares of the entries in all such calls in this pass."""
        parts = self._parts.setdefault(whole, [])
        begun = len(parts) > self._task
        if not begun:
            parts.append(Cell() if parts else whole)
        dot(parts[-1], matrix, matrix, 1.0, parts[-1] if begun else 0.0)


@operation
def _add(whole: Cell, part: float) -> None:
    whole[0] += part
