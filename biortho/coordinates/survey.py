"""The first pass over a lazy matrix: its gaps, its repeats, and each entry's mean and variance."""

from dataclasses import dataclass

import numpy as np

from biortho.coordinates.normalized import Normalized
from biortho.coordinates.passes import Pass, Sum
from biortho.data.lazy import LazyMatrix
from biortho.data.weights import Weights
from biortho.errors import InputError


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first pass finds.

    Attributes:
        mean, deviation: (n,), over the rows that were asked for.
        jumps: (n,), half the mean square of the change from one of those rows to the next.
        hashes: one for each row of the matrix, which equal rows share.
    """

    mean: np.ndarray
    deviation: np.ndarray
    jumps: np.ndarray
    hashes: np.ndarray


class Surveyed(Normalized):
    """Answers from a lazy matrix's survey what would take a pass. `center` must be the rows' mean."""

    data: LazyMatrix

    def jumps(self) -> np.ndarray:
        return survey(self.data, self.rows).jumps / self.unit**2

    def weighted_squares(self, weights: Weights) -> np.ndarray:
        """A mass matrix counts by its diagonal, which is near enough for a choice of units."""
        return weights.diagonal * (survey(self.data, self.rows).deviation / self.unit) ** 2


def survey(data: LazyMatrix, rows: np.ndarray) -> Survey:
    """The survey of `data[rows]`. The matrix remembers it.

    Raises:
        InputError: if a snapshot is not finite.
    """
    chosen = np.isin(np.arange(len(data)), rows)
    if (key := ("survey", chosen.tobytes())) not in data.learned:
        data.learned[key] = _surveyed(data, chosen)
    return data.learned[key]


def _surveyed(data: LazyMatrix, chosen: np.ndarray) -> Survey:
    # Changes from one snapshot are exact for a constant entry, and their squares hardly cancel.
    first = data.first.astype(np.float64)
    factors = np.random.default_rng(0).integers(2**63, size=len(first), dtype=np.uint64) * 2 + 1
    sums = [Sum(False, (4,)), Sum(True, dtype=np.uint64), Sum(True)]
    job = Pass("Measuring", _tile_survey, sums, {"chosen": chosen}, {"first": first, "factors": factors})
    moments, hashes, gaps = job.over(data)
    if gaps.any():
        row = int(np.flatnonzero(gaps)[0])
        raise InputError(
            f"the snapshots must be finite, but snapshot {row} (counting from 0) has NaN, a masked value or "
            f"infinity at entry {np.isfinite(data[row]).argmin()}. Only entries that the first snapshot "
            "lacks are left out."
        )
    if not np.isfinite(moments).all():
        raise InputError("the snapshots' squares overflow double precision: change their units")
    change, square = moments[:, :2].T / chosen.sum()
    deviation = np.sqrt(np.maximum(square - change**2, 0))
    return Survey(first + change, deviation, moments[:, 2] / np.maximum(2 * moments[:, 3], 1), hashes)


@np.errstate(invalid="ignore", over="ignore")
def _tile_survey(
    tile: np.ndarray, chosen: np.ndarray, first: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    changes = tile[chosen] - first
    steps = np.diff(changes, axis=0)
    squares = [np.einsum("sn,sn->n", values, values) for values in (changes, steps)]
    moments = np.stack([changes.sum(0), *squares, np.full(len(first), len(steps))], axis=1)
    # A sum modulo 2⁶⁴ does not depend on the tiles. Folding the sign bit down keeps two from cancelling.
    bits = (tile + 0).view(f"u{tile.itemsize}")
    bits ^= bits >> (4 * tile.itemsize)
    return moments, np.einsum("sn,n->s", bits, factors), ~np.isfinite(tile).all(1)
