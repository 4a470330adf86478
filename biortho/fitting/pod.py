"""The leading POD modes, at a cost linear in both the states and the snapshots."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from biortho.data.weights import Weights
from biortho.fitting.normalized import Normalized

_EXTRA_MODES = 10
_PASSES = 3


@dataclass(frozen=True)
class Modes:
    """Orthonormal modes (n, count), their singular values, and the snapshots' whole sum of squares."""

    basis: np.ndarray
    values: np.ndarray
    energy: float

    @property
    def errors(self) -> np.ndarray:
        """POD's relative error with 0, 1, ..., count modes. Rounding hides any below about 1e-7."""
        captured = np.r_[0, np.cumsum(self.values**2)]
        return np.sqrt(np.maximum(self.energy - captured, 0) / (self.energy or 1.0))


def leading_modes(snapshots: Normalized, count: int, weights: Weights | None = None) -> Modes:
    """Randomized subspace iteration from a fixed start. It is exact for a rank of at most `count` + 10.

    With `weights`, the modes are orthonormal in their inner product.
    """
    samples, n = snapshots.shape
    orthonormal = _orthonormal if weights is None else weights.orthonormal
    generator = np.random.default_rng(0)
    sketch = generator.standard_normal((samples, min(count + _EXTRA_MODES, samples, n)))
    for _ in range(_PASSES):
        basis = orthonormal(snapshots.transpose_times(_orthonormal(sketch)))
        sketch = snapshots.times(basis if weights is None else weights.times(basis.T).T)
    left, values, rotation = np.linalg.svd(sketch, full_matrices=False)
    basis, values = basis @ rotation[:count].T, values[:count]
    if missing := count - len(values):
        basis = orthonormal(np.hstack([basis, generator.standard_normal((n, missing))]))
        values = np.r_[values, np.zeros(missing)]
    # Signs that do not depend on the LAPACK build, nor with weights on the mesh.
    if weights is None:
        basis *= np.sign(generator.standard_normal(n) @ basis)
        return Modes(basis, values, samples * float(snapshots.column_means(power=2).sum()))
    signs = np.sign(np.random.default_rng(1).standard_normal(samples) @ left[:, :count])
    basis[:, : len(signs)] *= signs
    return Modes(basis, values, samples * float(snapshots.weighted_squares(weights).sum()))


def _orthonormal(matrix: np.ndarray) -> np.ndarray:
    return qr(matrix, mode="economic", overwrite_a=True, check_finite=False)[0]
