"""The biorthogonal manifold for pymanopt."""

import warnings
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pymanopt.manifolds.manifold import Manifold

from biortho.errors import InputError
from biortho.manifolds.arrays import column_norms
from biortho.manifolds.drift import is_near_manifold
from biortho.manifolds.errors import ShapeError, SingularError
from biortho.manifolds.geodesics import NoGeodesicError, logarithm
from biortho.manifolds.geometry import Geometry, TangentSpace
from biortho.manifolds.mass import MassMatrix
from biortho.manifolds.oblique import tangent_space_of
from biortho.manifolds.subspaces import Subspace

__all__ = ["Biorthogonal"]

# A solver may return its start, so a start must be as exact as a pair rounded to float32.
_START_TOLERANCE = 1e-6
_KEPT_ENTRIES = 2**16
# Beyond this, ΨᴴΦ = I has lost half of its digits.
_MOST_OBLIQUE = 1e8
_HALVINGS = 60


class Biorthogonal(Manifold):
    """Pairs of n × r matrices with ΨᵀΦ = I, or ΨᴴΦ = I if they are complex.

    A point is one array of shape (2, n, r), so `phi, psi = point`, and so is a tangent vector. Like
    pymanopt's own manifolds, it draws from NumPy's global generator.

    Args:
        n, r: the shape of Φ and of Ψ, with n ≥ r ≥ 1.
        phi_space, psi_space: a `RowSupport` or `NullSpace` in which the columns of Φ, or of Ψ, stay.
        mass: M for the constraint ΨᴴMΦ = I. It is symmetric and positive, of shape (n, n), dense or sparse
            from SciPy or torch; or its diagonal (n,).
        metric: "euclidean", or "oblique", whose projection and gradient need no Sylvester equation.
        dtype: `float` or `complex`. The work is done in double precision.
        exact_log: False makes `log` the tangent part of the chord and `dist` the chord's length. These are
            approximations for near points, and make the solvers without derivatives far faster.

    Raises:
        InputError: if an argument is none of these; from a solver, if its start is off the manifold.
        ShapeError: if a shape does not fit.
        SingularError: from the methods, if ΨᴴΦ cannot be inverted or a value is not finite.
    """

    _geometry: Geometry
    _shape: tuple[int, int, int]
    _space: type[TangentSpace] = TangentSpace
    _dtype: type = np.float64
    _exact_log = True
    _logs: tuple[bytes, Any] = b"", None
    _checked: np.ndarray | None = None

    def __init__(
        self,
        n: int,
        r: int,
        *,
        phi_space: Subspace | None = None,
        psi_space: Subspace | None = None,
        mass: Any = None,
        metric: str = "euclidean",
        dtype: DTypeLike = float,
        exact_log: bool = True,
    ) -> None:
        if not (isinstance(n, Integral) and isinstance(r, Integral)):
            raise ShapeError(f"n and r must be integers, but got n = {n!r} and r = {r!r}")
        if (kind := np.dtype(dtype).kind) not in "fc":
            raise InputError(f"dtype must be float or complex, but got {np.dtype(dtype)}")
        self._geometry = Geometry(phi_space, psi_space, MassMatrix.of(mass))
        self._shape, self._dtype = (2, int(n), int(r)), np.complex128 if kind == "c" else np.float64
        self._space, self._exact_log = tangent_space_of(metric), exact_log
        if problem := self._geometry.shape_problem(self._shape):
            raise ShapeError(problem)
        self._last: tuple[np.ndarray, TangentSpace] | None = None
        rows = sum(n if space is None else space.dimension for space in (phi_space, psi_space))
        name, parts = ("Complex biorthogonal", 2) if kind == "c" else ("Biorthogonal", 1)
        super().__init__(f"{name} manifold B({n}, {r})", parts * (rows * r - r * r))

    @property
    def typical_dist(self) -> float:
        mass = self._geometry.mass
        return float(
            np.sqrt(2 * self._shape[-1] / (1 if mass is None else mass.matrix.diagonal().real.mean()))
        )

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        return np.vdot(self._covector(point, tangent_vector_a), tangent_vector_b).real

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.floating:
        return np.linalg.norm(self._covector(point, tangent_vector))

    def log(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        """The vector that `exp` takes from `point_a` to `point_b`, found numerically.

        If no geodesic is found, it warns and gives the tangent part of the chord, so that a solver goes on.
        """
        start, end = self._point(point_a), self._point(point_b)
        if self._exact_log:
            try:
                return self._logarithm(start, end).copy()
            except (NoGeodesicError, SingularError) as error:
                warnings.warn(f"{error}. Using the chord instead.", RuntimeWarning, stacklevel=2)
        return self.projection(start, end - start)

    def dist(self, point_a: np.ndarray, point_b: np.ndarray) -> np.floating:
        """The length of `log`."""
        if self._exact_log:
            return self.norm(point_a, self.log(point_a, point_b))
        return np.linalg.norm(self._array(point_a) - self._array(point_b))

    def pair_mean(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        """The point halfway along `log`."""
        return (self.exp if self._exact_log else self.retraction)(point_a, self.log(point_a, point_b) / 2)

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._tangent_space(point).project(self._array(vector))

    to_tangent_space = projection

    def euclidean_to_riemannian_gradient(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._tangent_space(point).gradient(self._array(vector))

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
        """Π(point + vector), with the vector shortened if the pair would come near a singular one.

        A swarm's stray particles take long steps whatever the cost, and would reach one in the end.
        """
        start, step = self._array(point), self._array(tangent_vector)
        for _ in range(_HALVINGS):
            with suppress(SingularError):
                end = self._geometry.retract(start, step)
                reached = self._obliqueness(end)
                if reached <= _MOST_OBLIQUE or reached <= 1.01 * self._obliqueness(start):
                    return end
            step = step / 2
        return self._geometry.retract(start, 0 * step)

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """The end of the geodesic, integrated numerically. Far slower than `retraction`."""
        return self._geometry.exp(self._array(point), self._array(tangent_vector), self._space)

    def transport(self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray) -> np.ndarray:
        return self.projection(point_b, tangent_vector_a)

    def random_point(self) -> np.ndarray:
        """Φ = Ψ with orthonormal columns, uniformly distributed."""
        return self._geometry.orthogonal_pair(self._gaussian(self._shape[1:]))

    def random_tangent_vector(self, point: np.ndarray) -> np.ndarray:
        vector = self.projection(point, self._gaussian(self._shape))
        return vector / self.norm(point, vector)

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        return np.zeros(self._shape, self._dtype)

    def _obliqueness(self, point: np.ndarray) -> float:
        """The largest ‖φ‖‖ψ‖ of any column, which is one over the cosine of their angle."""
        return column_norms(self._geometry.weighted(point)).prod(0).max()

    def _gaussian(self, shape: tuple[int, ...]) -> np.ndarray:
        real = np.random.standard_normal(shape)
        return real if self._dtype is np.float64 else real + 1j * np.random.standard_normal(shape)

    def _logarithm(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Nelder-Mead asks three times for each logarithm from one point, so small ones are kept."""
        origin, known = self._logs
        if origin != start.tobytes() or len(known) * start.size > _KEPT_ENTRIES:
            origin, known = self._logs = start.tobytes(), {}
        if (key := end.tobytes()) not in known:
            known[key] = logarithm(self._geometry, self._space, start, end)
        return known[key]

    def _covector(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        point = self._point(point)
        return (
            vector
            if self._space is TangentSpace
            else self._tangent_space(point).covector(self._array(vector))
        )

    def _point(self, point: np.ndarray) -> np.ndarray:
        """Every solver measures a vector at its start, and so comes here before its first step."""
        point = self._array(point)
        if self._checked is None or not np.array_equal(self._checked, point):
            outside = np.linalg.norm(point - self._geometry.restrict(point)) / _START_TOLERANCE
            if outside > np.linalg.norm(point) or not is_near_manifold(
                point, self._geometry, _START_TOLERANCE
            ):
                raise InputError(
                    "the point is not on the manifold: start from manifold.project_point(point), which "
                    "keeps the ranges of Φ and Ψ"
                )
            self._checked = point.copy()
        return point

    def _array(self, pair: np.ndarray) -> np.ndarray:
        array = np.asarray(pair)
        if array.shape != self._shape:
            raise ShapeError(f"a pair (Φ, Ψ) on {self} has shape {self._shape}, but got shape {array.shape}")
        if array.dtype.kind == "c" and self._dtype is np.float64:
            raise InputError(f"{self} is real, but got a complex array: make the manifold with dtype=complex")
        return array.astype(self._dtype, casting="same_kind", copy=False)

    def _tangent_space(self, point: np.ndarray) -> TangentSpace:
        """Trust regions asks for many Hessian products at one point, so the last factorization is kept."""
        point, last = self._array(point), self._last
        if last is None or not np.array_equal(last[0], point):
            point = point.copy()
            last = self._last = point, self._space(self._geometry, point)
        return last[1]
