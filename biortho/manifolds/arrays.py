"""The little that differs between NumPy and torch, so that each formula is written once."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch

from biortho.errors import InputError

# A NumPy array or a torch tensor.
Array = Any
_TERMS_PER_SUM = 4096


def namespace(array: Array) -> Any:
    return torch if isinstance(array, torch.Tensor) else np


def detached(array: Array) -> Array:
    return array.detach() if isinstance(array, torch.Tensor) else array


def is_complex(array: Array) -> bool:
    return array.is_complex() if isinstance(array, torch.Tensor) else array.dtype.kind == "c"


def hermitian(matrix: Array) -> Array:
    """The conjugate transpose. It avoids `mT` for tensors, which ONNX's tracing exporter lacks."""
    if isinstance(matrix, torch.Tensor):
        return matrix.transpose(-2, -1).conj() if matrix.is_complex() else matrix.transpose(-2, -1)
    return matrix.mT.conj() if matrix.dtype.kind == "c" else matrix.mT


def squares(array: Array) -> Array:
    """The squared magnitude of each entry."""
    return array.real**2 + array.imag**2 if is_complex(array) else array * array


def everywhere(condition: Array) -> bool:
    """`condition.all()`, which under `vmap` also runs over the mapped dimensions."""
    try:
        return bool(condition.all())
    except RuntimeError:
        return not _Greatest.apply(~condition)


def greatest(values: Array) -> float:
    """`values.max()`, which under `vmap` also runs over the mapped dimensions."""
    try:
        return float(detached(values).max())
    except RuntimeError:
        return float(_Greatest.apply(values.detach()))


class _Greatest(torch.autograd.Function):
    """Its result is one number for all members of a `vmap`, so that code may branch on it."""

    @staticmethod
    def forward(values: torch.Tensor) -> torch.Tensor:
        return values.max()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[torch.Tensor, None]:
        return _Greatest.apply(*inputs), None


def cast(array: Array, dtype: Any) -> Array:
    if array.dtype == dtype:
        return array
    return array.to(dtype) if isinstance(array, torch.Tensor) else array.astype(dtype)


def without_loss(values: Any, dtype: torch.dtype, name: str) -> torch.Tensor:
    """The values as a tensor of this type. Unlike torch, it refuses to drop an imaginary part."""
    tensor = values
    if not isinstance(values, torch.Tensor):
        wide = torch.complex128 if dtype.is_complex or np.iscomplexobj(values) else torch.float64
        tensor = torch.as_tensor(values, dtype=wide)
    if tensor.is_complex() and not dtype.is_complex:
        if tensor.imag.any():
            raise InputError(
                f"{name} has an imaginary part, which {dtype} would drop. Give a layer or a LinearProjection "
                "a complex dtype; for other models, put real and imaginary parts side by side"
            )
        tensor = tensor.real
    return tensor.to(dtype)


def at_least_single(array: Array) -> Array:
    """Half precision has no matrix factorizations."""
    return cast(array, namespace(array).float32) if array.dtype.itemsize < 4 else array


def widest(array: Array) -> Array:
    """The array in the most precise type that its device has."""
    xp = namespace(array)
    if xp is torch and array.is_mps:
        return cast(array, xp.complex64 if is_complex(array) else xp.float32)
    return cast(array, xp.complex128 if is_complex(array) else xp.float64)


def epsilon(array: Array) -> float:
    return float(namespace(array).finfo(array.dtype).eps)


def identity_like(square: Array) -> Array:
    return namespace(square).eye(square.shape[-1], dtype=square.dtype, device=square.device)


def column_norms(matrix: Array) -> Array:
    return namespace(matrix).linalg.vector_norm(matrix, axis=-2)


def long_product(left: Array, right: Array) -> Array:
    """left @ right, in blocks for float32: some BLAS add 100,000 terms in one run, and keep four digits."""
    terms = left.shape[-1]
    if terms <= _TERMS_PER_SUM or not isinstance(left, torch.Tensor) or left.dtype != torch.float32:
        return left @ right
    blocks = zip(left.split(_TERMS_PER_SUM, -1), right.split(_TERMS_PER_SUM, -2), strict=True)
    return torch.stack([a @ b for a, b in blocks]).sum(0)


def without_autocast(array: Array) -> AbstractContextManager[Any]:
    """Autocast would hold ΨᵀΦ = I to two digits only."""
    if isinstance(array, torch.Tensor) and not array.is_meta and torch.is_autocast_enabled(array.device.type):
        return torch.autocast(array.device.type, enabled=False)
    return nullcontext()


def orthonormalize(matrix: Array) -> Array:
    """The Q of the QR factorization whose R has a positive diagonal."""
    xp = namespace(matrix)
    q, r = xp.linalg.qr(at_least_single(matrix))
    q = cast(xp.where(xp.linalg.diagonal(r).real[..., None, :] < 0, -q, q), matrix.dtype)
    # torch's Q is column-major, and geoopt's ProductManifold takes flat views.
    return q.contiguous() if isinstance(q, torch.Tensor) else q


def gaussian(shape: tuple[int, ...], generator: torch.Generator | None, real: bool = True) -> torch.Tensor:
    """Drawn in double precision, so that one seed gives one point whatever precision it ends in."""
    device = "cpu" if generator is None else generator.device
    dtype = torch.float64 if real else torch.complex128
    return torch.randn(shape, generator=generator, dtype=dtype, device=device)


def placed(tensor: torch.Tensor, dtype: torch.dtype | None, device: Any) -> torch.Tensor:
    """The tensor with the given type and device, or torch's defaults."""
    device = torch.get_default_device() if device is None else device
    return tensor.to(device=device, dtype=dtype or torch.get_default_dtype()).contiguous()
