"""The biorthogonal manifold for geoopt."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from biortho.manifolds.arrays import column_norms, epsilon, everywhere, greatest
from biortho.manifolds.embedded import EmbeddedManifold, Verdict
from biortho.manifolds.geodesics import logarithm
from biortho.manifolds.geometry import Geometry, TangentSpace
from biortho.manifolds.mass import MassMatrix
from biortho.manifolds.oblique import tangent_space_of
from biortho.manifolds.pairs import defect, split
from biortho.manifolds.subspaces import Subspace


class Biorthogonal(EmbeddedManifold):
    """Pairs of n × r matrices with ΨᵀΦ = I, or ΨᴴΦ = I if they are complex.

    A point has shape (..., 2, n, r): `[..., 0, :, :]` is Φ and `[..., 1, :, :]` is Ψ. Tangent vectors have
    the same shape. The methods broadcast over leading dimensions, differentiate, and work under `vmap`.

    The tangent projection and the retraction are those of Otto, Macchio and Rowley (2023). The Hessian is
    that of an embedded submanifold (Absil, Mahony and Sepulchre, 2008, section 5.3), and the transport is the
    projection at the new point (their section 8.1).

    Args:
        phi_space, psi_space: a `RowSupport` or `NullSpace` in which the columns of Φ, or of Ψ, stay.
        mass: M for the constraint ΨᴴMΦ = I. It is symmetric and positive, of shape (n, n), dense or sparse
            from SciPy or torch; or its diagonal (n,).
        metric: "euclidean", or "oblique", whose projection and gradient need no Sylvester equation.

    Raises:
        InputError: if an argument is none of these.
        ShapeError: from the methods, if a shape does not fit.
        SingularError: from the methods, if ΨᴴΦ cannot be inverted or a value is not finite.

    Example:
        >>> manifold = Biorthogonal()
        >>> x = manifold.random(2, 10, 3, dtype=torch.float64)
        >>> phi, psi = manifold.retr(x, manifold.proju(x, 0.1 * torch.randn_like(x)))
        >>> torch.allclose(psi.T @ phi, torch.eye(3, dtype=torch.float64))
        True
    """

    name = "Biorthogonal"
    ndim = 3

    def __init__(
        self,
        phi_space: Subspace | None = None,
        psi_space: Subspace | None = None,
        *,
        mass: Any = None,
        metric: str = "euclidean",
    ) -> None:
        super().__init__()
        tangent_space_of(metric)
        self.geometry, self.metric = Geometry(phi_space, psi_space, MassMatrix.of(mass)), metric

    @property
    def phi_space(self) -> Subspace | None:
        return self.geometry.phi_space

    @property
    def psi_space(self) -> Subspace | None:
        return self.geometry.psi_space

    def tangent_space(self, x: Any) -> TangentSpace:
        """The operations at x, for use on several vectors."""
        return tangent_space_of(self.metric)(self.geometry, x)

    def projector(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self.tangent_space(x).project

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.tangent_space(x).gradient(u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        return super().inner(
            x, self._covector(x, u), None if v is None else self._covector(x, v), keepdim=keepdim
        )

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        return super().norm(x, self._covector(x, u), keepdim=keepdim)

    def projx(self, x: Tensor) -> Tensor:
        """(Φ(ΨᵀΦ)⁻¹, Ψ), which keeps both ranges. It is not the nearest point."""
        return self.geometry.project_point(x)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`projx(x + u)`, with u shortened if ΨᵀΦ would come near a singular matrix along it."""
        return self.geometry.retract(x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic, integrated numerically. Far slower than `retr`."""
        return self.geometry.exp(x, u, tangent_space_of(self.metric))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The u with `expmap(x, u)` = y, found numerically.

        Its geodesic is the shortest of the paths near it.

        Raises:
            InputError: if no geodesic is found, as between real square pairs with opposite signs of det Φ.
        """
        return logarithm(self.geometry, tangent_space_of(self.metric), x, y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of `logmap(x, y)`. The chord ‖x − y‖ costs far less."""
        return self.norm(x, self.logmap(x, y), keepdim=keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def origin(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None, seed: int | None = 42
    ) -> geoopt.ManifoldTensor:
        """The first r columns of the identity, twice. With subspaces or M, the random point of this seed."""
        if self.geometry == Geometry():
            return super().origin(*size, dtype=dtype, device=device)
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        return self.random(*size, generator=generator, dtype=dtype, device=device)

    def extra_repr(self) -> str:
        metric = "" if self.metric == "euclidean" else f"metric={self.metric!r}"
        return ", ".join(filter(None, (self.geometry.options(), metric)))

    def _covector(self, x: Tensor, u: Tensor) -> Tensor:
        return u if self.metric == "euclidean" else self.tangent_space(x).covector(u)

    def _point_from(self, matrix: Tensor) -> Tensor:
        return self.geometry.orthogonal_pair(matrix)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        problem = self.geometry.shape_problem(shape)
        return problem is None, problem

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        x = x.detach()
        lengths, weighted = column_norms(x), self.geometry.weighted(x)
        # An oblique pair has long columns, and rounding in ΨᵀΦ grows with them.
        rounding = 8 * epsilon(x) * column_norms(weighted).amax(-1).prod(-1)
        error = defect(weighted).abs().amax((-2, -1))
        if not everywhere(error.isfinite() & (error <= atol + rtol + rounding)):
            return False, f"ΨᵀΦ differs from the identity by {greatest(error):.3g}"
        outside = column_norms(x - self.geometry.restrict(x)) > (atol + rtol + 8 * epsilon(x)) * lengths
        for name, columns in zip(("phi_space", "psi_space"), split(outside[..., None]), strict=True):
            if not everywhere(~columns):
                return False, f"a column lies outside {name}"
        return True, None
