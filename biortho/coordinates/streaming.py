"""The passes that compress a lazy matrix, and the errors that follow from them without another."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.sparse

from biortho.coordinates.passes import Pass, Sum
from biortho.coordinates.scaling import Scaling
from biortho.data.lazy import LazyMatrix
from biortho.data.weights import Weights

# Two primes: no two of a million consecutive entries share both of their places in the sketch.
_BUCKETS = (1021, 1019)
_FEWER_BUCKETS, _LARGEST_SKETCH = (251, 241), 2**25
MOST_VARIABLES = 32


def sketch(data: LazyMatrix, scaling: Scaling) -> np.ndarray:
    """Short rows with about the inner products of the scaled snapshots.

    Each entry is added to two places with a random sign: a sparse embedding, after Clarkson and Woodruff,
    "Low rank approximation and regression in input sparsity time" (2013).
    """
    count, n = data.shape
    buckets: tuple[int, ...] = _BUCKETS if count * sum(_BUCKETS) <= _LARGEST_SKETCH else _FEWER_BUCKETS
    buckets = (n,) if n <= sum(buckets) else buckets
    places = np.arange(n)[:, None] % buckets + np.cumsum([0, *buckets[:-1]])
    volumes = 1.0 if scaling.weights is None else scaling.weights.diagonal
    factors = np.random.default_rng(0).choice([-1, 1], places.shape) * (volumes**0.5 / scaling.unit)[:, None]
    arguments = {"center": scaling.center, "places": places.astype(np.int32), "factors": factors}
    work = partial(_tile_sketch, size=sum(buckets))
    return Pass("Sketching", work, [Sum(True, (sum(buckets),))], {}, arguments).over(data)[0]


def combinations(data: LazyMatrix, scaling: Scaling, shares: np.ndarray) -> np.ndarray:
    """Xᵀ · shares (n, k), for the scaled snapshots X and `shares` (samples, k)."""
    sums = [Sum(False, shares.shape[1:])]
    job = Pass("Finding the modes", _tile_combinations, sums, {"shares": shares}, {"center": scaling.center})
    (found,) = job.over(data)
    found /= scaling.unit[:, None]
    return found


@dataclass(frozen=True, eq=False)
class Projection:
    """All that a basis and the scaling's V variables see of r = scaled snapshot − basis @ guess.

    Attributes:
        guess: (samples, k). With the coordinates of an earlier pass, small errors do not cancel.
        products: (samples, V, k), each variable's part in the inner products of r with the basis.
        squares: (samples, V), its part in the squared norm of r.
        gram: (V, k, k), its part in the basis's own inner products.
        sizes: (samples,), the squared norms of the scaled snapshots before they are centred.
    """

    data: LazyMatrix = field(repr=False)
    guess: np.ndarray
    products: np.ndarray
    squares: np.ndarray
    gram: np.ndarray
    sizes: np.ndarray

    @property
    def coordinates(self) -> np.ndarray:
        return self.guess + self.products.sum(1)

    def misses(self, c: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, V): the squared distances of snapshots from the states with the leading coordinates c."""
        change = np.pad(c, ((0, 0), (0, self.guess.shape[1] - c.shape[1]))) - self.guess[rows]
        cross = np.einsum("svk,sk->sv", self.products[rows], change)
        return np.maximum(self.squares[rows] - 2 * cross + ((change @ self.gram) * change).sum(2).T, 0)

    def rotated(self, rotation: np.ndarray) -> "Projection":
        """The same for basis @ rotation, whose span must hold the guess."""
        gram = rotation.T @ self.gram @ rotation
        return replace(self, guess=self.guess @ rotation, products=self.products @ rotation, gram=gram)


def projection(
    data: LazyMatrix, scaling: Scaling, basis: np.ndarray, guess: np.ndarray | None = None
) -> Projection:
    """The snapshots' projection on a basis (n, k). More than `MOST_VARIABLES` variables count as one."""
    count, size = scaling.variable_count, basis.shape[1]
    count, variables = (count, scaling.variables) if count <= MOST_VARIABLES else (1, 0 * scaling.variables)
    by_entry = {"center": scaling.center, "unit": scaling.unit, "basis": basis, "variables": variables}
    weights = scaling.weights
    mass = weights if weights is not None and weights.matrix is not None else None
    if weights is not None and mass is None:
        by_entry["volumes"] = weights.diagonal
    work = partial(_tile_projection, count=count, mass=mass)
    sums = [Sum(True, (count, size)), Sum(True, (count,)), Sum(True)]
    label, by_snapshot = ("Compressing", {}) if guess is None else ("Measuring the rest", {"guess": guess})
    products, squares, sizes = Pass(label, work, sums, by_snapshot, by_entry, mass is not None).over(data)
    gram = np.eye(size)[None] if count == 1 else _gram_by_variable(scaling, basis)
    return Projection(
        data, np.zeros((len(data), size)) if guess is None else guess, products, squares, gram, sizes
    )


def entry_misses(
    data: LazyMatrix, scaling: Scaling, basis: np.ndarray, c: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """(n, m): each entry's part in the squared distances of `data[rows]` from states with c (rows, m, k).

    A mass matrix counts by its diagonal.
    """
    guesses, chosen = np.zeros((len(data), *c.shape[1:])), np.isin(np.arange(len(data)), rows)
    guesses[rows] = c
    by_snapshot = {"guesses": guesses, "chosen": chosen}
    by_entry = {"center": scaling.center, "unit": scaling.unit, "basis": basis}
    job = Pass("Measuring each entry", _tile_misses, [Sum(False, c.shape[1:2])], by_snapshot, by_entry)
    (squares,) = job.over(data)
    return squares if scaling.weights is None else squares * scaling.weights.diagonal[:, None]


def _gram_by_variable(scaling: Scaling, basis: np.ndarray) -> np.ndarray:
    """Column by column, since a second matrix of the basis's size may not fit."""
    gram = np.empty((scaling.variable_count, basis.shape[1], basis.shape[1]))
    masks = scaling.variables[:, None] == np.arange(scaling.variable_count)
    for index in range(basis.shape[1]):
        gram[:, index] = (masks * scaling.dual(basis[:, [index]])).T @ basis
    return (gram + gram.mT) / 2


def _tile_sketch(
    tile: np.ndarray, center: np.ndarray, places: np.ndarray, factors: np.ndarray, size: int
) -> tuple[np.ndarray]:
    starts = np.arange(0, places.size + 1, places.shape[1])
    embedding = scipy.sparse.csc_array((factors.ravel(), places.ravel(), starts), (size, len(places)))
    return ((embedding @ np.subtract(tile.T, center[:, None], order="C")).T,)


def _tile_combinations(tile: np.ndarray, center: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray]:
    return ((shares.T @ (tile - center)).T,)


def _tile_misses(
    tile: np.ndarray,
    center: np.ndarray,
    unit: np.ndarray,
    basis: np.ndarray,
    guesses: np.ndarray,
    chosen: np.ndarray,
) -> tuple[np.ndarray]:
    rest = ((tile[chosen] - center) / unit)[:, None] - np.tensordot(guesses[chosen], basis, (2, 1))
    return (np.einsum("smn,smn->nm", rest, rest),)


def _tile_projection(
    tile: np.ndarray,
    center: np.ndarray,
    unit: np.ndarray,
    basis: np.ndarray,
    variables: np.ndarray,
    count: int,
    mass: Weights | None,
    volumes: np.ndarray | None = None,
    guess: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    weights = mass if volumes is None else Weights(volumes)
    rest = tile / unit
    sizes = np.einsum("sn,sn->s", rest, rest) if weights is None else weights.squared_norms(rest)
    np.subtract(tile, center, out=rest)
    rest /= unit
    if guess is not None:
        rest -= guess @ basis.T
    weighted = rest if weights is None else weights.times(rest)
    products, squares = np.zeros((len(tile), count, basis.shape[1])), np.zeros((len(tile), count))
    present = np.unique(variables)
    for variable in present:
        own = variables == variable if len(present) > 1 else slice(None)
        products[:, variable] = weighted[:, own] @ basis[own]
        squares[:, variable] = np.einsum("sn,sn->s", weighted[:, own], rest[:, own])
    return products, squares, sizes
