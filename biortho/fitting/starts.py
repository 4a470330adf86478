"""Linear encoders to start from. Training refines an encoder, but cannot unfold one that folds the data."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import cdist

from biortho.coordinates.scaling import Scaling
from biortho.models.regression import spread_over

_MOST_ENTRIES = 16_384
# The share of the variance below which a mode hardly helps to read a wanted code from the states.
_READING_RIDGE = 1e-4
# An entry that the structure hardly ever visits says little about where it lies.
_RARE_VISITS = 1e-3


def encoder_starts(
    c: np.ndarray, basis: np.ndarray, scaling: Scaling, latent: int, is_path: bool
) -> dict[str, np.ndarray]:
    """Matrices Ψ (k, latent) by name, from a few hundred snapshots' coordinates c (N, k) in the `basis`.

    The leading POD modes of a narrow structure that travels fold its positions over each other. Its mass and
    its moments do not, and the other starts are ways to find these without knowing the mesh. Snapshots along
    one path need only Isomap, which unrolls it.
    """
    centred, size = c - c.mean(0), c.shape[1]
    starts = {"POD": np.eye(size, latent)}
    if min(len(c) - 2, size) <= latent:
        return starts
    places = _isomap(centred, latent)
    starts["Isomap"] = _reading(centred, places)
    if not is_path:
        mass, moments = _moments(c, basis, scaling, latent + 1)
        starts["mass and Isomap"] = _reading(centred, np.c_[mass, mass[:, None] * places[:, :-1]])
        starts["moments"], starts["mass and moments"] = moments[:, 1:], moments[:, :-1]
    return {name: psi for name, psi in starts.items() if np.linalg.matrix_rank(centred @ psi) == latent}


def _isomap(c: np.ndarray, count: int) -> np.ndarray:
    """Places (N, count) that keep the distances along the data: Tenenbaum, de Silva and Langford (2000)."""
    distances = cdist(c, c)
    linked = minimum_spanning_tree(distances).toarray() > 0
    np.put_along_axis(linked, np.argsort(distances, 1)[:, 1 : 2 * count + 5], True, 1)
    squares = shortest_path(scipy.sparse.csr_array(distances * linked), directed=False) ** 2
    squares = np.nan_to_num(squares, posinf=0)
    squares -= squares.mean(0)
    squares -= squares.mean(1, keepdims=True)
    return _leading_eigenvectors(-squares, count)


def _moments(c: np.ndarray, basis: np.ndarray, scaling: Scaling, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The snapshots' mass, and Ψ (k, count) that integrates them against the smoothest functions of the mesh.

    The functions are those of correspondence analysis (Hill, 1974), for which entries are near if they are
    excited together. The first is constant.
    """
    entries = spread_over(len(basis), _MOST_ENTRIES)
    volumes = 1.0 if scaling.weights is None else scaling.weights.diagonal[entries]
    modes = basis[entries]
    changes = c @ modes.T
    changes = (changes - np.median(changes, axis=0)) * volumes
    table = np.abs(changes)
    by_snapshot, by_entry = (
        sums + _RARE_VISITS * (sums.mean() or 1.0) for sums in (table.sum(1), table.sum(0))
    )
    table /= np.sqrt(by_snapshot)[:, None] * np.sqrt(by_entry)
    functions = table.T @ _leading_eigenvectors(table @ table.T, count) / np.sqrt(by_entry)[:, None]
    return changes.sum(1), modes.T * volumes @ functions


def _reading(c: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The ridge regression of the codes on the centred coordinates."""
    gram = c.T @ c
    return np.linalg.solve(gram + _READING_RIDGE * np.trace(gram) * np.eye(len(gram)), c.T @ codes)


def _leading_eigenvectors(matrix: np.ndarray, count: int) -> np.ndarray:
    return scipy.linalg.eigh(matrix, subset_by_index=(len(matrix) - count, len(matrix) - 1))[1][:, ::-1]
