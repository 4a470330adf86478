"""What geoopt's interface leaves open, settled once for the manifolds that are not this package's."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from geoopt.linalg import sym
from geoopt.manifolds.siegel.siegel import SiegelManifold
from geoopt.utils import canonical_manifold
from torch import Tensor

from biortho.manifolds.arrays import epsilon, squares


def riemannian_gradient(manifold: Any, x: Tensor, euclidean: Tensor) -> Tensor:
    # Lorentz writes into its argument.
    return manifold.egrad2rgrad(x, euclidean.clone())


def retract(manifold: Any, x: Tensor, u: Tensor) -> Tensor:
    end = manifold.retr(x, u)
    return manifold.projx(end) if _drifts(manifold) and end.isfinite().all() else end


def tangent_part(manifold: Any, x: Tensor, u: Tensor) -> Tensor:
    """A projection on the tangent space. On some manifolds `proju` also rescales tangent vectors."""
    base = canonical_manifold(manifold)
    if isinstance(base, geoopt.ProductManifold):
        return _by_factor(tangent_part, base, x, u)
    if isinstance(base, geoopt.Stiefel):
        return u - x @ sym(x.mT @ u)
    if isinstance(base, SiegelManifold):
        return sym(u)
    return base.proju(x, u / x if isinstance(base, geoopt.BirkhoffPolytope) else u)


def mean_square(manifold: Any, x: Tensor, u: Tensor) -> Tensor:
    """The squared norm at each point of a batch, divided by the number of entries of a point.

    Each factor of a product has its own, and so has each entry of a Euclidean factor.
    """
    base = canonical_manifold(manifold)
    if isinstance(base, geoopt.ProductManifold):
        return _by_factor(_factor_mean_square, base, x, u)
    norms = _nonnegative(manifold.inner(x, u, keepdim=True))
    return norms * (norms.numel() / u.numel())


def component_square(manifold: Any, x: Tensor, u: Tensor) -> Tensor:
    """What geoopt's Adam averages: the squared norm of each point, in the shape of u."""
    return _nonnegative(manifold.component_inner(x, u)).expand(u.shape)


def retraction_velocity(manifold: Any, x: Tensor, direction: Tensor, length: float) -> Tensor:
    """The derivative of retr(x, t·direction) at t = length, up to its normal part.

    It is a central difference, since several retractions work in place or have no finite derivative.
    """
    speed = float(direction.abs().max())
    if speed == 0:
        return direction
    h = epsilon(x) ** (1 / 3) * (float(x.abs().max()) / speed + length or 1 / speed)
    ahead, behind = (manifold.retr(x, t * direction) for t in (length + h, length - h))
    return (ahead - behind) / (2 * h)


def _drifts(manifold: Any) -> bool:
    """Whether the retraction keeps the rounding error of its start, which descent can then amplify."""
    base = canonical_manifold(manifold)
    if isinstance(base, geoopt.ProductManifold):
        return any(map(_drifts, base.manifolds))
    return isinstance(base, geoopt.CanonicalStiefel | geoopt.EuclideanStiefelExact | geoopt.SphereExact)


def _factor_mean_square(manifold: Any, x: Tensor, u: Tensor) -> Tensor:
    if type(canonical_manifold(manifold)) is geoopt.Euclidean:
        return squares(u)
    return mean_square(manifold, x, u).expand(u.shape)


def _by_factor(
    function: Callable[[Any, Tensor, Tensor], Tensor], product: Any, x: Tensor, u: Tensor
) -> Tensor:
    parts = zip(product.manifolds, product.unpack_tensor(x), product.unpack_tensor(u), strict=True)
    return product.pack_point(*(function(*part) for part in parts))


def _nonnegative(norms: Tensor) -> Tensor:
    """Siegel spaces give a complex type, and Lorentz's indefinite form can round below zero."""
    return torch.clamp(norms.real, min=0)
