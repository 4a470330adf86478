"""Subspaces of Rⁿ that the columns of Φ or Ψ can be confined to, given by their orthogonal projectors."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch

from biortho.errors import InputError
from biortho.manifolds.arrays import Array, cast, hermitian, is_complex, without_autocast
from biortho.manifolds.errors import ShapeError
from biortho.manifolds.operators import sparse_matrix
from biortho.manifolds.sparse_projector import SparseProjector

# Up to this many entries, a dense basis of L's rows is cheaper than a sparse factorization.
_DENSE_ENTRIES = 2**18


class Subspace(ABC):
    """A subspace of Rⁿ. It never changes, so copies of a model share it."""

    n: int

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @abstractmethod
    def _project(self, matrix: Array) -> Array: ...

    def project(self, matrix: Array) -> Array:
        """Project the columns of a tensor or NumPy array of shape (..., n, k). Differentiable."""
        if matrix.ndim < 2 or matrix.shape[-2] != self.n:
            raise ShapeError(f"{self} projects shape (..., {self.n}, k), but got {tuple(matrix.shape)}")
        return self._project(matrix)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Subspace":
        return self


class RowSupport(Subspace):
    """Vectors of Rⁿ that are zero outside `rows`: indices, or a boolean mask of length n.

    Args:
        n: the length of the vectors.
        rows: the entries that may be nonzero.

    Attributes:
        rows: the distinct indices, in increasing order.

    Raises:
        InputError: if `rows` is empty, or holds anything but indices from 0 to n − 1.
    """

    def __init__(self, n: int, rows: Any) -> None:
        self.n = int(n)
        self.rows = _row_indices(self.n, rows)
        mask = np.zeros((self.n, 1), dtype=bool)
        mask[self.rows] = True
        self._mask = torch.from_numpy(mask)

    @property
    def dimension(self) -> int:
        return len(self.rows)

    def _project(self, matrix: Array) -> Array:
        if isinstance(matrix, torch.Tensor):
            return torch.where(self._mask.to(matrix.device), matrix, 0)
        return np.where(self._mask.numpy(), matrix, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.n, self.rows)

    def __repr__(self) -> str:
        return f"RowSupport({self.dimension} of {self.n} rows)"


class NullSpace(Subspace):
    """Vectors x with Lx = 0.

    Args:
        matrix: L, of shape (m, n) or (n,): dense, or sparse from SciPy or torch. Rows may be redundant and
            of any scale.

    Attributes:
        matrix: L as a float64 CSR array.

    Raises:
        InputError: if L has another shape, or is complex or not finite.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse_matrix(matrix, "the constraint matrix")
        if is_complex(self.matrix):
            raise InputError("the constraint matrix must hold real numbers, but got complex ones")
        self.n = self.matrix.shape[1]
        rows = _unit_rows(self.matrix)
        entries = rows.shape[0] * self.n
        self._basis: torch.Tensor | None = None
        if entries <= max(_DENSE_ENTRIES, 4 * rows.nnz):
            self._basis = torch.from_numpy(_row_basis(rows.toarray()))
        else:
            self._sparse = SparseProjector(rows)

    @cached_property
    def dimension(self) -> int:
        return self.n - (self._sparse.rank() if self._basis is None else self._basis.shape[1])

    def _project(self, matrix: Array) -> Array:
        if self._basis is None:
            return self._sparse(matrix)
        if isinstance(matrix, torch.Tensor):
            basis = self._basis.to(matrix.device, matrix.dtype)
        else:
            basis = cast(self._basis.numpy(), matrix.dtype)
        with without_autocast(matrix):
            return matrix - basis @ (hermitian(basis) @ matrix)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrix,)

    def __repr__(self) -> str:
        return f"NullSpace({self.matrix.shape[0]} constraints on {self.n} entries)"


def _row_indices(n: int, rows: Any) -> np.ndarray:
    if isinstance(rows, torch.Tensor):
        rows = rows.detach().cpu().numpy()
    indices = np.asarray(sorted(rows) if isinstance(rows, set | frozenset) else rows)
    if indices.dtype == bool and indices.shape == (n,):
        indices = np.flatnonzero(indices)
    if indices.size == 0:
        raise InputError("rows is empty: keep at least one row")
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise InputError(
            f"rows must be a list of integers or a boolean mask of length {n}, "
            f"but got {indices.dtype} of shape {indices.shape}"
        )
    outside = indices[(indices < 0) | (indices >= n)]
    if outside.size:
        raise InputError(f"rows must lie between 0 and {n - 1}, but got {outside[0]}")
    return np.unique(indices).astype(np.int64)


def _unit_rows(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The nonzero rows at length one, so that a row's units do not decide whether it counts."""
    norms = np.sqrt(matrix.power(2).sum(axis=1))
    kept = np.flatnonzero(norms)
    rows = matrix[kept]
    rows.data /= np.repeat(norms[kept], np.diff(rows.indptr))
    return rows


def _row_basis(rows: np.ndarray) -> np.ndarray:
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    threshold = values.max(initial=0) * max(rows.shape) * np.finfo(np.float64).eps
    return np.ascontiguousarray(vectors[values > threshold].T)
