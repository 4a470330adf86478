"""Ever finer interpolants of a function on a box or around a cloud of points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import torch
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.spatial.distance import cdist
from torch import Tensor

from biortho.dynamics.polynomial import multiply_out
from biortho.rom.monomials import Monomials

Function = Callable[[np.ndarray], np.ndarray]

_FIRST_NODES = 6
_FIRST_CENTRES = 64


@dataclass(frozen=True, eq=False)
class Spline:
    """A tensor product of B-splines on the same `knots`, with `coefficients` (nodes, ..., nodes, outputs)."""

    knots: np.ndarray
    coefficients: np.ndarray
    degree: int

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._scipy(points)

    def in_torch(self, points: Tensor) -> Tensor:
        """The same values (K, outputs), by the Cox-de Boor recursion."""
        knots, t = points.new_tensor(self.knots), points[..., None]
        # The pieces at the two ends go on outwards.
        edges = knots.masked_fill(knots == knots[0], -math.inf).masked_fill(knots == knots[-1], math.inf)
        passed = (t >= edges).to(points)
        basis = passed[..., :-1] - passed[..., 1:]
        for order in range(1, self.degree + 1):
            spans = knots[order:] - knots[:-order]
            rising = basis * (t - knots[:-order]) * torch.where(spans > 0, 1 / spans, 0)
            basis = rising[..., :-1] + (basis - rising)[..., 1:]
        values = basis[:, 0] @ points.new_tensor(self.coefficients).flatten(1)
        for weights in basis.unbind(1)[1:]:
            values = (weights[..., None] * values.unflatten(1, (weights.shape[1], -1))).sum(1)
        return values

    @cached_property
    def _scipy(self) -> NdBSpline:
        return NdBSpline((self.knots,) * (self.coefficients.ndim - 1), self.coefficients, self.degree)


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """The fifth powers of the distances from the `centres`, then the quadratic monomials, times `weights`."""

    centres: np.ndarray
    weights: np.ndarray

    @classmethod
    def through(cls, centres: np.ndarray, values: np.ndarray) -> "RadialBasis":
        """The interpolant whose radial weights are orthogonal to all quadratics."""
        rows, count = cls(centres, values)._features(centres), len(centres)
        matrix = np.vstack([rows, np.pad(rows[:, count:].T, ((0, 0), (0, rows.shape[1] - count)))])
        targets = np.pad(values, ((0, len(matrix) - count), (0, 0)))
        return cls(centres, scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix), targets))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._features(points) @ self.weights

    def in_torch(self, points: Tensor) -> Tensor:
        """The same values (K, outputs)."""
        radial = (points[:, None] - points.new_tensor(self.centres)).square().sum(2) ** 2.5
        quadratic = multiply_out(torch.cat([points, points.new_ones(len(points), 1)], 1), self._table)
        return torch.cat([radial, quadratic], 1) @ points.new_tensor(self.weights)

    def _features(self, points: np.ndarray) -> np.ndarray:
        quadratic = multiply_out(np.hstack([points, np.ones((len(points), 1))]), self._table)
        squares = cdist(points, self.centres, "sqeuclidean")
        return np.hstack([squares * squares * np.sqrt(squares), quadratic])

    @cached_property
    def _table(self) -> np.ndarray:
        return Monomials(self.centres.shape[1], 0, 2).table


def splines(function: Function, dimension: int, most: int) -> Iterator[tuple[Spline, int]]:
    """Tensor-product splines on the unit cube, with their numbers of samples, which about double."""
    nodes = 4 if _FIRST_NODES**dimension > most else _FIRST_NODES
    while nodes**dimension <= most:
        axis, degree = np.linspace(0, 1, nodes), 5 if nodes >= _FIRST_NODES else 3
        points = np.stack(np.meshgrid(*[axis] * dimension, indexing="ij"), -1)
        coefficients = function(points.reshape(-1, dimension)).reshape(*points.shape[:-1], -1)
        for along in range(dimension):
            spline = make_interp_spline(axis, coefficients, degree, axis=along)
            coefficients = np.moveaxis(spline.c, 0, along)
        yield Spline(spline.t, np.ascontiguousarray(coefficients), degree), nodes**dimension
        nodes = math.ceil(nodes * 2 ** (1 / dimension))


def radial_basis(
    function: Function, dimension: int, most: int, near: np.ndarray, seed: int
) -> Iterator[tuple[RadialBasis, int]]:
    """Quintic radial basis functions on the unit cube. Half of the centres are scattered about `near`."""
    from scipy.stats import qmc  # Slow to load, and only this needs it.

    sobol, generator = qmc.Sobol(dimension, seed=seed), np.random.default_rng(seed)
    points, values = np.zeros((0, dimension)), []
    # The quadratic part alone needs this many.
    total = max(_FIRST_CENTRES, 2 ** math.ceil(math.log2((dimension + 1) * (dimension + 2))))
    while total <= most:
        new = sobol.random(total - len(points))
        cloud = new[: len(new) // 2, : near.shape[1]]
        cloud[:] = 0.9 * near[generator.integers(len(near), size=len(cloud))] + 0.1 * cloud
        points = np.vstack([points, new])
        values.append(function(new))
        yield RadialBasis.through(points, np.vstack(values)), total
        total *= 2
