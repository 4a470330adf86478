"""The inner product xᵀWy in which errors on a mesh are physical."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from biortho.data import matching
from biortho.data.layout import StateLayout
from biortho.data.objects import as_array, is_instance
from biortho.data.wording import dimensions, listed, quoted
from biortho.errors import InputError

_INDEFINITE = "the mass matrix in weights must be positive definite"


@dataclass(frozen=True, eq=False)
class Weights:
    """A positive definite W (n, n), scaled to a mean diagonal of one. It is never made dense.

    Attributes:
        diagonal: (n,), that of W.
        matrix: W, or None if it is diagonal.
    """

    diagonal: np.ndarray
    matrix: scipy.sparse.csr_array | None = None

    def times(self, states: np.ndarray) -> np.ndarray:
        """Wx for each x in `states` (..., n)."""
        return states * self.diagonal if self.matrix is None else _applied(self.matrix, states)

    def squared_norms(self, states: np.ndarray) -> np.ndarray:
        """xᵀWx (...) for each x in `states` (..., n)."""
        return np.einsum("...i,...i->...", states, self.times(states))

    def orthonormal(self, columns: np.ndarray) -> np.ndarray:
        """V (n, k) with VᵀWV = I, whose first columns span the first of `columns` (n, k)."""
        root = np.sqrt(self.diagonal)[:, None]
        basis = scipy.linalg.qr(root * columns, mode="economic", overwrite_a=True)[0] / root
        if self.matrix is None:
            return basis
        try:
            factor = np.linalg.cholesky(basis.T @ (self.matrix @ basis))
        except np.linalg.LinAlgError:
            raise InputError(_INDEFINITE) from None
        return scipy.linalg.solve_triangular(factor, basis.T, lower=True).T

    def whiten(self, states: np.ndarray) -> np.ndarray:
        """Rx for each x in `states` (..., n), where RᵀR = W. The first call factorizes a mass matrix."""
        return _applied(self.root, states)

    def unwhiten(self, states: np.ndarray) -> np.ndarray:
        """R⁻¹y for each y in `states` (..., n)."""
        if self.matrix is None:
            return states / np.sqrt(self.diagonal)
        columns = self.root.T @ states.reshape(-1, len(self.diagonal)).T
        return self._factors.solve(columns).T.reshape(states.shape)

    @cached_property
    def root(self) -> scipy.sparse.csr_array:
        """R (n, n), sparse, with RᵀR = W."""
        if self.matrix is None:
            return scipy.sparse.diags_array(np.sqrt(self.diagonal), format="csr")
        upper = scipy.sparse.csr_array(self._factors.U)
        if upper.diagonal().min() <= 0:
            raise InputError(_INDEFINITE)
        return (scipy.sparse.diags_array(upper.diagonal() ** -0.5) @ upper)[:, self._factors.perm_c]

    @cached_property
    def _factors(self) -> Any:
        """Without pivoting, the LU factors of a symmetric matrix are L and DLᵀ."""
        matrix, options = scipy.sparse.csc_array(self.matrix), {"SymmetricMode": True}
        try:
            return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:
            raise InputError(_INDEFINITE) from None


def checked_weights(weights: Any, layout: StateLayout | int) -> Weights | None:
    """The `Weights` for states of this layout or size, or None for None.

    Args:
        weights: cell volumes, or a mass matrix from SciPy or torch. They may cover the state, the field with
            its masked entries, or one variable's points, and then serve for all variables. A mapping or a
            pandas Series is matched by name, and an xarray DataArray by its dimensions.

    Raises:
        InputError: if they fit none of these, or are not finite, positive and symmetric.
    """
    layout = layout if isinstance(layout, StateLayout) else StateLayout((layout,))
    if weights is None or (isinstance(weights, Weights) and len(weights.diagonal) == layout.size):
        return weights
    given = _numbers(weights, layout)
    if given.dtype.kind not in "fiu":
        raise InputError(f"weights must be real numbers, got {given.dtype}")
    if not scipy.sparse.issparse(given) and (volumes := _volumes(given, layout)) is not None:
        _check_positive(volumes, layout)
        return Weights(volumes / volumes.mean())
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not (spread := _spread(given.shape[0], layout)):
        raise InputError(
            f"weights of shape {given.shape} fit neither the {layout.size:,} entries of a state nor the "
            f"points of its {dimensions(layout.shape)} field: give a volume for each, or a square mass matrix"
        )
    sources, copies = spread
    matrix = scipy.sparse.csr_array(given).astype(np.float64)[sources][:, sources].tocoo()
    matrix.data[copies[matrix.row] != copies[matrix.col]] = 0
    matrix.eliminate_zeros()
    return _checked_matrix(matrix.tocsr(), layout)


def _numbers(weights: Any, layout: StateLayout) -> Any:
    if is_instance(weights, "pandas", "Series") and layout.names and weights.index.inferred_type == "string":
        weights = weights.to_dict()
    if isinstance(weights, Mapping):
        if not layout.names:
            return as_array(list(weights.values()), "weights")
        names = [layout.names[entry] for entry in layout.kept]
        places = matching.find_names(names, list(map(str, weights)))
        if missing := [quoted(name) for name, place in zip(names, places, strict=True) if place is None]:
            raise InputError(f"weights has no entry for {listed(missing)}")
        return as_array(list(weights.values()), "weights")[np.array(places)]
    if is_instance(weights, "xarray", "DataArray") and set(weights.dims) <= set(layout.variables[0].axes):
        axes = layout.variables[0].axes
        for axis in set(weights.indexes) & set(layout.coordinates):
            order = matching.same_points(
                layout.coordinates[axis], np.array(weights[axis].values.tolist()), axis
            )
            weights = weights.isel({axis: order})
        return (
            weights.expand_dims([axis for axis in axes if axis not in weights.dims]).transpose(*axes).values
        )
    if is_instance(weights, "torch", "Tensor") and "sparse" in str(weights.layout) and weights.ndim == 2:
        entries = weights.detach().cpu().to_sparse_coo().coalesce()
        return scipy.sparse.coo_array((entries.values().numpy(), entries.indices().numpy()), entries.shape)
    return weights if scipy.sparse.issparse(weights) else as_array(weights, "weights")


def _volumes(given: np.ndarray, layout: StateLayout) -> np.ndarray | None:
    """One for each entry of the state, or None if `given` is not shaped like volumes."""
    field = layout.variables[0].shape
    if given.ndim == len(field) > 1 and all(a in (1, b) for a, b in zip(given.shape, field, strict=True)):
        given = np.broadcast_to(given, field)
    elif given.squeeze().ndim > 1 and given.squeeze().shape not in (layout.shape, field):
        return None
    spread = _spread(given.size, layout)
    return spread and given.ravel()[spread[0]].astype(np.float64)


def _spread(count: int, layout: StateLayout) -> tuple[np.ndarray, np.ndarray] | None:
    """For each entry of a state: which of `count` weights is its own, and which copy of them it lies in."""
    if count == layout.size:
        return np.arange(count), np.zeros(count, int)
    shapes = [variable.shape for variable in layout.variables]
    if count == len(layout.kept):
        sources, copies = np.arange(count), np.zeros(count, int)
    else:
        grids = [_point_indices(count, shape) for shape in ([layout.shape], shapes)[len(shapes) > 1]]
        if count == math.prod(layout.shape):
            grids = [np.arange(count)]
        if any(grid is None for grid in grids):
            return None
        indices = np.concatenate([grid + layout.size * count * k for k, grid in enumerate(grids)])  # type: ignore[operator]
        copies, sources = np.divmod(indices[layout.kept], count)
    return np.tile(sources, layout.parts), np.concatenate([2 * copies + part for part in range(layout.parts)])


def _point_indices(count: int, shape: tuple[int, ...]) -> np.ndarray | None:
    """component · count + point for each entry, if the first or the last axis counts a few components."""
    indices = np.arange(math.prod(shape))
    if len(indices) == count or (len(shape) > 1 and math.prod(shape[1:]) == count > shape[0] ** 2):
        return indices
    if len(shape) > 1 and math.prod(shape[:-1]) == count > shape[-1] ** 2:
        return indices.reshape(-1, count).T.ravel()
    return None


def _check_positive(diagonal: np.ndarray, layout: StateLayout) -> None:
    if len(faulty := np.flatnonzero(~(np.isfinite(diagonal) & (diagonal > 0)))):
        raise InputError(
            f"weights must be finite and positive, but that of {layout.label(faulty[0])} "
            f"is {diagonal[faulty[0]]:g}"
        )


def _checked_matrix(matrix: scipy.sparse.csr_array, layout: StateLayout) -> Weights:
    diagonal = matrix.diagonal()
    _check_positive(diagonal, layout)
    if not np.isfinite(matrix.data).all():
        raise InputError("the mass matrix in weights must be finite")
    if matrix.nnz == len(diagonal):
        return Weights(diagonal / diagonal.mean())
    scale = scipy.sparse.diags_array(diagonal**-0.5)
    balanced = scale @ matrix @ scale
    if abs(balanced - balanced.T).max() > 1e-6:
        raise InputError("the mass matrix in weights must be symmetric; if it is one triangle, add the other")
    # A few Lanczos steps bound the least eigenvalue from above. The shift makes their tolerance absolute.
    shifted = balanced + scipy.sparse.eye_array(len(diagonal))
    start = np.random.default_rng(0).standard_normal(len(diagonal))
    with suppress(scipy.sparse.linalg.ArpackError):
        if (
            scipy.sparse.linalg.eigsh(shifted, 1, which="SA", v0=start, tol=1e-3, maxiter=20)[0][0]
            < 1 + 1e-12
        ):
            raise InputError(_INDEFINITE)
    return Weights(diagonal / diagonal.mean(), (matrix + matrix.T) / (2 * diagonal.mean()))


def _applied(matrix: scipy.sparse.csr_array, states: np.ndarray) -> np.ndarray:
    return (matrix @ states.reshape(-1, matrix.shape[0]).T).T.reshape(states.shape)
