"""The geometry of B(n, r) = {(Φ, Ψ) : ΨᴴMΦ = I} in the Euclidean metric, for NumPy and torch alike.

A point has shape (..., 2, n, r), and so has a tangent vector (X, Y). Leading dimensions broadcast. ᴴ is ᵀ for
real pairs. M is the identity unless there is a mass matrix, and the comments leave it out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from biortho.errors import InputError
from biortho.manifolds.arrays import (
    Array,
    at_least_single,
    cast,
    column_norms,
    detached,
    epsilon,
    everywhere,
    greatest,
    hermitian,
    identity_like,
    is_complex,
    long_product,
    namespace,
    orthonormalize,
    squares,
    widest,
    without_autocast,
)
from biortho.manifolds.errors import ShapeError, SingularError
from biortho.manifolds.mass import MassMatrix
from biortho.manifolds.pairs import (
    SINGULAR,
    contract,
    defect,
    expand,
    invert,
    join,
    normalized_phi,
    overlap,
    split,
)
from biortho.manifolds.subspaces import Subspace
from biortho.manifolds.sylvester import Sylvester

# A step may take this much from the smallest eigenvalue of the Hermitian part of ΨᴴΦ.
STEP_LIMIT = 0.75
# A step that ends with ‖ΨᴴΦ − I‖ below this needs no shortening, with room for rounding.
SURELY_SHORT = 0.9 * STEP_LIMIT


def _is_short(product: Array) -> bool:
    return everywhere(squares(product - identity_like(product)).sum((-2, -1)) < SURELY_SHORT**2)


def shortened(step: Array, overlap_of: Callable[[Array], Array] = overlap) -> Array:
    """The tangent step, scaled down if ΨᴴΦ would come near a singular matrix along it.

    At time t along a tangent step, ΨᴴΦ = I + t²YᴴX. While the Hermitian part of that is positive
    definite, it is invertible and its inverse is bounded.
    """
    xp = namespace(step)
    product = overlap_of(step)
    if not everywhere(xp.isfinite(product)):
        raise SingularError("the step holds NaN, infinity, or entries too large to multiply")
    if everywhere(xp.linalg.matrix_norm(product) <= STEP_LIMIT):
        return step
    lowest = xp.linalg.eigvalsh(product + hermitian(product))[..., 0] / 2
    return step * xp.sqrt(STEP_LIMIT / xp.clip(-lowest, STEP_LIMIT, None))[..., None, None, None]


@dataclass(frozen=True)
class Geometry:
    """B(n, r), with the columns of Φ and of Ψ optionally confined to subspaces."""

    phi_space: Subspace | None = None
    psi_space: Subspace | None = None
    mass: MassMatrix | None = None

    def __post_init__(self) -> None:
        for name, space in self.spaces().items():
            if not isinstance(space, Subspace):
                raise InputError(f"{name} must be a RowSupport or a NullSpace, not {type(space).__name__}")

    @property
    def restricted(self) -> bool:
        return self.phi_space is not None or self.psi_space is not None

    def spaces(self) -> dict[str, Subspace]:
        named = {"phi_space": self.phi_space, "psi_space": self.psi_space}
        return {name: space for name, space in named.items() if space is not None}

    def options(self) -> str:
        """What sets this geometry apart, as the arguments of a constructor."""
        named = {"phi_space": self.phi_space, "psi_space": self.psi_space, "mass": self.mass}
        return ", ".join(f"{name}={value}" for name, value in named.items() if value is not None)

    def shape_problem(self, shape: Sequence[int]) -> str | None:
        shape = tuple(shape)
        if len(shape) < 3 or shape[-3] != 2:
            return f"a pair (Φ, Ψ) has shape (..., 2, n, r), but got shape {shape}"
        n, r = shape[-2:]
        if not n >= r >= 1:
            return f"a pair of shape (..., 2, n, r) needs n ≥ r ≥ 1, but got shape {shape}"
        for name, space in self.spaces().items():
            if space.n != n:
                return f"{name} holds vectors of length {space.n}, but the pair has shape {shape}"
            if space.dimension < r:
                return f"{name} has dimension {space.dimension}, less than r in shape {shape}"
        if self.mass is not None and self.mass.n != n:
            return f"the mass matrix has {self.mass.n} rows, but the pair has shape {shape}"
        return None

    def require_shape(self, point: Array, *vectors: Array) -> None:
        if problem := self.shape_problem(point.shape):
            raise ShapeError(problem)
        for vector in vectors:
            if vector.shape[-3:] != point.shape[-3:]:
                raise ShapeError(
                    f"shape {tuple(vector.shape)} does not match the point's {tuple(point.shape)}"
                )
            if vector.dtype != point.dtype and is_complex(vector) and not is_complex(point):
                raise InputError(
                    "the point is real, but another argument is complex: give the point a complex dtype"
                )

    def confine(self, first: Array, second: Array) -> tuple[Array, Array]:
        """(Q₁ first, Q₂ second), with the projectors on Φ's and on Ψ's subspace."""
        return (
            first if self.phi_space is None else self.phi_space.project(first),
            second if self.psi_space is None else self.psi_space.project(second),
        )

    def restrict(self, pair: Array) -> Array:
        return join(*self.confine(*split(pair))) if self.restricted else pair

    def weigh(self, matrix: Array) -> Array:
        """M times the matrix."""
        return matrix if self.mass is None else self.mass(matrix)

    def weighted(self, pair: Array) -> Array:
        """(Φ, MΨ), which is biorthogonal in the plain sense."""
        return pair if self.mass is None else join(pair[..., 0, :, :], self.mass(pair[..., 1, :, :]))

    def swapped(self, pair: Array) -> Array:
        """(MΨ, MΦ). `contract` with it is the derivative of the constraint."""
        return self.weigh(namespace(pair).flip(pair, (-3,)))

    def overlap(self, pair: Array) -> Array:
        """ΨᴴMΦ."""
        return overlap(self.weighted(pair))

    def defect(self, pair: Array) -> Array:
        """ΨᴴMΦ − I, after the subspaces' projectors."""
        return defect(self.weighted(self.restrict(pair)))

    def project_point(self, pair: Array) -> Array:
        """Π(Φ, Ψ) = (Φ(ΨᴴΦ)⁻¹, Ψ), after the subspaces' projectors."""
        self.require_shape(pair)
        phi, psi = self.confine(*split(at_least_single(pair)))
        dual = self.weigh(psi)
        _require_invertible(detached(phi), detached(dual))
        # The second pass removes the rounding error that an ill-conditioned ΨᴴΦ leaves in the first.
        phi = normalized_phi(phi, dual)
        phi = phi if self.phi_space is None else self.phi_space.project(phi)
        return cast(join(normalized_phi(phi, dual), psi), pair.dtype)

    def retract(self, point: Array, step: Array) -> Array:
        self.require_shape(point, step)
        start, step = at_least_single(point), at_least_single(step)
        phi, psi = self.confine(*split(start + step))
        with without_autocast(point):
            product = long_product(hermitian(self.weigh(psi)), phi)
            if _is_short(product):
                return cast(join(phi @ invert(product), psi), point.dtype)
        # The step could make a singular start invertible, with an enormous inverse.
        _require_invertible(*split(self.weighted(detached(start))))
        return cast(self.project_point(start + shortened(step, self.overlap)), point.dtype)

    def exp(self, point: Array, velocity: Array, space: "type[TangentSpace] | None" = None) -> Array:
        """Follow the geodesic of `space`'s metric for unit time, by the classical Runge-Kutta method."""
        self.require_shape(point, velocity)
        x, space = widest(point), space or TangentSpace
        v = cast(velocity, x.dtype)
        steps, h = 1, 1.0
        while steps:
            here = space(self, x)
            # The rest of the way is divided anew wherever the curve turns much faster than was planned for.
            needed = here.geodesic_steps(steps * h * detached(v))
            if h == 1 or needed > max(4, 2 * steps):
                steps, h = needed, steps * h / needed
            steps -= 1
            a1 = here.acceleration(v)
            a2 = space(self, x + h / 2 * v).acceleration(v + h / 2 * a1)
            a3 = space(self, x + h / 2 * v + h**2 / 4 * a1).acceleration(v + h / 2 * a2)
            a4 = space(self, x + h * v + h**2 / 2 * a2).acceleration(v + h * a3)
            x, v = x + h * v + h**2 / 6 * (a1 + a2 + a3), v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
        return cast(self.project_point(x), point.dtype)

    def orthogonal_pair(self, matrix: Array) -> Array:
        """Φ = Ψ = an M-orthonormal basis of `matrix`, or as near to that as the subspaces allow."""
        spaces = list(self.spaces().values())
        basis = matrix if spaces else orthonormalize(matrix)
        # Alternating projections turn the basis to where two subspaces are closest.
        for space in spaces * (8 if len(spaces) == 2 else 1):
            basis = orthonormalize(space.project(basis))
        if self.mass is not None:
            values, vectors = namespace(basis).linalg.eigh(hermitian(basis) @ self.mass(basis))
            if not everywhere(values > epsilon(values) * values[..., -1:]):
                raise SingularError("the mass matrix is not positive on the r columns of this basis")
            basis = basis @ (vectors / values[..., None, :] ** 0.5 @ hermitian(vectors))
        pair = join(basis, basis)
        return self.project_point(pair) if spaces else pair


class TangentSpace:
    """The vectors (X, Y) in the subspaces with YᴴΦ + ΨᴴX = 0. One factorization serves them all.

    The normal vectors within the subspaces are (Q₁ΨA, Q₂ΦAᴴ), for any r × r matrix A.
    """

    def __init__(self, geometry: Geometry, point: Array) -> None:
        geometry.require_shape(point)
        self._geometry, self._point = geometry, point
        with without_autocast(point):
            self._equation = Sylvester(geometry.restrict(geometry.swapped(at_least_single(point))))

    def project(self, vector: Array) -> Array:
        self._geometry.require_shape(self._point, vector)
        with without_autocast(vector):
            factors = self._equation.factors
            wide = self._geometry.restrict(cast(vector, factors.dtype))
            return cast(wide - expand(factors, self._multiplier(wide)), self._point.dtype)

    # An orthogonal projection is its own adjoint, and gives the Riemannian gradient.
    adjoint = gradient = project

    def covector(self, vector: Array) -> Array:
        """The array whose Euclidean inner product with a tangent vector is the metric's with `vector`."""
        return vector

    def bending(self, gradient: Array) -> Callable[[Array], Array]:
        """What the constraint's curvature takes from the Euclidean Hessian of a cost with this gradient."""
        multiplier = self._multiplier(gradient)
        return lambda vector: expand(self._geometry.swapped(vector), multiplier)

    def hessian(self, gradient: Array, hessian_product: Array, vector: Array) -> Array:
        """The Riemannian Hessian applied to `vector`, from the Euclidean gradient and Hessian product."""
        return self.project(hessian_product - self.bending(gradient)(vector))

    def acceleration(self, velocity: Array) -> Array:
        """A geodesic's: the normal vector that keeps the second derivative of ΨᴴΦ at zero."""
        return expand(self._equation.factors, self._equation.solve(-2 * self._geometry.overlap(velocity)))

    def geodesic_steps(self, velocity: Array) -> int:
        """Enough steps for each to turn by at most 1/64 of a radian, at this point's greatest curvature."""
        xp = namespace(velocity)
        speeds = squares(self._geometry.weigh(velocity)).sum((-3, -2, -1))
        turn = greatest(xp.sqrt(speeds / xp.amin(self._equation.sums, (-2, -1))))
        if not turn <= 256:
            raise InputError(
                "the vector is too long for the exponential map, or not finite: use the retraction"
            )
        return max(4, math.ceil(64 * turn))

    def _multiplier(self, vector: Array) -> Array:
        factors = self._equation.factors
        return self._equation.solve(contract(factors, cast(vector, factors.dtype)))


def _require_invertible(phi: Array, psi: Array) -> None:
    """Judge ΨᴴΦ by the cosines between columns, so that the units of a column do not matter."""
    xp = namespace(phi)
    lengths = column_norms(psi)[..., :, None] * column_norms(phi)[..., None, :]
    if not everywhere(xp.isfinite(lengths)):
        raise SingularError("the pair (Φ, Ψ) holds NaN, infinity, or entries too large to multiply")
    if not everywhere(lengths > 0):
        raise SingularError(SINGULAR)
    with without_autocast(phi):
        cosines = hermitian(psi) @ phi / lengths
    if not everywhere(xp.linalg.svdvals(cosines)[..., -1] > math.sqrt(phi.shape[-1]) * epsilon(phi)):
        raise SingularError(SINGULAR)
