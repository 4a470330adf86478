"""`Coordinates`: a few numbers for each state, and the way back to the data's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from biortho.coordinates.normalized import row_blocks
from biortho.coordinates.pod import Modes, leading_modes
from biortho.coordinates.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Coordinates c (k,) of the states x ≈ center + unit · (basis @ c).

    The basis is orthonormal in the scaling's inner product, so the Euclidean norm of c is the norm that
    errors are taken in.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 3)) @ np.eye(3, 20)
        >>> rows = np.arange(40)
        >>> coordinates = Coordinates.of(x, rows, choose_scaling(x, rows), 3)
        >>> np.allclose(coordinates.lift(coordinates.compress(x)), x)
        True
    """

    scaling: Scaling
    modes: Modes

    @classmethod
    def of(cls, data: np.ndarray, rows: np.ndarray, scaling: Scaling, count: int) -> "Coordinates":
        """Those in the `count` leading POD modes of `data[rows]`."""
        return cls(scaling, leading_modes(scaling.apply(data, rows), count, scaling.weights))

    @classmethod
    def given(cls, center: np.ndarray, unit: np.ndarray, basis: np.ndarray) -> "Coordinates":
        """Those in an orthonormal basis that comes without its snapshots, as from a file."""
        scaling = Scaling(center, unit, np.zeros(len(center), int), np.zeros(len(center)))
        return cls(scaling, Modes(basis, np.zeros(basis.shape[1]), 0.0))

    @property
    def basis(self) -> np.ndarray:
        return self.modes.basis

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def dual(self) -> np.ndarray:
        """(n, k), with c = ((x − center) / unit) @ dual."""
        return self.scaling.dual(self.basis)

    def leading(self, count: int) -> "Coordinates":
        """The first `count` coordinates."""
        modes = replace(self.modes, basis=self.basis[:, :count], values=self.modes.values[:count])
        return replace(self, modes=modes)

    def compress(self, data: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The coordinates (samples, k) of `data[rows]`, or of all rows."""
        return self.scaling.apply(data, _all_if_none(data, rows)).times(self.dual)

    def lift(self, c: np.ndarray) -> np.ndarray:
        """The states (samples, n) with the coordinates c (samples, k)."""
        states = np.empty((len(c), len(self.basis)))
        for rows in row_blocks(*states.shape):
            np.multiply(c[rows].astype(self.basis.dtype) @ self.basis.T, self.scaling.unit, out=states[rows])
            states[rows] += self.scaling.center
        return states

    def misses(
        self, data: np.ndarray, c: np.ndarray, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The squared distance of `data[rows]` from `lift(c)`, summed by snapshot and by entry.

        With the snapshots' own coordinates, this is what lies outside the basis.
        """
        scaled = self.scaling.apply(data, _all_if_none(data, rows))
        by_snapshot, by_entry = np.zeros(len(c)), np.zeros(len(self.basis))
        for block, x in scaled.whole_rows():
            squares = self.scaling.squares(x - c[block] @ self.basis.T)
            by_snapshot[block] = squares.sum(1)
            by_entry += squares.sum(0)
        return by_snapshot, by_entry


def _all_if_none(data: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    return np.arange(len(data)) if rows is None else rows
