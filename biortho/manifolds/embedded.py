"""What geoopt manifolds with the Euclidean metric and transport by projection share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from biortho.manifolds.arrays import gaussian, placed
from biortho.manifolds.errors import ShapeError

Verdict = tuple[bool, str | None]


class EmbeddedManifold(geoopt.Manifold):
    """A point ends in an n × r matrix, and any such matrix of full rank names a point."""

    reversible = False

    @abstractmethod
    def projector(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The tangent projection at x, for use on several vectors."""

    @abstractmethod
    def _point_from(self, matrix: Tensor) -> Tensor: ...

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projector(x)(u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v).expand(torch.broadcast_shapes(x.shape, y.shape, v.shape))

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        products = u * (u if v is None else v)
        products = products.expand(torch.broadcast_shapes(x.shape, products.shape))
        return products.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        u = u.expand(torch.broadcast_shapes(x.shape, u.shape))
        return torch.linalg.vector_norm(u, dim=tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def random(
        self,
        *size: Any,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
        device: Any = None,
    ) -> geoopt.ManifoldTensor:
        """A point of the given shape whose columns are orthonormal and uniformly distributed."""
        point = self._point_from(gaussian(self._matrix_shape(size), generator))
        return geoopt.ManifoldTensor(placed(point, dtype, device), manifold=self)

    def origin(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None, seed: int | None = 42
    ) -> geoopt.ManifoldTensor:
        """The point made of the first r columns of the identity."""
        shape = self._matrix_shape(size)
        point = self._point_from(torch.eye(*shape[-2:], dtype=torch.float64, device="cpu").expand(shape))
        return geoopt.ManifoldTensor(placed(point, dtype, device), manifold=self)

    def assert_check_point(self, x: Tensor) -> None:
        self._assert_check_shape(x.shape, "x")

    def _assert_check_shape(self, shape: tuple[int, ...], name: str) -> None:
        ok, reason = self._check_shape(shape, name)
        if not ok:
            raise ShapeError(reason)

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        if u.shape[-self.ndim :] != x.shape[-self.ndim :]:
            return False, f"shape {tuple(u.shape)} does not match the point's {tuple(x.shape)}"
        normal = self.norm(x, u - self.proju(x, u))
        if (normal <= atol + rtol * self.norm(x, u)).all():
            return True, None
        return False, f"`u` has a normal component of length {normal.max():.3g}"

    def _matrix_shape(self, size: tuple[Any, ...]) -> tuple[int, ...]:
        shape = tuple(size2shape(*size))
        self._assert_check_shape(shape, "size")
        return (*shape[: -self.ndim], *shape[-2:])
