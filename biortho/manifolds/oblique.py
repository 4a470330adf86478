"""The oblique metric on B(n, r), whose projection and gradient need no Sylvester equation."""

from functools import cached_property

from biortho.errors import InputError
from biortho.manifolds.arrays import Array, at_least_single, cast, detached, hermitian, without_autocast
from biortho.manifolds.geometry import Geometry, TangentSpace
from biortho.manifolds.pairs import contract, expand
from biortho.manifolds.sylvester import Sylvester


class ObliqueTangentSpace(TangentSpace):
    """The tangent vectors at a point, reached along the directions (ΦC, ΨCᴴ) that only rescale the pair.

    S = PP*, `project` after `adjoint`, turns a Euclidean gradient into the Riemannian one of the metric
    ‖ξ‖ = min{‖v‖ : P(v) = ξ}.
    """

    def __init__(self, geometry: Geometry, point: Array) -> None:
        geometry.require_shape(point)
        self._geometry, self._point, self._pair = geometry, point, at_least_single(point)
        self._normals = geometry.swapped(self._pair)

    def project(self, vector: Array) -> Array:
        """P(X, Y) = (X − ½ΦC, Y − ½ΨCᴴ), with C = YᴴΦ + ΨᴴX."""
        with without_autocast(vector):
            wide = self._geometry.restrict(self._widened(vector))
            return cast(wide - expand(self._pair, contract(self._normals, wide) / 2), self._point.dtype)

    def adjoint(self, gradient: Array) -> Array:
        """P*(G, H) = (G − ΨK, H − ΦKᴴ), with K = ½(ΦᴴG + HᴴΨ)."""
        with without_autocast(gradient):
            wide = self._widened(gradient)
            reduced = self._geometry.restrict(wide - expand(self._normals, self._multiplier(wide)))
            return cast(reduced, self._point.dtype)

    def gradient(self, euclidean: Array) -> Array:
        return self.project(self.adjoint(euclidean))

    def covector(self, vector: Array) -> Array:
        """The shortest v with P(v) = `vector`."""
        with without_autocast(vector):
            factors = self._rescalings.factors
            wide = cast(self._widened(vector), factors.dtype)
            shortest = wide - expand(factors, self._rescalings.solve(contract(factors, wide)))
            return cast(shortest, self._point.dtype)

    def hessian(self, gradient: Array, hessian_product: Array, vector: Array) -> Array:
        """By Koszul's formula, written for the inverse metric S."""
        covector = self.covector(vector)
        force = (self._force(covector, gradient) + self._force(gradient, covector)) / 2
        bracket = self._change(vector, gradient) - self._change(self.gradient(gradient), covector)
        return self.project(self.adjoint(hessian_product - force) + bracket / 2)

    def acceleration(self, velocity: Array) -> Array:
        """By Hamilton's equations for the energy ½‖P*p‖²."""
        momentum = self.covector(velocity)
        return self._change(velocity, momentum) + self.gradient(self._force(momentum, momentum))

    def geodesic_steps(self, velocity: Array) -> int:
        return TangentSpace(self._geometry, detached(self._point)).geodesic_steps(velocity)

    @cached_property
    def _rescalings(self) -> Sylvester:
        return Sylvester(self._pair)

    def _multiplier(self, vector: Array) -> Array:
        return contract(self._pair, vector) / 2

    def _change(self, direction: Array, covector: Array) -> Array:
        """The derivative of S(covector) as the point moves in `direction`."""
        reduced, turned = self.adjoint(covector), self._geometry.swapped(direction)
        inner = expand(turned, self._multiplier(covector))
        inner = inner + expand(self._normals, contract(direction, covector) / 2)
        outer = expand(direction, contract(self._normals, reduced))
        outer = outer + expand(self._pair, contract(turned, reduced))
        return -self.project(inner) - outer / 2

    def _force(self, fixed: Array, covector: Array) -> Array:
        """Minus the gradient in the point of ⟨w, P*(covector)⟩, with w = P*(fixed) held constant."""
        reduced = self.adjoint(fixed)
        normal = expand(self._geometry.swapped(reduced), self._multiplier(covector))
        return normal + expand(covector, hermitian(contract(self._normals, reduced)) / 2)

    def _widened(self, vector: Array) -> Array:
        self._geometry.require_shape(self._point, vector)
        return cast(vector, self._pair.dtype)


def tangent_space_of(metric: str) -> type[TangentSpace]:
    if metric not in ("euclidean", "oblique"):
        raise InputError(f"metric must be 'euclidean' or 'oblique', but got {metric!r}")
    return ObliqueTangentSpace if metric == "oblique" else TangentSpace
