"""The oblique projection on the tangent space of B(n, r), which needs no Sylvester equation."""

from biortho.manifolds.arrays import Array, at_least_single, cast, long_product, without_autocast
from biortho.manifolds.geometry import Geometry, join, split


class ObliqueTangentSpace:
    """The tangent vectors at a point, reached along the directions (ΦC, ΨCᵀ) that only rescale the pair.

    `project` after `adjoint` turns a Euclidean gradient into the Riemannian one of the metric
    ‖ξ‖ = min{‖v‖ : P(v) = ξ}.
    """

    def __init__(self, geometry: Geometry, point: Array) -> None:
        geometry.require_shape(point)
        self._geometry, self._point = geometry, point
        self._phi, self._psi = split(at_least_single(point))

    def project(self, vector: Array) -> Array:
        """P(X, Y) = (X − ½ΦC, Y − ½ΨCᵀ), with C = YᵀΦ + ΨᵀX."""
        with without_autocast(vector):
            x, y = self._geometry.confine(*self._halves(vector))
            half = (long_product(y.mT, self._phi) + long_product(self._psi.mT, x)) / 2
            return cast(join(x - self._phi @ half, y - self._psi @ half.mT), self._point.dtype)

    def adjoint(self, gradient: Array) -> Array:
        """P*(G, H) = (G − ΨK, H − ΦKᵀ), with K = ½(ΦᵀG + HᵀΨ)."""
        with without_autocast(gradient):
            g, h = self._halves(gradient)
            k = (long_product(self._phi.mT, g) + long_product(h.mT, self._psi)) / 2
            confined = self._geometry.confine(g - self._psi @ k, h - self._phi @ k.mT)
            return cast(join(*confined), self._point.dtype)

    def _halves(self, vector: Array) -> tuple[Array, Array]:
        self._geometry.require_shape(self._point, vector)
        return split(cast(vector, self._phi.dtype))
