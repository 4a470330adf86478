"""The algebra of pairs of n × r matrices, stacked with shape (..., 2, n, r). ᴴ is ᵀ for real ones."""

import sys

import numpy as np
import torch

from biortho.manifolds.arrays import (
    Array,
    at_least_single,
    cast,
    hermitian,
    identity_like,
    long_product,
    namespace,
    without_autocast,
)
from biortho.manifolds.errors import SingularError

SINGULAR = "the pair is singular: ΨᵀΦ cannot be inverted, so no biorthogonal pair has these ranges"
# Each doubles the reach in the squared condition number, to about 1e12 in all.
_SCHULZ_STEPS = 48


def split(pair: Array) -> tuple[Array, Array]:
    return pair[..., 0, :, :], pair[..., 1, :, :]


def join(first: Array, second: Array) -> Array:
    return namespace(first).stack([first, second], -3)


def overlap(pair: Array) -> Array:
    """ΨᴴΦ."""
    phi, psi = split(pair)
    with without_autocast(pair):
        return long_product(hermitian(psi), phi)


def defect(pair: Array) -> Array:
    """ΨᴴΦ − I."""
    product = overlap(at_least_single(pair))
    return product - identity_like(product)


def expand(factors: Array, square: Array) -> Array:
    """(UA, VAᴴ), for the pair (U, V) and an r × r matrix A."""
    return factors @ join(square, hermitian(square))


def contract(factors: Array, vector: Array) -> Array:
    """UᴴX + YᴴV, for the pairs (U, V) and (X, Y). It is the adjoint of `expand`."""
    (u, v), (x, y) = split(factors), split(vector)
    return long_product(hermitian(y), v) + long_product(hermitian(u), x)


def invert(product: Array) -> Array:
    if isinstance(product, torch.Tensor) and _is_exporting_onnx():
        return _invert_by_products(product)
    try:
        return namespace(product).linalg.inv(product)
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
        raise SingularError(SINGULAR) from error


def normalized_phi(phi: Array, psi: Array) -> Array:
    """Φ(ΨᴴΦ)⁻¹, the half of Π that moves. It has no branch on values, so it compiles and vectorizes."""
    with without_autocast(phi):
        wide = at_least_single(phi)
        return cast(wide @ invert(long_product(hermitian(at_least_single(psi)), wide)), phi.dtype)


def _is_exporting_onnx() -> bool:
    recording = torch.jit.is_tracing() or torch.compiler.is_compiling()
    return recording and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def _invert_by_products(matrix: Array) -> Array:
    """ONNX has no inverse. Schulz's iteration needs only products, which fold into a constant."""
    inverse = hermitian(matrix) / (matrix * matrix).sum((-2, -1), keepdim=True)
    two = 2 * identity_like(matrix)
    for _ in range(_SCHULZ_STEPS):
        inverse = inverse @ (two - matrix @ inverse)
    return inverse
