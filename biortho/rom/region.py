"""The region of the training data, outside which a learned ROM only guesses."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

_ANCHORS = 512
_MARGIN = 0.15


@dataclass(frozen=True, eq=False)
class Region:
    """Where the training data were.

    Attributes:
        anchors, reach: a latent state is inside if it is within `reach` of one of the anchors (A, r).
        low, high: bounds (m,) on the inputs and parameters.
        miss: the bound on a start's distance from its projection.
    """

    anchors: np.ndarray
    reach: float
    low: np.ndarray
    high: np.ndarray
    miss: float

    @classmethod
    def around(cls, z: np.ndarray, drives: np.ndarray, misses: np.ndarray, size: float) -> "Region":
        """The region of latent states (T, r), drives (T, m) and distances from the manifold, with a margin.

        `size` is that of a typical state, in the units of `misses`.
        """
        gap = np.quantile(
            np.linalg.norm(np.diff(z, axis=0), axis=1), 0.9
        )  # The path between samples is in it.
        z = z[:: 1 + len(z) // 20_000]
        anchors, distances = [], np.full(len(z), np.inf)
        for _ in range(min(_ANCHORS, len(z))):
            anchors.append(z[distances.argmax()])
            distances = np.minimum(distances, np.linalg.norm(z - anchors[-1], axis=1))
        reach = np.hypot(distances.max() + _MARGIN * np.linalg.norm(z - z.mean(0), axis=1).max(), gap / 2)
        low, high = drives.min(0), drives.max(0)
        margin = _MARGIN * (high - low) / 2 + 1e-6 * np.abs(high)
        return cls(
            np.array(anchors),
            float(reach),
            low - margin,
            high + margin,
            float(2 * misses.max() + _MARGIN * size),
        )

    def holds(self, z: np.ndarray) -> np.ndarray:
        """Whether each of the latent states (..., r) is inside."""
        finite = np.isfinite(z).all(-1)
        return finite & (KDTree(self.anchors).query(np.where(finite[..., None], z, 0))[0] <= self.reach)

    def outside(self, z: np.ndarray, drives: np.ndarray, misses: np.ndarray) -> dict[str, np.ndarray]:
        """For each way of leaving, the samples (K, N) of z (K, N, r) and drives (K, N, m) that have left.

        `misses` (K,) are those of the starts.
        """
        beyond = (drives < self.low) | (drives > self.high)
        return {
            "an input or parameter is out of the trained range": np.asarray(beyond.any(-1)),
            "its start is unlike any training snapshot": np.broadcast_to(
                misses[:, None] > self.miss, z.shape[:2]
            ),
            "its latent state is far from all that were trained on": ~self.holds(z),
        }
