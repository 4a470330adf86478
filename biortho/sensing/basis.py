"""A few coordinates that resolve the states far below the noise, so that estimates cost little at any n."""

from dataclasses import dataclass, replace

import numpy as np

from biortho.coordinates.normalized import blocks, row_blocks
from biortho.coordinates.scaling import Scaling
from biortho.coordinates.space import Coordinates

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


def resolving_basis(
    snapshots: np.ndarray, further: np.ndarray, scaling: Scaling, noise: np.ndarray
) -> tuple[Basis, np.ndarray]:
    """The weighted POD of snapshots and `further` states, and the snapshots' coordinates in it."""
    data = np.vstack([snapshots, further]) if len(further) else snapshots
    (count, n), volumes = data.shape, volumes_of(scaling)
    whole = Coordinates.of(data, np.arange(count), scaling, min(MOST_MODES, count, n))
    pod = whole.modes
    faint = np.quantile(noise / scaling.unit, 0.25, weights=volumes, method="inverted_cdf")
    tolerance = max(_RESOLUTION * faint * np.sqrt(count * volumes.sum() / pod.energy), _ROUNDING)
    size = max(1, min(np.sum(pod.errors > tolerance), np.sum(pod.values > _ROUNDING * pod.values[0])))

    modes = pod.basis[:, :size].copy("F")
    modes[scaling.deviation == 0] = 0
    coordinates = Coordinates(scaling, replace(whole.leading(size).modes, basis=modes))
    c = coordinates.compress(data)

    unresolved = Coordinates.given(scaling.center, scaling.unit, modes).misses(data, c)[1] / count
    unresolved += np.einsum("nd,nd->n", modes @ _novelty(c[: len(snapshots)]), modes)
    # Even an exact reading keeps this much doubt, which bounds the condition of the estimator.
    rounding = 1e-6 * scaling.deviation + 4 * np.finfo(data.dtype).eps * np.abs(scaling.center)
    unresolved += (rounding / scaling.unit) ** 2 + 1e-24
    return Basis(coordinates, unresolved), c[: len(snapshots)]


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
