"""The geometry of B(n, r) = {(Φ, Ψ) : ΨᵀΦ = I} in the Euclidean metric, for NumPy and torch alike.

A point has shape (..., 2, n, r), and so has a tangent vector (X, Y). Leading dimensions broadcast.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from biortho.errors import InputError
from biortho.manifolds.arrays import (
    Array,
    at_least_single,
    cast,
    column_norms,
    detached,
    epsilon,
    identity_like,
    long_product,
    namespace,
    orthonormalize,
    widest,
    without_autocast,
)
from biortho.manifolds.errors import ShapeError, SingularError
from biortho.manifolds.subspaces import Subspace
from biortho.manifolds.sylvester import Sylvester

# A step may take this much from the smallest eigenvalue of the symmetric part of ΨᵀΦ.
STEP_LIMIT = 0.75
# A step that ends with ‖ΨᵀΦ − I‖ below this needs no shortening, with room for rounding.
SURELY_SHORT = 0.9 * STEP_LIMIT
_SINGULAR = "the pair is singular: ΨᵀΦ cannot be inverted, so no biorthogonal pair has these ranges"


def split(pair: Array) -> tuple[Array, Array]:
    return pair[..., 0, :, :], pair[..., 1, :, :]


def join(first: Array, second: Array) -> Array:
    return namespace(first).stack([first, second], -3)


def overlap(pair: Array) -> Array:
    """ΨᵀΦ."""
    phi, psi = split(pair)
    with without_autocast(pair):
        return long_product(psi.mT, phi)


def defect(pair: Array) -> Array:
    """ΨᵀΦ − I."""
    product = overlap(at_least_single(pair))
    return product - identity_like(product)


def invert(product: Array) -> Array:
    try:
        return namespace(product).linalg.inv(product)
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
        raise SingularError(_SINGULAR) from error


def normalized_phi(phi: Array, psi: Array) -> Array:
    """Φ(ΨᵀΦ)⁻¹, the half of Π that moves. It has no branch on values, so it compiles and vectorizes."""
    with without_autocast(phi):
        wide = at_least_single(phi)
        return cast(wide @ invert(long_product(at_least_single(psi).mT, wide)), phi.dtype)


def _is_short(product: Array) -> bool:
    difference = product - identity_like(product)
    return bool(((difference * difference).sum((-2, -1)) < SURELY_SHORT**2).all())


def shortened(step: Array) -> Array:
    """The tangent step, scaled down if ΨᵀΦ would come near a singular matrix along it.

    At time t along a tangent step, ΨᵀΦ = I + t²YᵀX. While the symmetric part of that is positive
    definite, its determinant is positive and its inverse is bounded.
    """
    xp = namespace(step)
    product = overlap(step)
    if not xp.isfinite(product).all():
        raise InputError("the step holds NaN, infinity, or entries too large to multiply")
    if (xp.linalg.matrix_norm(product) <= STEP_LIMIT).all():
        return step
    lowest = xp.linalg.eigvalsh(product + product.mT)[..., 0] / 2
    return step * xp.sqrt(STEP_LIMIT / xp.clip(-lowest, STEP_LIMIT, None))[..., None, None, None]


@dataclass(frozen=True)
class Geometry:
    """B(n, r), with the columns of Φ and of Ψ optionally confined to subspaces."""

    phi_space: Subspace | None = None
    psi_space: Subspace | None = None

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
        return None

    def require_shape(self, point: Array, *vectors: Array) -> None:
        if problem := self.shape_problem(point.shape):
            raise ShapeError(problem)
        for vector in vectors:
            if vector.shape[-3:] != point.shape[-3:]:
                raise ShapeError(
                    f"shape {tuple(vector.shape)} does not match the point's {tuple(point.shape)}"
                )

    def confine(self, first: Array, second: Array) -> tuple[Array, Array]:
        """(Q₁ first, Q₂ second), with the projectors on Φ's and on Ψ's subspace."""
        return (
            first if self.phi_space is None else self.phi_space.project(first),
            second if self.psi_space is None else self.psi_space.project(second),
        )

    def restrict(self, pair: Array) -> Array:
        return join(*self.confine(*split(pair))) if self.restricted else pair

    def project_point(self, pair: Array) -> Array:
        """Π(Φ, Ψ) = (Φ(ΨᵀΦ)⁻¹, Ψ), after the subspaces' projectors."""
        self.require_shape(pair)
        phi, psi = self.confine(*split(at_least_single(pair)))
        _require_invertible(detached(phi), detached(psi))
        # The second pass removes the rounding error that an ill-conditioned ΨᵀΦ leaves in the first.
        phi = normalized_phi(phi, psi)
        phi = phi if self.phi_space is None else self.phi_space.project(phi)
        return cast(join(normalized_phi(phi, psi), psi), pair.dtype)

    def retract(self, point: Array, step: Array) -> Array:
        self.require_shape(point, step)
        start, step = at_least_single(point), at_least_single(step)
        phi, psi = self.confine(*split(start + step))
        with without_autocast(point):
            product = long_product(psi.mT, phi)
            if _is_short(product):
                return cast(join(phi @ invert(product), psi), point.dtype)
        # The step could make a singular start invertible, with an enormous inverse.
        _require_invertible(*split(detached(start)))
        return cast(self.project_point(start + shortened(step)), point.dtype)

    def exp(self, point: Array, velocity: Array) -> Array:
        """Follow the geodesic for unit time by the classical Runge-Kutta method."""
        self.require_shape(point, velocity)
        x, v = widest(point), widest(velocity)
        steps = TangentSpace(self, detached(x)).geodesic_steps(detached(v))
        h = 1 / steps
        for _ in range(steps):
            a1 = TangentSpace(self, x).acceleration(v)
            a2 = TangentSpace(self, x + h / 2 * v).acceleration(v + h / 2 * a1)
            a3 = TangentSpace(self, x + h / 2 * v + h**2 / 4 * a1).acceleration(v + h / 2 * a2)
            a4 = TangentSpace(self, x + h * v + h**2 / 2 * a2).acceleration(v + h * a3)
            x, v = x + h * v + h**2 / 6 * (a1 + a2 + a3), v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
        return cast(self.project_point(x), point.dtype)

    def orthogonal_pair(self, matrix: Array) -> Array:
        """Φ = Ψ = an orthonormal basis of `matrix`, or as near to that as the subspaces allow."""
        spaces = list(self.spaces().values())
        basis = matrix if spaces else orthonormalize(matrix)
        # Alternating projections turn the basis to where two subspaces are closest.
        for space in spaces * (8 if len(spaces) == 2 else 1):
            basis = orthonormalize(space.project(basis))
        pair = join(basis, basis)
        return self.project_point(pair) if spaces else pair


class TangentSpace:
    """The vectors (X, Y) in the subspaces with YᵀΦ + ΨᵀX = 0. One factorization serves them all.

    The normal vectors within the subspaces are (Q₁ΨA, Q₂ΦAᵀ), for any r × r matrix A.
    """

    def __init__(self, geometry: Geometry, point: Array) -> None:
        geometry.require_shape(point)
        self._geometry, self._point = geometry, point
        swapped = namespace(point).flip(at_least_single(point), (-3,))
        with without_autocast(point):
            self._equation = Sylvester(geometry.restrict(swapped))

    def project(self, vector: Array) -> Array:
        self._geometry.require_shape(self._point, vector)
        with without_autocast(vector):
            wide = self._geometry.restrict(cast(vector, self._equation.factors.dtype))
            return cast(wide - self._normal(self._multiplier(wide)), self._point.dtype)

    def hessian(self, gradient: Array, hessian_product: Array, vector: Array) -> Array:
        """The Riemannian Hessian applied to `vector`, from the Euclidean gradient and Hessian product."""
        a = self._multiplier(gradient)
        x, y = split(vector)
        return self.project(hessian_product - join(y @ a, x @ a.mT))

    def acceleration(self, velocity: Array) -> Array:
        """A geodesic's: the normal vector that keeps the second derivative of ΨᵀΦ at zero."""
        return self._normal(self._equation.solve(-2 * overlap(velocity)))

    def geodesic_steps(self, velocity: Array) -> int:
        """Enough steps for each to turn by at most 1/64 of a radian, at this point's greatest curvature."""
        xp = namespace(velocity)
        turns = xp.sqrt((velocity**2).sum((-3, -2, -1)) / xp.amin(self._equation.sums, (-2, -1)))
        turn = float(turns.max())
        if not turn <= 256:
            raise InputError(
                "the vector is too long for the exponential map, or not finite: use the retraction"
            )
        return max(4, math.ceil(64 * turn))

    def _multiplier(self, vector: Array) -> Array:
        psi, phi = split(self._equation.factors)
        x, y = split(cast(vector, psi.dtype))
        return self._equation.solve(y.mT @ phi + psi.mT @ x)

    def _normal(self, multiplier: Array) -> Array:
        return self._equation.factors @ join(multiplier, multiplier.mT)


def _require_invertible(phi: Array, psi: Array) -> None:
    """Judge ΨᵀΦ by the cosines between columns, so that the units of a column do not matter."""
    xp = namespace(phi)
    lengths = column_norms(psi)[..., :, None] * column_norms(phi)[..., None, :]
    if not xp.isfinite(lengths).all():
        raise SingularError("the pair (Φ, Ψ) holds NaN, infinity, or entries too large to multiply")
    if not (lengths > 0).all():
        raise SingularError(_SINGULAR)
    with without_autocast(phi):
        cosines = psi.mT @ phi / lengths
    if not (xp.linalg.svdvals(cosines)[..., -1] > math.sqrt(phi.shape[-1]) * epsilon(phi)).all():
        raise SingularError(_SINGULAR)
