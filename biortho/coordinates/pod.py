"""Proper orthogonal decomposition: exact for a small matrix, and by subspace iteration for a large one.

The iteration is algorithm 4.4 of Halko, Martinsson and Tropp, "Finding structure with randomness" (2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from biortho.coordinates import streaming
from biortho.coordinates.normalized import Normalized, row_blocks
from biortho.coordinates.scaling import Scaling
from biortho.data.lazy import LazyMatrix
from biortho.data.weights import Weights

Array = TypeVar("Array", np.ndarray, Tensor)

_EXTRA_MODES = 10  # The oversampling that Halko, Martinsson and Tropp suggest.
_ROUNDS = 3
# A share of the energy below which a difference of squared norms has few digits left.
_CANCELLING = 1e-10


@dataclass(frozen=True)
class Modes:
    """Orthonormal modes (n, count), their singular values, and the snapshots' whole sum of squares.

    Attributes:
        projection: what the last pass over a lazy matrix found, which stands in for further ones.
    """

    basis: np.ndarray
    values: np.ndarray
    energy: float
    projection: streaming.Projection | None = None

    @property
    def errors(self) -> np.ndarray:
        """POD's relative error with 0, 1, ..., count modes. Rounding hides any below about 1e-7."""
        captured = np.r_[0, np.cumsum(self.values**2)]
        return np.sqrt(np.maximum(self.energy - captured, 0) / (self.energy or 1.0))


def principal_axes(matrix: Array, count: int | None = None) -> tuple[Array, Array]:
    """The singular values of a matrix (samples, n), and its right singular vectors as columns.

    With a `count`, only so many are found, at a cost linear in both sizes. The matrix must then be real.
    """
    if count is None:
        library: Any = torch if isinstance(matrix, Tensor) else np
        _, values, right = library.linalg.svd(matrix, full_matrices=False)
        return values, right.conj().T
    start: Any = np.random.default_rng(0).standard_normal((len(matrix), min(count, *matrix.shape)))
    start = torch.from_numpy(start).to(matrix) if isinstance(matrix, Tensor) else start
    basis, sketch = _iterated(matrix.__matmul__, matrix.T.__matmul__, _orthonormal, start, _ROUNDS)
    values, rotation = principal_axes(sketch)
    return values, basis @ rotation


def leading_modes(snapshots: Normalized, count: int, weights: Weights | None = None) -> Modes:
    """The POD of snapshots that are read tile by tile. It is exact for a rank of at most `count` + 10.

    With `weights`, the modes are orthonormal in their inner product.
    """
    samples, n = snapshots.shape
    orthonormal = _orthonormal if weights is None else weights.orthonormal
    generator = np.random.default_rng(0)
    start = generator.standard_normal((samples, min(count + _EXTRA_MODES, samples, n)))
    times = partial(_weighted_product, snapshots, weights)
    basis, sketch = _iterated(times, snapshots.transpose_times, orthonormal, start, _ROUNDS)
    values, rotation = principal_axes(sketch)
    basis, values = basis @ rotation[:, :count], values[:count]
    if missing := count - len(values):
        basis = orthonormal(np.hstack([basis, generator.standard_normal((n, missing))]))
        values = np.r_[values, np.zeros(missing)]
    # Signs that do not depend on the LAPACK build, nor with weights on the mesh.
    if weights is None:
        basis *= np.sign(generator.standard_normal(n) @ basis)
        return Modes(basis, values, samples * float(snapshots.column_means(power=2).sum()))
    signs = _signs(sketch @ rotation[:, :count])
    basis[:, : len(signs)] *= signs
    return Modes(basis, values, samples * float(snapshots.weighted_squares(weights).sum()))


def streamed_modes(data: LazyMatrix, rows: np.ndarray, scaling: Scaling, count: int) -> Modes:
    """The same for `data[rows]` in three passes: the iteration's early rounds run on a sketch.

    A fourth pass follows where the modes hold float64 snapshots so well that the rest would be rounding.
    """
    generator, width = np.random.default_rng(0), min(count + _EXTRA_MODES, data.shape[1])
    left = principal_axes(streaming.sketch(data, scaling)[rows].T, width)[1]
    shares = np.zeros((len(data), width))
    shares[rows, : left.shape[1]] = left
    basis = streaming.combinations(data, scaling, shares)
    basis[:, left.shape[1] :] = generator.standard_normal((len(basis), width - left.shape[1]))
    basis = _orthonormal(basis) if scaling.weights is None else scaling.weights.orthonormal(basis)
    found = streaming.projection(data, scaling, basis)

    c, energy = found.coordinates[rows], float(found.squares[rows].sum())
    values, rotation = principal_axes(np.vstack([c, np.zeros((max(0, width - len(c)), width))]))
    rotation = rotation[:, :count] * _signs(c @ rotation[:, :count])
    for block in row_blocks(*basis.shape):  # In place, since a second basis may not fit.
        basis[block, :count] = basis[block] @ rotation
    modes = Modes(basis[:, :count], values[:count], energy, found.rotated(rotation))
    if data.dtype == np.float64 and modes.errors[-1] ** 2 < _CANCELLING:
        found = streaming.projection(data, scaling, modes.basis, guess=found.coordinates @ rotation)
        return replace(modes, projection=found)
    return modes


def _signs(c: np.ndarray) -> np.ndarray:
    """For each mode, from the snapshots' coordinates c (samples, k)."""
    return np.copysign(1, np.random.default_rng(1).standard_normal(len(c)) @ c)


def _iterated(
    times: Callable, transpose_times: Callable, orthonormal: Callable, sketch: Any, rounds: int
) -> tuple[Any, Any]:
    """A basis (n, k) of the snapshots' leading subspace, and their coordinates in it."""
    for _ in range(rounds):
        basis = orthonormal(transpose_times(_orthonormal(sketch)))
        sketch = times(basis)
    return basis, sketch


def _weighted_product(snapshots: Normalized, weights: Weights | None, basis: np.ndarray) -> np.ndarray:
    return snapshots.times(basis if weights is None else weights.times(basis.T).T)


def _orthonormal(matrix: Array) -> Array:
    if isinstance(matrix, Tensor):
        return torch.linalg.qr(matrix).Q
    return qr(matrix, mode="economic", overwrite_a=True, check_finite=False)[0]
