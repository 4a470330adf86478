"""The region of the training data, outside which a ROM only guesses."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from biortho.errors import InputError

_ANCHORS = 512
_MARGIN = 0.15


class ExtrapolationWarning(UserWarning):
    """A forecast left the region of the training data."""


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

    def __post_init__(self) -> None:
        if self.anchors.ndim != 2 or self.low.ndim != 1 or self.low.shape != self.high.shape:
            raise InputError("the shapes of its region do not fit each other")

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
        return finite & (self._tree.query(np.where(finite[..., None], z, 0))[0] <= self.reach)

    def surrounds(self, z: np.ndarray) -> bool:
        """Whether a latent state is within the box around the region, as the centre of a limit cycle is."""
        return bool(((self.anchors.min(0) - self.reach <= z) & (z <= self.anchors.max(0) + self.reach)).all())

    def admits(self, drives: np.ndarray) -> np.ndarray:
        """Whether each set of inputs and parameters (..., m) is within the bounds."""
        known = min(len(self.low), drives.shape[-1])  # A system's f may take inputs that the data lacked.
        return np.asarray(
            ((self.low[:known] <= drives[..., :known]) & (drives[..., :known] <= self.high[:known])).all(-1)
        )

    def left_by(self, z: Tensor, drives: Tensor, misses: Tensor, dt: float) -> Tensor:
        """Which of the paths z (K, N, r) under drives (K, N, m) leave. `misses` (K,) are those of the starts.

        Warns:
            ExtrapolationWarning: with the time and the way in which the first of them does.
        """
        codes, values, far = (part.numpy(force=True) for part in (z, drives, misses[:, None] > self.miss))
        outside = {
            "an input or parameter is out of the trained range": ~self.admits(values),
            "its start is unlike any training snapshot": np.broadcast_to(far, codes.shape[:2]),
            "its latent state is far from all that were trained on": ~self.holds(codes),
        }
        anywhere = np.any(list(outside.values()), axis=0)
        left = anywhere.any(1)
        if left.any():
            index = left.argmax()
            step = anywhere[index].argmax()
            reason = next(text for text, marks in outside.items() if marks[index, step])
            which = "The forecast" if len(left) == 1 else f"Forecast {index} (one of {left.sum()})"
            message = (
                f"{which} leaves the region of the training data after a time of {step * dt:g}: {reason}."
            )
            warnings.warn(message, ExtrapolationWarning, stacklevel=4)
        return torch.from_numpy(left)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.anchors)
