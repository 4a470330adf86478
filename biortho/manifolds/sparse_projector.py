"""The orthogonal projector on the null space of a large sparse matrix."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from biortho.manifolds.arrays import Array, is_complex
from biortho.manifolds.operators import on_columns

# Eigenvalues of LLᵀ below this fraction of its norm count as redundant rows.
_SHIFT = 1e-14
_MAX_SWEEPS = 50


class SparseProjector:
    """x ↦ x − Lᵀ(LLᵀ)⁺Lx, for L with rows of length one.

    Redundant rows make LLᵀ singular, so LLᵀ + δI is factorized instead. One sweep leaves
    δ / (σ² + δ) of the component along a singular value σ, and sweeps repeat down to rounding.
    """

    def __init__(self, rows: scipy.sparse.csr_array) -> None:
        self._rows = rows
        self._factors = self._factorize(_SHIFT)

    def __call__(self, matrix: Array) -> Array:
        return on_columns(self._sweep, matrix)

    def rank(self) -> int:
        """By Sylvester's law of inertia, LLᵀ − δI has one positive pivot per eigenvalue above δ."""
        return int((self._factorize(-_SHIFT).U.diagonal() > 0).sum())

    def _factorize(self, shift: float) -> Any:
        gram = self._rows @ self._rows.T
        shifted = gram + shift * abs(gram).sum(axis=1).max() * scipy.sparse.eye_array(gram.shape[0])
        return scipy.sparse.linalg.splu(
            shifted.tocsc(), permc_spec="COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def _sweep(self, columns: np.ndarray) -> np.ndarray:
        if is_complex(columns):
            return self._sweep(columns.real) + 1j * self._sweep(columns.imag)
        sizes = np.linalg.norm(columns, axis=0) + np.finfo(np.float64).tiny
        previous = np.inf
        for _ in range(_MAX_SWEEPS):
            correction = self._rows.T @ self._factors.solve(self._rows @ columns)
            columns = columns - correction
            change = (np.linalg.norm(correction, axis=0) / sizes).max(initial=0)
            if not 1e-14 < change < 0.9 * previous:
                break
            previous = change
        return columns
