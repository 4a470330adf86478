"""Noticing that something other than a Riemannian optimizer has moved a pair off the manifold.

torch counts the in-place changes of a tensor. Whoever leaves a weight on the manifold records that
count on it, so the usual check compares two integers. Fused optimizers and writes to `.data` escape the
count. So a few entries are compared too, and a weight that goes on being differentiated without a Riemannian
step is measured now and then.
"""

import warnings
from typing import Any

import geoopt
import torch

from biortho.errors import InputError
from biortho.manifolds.arrays import Array, column_norms, epsilon, everywhere, greatest, namespace
from biortho.manifolds.errors import OffManifoldWarning
from biortho.manifolds.geometry import Geometry
from biortho.manifolds.pairs import defect

# Well above a finite-difference probe, well below one step of a plain optimizer at a usual rate.
_TOLERANCE = 1e-4
_USES_BETWEEN_CHECKS = 4
_SAMPLED_ENTRIES = 64
_UNRESTRICTED = Geometry()


def is_near_manifold(pair: Array, geometry: Geometry = _UNRESTRICTED, tolerance: float = _TOLERANCE) -> bool:
    """Whether rounding explains the error in ΨᴴΦ = I. Weights once stored in float32 keep its error."""
    xp, pair = namespace(pair), geometry.weighted(geometry.restrict(pair))
    error = xp.amax(abs(defect(pair)), (-2, -1))
    if everywhere(error <= tolerance):
        return True
    rounding = 4 * max(epsilon(pair), 8 * torch.finfo(torch.float32).eps)
    return everywhere((error <= tolerance) | (error < rounding * xp.amax(column_norms(pair), -1).prod(-1)))


def mark_on_manifold(weight: Any) -> None:
    if not weight.is_inference():
        weight._checked_version, weight._uses, weight._warned, weight._sample = (
            weight._version,
            0,
            False,
            None,
        )


def warn_if_off_manifold(weight: Any, always_measure: bool = False) -> None:
    """Warn once each time the weight leaves the manifold."""
    if _is_symbolic(weight) or not isinstance(weight, geoopt.ManifoldParameter) or weight.is_inference():
        return
    pair, training = weight.detach(), weight.requires_grad and torch.is_grad_enabled()
    last, weight._sample = getattr(weight, "_sample", None), _sample(pair)
    unchanged = weight._sample == last or (last is None and training)
    if unchanged and getattr(weight, "_checked_version", None) == weight._version and not always_measure:
        weight._uses += training
        if weight._uses < _USES_BETWEEN_CHECKS:
            return
    error = error_if_off(pair, getattr(weight.manifold, "geometry", _UNRESTRICTED))
    if error and not getattr(weight, "_warned", False):
        warnings.warn(
            f"A biorthogonal layer has left its manifold: ΨᵀΦ differs from the identity by {error:.1e}, so "
            "it is no longer a projection. A plain torch optimizer does this: train with "
            "biortho.optim.RiemannianAdam, or build the model with method='overparam'. "
            "After averaging or editing weights, call reproject().",
            OffManifoldWarning,
            stacklevel=3,
        )
    weight._checked_version, weight._uses, weight._warned = weight._version, 0, bool(error)


def require_on_manifold(weight: Any, geometry: Geometry) -> None:
    """Check a plain tensor that stands in for a weight. No optimizer can know that it has a manifold."""
    if not _is_symbolic(weight) and (error := error_if_off(weight.detach(), geometry)):
        raise InputError(
            f"a biorthogonal layer was given a plain tensor off its manifold as weight: ΨᵀΦ differs from the "
            f"identity by {error:.1e}. stack_module_state, functional_call, pruning and parametrizations "
            "drop the manifold. Train geoopt.ManifoldParameter(tensor, manifold=layer.weight.manifold) in "
            "the tensor's place, or build the model with method='overparam'."
        )


def error_if_off(pair: torch.Tensor, geometry: Geometry) -> float | None:
    """The largest entry of ΨᴴΦ − I, unless the pair is on the manifold, not finite, or has no values."""
    try:
        if is_near_manifold(pair, geometry) or not everywhere(pair.isfinite()):
            return None
        return greatest(geometry.defect(pair).abs())
    except RuntimeError:  # torch.fx records a graph.
        return None


def _is_symbolic(weight: Any) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return type(weight) not in (torch.Tensor, torch.nn.Parameter, geoopt.ManifoldParameter) or weight.is_meta


def _sample(pair: torch.Tensor) -> bytes | None:
    """Some of the entries, or None where reading them would wait for a device or fail."""
    try:
        entries = pair.numpy().reshape(-1)
    except (RuntimeError, TypeError):
        return None
    return entries[:: entries.size // _SAMPLED_ENTRIES | 1].tobytes()
