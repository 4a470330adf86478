"""Ever finer interpolants of a function on a box or around a cloud of points, from scipy."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.interpolate import NdBSpline, RBFInterpolator, make_interp_spline

Function = Callable[[np.ndarray], np.ndarray]

_FIRST_NODES = 6
_FIRST_CENTRES = 64


def splines(function: Function, dimension: int, most: int) -> Iterator[tuple[Function, int]]:
    """Tensor-product splines on the unit cube, with their numbers of samples, which about double."""
    nodes = 4 if _FIRST_NODES**dimension > most else _FIRST_NODES
    while nodes**dimension <= most:
        axis, degree = np.linspace(0, 1, nodes), 5 if nodes >= _FIRST_NODES else 3
        points = np.stack(np.meshgrid(*[axis] * dimension, indexing="ij"), -1)
        coefficients = function(points.reshape(-1, dimension)).reshape(*points.shape[:-1], -1)
        for along in range(dimension):
            spline = make_interp_spline(axis, coefficients, degree, axis=along)
            coefficients = np.moveaxis(spline.c, 0, along)
        yield NdBSpline((spline.t,) * dimension, np.ascontiguousarray(coefficients), degree), nodes**dimension
        nodes = math.ceil(nodes * 2 ** (1 / dimension))


def radial_basis(
    function: Function, dimension: int, most: int, near: np.ndarray, seed: int
) -> Iterator[tuple[Function, int]]:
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
        yield RBFInterpolator(points, np.vstack(values), kernel="quintic"), total
        total *= 2
