"""The logarithm of B(n, r), from the path of least energy between two points.

A path is a polynomial in time, given by its points at the Lobatto nodes: shape (..., nodes, 2, n, r).
Newton's method moves the inner points on the manifold, and the degree doubles until it resolves the path.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.special
import torch
from numpy.polynomial.legendre import legder, legvander

from biortho.errors import InputError
from biortho.manifolds.arrays import Array, cast, detached, hermitian, is_complex, namespace, widest
from biortho.manifolds.geometry import Geometry, TangentSpace
from biortho.manifolds.oblique import ObliqueTangentSpace
from biortho.manifolds.operators import through_numpy
from biortho.manifolds.pairs import contract, expand, invert
from biortho.manifolds.sylvester import Sylvester, may_be_differentiated

_DEGREES = (12, 24, 48, 96, 192)
# The logarithm's relative error is about the square of the path's last Legendre coefficients.
_RESOLVED = 1e-6
_ACCURACY = 1e-12
_NEWTON_STEPS = 40
_CG_STEPS, _CG_STEPS_TO_DESCEND = 500, 40
_DETOURS = 60


class NoGeodesicError(InputError):
    """No geodesic between two points was found."""

    def __init__(self) -> None:
        super().__init__(
            "found no geodesic between the two pairs: they lie too far apart, or they are real with n = r "
            "and det Φ has two signs, so that no path joins them"
        )


def logarithm(geometry: Geometry, space: type[TangentSpace], start: Array, end: Array) -> Array:
    """The velocity at `start` of a geodesic that reaches `end` in unit time.

    That geodesic is the shortest of the paths near it. For tensors, first and second derivatives are exact.
    """
    geometry.require_shape(start, end)
    xp, wide = namespace(start), widest(start)
    shape = np.broadcast_shapes(start.shape, end.shape)
    ends = xp.stack([xp.broadcast_to(point, shape) for point in (wide, cast(end, wide.dtype))], -4)
    ends = geometry.project_point(ends)
    energy = partial(_Energy, geometry, space)
    path = through_numpy(partial(_geodesics, energy, geometry), detached(ends))
    if may_be_differentiated(ends):
        path = _following(energy, geometry, path, ends)
    velocity = space(geometry, ends[..., 0, :, :, :]).gradient(-energy(path).gradient[..., 0, :, :, :])
    same = (start == end).all((-3, -2, -1))[..., None, None, None]
    return cast(velocity - xp.where(same, detached(velocity), 0), start.dtype)


@dataclass(frozen=True)
class _Lobatto:
    """Nodes on [0, 1], and matrices that act on a polynomial's values at them."""

    times: np.ndarray
    coefficients: np.ndarray
    derivative: np.ndarray
    weights: np.ndarray  # Diagonal.
    divergence: np.ndarray  # The adjoint of `derivative` under the weights.
    smoothing: np.ndarray  # Inverts the Hessian of a free path's energy, at the inner nodes.


@cache
def _lobatto(degree: int) -> _Lobatto:
    nodes = np.concatenate([[-1], scipy.special.roots_jacobi(degree - 1, 1, 1)[0], [1]])
    values = legvander(nodes, degree)
    coefficients = np.linalg.inv(values)
    derivative = 2 * values[:, :-1] @ legder(coefficients)
    weights = np.diag(1 / (degree * (degree + 1) * values[:, -1] ** 2))
    divergence = derivative.T @ weights
    smoothing = np.linalg.inv((divergence @ derivative)[1:-1, 1:-1])
    return _Lobatto((nodes + 1) / 2, coefficients, derivative, weights, divergence, smoothing)


def _in_time(matrix: Array, path: Array) -> Array:
    if isinstance(path, torch.Tensor):
        matrix = torch.tensor(matrix, dtype=path.dtype, device=path.device)
    flat = matrix @ path.reshape(*path.shape[:-3], math.prod(path.shape[-3:]))
    return flat.reshape(*flat.shape[:-1], *path.shape[-3:])


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)


class _Energy:
    """½∫‖ẋ‖² dt of a path, and its derivatives in the points."""

    def __init__(self, geometry: Geometry, space: type[TangentSpace], path: Array) -> None:
        self.path, self._geometry, self._space = path, geometry, space
        self._rule = rule = _lobatto(path.shape[-4] - 1)
        self._momentum = _in_time(rule.derivative, path - path[..., :1, :, :, :])
        force = None
        if space is ObliqueTangentSpace:
            # This metric leaves out the part of a velocity that only rescales the pair.
            self._rescalings = Sylvester(path)
            self._rate = self._rescalings.solve(contract(path, self._momentum))
            self._momentum = self._momentum - expand(path, self._rate)
            force = expand(self._momentum, hermitian(self._rate))
        self.gradient = self._assemble(self._momentum, force)

    def value(self) -> float:
        return _dot(self._momentum, _in_time(self._rule.weights, self._momentum)) / 2

    def residual(self) -> Array:
        """The gradient at the inner points without its normal part. It is zero on a geodesic."""
        space = self._space(self._geometry, self.path[..., 1:-1, :, :, :])
        return space.adjoint(self.gradient[..., 1:-1, :, :, :])

    def newton_step(self, residual: np.ndarray, goal: Callable[[float], float], descend: bool) -> np.ndarray:
        """Solve Hessian × step = residual at the inner points, by preconditioned conjugate gradients.

        `goal` maps the residual's squared size to the one at which to stop. With `descend`, negative
        curvature stops it too.
        """
        space = self._space(self._geometry, self.path[1:-1])
        residual, step = space.adjoint(residual), np.zeros_like(residual)
        direction = space.project(_in_time(self._rule.smoothing, residual))
        size = _dot(residual, direction)
        target, bend = goal(size), space.bending(self.gradient[1:-1])
        for count in range(_CG_STEPS_TO_DESCEND if descend else _CG_STEPS):
            if size <= target:
                return step
            product = space.adjoint(self._gradient_change(direction) - bend(direction))
            curvature = _dot(direction, product)
            if descend and curvature <= 0:
                return step if count else direction
            step, residual = step + size / curvature * direction, residual - size / curvature * product
            smooth = space.project(_in_time(self._rule.smoothing, residual))
            previous, size = size, _dot(residual, smooth)
            direction = smooth + size / previous * direction
        if not descend:
            raise InputError("the logarithm has no derivative here: several geodesics join the two pairs")
        return step

    def _gradient_change(self, inner: np.ndarray) -> np.ndarray:
        move = np.zeros_like(self.path)
        move[1:-1] = inner
        momentum, force = _in_time(self._rule.derivative, move), None
        if self._space is ObliqueTangentSpace:
            momentum = momentum - expand(move, self._rate)
            rate = self._rescalings.solve(contract(self.path, momentum) + contract(move, self._momentum))
            momentum = momentum - expand(self.path, rate)
            force = expand(momentum, hermitian(self._rate)) + expand(self._momentum, hermitian(rate))
        return self._assemble(momentum, force)[1:-1]

    def _assemble(self, momentum: Array, force: Array | None) -> Array:
        gradient = _in_time(self._rule.divergence, momentum)
        return gradient if force is None else gradient - _in_time(self._rule.weights, force)


EnergyOf = Callable[[Array], _Energy]


def _geodesics(energy: EnergyOf, geometry: Geometry, ends: np.ndarray) -> np.ndarray:
    """The paths between ends of shape (..., 2, 2, n, r), all of one degree."""
    paths = [_geodesic(energy, geometry, *pair) for pair in ends.reshape(-1, *ends.shape[-4:])]
    nodes = max(map(len, paths), default=_DEGREES[0] + 1)
    for index, path in enumerate(paths):
        if len(path) < nodes:
            paths[index] = _straightened(energy, geometry, _refined(geometry, path, nodes - 1))[0]
    return np.array(paths, ends.dtype).reshape(*ends.shape[:-4], nodes, *ends.shape[-3:])


def _geodesic(energy: EnergyOf, geometry: Geometry, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    path = _first_path(geometry, start, end)
    for degree in _DEGREES:
        path, converged = _straightened(energy, geometry, _refined(geometry, path, degree))
        tail = np.linalg.norm(_in_time(_lobatto(degree).coefficients[-2:], path))
        if converged and tail <= _RESOLVED * np.linalg.norm(end - start) + _ACCURACY * np.linalg.norm(start):
            return path
        if not converged and degree > _DEGREES[0]:
            break
    raise NoGeodesicError


def _first_path(geometry: Geometry, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The chord brought onto the manifold, with a detour if it passes near singular pairs."""
    times = _lobatto(_DEGREES[0]).times[:, None, None, None]
    chord = start + times * (end - start)
    chord[-1] = end
    for detour in _detours(geometry, end - start):
        path = chord + 4 * times * (1 - times) * detour
        if _can_be_balanced(geometry, path):
            return _balanced(geometry, path)
    raise NoGeodesicError


def _detours(geometry: Geometry, chord: np.ndarray) -> Iterator[np.ndarray | float]:
    yield 0.0
    # Adding s times a point of the manifold adds about s²I to ΨᴴΦ.
    size, generator = np.sqrt(np.linalg.norm(geometry.overlap(chord), 2)), np.random.default_rng(0)
    for factor in np.linspace(0.5, 1.5, _DETOURS):
        real, imaginary = generator.standard_normal(chord.shape)
        yield factor * size * geometry.orthogonal_pair(real + 1j * imaginary if is_complex(chord) else real)


def _can_be_balanced(geometry: Geometry, path: np.ndarray) -> bool:
    """Balancing takes the square root of ΨᴴΦ, so its eigenvalues must keep away from the negative axis."""
    values = np.linalg.eigvals(geometry.overlap(path))
    return bool((abs(values) + values.real > 0.2).all())


def _balanced(geometry: Geometry, path: np.ndarray) -> np.ndarray:
    """The path on the manifold. Unlike Π, the Denman-Beavers iteration rescales Φ and Ψ alike."""
    inner = path[1:-1]
    for _ in range(30):
        product = geometry.overlap(inner)
        if abs(product - np.eye(path.shape[-1])).max() < 1e-3:
            return np.concatenate([path[:1], geometry.retract(inner, 0 * inner), path[-1:]])
        inner = (inner + expand(inner, invert(product))) / 2
    raise NoGeodesicError


def _refined(geometry: Geometry, path: np.ndarray, degree: int) -> np.ndarray:
    if degree == len(path) - 1:
        return path
    coarse, times = _lobatto(len(path) - 1), _lobatto(degree).times
    finer = _in_time(legvander(2 * times - 1, len(path) - 1) @ coarse.coefficients, path)
    if not _can_be_balanced(geometry, finer):
        # The polynomial swings too far between the nodes, and the polygon does not.
        finer = _in_time(
            np.stack([np.interp(times, coarse.times, hat) for hat in np.eye(len(path))], 1), path
        )
    finer[[0, -1]] = path[[0, -1]]
    return _balanced(geometry, finer)


def _straightened(energy: EnergyOf, geometry: Geometry, path: np.ndarray) -> tuple[np.ndarray, bool]:
    """The path of least energy near this one, and whether Newton's method converged."""
    current = energy(path)
    noise = (1e-15 * np.linalg.norm(path) * len(path)) ** 2

    def goal(size: float) -> float:
        return max(size * min(0.01, size / (value + noise)), _ACCURACY**2 * value + noise)

    for _ in range(_NEWTON_STEPS):
        value, residual = current.value(), -current.gradient[1:-1]
        step = current.newton_step(residual, goal, descend=True)
        if not step.any():
            return current.path, True
        rounding = 1e-13 * value + np.sqrt(noise * value)
        for length in 0.5 ** np.arange(30):
            inner = geometry.retract(current.path[1:-1], length * step)
            trial = energy(np.concatenate([path[:1], inner, path[-1:]]))
            if trial.value() <= value + rounding:
                break
        else:
            break
        current = trial
        # The error after a full Newton step is about the square of that step.
        if length == 1 and _dot(step, step) <= _ACCURACY * value:
            return current.path, True
    return current.path, False


def _following(energy: EnergyOf, geometry: Geometry, path: torch.Tensor, ends: torch.Tensor) -> torch.Tensor:
    """The same path, as a differentiable function of its ends.

    Each Newton step from the solution has the value zero, and makes one more order of derivative exact.
    """

    def solve(residuals: np.ndarray, paths: np.ndarray) -> np.ndarray:
        steps = np.zeros_like(residuals)
        for index in np.ndindex(paths.shape[:-4]):
            if residuals[index].any():
                solver = energy(paths[index]).newton_step
                steps[index] = solver(residuals[index], lambda size: _ACCURACY**2 * size, descend=False)
        return steps

    first, last = ends.split(1, -4)
    inner = path[..., 1:-1, :, :, :]
    for _ in range(2):
        residual = energy(torch.cat([first, inner, last], -4)).residual()
        inner = geometry.retract(inner, -through_numpy(solve, residual - residual.detach(), path))
    return torch.cat([first, inner, last], -4)
