"""A few coordinates that resolve the states far below the noise, so that estimates cost little at any n."""

from dataclasses import dataclass, replace

import numpy as np

from biortho.fitting.normalized import blocks, row_blocks
from biortho.fitting.pod import leading_modes
from biortho.fitting.scaling import Scaling

MOST_MODES = 64
# What the modes leave out, as a share of the noise. Many sensors average the noise down to about a tenth.
_RESOLUTION = 0.02
_ROUNDING = 1e-7
_ENTRIES_IN_CACHE = 512


@dataclass(frozen=True, eq=False)
class Basis:
    """States x ≈ center + unit · (modes @ c). The Euclidean norm of c is the norm that errors are taken in.

    Attributes:
        modes: (n, d).
        unresolved: each entry's variance outside the modes, (n,), in its `unit`.
    """

    center: np.ndarray
    unit: np.ndarray
    modes: np.ndarray
    unresolved: np.ndarray

    def __post_init__(self) -> None:
        # One mode after another in memory is the order in which a single state is summed fastest.
        object.__setattr__(self, "modes", np.asfortranarray(self.modes))

    def states(self, coordinates: np.ndarray) -> np.ndarray:
        states = np.empty((len(coordinates), len(self.center)))
        for rows in row_blocks(*states.shape):
            np.multiply(
                coordinates[rows].astype(self.modes.dtype) @ self.modes.T, self.unit, out=states[rows]
            )
            states[rows] += self.center
        return states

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
        return replace(self, modes=self.modes.astype(np.float32))


def resolving_basis(
    snapshots: np.ndarray, further: np.ndarray, scaling: Scaling, noise: np.ndarray
) -> tuple[Basis, np.ndarray]:
    """The weighted POD of snapshots and `further` states, and the map (n, d) from changes to coordinates."""
    data = np.vstack([snapshots, further]) if len(further) else snapshots
    count, n = data.shape
    rows, volumes = np.arange(count), volumes_of(scaling)
    pod = leading_modes(scaling.apply(data, rows), min(MOST_MODES, count, n), scaling.weights)
    faint = np.quantile(noise / scaling.unit, 0.25, weights=volumes, method="inverted_cdf")
    tolerance = max(_RESOLUTION * faint * np.sqrt(count * volumes.sum() / pod.energy), _ROUNDING)
    size = max(1, min(np.sum(pod.errors > tolerance), np.sum(pod.values > _ROUNDING * pod.values[0])))

    modes = pod.basis[:, :size].copy("F")
    modes[scaling.deviation == 0] = 0
    dual = scaling.dual(modes)

    scaled = scaling.apply(data, rows)
    coordinates, unresolved = scaled.times(dual), np.zeros(n)
    for block, columns, tile in scaled.tiles():
        tile -= coordinates[block] @ modes[columns].T
        unresolved[columns] += np.einsum("sn,sn->n", tile, tile) / count
    unresolved += np.einsum("nd,nd->n", modes @ _novelty(coordinates[: len(snapshots)]), modes)
    # Even an exact reading keeps this much doubt, which bounds the condition of the estimator.
    rounding = 1e-6 * scaling.deviation + 4 * np.finfo(data.dtype).eps * np.abs(scaling.center)
    unresolved += (rounding / scaling.unit) ** 2 + 1e-24
    return Basis(scaling.center, scaling.unit, modes, unresolved), dual / scaling.unit[:, None]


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
