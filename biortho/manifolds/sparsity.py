"""The row-sparsity penalty R₁,₂ of Otto, Macchio and Rowley (2023)."""

from typing import Any

import autograd.numpy as anp
import numpy as np
import torch
from autograd.tracer import getval

from biortho.errors import InputError
from biortho.manifolds.arrays import (
    Array,
    at_least_single,
    column_norms,
    epsilon,
    namespace,
    without_autocast,
)
from biortho.manifolds.errors import ShapeError, SingularError


def sparsity_penalty(psi: Array) -> Array:
    """Σᵢ ‖rowᵢ(U)‖ − r, where U is an orthonormal basis of the range of Ψ.

    `psi` is a torch tensor, or a NumPy or autograd array, of shape (..., n, r). The result has shape (...).
    It is unchanged by Ψ → ΨA for invertible A, and zero just when r rows are nonzero.
    At a zero row, where the norm has a kink, the gradient is taken as zero.

    Raises:
        InputError: if Ψ is complex.
        ShapeError: if it has more columns than rows.
        SingularError: if its columns are linearly dependent.
    """
    if isinstance(psi, torch.Tensor):
        _require_real(psi.is_complex())
        psi = at_least_single(psi) if psi.is_floating_point() else psi.to(torch.get_default_dtype())
        with without_autocast(psi):
            return _penalty(torch, psi, psi.detach())
    if isinstance(psi, list | tuple):
        psi = anp.array(psi)
    _require_real(np.iscomplexobj(getval(psi)))
    return _penalty(anp, psi, np.asarray(getval(psi)) * 1.0)


def _require_real(is_complex: bool) -> None:
    if is_complex:
        raise InputError("the sparsity penalty needs a real Ψ")


def _penalty(xp: Any, psi: Array, values: Array) -> Array:
    if values.ndim < 2 or not values.shape[-2] >= values.shape[-1] >= 1:
        raise ShapeError(f"Ψ must have shape (..., n, r) with n ≥ r ≥ 1, but got shape {tuple(values.shape)}")
    # The penalty ignores a change of basis, so a constant one alters no derivative. This one makes
    # the Gram matrix the identity to rounding, and unlike the Q of a QR it keeps zero rows exactly zero.
    basis = psi @ _whitener(values)
    squares = xp.sum(basis @ xp.linalg.inv(xp.swapaxes(basis, -1, -2) @ basis) * basis, -1)
    zero = squares <= 0
    norms = xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, squares)))
    # The squares sum to r. Rounding would leave the difference near zero, on either side, at r rows.
    return xp.abs(xp.sum(norms - squares, -1)) * ((~zero).sum(-1) > values.shape[-1])


def _whitener(psi: Array) -> Array:
    xp = namespace(psi)
    triangle = xp.linalg.qr(psi)[1]
    rounding = 4 * psi.shape[-1] ** 0.5 * epsilon(psi)
    dependent = xp.abs(xp.linalg.diagonal(triangle)) <= rounding * column_norms(triangle)
    try:
        # Zeroed columns make `inv` object, without a branch on values that `vmap` would refuse.
        return xp.linalg.inv(xp.where(dependent[..., None, :], 0, triangle))
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
        raise SingularError("Ψ is singular: the penalty needs linearly independent columns") from error
