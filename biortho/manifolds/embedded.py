"""What geoopt manifolds with transport by projection share. The metric is Euclidean unless overridden."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from biortho.manifolds.arrays import everywhere, gaussian, greatest, placed
from biortho.manifolds.errors import ShapeError

Verdict = tuple[bool, str | None]


class EmbeddedManifold(geoopt.Manifold):
    """A point ends in an n × r matrix, and any such matrix of full rank names a point."""

    reversible = False
    metric = "euclidean"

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
        products = (u.conj() * (u if v is None else v)).real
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
        """A point of the given shape whose columns are orthonormal and uniformly distributed.

        A complex `dtype` gives a complex point.
        """
        real = dtype is None or not dtype.is_complex
        point = self._point_from(gaussian(self._matrix_shape(size), generator, real))
        return geoopt.ManifoldTensor(placed(point, dtype, device), manifold=self)

    def origin(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None, seed: int | None = 42
    ) -> geoopt.ManifoldTensor:
        """The point made of the first r columns of the identity."""
        shape = self._matrix_shape(size)
        wide = torch.promote_types(dtype or torch.float64, torch.float64)
        point = self._point_from(torch.eye(*shape[-2:], dtype=wide, device="cpu").expand(shape))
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
        normal, length = (EmbeddedManifold.norm(self, x, v) for v in (u - self.proju(x, u), u))
        if everywhere(normal <= atol + rtol * length):
            return True, None
        return False, f"`u` has a normal component of length {greatest(normal):.3g}"

    def _matrix_shape(self, size: tuple[Any, ...]) -> tuple[int, ...]:
        shape = tuple(size2shape(*size))
        self._assert_check_shape(shape, "size")
        return (*shape[: -self.ndim], *shape[-2:])
