"""Which states to expect: a mixture of Gaussians that tile the model's manifold, and wider ones behind it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from biortho.sensing.charts import Chart

# The kinds of cell, from the finest to the widest. The first three lie between snapshots: along the
# manifold and along chords to the nearest ones, and across the manifold to farther ones.
FAMILIES = ("curves", "chords", "patches", "8 snapshots", "32 snapshots", "128 snapshots", "all", "beyond")
ALONG_PATHS = 2
_NEIGHBOURHOODS = (8, 32, 128)
_POINTS_PER_SNAPSHOT, _MOST_POINTS = 24, 4096
# Cells are wider than their points, so that their sum has no ripples.
_OVERLAP = 2.0
_BEYOND = 3.0
# A new run often lies just outside the known ones, where a closed decoder still holds.
_STRETCH = 2.0
# Cells that fill three or more dimensions need so many times the points to follow the decoder's bends.
_FINER = 3


@dataclass(frozen=True, eq=False)
class Cells:
    """Gaussians, each fitted to the `points` (M, d) that a row of `members` (K, size) lists.

    Attributes:
        shares: the probability of each within its family, (K,).
        spread: the factor on the members' covariance.
    """

    points: np.ndarray
    members: np.ndarray
    shares: np.ndarray
    spread: float

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means (K, d), and factors F (K, q, d) of the covariances FᵀF."""
        points = self.points[self.members]
        means = points.mean(1)
        factors = (points - means[:, None]) * np.sqrt(self.spread / points.shape[1])
        return means, compressed(factors)


class Prior:
    """The cells of all `FAMILIES`, numbered in one sequence.

    Attributes:
        means, family, shares: those of each cell.
    """

    def __init__(self, families: list[Cells]) -> None:
        self.families = families
        means, self._factors = zip(*(cells.moments() for cells in families), strict=True)
        self.means = np.vstack(means)
        self.family = np.repeat(np.arange(len(families)), [len(mean) for mean in means])
        self._starts = np.searchsorted(self.family, np.arange(len(families) + 1))
        self.shares = np.concatenate([cells.shares for cells in families])

    def cells_of(self, family: int) -> slice:
        return slice(self._starts[family], self._starts[family + 1])

    def covariances_times(self, rows: np.ndarray) -> np.ndarray:
        """`rows` (m, d) times each cell's covariance, (K, m, d)."""
        return np.concatenate([rows @ factor.mT @ factor for factor in self._factors])

    def covariances(self, cells: np.ndarray) -> np.ndarray:
        """Those of the `cells`, which are in increasing order."""
        chosen = (
            factor[cells[self.family[cells] == index] - self._starts[index]]
            for index, factor in enumerate(self._factors)
        )
        return np.concatenate([factor.mT @ factor for factor in chosen])

    def draw(self, weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Coordinates of `count` likely states, given the families' weights."""
        bounds = np.cumsum(weights[self.family] * self.shares)
        cells = np.searchsorted(bounds, (np.arange(count) + 0.5) / count * bounds[-1])
        draws = []
        for cell in cells:
            home = self.families[self.family[cell]]
            points = home.points[home.members[cell - self._starts[self.family[cell]]]] - self.means[cell]
            draws.append(random.standard_normal(len(points)) @ points / np.sqrt(len(points)))
        return self.means[cells] + draws


def compressed(factors: np.ndarray) -> np.ndarray:
    """Matrices with the same FᵀF as `factors` (..., q, d), and at most d rows."""
    return factors if factors.shape[-2] <= factors.shape[-1] else np.asarray(np.linalg.qr(factors, "r"))


def fitted_prior(chart: Chart, random: np.random.Generator) -> Prior:
    snapshots, count = chart.coordinates, len(chart)
    distances = cdist(snapshots, snapshots, "sqeuclidean")
    # A repeated snapshot is no neighbour: there is nothing between the two.
    apart = np.where(distances > 1e-20 * distances.max(), distances, np.inf)
    neighbours = np.argsort(apart, 1)[:, : max(count - 1, 1)]
    anchors = np.arange(min(_POINTS_PER_SNAPSHOT * count, max(_MOST_POINTS, 2 * count))) % count
    segments = _segments(anchors, neighbours, distances, random)
    patches = _patches(chart, np.tile(anchors, 2)[:_MOST_POINTS], neighbours, random)
    families = [
        _covering(_on_manifold(chart, *segments), 16, 8, _OVERLAP),
        _covering(_blend(snapshots, *segments), 16, 8, _OVERLAP),
        _covering(_on_manifold(chart, *patches), 24, 12, _OVERLAP),
        *(_covering(snapshots, size, size // 3, _OVERLAP) for size in _NEIGHBOURHOODS),
        *(_covering(snapshots, count, count, spread) for spread in (1.0, _BEYOND**2)),
    ]
    return Prior(families)


def _segments(
    anchors: np.ndarray, neighbours: np.ndarray, distances: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Corners and weights of points up to halfway to each anchor's nearest neighbour on either side."""
    count, rows = len(neighbours), np.arange(len(neighbours))
    nearest = neighbours[:, 0]
    opposite = distances[nearest[:, None], neighbours] > distances[rows[:, None], neighbours]
    sides = np.stack([nearest, neighbours[rows, opposite.argmax(1)]])
    stratum, side = np.divmod(np.arange(len(anchors)) // count, 2)
    strata = np.bincount(2 * anchors + side)[2 * anchors + side]
    along = (stratum + random.random(len(anchors))) / strata / 2
    corners = np.c_[anchors, sides[side, anchors], sides[1 - side, anchors]]
    # A parabola through all three, by chord length. A much nearer one behind would only magnify noise.
    ahead, behind = np.sqrt(distances[anchors, corners[:, 1:].T])
    bends = opposite.any(1)[anchors] & (behind > ahead / 4)
    ratio = np.divide(behind, ahead, out=np.ones_like(ahead), where=bends & (ahead > 0))
    bow = bends * along * (1 - along) / (1 + ratio)
    return corners, np.c_[1 - along + bow * (1 + 1 / ratio), along - bow, -bow / ratio]


def _patches(
    chart: Chart, anchors: np.ndarray, neighbours: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Corners and weights of points in simplices of all sizes, which bridge the gaps between trajectories."""
    latent, is_closed = chart.codes.shape[1], chart.kernel is not None
    anchors = np.tile(anchors, _FINER if is_closed and latent > 2 else 1)
    reach = min(max(len(neighbours) / 8, 4), neighbours.shape[1])
    ranks = (reach ** random.random((len(anchors), latent))).astype(int) - 1
    weights = random.dirichlet(np.ones(latent + 1), len(anchors))
    if is_closed:
        weights += (_STRETCH - 1) * (weights - 1 / (latent + 1))
    return np.c_[anchors, neighbours[anchors[:, None], ranks]], weights


def _blend(values: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("mk,mkd->md", weights, values[corners])


def _on_manifold(chart: Chart, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Decoded blends of codes, or without a decoder blends of the snapshots."""
    flat = _blend(chart.coordinates, corners, weights)
    if chart.kernel is None:
        return flat
    curved = chart.decode(_blend(chart.codes, corners, weights))
    # Where the codes of close states lie far apart, the decoder wanders off between them.
    extent = (np.abs(weights) * np.square(chart.coordinates[corners] - flat[:, None]).sum(2)).sum(1)
    return np.where((np.square(curved - flat).sum(1) <= extent)[:, None], curved, flat)


def _covering(points: np.ndarray, size: int, core: int, spread: float) -> Cells:
    """Neighbourhoods of `size` points, so that each point is among the `core` nearest of some centre."""
    size, squares = min(size, len(points)), np.square(points).sum(1)
    owners = np.full(len(points), -1)
    members: list[np.ndarray] = []
    for index, point in enumerate(points):
        if owners[index] < 0:
            distances = squares - 2 * (points @ point)
            distances[index] = -np.inf
            near = np.argpartition(distances, size - 1)[:size]
            near = near[np.argsort(distances[near])]
            owners[near[:core][owners[near[:core]] < 0]] = len(members)
            members.append(near)
    return Cells(points, np.array(members), np.bincount(owners) / len(points), spread)
