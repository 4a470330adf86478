"""The Grassmann manifold for geoopt."""

from collections.abc import Callable

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from biortho.manifolds.arrays import (
    at_least_single,
    column_norms,
    epsilon,
    everywhere,
    greatest,
    identity_like,
    orthonormalize,
    without_autocast,
)
from biortho.manifolds.embedded import EmbeddedManifold, Verdict
from biortho.manifolds.errors import SingularError

# Exact to rounding in float64 for the integral in `_angle_over_sine`.
_GAUSS_RULE = leggauss(14)


class Grassmann(EmbeddedManifold):
    """The r-dimensional subspaces of Rⁿ or Cⁿ.

    A point is an orthonormal basis x of shape (..., n, r), and a tangent vector u has xᴴu = 0.
    A cost must depend on the span of x alone.

    Raises:
        ShapeError: from the methods, unless n ≥ r ≥ 1.
        SingularError: from `projx`, if the columns are dependent or not finite.
    """

    name = "Grassmann"
    ndim = 2

    def projector(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        self.assert_check_point(x)

        def project(u: Tensor) -> Tensor:
            with without_autocast(x):
                return u - x @ (x.mH @ u)

        return project

    def projx(self, x: Tensor) -> Tensor:
        """An orthonormal basis of the span of x."""
        self.assert_check_point(x)
        basis = orthonormalize(x)
        independent_parts = (basis.conj() * x).sum(-2).real
        rounding = 4 * x.shape[-1] ** 0.5 * epsilon(at_least_single(x))
        if not everywhere(independent_parts > rounding * column_norms(x)):
            raise SingularError("the basis is singular: its columns are linearly dependent or not finite")
        return basis

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        self.assert_check_point(x)
        return orthonormalize(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Solves the geodesic equation ẍ = −x(uᴴu). Unlike an SVD of u, this is smooth at u = 0."""
        self.assert_check_point(x)
        r = x.shape[-1]
        with without_autocast(x):
            gram = u.mH @ u
            zero, one = torch.zeros_like(gram), identity_like(gram).expand_as(gram)
            flow = torch.matrix_exp(torch.cat([torch.cat([zero, -gram], -1), torch.cat([one, zero], -1)], -2))
            return orthonormalize(x @ flow[..., :r, :r] + u @ flow[..., r:, :r])

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """A shortest u whose geodesic ends in the span of y. It is unique unless an angle is π/2."""
        with without_autocast(x):
            # The basis of y's span that is nearest to x has xᴴy = cos Θ, and its tangent part has sin Θ.
            aligned = y @ _polar_factor(y.mH @ x)
            return self.proju(x, aligned) @ _angle_over_sine(x.mH @ aligned)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The 2-norm of the principal angles."""
        return self.norm(x, self.logmap(x, y), keepdim=keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def _point_from(self, matrix: Tensor) -> Tensor:
        return orthonormalize(matrix)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) >= 2 and shape[-2] >= shape[-1] >= 1:
            return True, None
        return False, f"a basis has shape (..., n, r) with n ≥ r ≥ 1, but got shape {tuple(shape)}"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        with without_autocast(x):
            gram = x.detach().mH @ x.detach()
        error = (gram - identity_like(gram)).abs().max()
        if everywhere(error <= atol + rtol):
            return True, None
        return False, f"xᵀx differs from the identity by {greatest(error):.3g}"


def _polar_factor(square: Tensor) -> Tensor:
    """The nearest unitary matrix. Autograd through an SVD gives NaN at equal singular values.

    So the SVD is a constant here. Two steps of Newton's method from it change no value, and make the first
    and second derivatives exact.
    """
    left, values, right = torch.linalg.svd(square.detach())
    rotated, identity = left.mH @ square @ right.mH, identity_like(square)
    sums = values[..., :, None] + values[..., None, :]
    # Two right angles leave a rotation free.
    weights = torch.where(sums > 8 * epsilon(square), 1 / sums, 0)
    rotation = identity
    for _ in range(2):
        product = rotation.mH @ rotated
        skew = product - product.mH
        step = weights * (skew - skew.detach())
        rotation = rotation @ (identity + step + step @ step / 2)
    return left @ rotation @ right


def _angle_over_sine(cosines: Tensor) -> Tensor:
    """Θ / sin Θ from the matrix cos Θ, as ∫₀¹ 2 dt / (1 + 2t cos Θ + t²). It is smooth up to Θ = π/2."""
    nodes, weights = (torch.tensor(values).to(cosines)[:, None, None] for values in _GAUSS_RULE)
    times = (nodes + 1) / 2
    denominators = (1 + times**2) * identity_like(cosines) + 2 * times * cosines[..., None, :, :]
    return (weights * torch.linalg.inv(denominators)).sum(-3)
