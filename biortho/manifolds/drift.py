"""Noticing that something other than a Riemannian optimizer has moved a pair off the manifold.

torch counts the in-place changes of a tensor. Whoever leaves a weight on the manifold records that
count on it, so the usual check compares two integers. Fused optimizers and writes to `.data` escape the
count, so a weight that goes on being differentiated without a Riemannian step is measured now and then.
"""

import warnings
from typing import Any

import geoopt
import torch

from biortho.manifolds.arrays import column_norms, epsilon
from biortho.manifolds.errors import OffManifoldWarning
from biortho.manifolds.geometry import defect

# Well above a finite-difference probe, well below one step of a plain optimizer at a usual rate.
_TOLERANCE = 1e-4
_USES_BETWEEN_CHECKS = 4


def is_near_manifold(pair: torch.Tensor) -> bool:
    """Whether rounding explains the error in ΨᵀΦ = I. Weights once stored in float32 keep its error."""
    error = float(defect(pair).abs().max())
    rounding = 4 * max(epsilon(pair), 8 * torch.finfo(torch.float32).eps)
    return error <= _TOLERANCE or error < rounding * float(column_norms(pair).amax(-1).prod())


def mark_on_manifold(weight: Any) -> None:
    if not weight.is_inference():
        weight._checked_version, weight._uses, weight._warned = weight._version, 0, False


def warn_if_off_manifold(weight: Any, always_measure: bool = False) -> None:
    """Warn once each time the weight leaves the manifold."""
    if torch.compiler.is_compiling() or not isinstance(weight, geoopt.ManifoldParameter):
        return
    if weight.is_inference() or weight.is_meta or torch.jit.is_tracing():
        return
    if getattr(weight, "_checked_version", None) == weight._version and not always_measure:
        weight._uses += weight.requires_grad and torch.is_grad_enabled()
        if weight._uses < _USES_BETWEEN_CHECKS:
            return
    pair = weight.detach()
    off = not is_near_manifold(pair) and bool(pair.isfinite().all())
    if off and not getattr(weight, "_warned", False):
        error = float(defect(pair).abs().max())
        warnings.warn(
            f"A biorthogonal layer has left its manifold: ΨᵀΦ differs from the identity by {error:.1e}, so "
            "it is no longer a projection. A plain torch optimizer does this: train with "
            "biortho.optim.RiemannianAdam, or build the model with method='overparam'. "
            "After averaging or editing weights, call reproject().",
            OffManifoldWarning,
            stacklevel=3,
        )
    weight._checked_version, weight._uses, weight._warned = weight._version, 0, off
