"""The mass matrix M of a constraint ΨᴴMΦ = I."""

from typing import Any

import numpy as np
import scipy.sparse

from biortho.errors import InputError
from biortho.manifolds.arrays import Array, is_complex
from biortho.manifolds.errors import ShapeError
from biortho.manifolds.operators import on_columns, sparse_matrix

# A matrix assembled in float32 is symmetric to about this.
_ASYMMETRY = 1e-6


class MassMatrix:
    """A Hermitian positive semidefinite matrix, kept sparse and only ever multiplied with.

    It never changes, so copies of a model share it.
    """

    def __init__(self, matrix: Any) -> None:
        entries = sparse_matrix(matrix, "the mass matrix")
        if len(np.shape(matrix)) == 1:
            entries = scipy.sparse.diags_array(entries.toarray()[0], format="csr")
        if entries.shape[0] != entries.shape[1]:
            raise ShapeError(f"the mass matrix must have shape (n, n) or (n,), but got {entries.shape}")
        if abs(entries - entries.conj().T).max() > _ASYMMETRY * abs(entries).max():
            raise InputError(
                "the mass matrix must be symmetric, or Hermitian if complex. If only one triangle was "
                "stored, fill in the other; if boundary conditions replaced rows, replace their columns too"
            )
        diagonal = entries.diagonal().real
        if diagonal.min() < 0 or diagonal.max() == 0:
            raise InputError(
                f"the mass matrix must be positive, but entry {diagonal.argmin()} of its diagonal "
                f"is {diagonal.min():.3g}"
            )
        self.matrix = (entries + entries.conj().T) / 2
        self.n = len(diagonal)

    @classmethod
    def of(cls, matrix: Any) -> "MassMatrix | None":
        return matrix if matrix is None or isinstance(matrix, cls) else cls(matrix)

    def __call__(self, columns: Array) -> Array:
        """M times a tensor or NumPy array of shape (..., n, k). Differentiable."""
        if is_complex(self.matrix) and not is_complex(columns):
            raise InputError("the mass matrix is complex, so the pair needs a complex dtype")
        return on_columns(self.matrix.dot, columns)

    def __deepcopy__(self, memo: dict[int, Any]) -> "MassMatrix":
        return self

    def __repr__(self) -> str:
        return f"MassMatrix({self.n} × {self.n}, {self.matrix.nnz} nonzeros)"
