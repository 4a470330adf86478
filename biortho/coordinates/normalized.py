"""Centred and scaled snapshots, computed tile by tile so that the data is never copied whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from biortho.data.lazy import Matrix
from biortho.data.weights import Weights

_TILE = 1024
_BLOCK_ENTRIES = 2**21
_MODEL_ROWS = 8


@dataclass(frozen=True)
class Normalized:
    """The float64 matrix (data[rows] − center) / unit, where `center` and `unit` have shape (n,)."""

    data: Matrix
    rows: np.ndarray
    center: np.ndarray
    unit: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.data.shape[1]

    def tiles(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        for rows in blocks(self.shape[0], _TILE):
            for columns in blocks(self.shape[1], _TILE):
                tile = self.data[self.rows[rows], columns] - self.center[columns]
                tile /= self.unit[columns]
                yield rows, columns, tile

    def whole_rows(self) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in row_blocks(*self.shape):
            yield rows, (self.data[self.rows[rows]] - self.center) / self.unit

    def weighted_squares(self, weights: Weights) -> np.ndarray:
        """Each entry's part in the mean of xᵀWx."""
        sums = ((x * weights.times(x)).sum(0) for _, x in self.whole_rows())
        return sum(sums, np.zeros(self.shape[1])) / self.shape[0]

    def times(self, matrix: np.ndarray) -> np.ndarray:
        product = np.zeros((self.shape[0], matrix.shape[1]))
        for rows, columns, tile in self.tiles():
            product[rows] += tile @ matrix[columns]
        return product

    def transpose_times(self, matrix: np.ndarray) -> np.ndarray:
        product = np.zeros((self.shape[1], matrix.shape[1]), order="F")  # LAPACK then works in place.
        for rows, columns, tile in self.tiles():
            product[columns] += tile.T @ matrix[rows]
        return product

    def column_means(self, power: int = 1) -> np.ndarray:
        sums = np.zeros(self.shape[1])
        for _, columns, tile in self.tiles():
            sums[columns] += (tile**power).sum(0)
        return sums / self.shape[0]

    def jumps(self) -> np.ndarray:
        """Half the mean square of each entry's change from one row to the next."""
        sums = np.zeros(self.shape[1])
        for _, columns, tile in self.tiles():
            sums[columns] += (np.diff(tile, axis=0) ** 2).sum(0)
        return sums / (2 * self.shape[0])

    def dense(self, dtype: np.dtype) -> np.ndarray:
        matrix = np.empty(self.shape, dtype)
        for rows, columns, tile in self.tiles():
            matrix[rows, columns] = tile
        return matrix


def blocks(length: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))


def row_blocks(count: int, row_size: int) -> Iterator[slice]:
    """Blocks of whole rows, small enough that a few copies of one do not matter."""
    return blocks(count, max(1, _BLOCK_ENTRIES // row_size))


def model_blocks(count: int, row_size: int) -> Iterator[slice]:
    """Blocks of states for a model. Each passes all its weights through the processor, so few are slow."""
    return blocks(count, max(1, _BLOCK_ENTRIES // row_size, min(_MODEL_ROWS, 4 * _BLOCK_ENTRIES // row_size)))


def mean_and_deviation(data: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's mean and standard deviation over `rows`. Both are exact for a constant entry."""
    first = data[rows[0]].astype(np.float64)
    # In units of each entry's largest change, no square overflows or vanishes.
    unit = np.zeros_like(first)
    for _, columns, tile in Normalized(data, rows, first, np.ones_like(first)).tiles():
        unit[columns] = np.maximum(unit[columns], np.abs(tile).max(0))
    unit[unit == 0] = 1
    mean = first + unit * Normalized(data, rows, first, unit).column_means()
    return mean, unit * np.sqrt(Normalized(data, rows, mean, unit).column_means(power=2))
