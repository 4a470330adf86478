"""The proximal step of a sparsity penalty, which sets rows of Ψ to exactly zero."""

import math

import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds import ShapeError, SingularError
from biortho.manifolds.arrays import epsilon, widest
from biortho.manifolds.drift import mark_on_manifold

PENALTIES = ("r12", "group-lasso", "l1")


@torch.no_grad()
def proximal_step(
    weight: Tensor,
    threshold: float,
    penalty: str = "r12",
    keep: int | None = None,
    fixed: Tensor | None = None,
) -> float:
    """Shrink the rows of Ψ in place, and return the threshold applied. Call it after an optimizer's step.

    "r12" shrinks an orthonormal basis of Ψ's range and leaves Φ as it is, so the decoder does not change.
    "group-lasso" and "l1" shrink Ψ itself, and Φ grows to keep ΨᵀΦ = I. On an error nothing is changed.

    Args:
        weight: a pair (2, n, r), on the manifold or free, or a Grassmann basis (n, r).
        threshold: the step length times the penalty's factor.
        keep: the threshold is lowered until this many rows survive it. By default r.
        penalty: "r12", "group-lasso" or "l1".
        fixed: indices of rows that are not shrunk. They count among those that survive.

    Returns:
        The threshold, as it was lowered.

    Raises:
        InputError: if the weight is complex, not finite or under a mass matrix, or a number is out of range.
        SingularError: if the surviving rows would leave Ψ singular.
    """
    is_pair = weight.ndim == 3 and len(weight) == 2
    if not (is_pair or weight.ndim == 2) or weight.shape[-2] < weight.shape[-1]:
        raise ShapeError(f"expected shape (2, n, r) or (n, r) with n ≥ r, but got {tuple(weight.shape)}")
    if not 0 <= threshold < math.inf:
        raise InputError(f"the threshold must be finite and not negative, got {threshold}")
    n, r = weight.shape[-2:]
    keep = r if keep is None else keep
    if not r <= keep <= n:
        raise InputError(f"keep must lie between the width {r} and the {n} rows, got {keep}")
    geometry = getattr(getattr(weight, "manifold", None), "geometry", None)
    if weight.is_complex() or getattr(geometry, "mass", None) is not None:
        raise InputError("the proximal step needs a real weight, on a manifold without a mass matrix")
    if not weight.isfinite().all():
        raise InputError("the weight contains NaN or infinity")

    point = widest(weight.detach())
    psi = point[1] if is_pair else point
    sizes = row_sizes(psi, penalty, fixed)
    weaker = sizes[sizes < sizes.topk(keep).values[-1]]
    threshold = min(threshold, float(weaker.max()) if len(weaker) else 0.0)
    if penalty == "l1":
        shrunk = torch.where(sizes.isinf()[:, None], psi, torch.nn.functional.softshrink(psi, threshold))
    else:
        # Scaling rows commutes with a change of basis, so this shrinks the orthonormal basis too.
        shrunk = psi * torch.where(sizes > threshold, 1 - threshold / sizes, 0)[:, None]

    if not is_pair:
        weight.copy_(_polar_factor(shrunk))
        return threshold
    phi, tolerance = point[0], epsilon(weight)
    if penalty == "r12":
        phi = phi @ _inverse(psi.mT @ phi, tolerance)  # A free pair stands for this Φ.
        shrunk = shrunk @ _inverse(phi.mT @ shrunk, tolerance)
    else:
        phi = phi @ _inverse(shrunk.mT @ phi, tolerance)
    weight.copy_(torch.stack([phi, shrunk]))
    mark_on_manifold(weight)
    return threshold


def row_sizes(psi: Tensor, penalty: str, fixed: Tensor | None = None) -> Tensor:
    """For each row of Ψ, the least threshold that sets it to zero. None does that to a `fixed` row."""
    if penalty not in PENALTIES:
        raise InputError(f"penalty must be one of {', '.join(map(repr, PENALTIES))}; got {penalty!r}")
    sizes = (
        psi.abs().amax(-1)
        if penalty == "l1"
        else (_polar_factor(psi) if penalty == "r12" else psi).norm(dim=-1)
    )
    if fixed is not None:
        sizes[fixed] = math.inf
    return sizes


def _polar_factor(matrix: Tensor) -> Tensor:
    """The nearest orthonormal basis, as a product that keeps zero rows exactly zero."""
    _, values, right = torch.linalg.svd(matrix, full_matrices=False)
    _require_rank(values, epsilon(matrix))
    return matrix @ (right.mT / values) @ right


def _inverse(square: Tensor, tolerance: float) -> Tensor:
    _require_rank(torch.linalg.svdvals(square), tolerance)
    return torch.linalg.inv(square)


def _require_rank(singular_values: Tensor, tolerance: float) -> None:
    if not singular_values[-1] > 16 * tolerance * singular_values[0]:
        raise SingularError("the rows that survive this threshold leave Ψ singular; use a smaller one")
