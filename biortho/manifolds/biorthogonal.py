"""The biorthogonal manifold for geoopt."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from biortho.manifolds.arrays import column_norms, epsilon
from biortho.manifolds.embedded import EmbeddedManifold, Verdict
from biortho.manifolds.geometry import Geometry, TangentSpace, defect, split
from biortho.manifolds.subspaces import Subspace


class Biorthogonal(EmbeddedManifold):
    """Pairs of n × r matrices with ΨᵀΦ = I, in the Euclidean metric.

    A point has shape (..., 2, n, r): `[..., 0, :, :]` is Φ and `[..., 1, :, :]` is Ψ. The columns of Φ
    stay in `phi_space` and those of Ψ in `psi_space`, each a `RowSupport` or a `NullSpace`, if given.
    """

    name = "Biorthogonal"
    ndim = 3

    def __init__(self, phi_space: Subspace | None = None, psi_space: Subspace | None = None) -> None:
        super().__init__()
        self.geometry = Geometry(phi_space, psi_space)

    @property
    def phi_space(self) -> Subspace | None:
        return self.geometry.phi_space

    @property
    def psi_space(self) -> Subspace | None:
        return self.geometry.psi_space

    def projector(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return TangentSpace(self.geometry, x).project

    def projx(self, x: Tensor) -> Tensor:
        """(Φ(ΨᵀΦ)⁻¹, Ψ), which keeps both ranges. It is not the nearest point."""
        return self.geometry.project_point(x)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`projx(x + u)`, with u shortened if ΨᵀΦ would come near a singular matrix along it."""
        return self.geometry.retract(x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic, integrated numerically. Far slower than `retr`."""
        return self.geometry.exp(x, u)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The chord ‖x − y‖: a lower bound on the geodesic distance d, and within O(d³) of it."""
        self.geometry.require_shape(x, y)
        return self.norm(x, x - y, keepdim=keepdim)

    def origin(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None, seed: int | None = 42
    ) -> geoopt.ManifoldTensor:
        """The first r columns of the identity, twice. With subspaces, the random point of this seed."""
        if not self.geometry.restricted:
            return super().origin(*size, dtype=dtype, device=device)
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        return self.random(*size, generator=generator, dtype=dtype, device=device)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={space}" for name, space in self.geometry.spaces().items())

    def _point_from(self, matrix: Tensor) -> Tensor:
        return self.geometry.orthogonal_pair(matrix)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        problem = self.geometry.shape_problem(shape)
        return problem is None, problem

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        x = x.detach()
        lengths = column_norms(x)
        # An oblique pair has long columns, and rounding in ΨᵀΦ grows with them.
        rounding = 8 * epsilon(x) * lengths.amax(-1).prod(-1)
        error = defect(x).abs().amax((-2, -1))
        if not (error.isfinite() & (error <= atol + rtol + rounding)).all():
            return False, f"ΨᵀΦ differs from the identity by {error.max():.3g}"
        outside = column_norms(x - self.geometry.restrict(x)) > (atol + rtol + 8 * epsilon(x)) * lengths
        for name, columns in zip(("phi_space", "psi_space"), split(outside[..., None]), strict=True):
            if columns.any():
                return False, f"a column lies outside {name}"
        return True, None
