"""The biorthogonal manifold for pymanopt."""

from numbers import Integral

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from biortho.manifolds.errors import ShapeError
from biortho.manifolds.geometry import Geometry, TangentSpace
from biortho.manifolds.subspaces import Subspace

__all__ = ["Biorthogonal"]


class Biorthogonal(Manifold):
    """Pairs of n × r matrices with ΨᵀΦ = I, in the Euclidean metric.

    A point is one array of shape (2, n, r), so `phi, psi = point`, and so is a tangent vector. The columns
    of Φ stay in `phi_space` and those of Ψ in `psi_space`, if given. Like pymanopt's own manifolds, it
    draws from NumPy's global generator.
    """

    _geometry: Geometry
    _shape: tuple[int, int, int]

    def __init__(
        self, n: int, r: int, *, phi_space: Subspace | None = None, psi_space: Subspace | None = None
    ) -> None:
        if not (isinstance(n, Integral) and isinstance(r, Integral)):
            raise ShapeError(f"n and r must be integers, but got n = {n!r} and r = {r!r}")
        self._geometry = Geometry(phi_space, psi_space)
        self._shape = (2, int(n), int(r))
        if problem := self._geometry.shape_problem(self._shape):
            raise ShapeError(problem)
        self._last: tuple[np.ndarray, TangentSpace] | None = None
        rows = sum(n if space is None else space.dimension for space in (phi_space, psi_space))
        super().__init__(f"Biorthogonal manifold B({n}, {r})", rows * r - r * r)

    @property
    def typical_dist(self) -> float:
        return float(np.sqrt(2 * self._shape[-1]))

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        return np.vdot(tangent_vector_a, tangent_vector_b)

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.floating:
        return np.linalg.norm(tangent_vector)

    def dist(self, point_a: np.ndarray, point_b: np.ndarray) -> np.floating:
        """The chord: a lower bound on the geodesic distance d, and within O(d³) of it."""
        return np.linalg.norm(self._array(point_a) - self._array(point_b))

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._tangent_space(point).project(self._array(vector))

    to_tangent_space = projection
    euclidean_to_riemannian_gradient = projection

    def euclidean_to_riemannian_hessian(
        self,
        point: np.ndarray,
        euclidean_gradient: np.ndarray,
        euclidean_hessian: np.ndarray,
        tangent_vector: np.ndarray,
    ) -> np.ndarray:
        arrays = map(self._array, (euclidean_gradient, euclidean_hessian, tangent_vector))
        return self._tangent_space(point).hessian(*arrays)

    def project_point(self, pair: np.ndarray) -> np.ndarray:
        """(Φ(ΨᵀΦ)⁻¹, Ψ): the point with the ranges of any pair, such as a first guess."""
        return self._geometry.project_point(self._array(pair))

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        return self._geometry.retract(self._array(point), self._array(tangent_vector))

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """The end of the geodesic, integrated numerically. Far slower than `retraction`."""
        return self._geometry.exp(self._array(point), self._array(tangent_vector))

    def transport(self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray) -> np.ndarray:
        return self.projection(point_b, tangent_vector_a)

    def random_point(self) -> np.ndarray:
        """Φ = Ψ with orthonormal columns, uniformly distributed."""
        return self._geometry.orthogonal_pair(np.random.standard_normal(self._shape[1:]))

    def random_tangent_vector(self, point: np.ndarray) -> np.ndarray:
        vector = self.projection(point, np.random.standard_normal(self._shape))
        return vector / self.norm(point, vector)

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        return np.zeros(self._shape)

    def _array(self, pair: np.ndarray) -> np.ndarray:
        array = np.asarray(pair)
        if array.shape != self._shape:
            raise ShapeError(f"a pair (Φ, Ψ) on {self} has shape {self._shape}, but got shape {array.shape}")
        return array.astype(np.float64, casting="same_kind", copy=False)

    def _tangent_space(self, point: np.ndarray) -> TangentSpace:
        """Trust regions asks for many Hessian products at one point, so the last factorization is kept."""
        point, last = self._array(point), self._last
        if last is None or not np.array_equal(last[0], point):
            point = point.copy()
            last = self._last = point, TangentSpace(self._geometry, point)
        return last[1]
