"""A few coordinates that resolve the states far below the noise, so that estimates cost little at any n."""

from dataclasses import dataclass, replace

import numpy as np

from biortho.coordinates.normalized import blocks, row_blocks
from biortho.coordinates.scaling import Scaling
from biortho.coordinates.space import Coordinates
from biortho.data.lazy import LazyMatrix, Matrix

MOST_MODES = 64
# What the modes leave out, as a share of the noise. Many sensors average the noise down to about a tenth.
_RESOLUTION = 0.02
_ROUNDING = 1e-7
_ENTRIES_IN_CACHE = 512


@dataclass(frozen=True, eq=False)
class Basis:
    """The `coordinates` of an estimate, and each entry's variance outside them, (n,), in its `unit`."""

    coordinates: Coordinates
    unresolved: np.ndarray

    @classmethod
    def of(cls, center: np.ndarray, unit: np.ndarray, modes: np.ndarray, unresolved: np.ndarray) -> "Basis":
        # One mode after another in memory is the order in which a single state is summed fastest.
        return cls(Coordinates.given(center, unit, np.asfortranarray(modes)), unresolved)

    @property
    def center(self) -> np.ndarray:
        return self.coordinates.scaling.center

    @property
    def unit(self) -> np.ndarray:
        return self.coordinates.scaling.unit

    @property
    def modes(self) -> np.ndarray:
        return self.coordinates.basis

    def deviations(self, covariances: np.ndarray, entries: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The entries' standard deviations (samples, entries), from covariances (samples, d, d) of c."""
        modes = self.modes[entries]
        variances = np.empty((len(covariances), len(modes)))
        for part in blocks(len(modes), _ENTRIES_IN_CACHE):
            own = modes[part].T.astype(float)
            for block in row_blocks(len(covariances), 8 * own.size):
                variances[block, part] = np.einsum("sdn,dn->sn", covariances[block] @ own, own)
        return self.unit[entries] * np.sqrt(np.maximum(variances, 0) + self.unresolved[entries])

    def noise_variances(self, noise: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """The scatter of readings about the modes' values, in their units. `noise` is that of the rows."""
        return (noise / self.unit[rows]) ** 2 + self.unresolved[rows]

    def in_single_precision(self) -> "Basis":
        return Basis.of(self.center, self.unit, self.modes.astype(np.float32), self.unresolved)


@dataclass(frozen=True, eq=False)
class Rebuilt:
    """Stands in for lazy snapshots, whose entries would each take a pass to read.

    An entry is rebuilt from the snapshot's coordinates, with a random rest of the size that the basis misses.

    Attributes:
        rests: for each snapshot, its distance from the basis over the usual one.
    """

    basis: Basis
    coordinates: np.ndarray
    rests: np.ndarray

    def __getitem__(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        """The entries that `numpy.ix_` names."""
        (rows, entries), basis = map(np.ravel, index), self.basis
        draws = np.random.default_rng(0).standard_normal((len(rows), len(entries)))
        rest = draws * self.rests[rows, None] * np.sqrt(basis.unresolved[entries])
        scaled = self.coordinates[rows] @ basis.modes[entries].T + rest
        return basis.center[entries] + basis.unit[entries] * scaled


def resolving_basis(
    snapshots: Matrix, rows: np.ndarray, further: np.ndarray, scaling: Scaling, noise: np.ndarray
) -> tuple[Basis, np.ndarray]:
    """The weighted POD of `snapshots[rows]` and `further` states, and those snapshots' coordinates in it."""
    data, own = snapshots, len(rows)
    if len(further):
        data, rows = np.vstack([snapshots[rows], further]), np.arange(own + len(further))
    count, n, volumes = len(rows), data.shape[1], volumes_of(scaling)
    whole = Coordinates.of(data, rows, scaling, min(MOST_MODES, count, n))
    pod = whole.modes
    faint = np.quantile(noise / scaling.unit, 0.25, weights=volumes, method="inverted_cdf")
    tolerance = max(_RESOLUTION * faint * np.sqrt(count * volumes.sum() / pod.energy), _ROUNDING)
    size = max(1, min(np.sum(pod.errors > tolerance), np.sum(pod.values > _ROUNDING * pod.values[0])))

    coordinates = whole.leading(int(size))
    coordinates = Coordinates(scaling, replace(coordinates.modes, basis=coordinates.basis.copy("F")))
    coordinates.basis[scaling.deviation == 0] = 0
    c = coordinates.compress(data, rows)

    if isinstance(data, LazyMatrix):
        unresolved = coordinates.variances_outside(count)
    else:
        unweighted = Coordinates.given(scaling.center, scaling.unit, coordinates.basis)
        unresolved = unweighted.misses(data, [c], rows)[0] / count
    unresolved += coordinates.variances(_novelty(c[:own]))
    # Even an exact reading keeps this much doubt, which bounds the condition of the estimator.
    rounding = 1e-6 * scaling.deviation + 4 * np.finfo(data.dtype).eps * np.abs(scaling.center)
    unresolved += (rounding / scaling.unit) ** 2 + 1e-24
    return Basis(coordinates, unresolved), c[:own]


def volumes_of(scaling: Scaling) -> np.ndarray:
    return np.ones(len(scaling.unit)) if scaling.weights is None else scaling.weights.diagonal


def _novelty(coordinates: np.ndarray) -> np.ndarray:
    """The covariance of what a snapshot has outside the span of the others. It matters where they are few."""
    count = len(coordinates)
    left, values, right = np.linalg.svd(coordinates - coordinates.mean(0), full_matrices=False)
    rank = np.sum(values > _ROUNDING * values[0])
    left, values, right, ridge = left[:, :rank], values[:rank], right[:rank], values[rank - 1] ** 2 / 10
    # Leave-one-out residuals of a ridge regression of each snapshot on the others, in closed form.
    unshared = np.maximum(1 - 1 / count - np.square(left).sum(1), 0)
    diagonal = unshared / ridge + np.square(left) @ (1 / (values**2 + ridge))
    residuals = (left * values / (values**2 + ridge)) @ right / diagonal[:, None]
    # A few snapshots, such as the start of a fast transient, are unlike all others.
    usual = residuals[np.argsort(np.square(residuals).sum(1))[: count - 1 - count // 5]]
    # Leaving a snapshot out doubles the gap that a new state falls in.
    return usual.T @ usual / len(usual) / 4
