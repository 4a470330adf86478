"""The Grassmann manifold for geoopt."""

from collections.abc import Callable

import torch
from torch import Tensor

from biortho.manifolds.arrays import (
    at_least_single,
    column_norms,
    epsilon,
    identity_like,
    orthonormalize,
    without_autocast,
)
from biortho.manifolds.embedded import EmbeddedManifold, Verdict
from biortho.manifolds.errors import SingularError


class Grassmann(EmbeddedManifold):
    """The r-dimensional subspaces of Rⁿ.

    A point is an orthonormal basis x of shape (..., n, r), and a tangent vector u has xᵀu = 0.
    A cost must depend on the span of x alone.
    """

    name = "Grassmann"
    ndim = 2

    def projector(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        self.assert_check_point(x)

        def project(u: Tensor) -> Tensor:
            with without_autocast(x):
                return u - x @ (x.mT @ u)

        return project

    def projx(self, x: Tensor) -> Tensor:
        """An orthonormal basis of the span of x."""
        self.assert_check_point(x)
        basis = orthonormalize(x)
        independent_parts = (basis * x).sum(-2)
        rounding = 4 * x.shape[-1] ** 0.5 * epsilon(at_least_single(x))
        if not (independent_parts > rounding * column_norms(x)).all():
            raise SingularError("the basis is singular: its columns are linearly dependent or not finite")
        return basis

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        self.assert_check_point(x)
        return orthonormalize(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Solves the geodesic equation ẍ = −x(uᵀu). Unlike an SVD of u, this is smooth at u = 0."""
        self.assert_check_point(x)
        r = x.shape[-1]
        with without_autocast(x):
            gram = u.mT @ u
            zero, one = torch.zeros_like(gram), identity_like(gram).expand_as(gram)
            flow = torch.matrix_exp(torch.cat([torch.cat([zero, -gram], -1), torch.cat([one, zero], -1)], -2))
            return orthonormalize(x @ flow[..., :r, :r] + u @ flow[..., r:, :r])

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """A shortest u whose geodesic ends in the span of y. It is unique unless an angle is π/2."""
        with without_autocast(x):
            left, cosines, right = torch.linalg.svd(y.mT @ x)
            directions = self.proju(x, y @ left)
            angles = torch.atan2(column_norms(directions), cosines)
            return (directions / torch.sinc(angles / torch.pi)[..., None, :]) @ right

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The 2-norm of the principal angles. Sines keep the small ones accurate, cosines the large."""
        with without_autocast(x):
            sines = torch.linalg.svdvals(self.proju(x, y)).flip(-1)
            angles = torch.atan2(sines, torch.linalg.svdvals(x.mT @ y))
        return torch.linalg.vector_norm(angles[..., None], dim=(-2, -1), keepdim=keepdim)

    def _point_from(self, matrix: Tensor) -> Tensor:
        return orthonormalize(matrix)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) >= 2 and shape[-2] >= shape[-1] >= 1:
            return True, None
        return False, f"a basis has shape (..., n, r) with n ≥ r ≥ 1, but got shape {tuple(shape)}"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        with without_autocast(x):
            gram = x.detach().mT @ x.detach()
        error = (gram - identity_like(gram)).abs().max()
        if error <= atol + rtol:
            return True, None
        return False, f"xᵀx differs from the identity by {error:.3g}"
