"""SciPy's sparse matrices and other NumPy code, as linear maps that torch can differentiate and vectorize."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch

from biortho.errors import InputError
from biortho.manifolds.arrays import Array, widest
from biortho.manifolds.errors import ShapeError


def sparse_matrix(matrix: Any, name: str) -> scipy.sparse.csr_array:
    """A finite CSR copy in double precision of a NumPy, SciPy or torch matrix. A vector becomes one row."""
    if isinstance(matrix, torch.Tensor):
        matrix = _from_torch(matrix)
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ShapeError(f"{name} must have shape (m, n), but got {matrix.shape}")
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but got {matrix.dtype}")
    result = scipy.sparse.csr_array(matrix.astype(np.complex128 if matrix.dtype.kind == "c" else np.float64))
    result.sum_duplicates()
    result.eliminate_zeros()
    if not np.isfinite(result.data).all():
        raise InputError(f"{name} holds NaN or infinity")
    return result


def _from_torch(matrix: torch.Tensor) -> Any:
    matrix = matrix.detach().cpu().to(torch.promote_types(matrix.dtype, torch.float64))
    if matrix.layout == torch.strided:
        return matrix.numpy(force=True)
    entries = matrix.to_sparse_coo().coalesce()
    values = entries.values().numpy(force=True)
    return scipy.sparse.coo_array((values, tuple(entries.indices().numpy())), matrix.shape)


def on_columns(operator: Callable[[np.ndarray], np.ndarray], matrices: Array) -> Array:
    """Apply a self-adjoint map of arrays (n, k) to the columns of `matrices`, of shape (..., n, r)."""

    def apply(array: np.ndarray) -> np.ndarray:
        columns = np.moveaxis(array, -2, 0)
        mapped = operator(widest(columns.reshape(len(columns), -1)))
        return np.moveaxis(mapped.reshape(columns.shape), 0, -2).astype(array.dtype, order="C")

    return through_numpy(apply, matrices)


def through_numpy(function: Callable[..., np.ndarray], argument: Array, *constants: Array) -> Array:
    """`function(argument, *constants)`, which must take any leading dimensions that all of them share.

    Unless `argument` is detached, the function must be linear and self-adjoint in it.
    """
    if isinstance(argument, torch.Tensor):
        return _SelfAdjoint.apply(function, argument, *constants)
    return function(argument, *constants)


class _SelfAdjoint(torch.autograd.Function):
    """Such a map is its own derivative and its own adjoint."""

    @staticmethod
    def forward(function: Callable[..., np.ndarray], *tensors: torch.Tensor) -> torch.Tensor:
        arrays = (widest(tensor.cpu()).numpy(force=True) for tensor in tensors)
        return torch.from_numpy(function(*arrays)).to(tensors[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.function, _, *constants = inputs
        ctx.save_for_backward(*constants)
        ctx.save_for_forward(*constants)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        constants = ctx.saved_tensors
        return None, _SelfAdjoint.apply(ctx.function, cotangents[0], *constants), *[None] * len(constants)

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor) -> torch.Tensor:
        return _SelfAdjoint.apply(ctx.function, tangents[1], *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        tensors = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(inputs[1:], in_dims[1:], strict=True)
        )
        return _SelfAdjoint.apply(inputs[0], *tensors), 0
