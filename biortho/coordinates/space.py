"""`Coordinates`: a few numbers for each state, and the way back to the data's units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from biortho.coordinates import streaming
from biortho.coordinates.normalized import model_blocks, row_blocks
from biortho.coordinates.pod import Modes, leading_modes, streamed_modes
from biortho.coordinates.scaling import Scaling
from biortho.data.lazy import LazyMatrix, Matrix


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
    def of(cls, data: Matrix, rows: np.ndarray, scaling: Scaling, count: int) -> "Coordinates":
        """Those in the `count` leading POD modes of `data[rows]`."""
        if isinstance(data, LazyMatrix):
            return cls(scaling, streamed_modes(data, rows, scaling, count))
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

    def moved(self, origin: np.ndarray, scale: float) -> "Coordinates":
        """The coordinates (c − origin) / scale."""
        center, unit = self.lift(origin[None])[0], self.scaling.unit * scale
        modes = Modes(self.basis, self.modes.values / scale, self.modes.energy / scale**2)
        return Coordinates(replace(self.scaling, center=center, unit=unit), modes)

    def compress(self, data: Matrix, rows: np.ndarray | None = None) -> np.ndarray:
        """The coordinates (samples, k) of `data[rows]`, or of all rows."""
        rows = _all_if_none(data, rows)
        if isinstance(data, LazyMatrix):
            return self.projection(data).coordinates[rows, : self.size]
        return self.scaling.apply(data, rows).times(self.dual)

    def lift(self, c: np.ndarray) -> np.ndarray:
        """The states (samples, n) with the coordinates c (samples, k)."""
        states = np.empty((len(c), len(self.basis)))
        for rows in model_blocks(*states.shape):
            np.multiply(c[rows].astype(self.basis.dtype) @ self.basis.T, self.scaling.unit, out=states[rows])
            states[rows] += self.scaling.center
        return states

    def lifted_lazily(self, c: np.ndarray) -> LazyMatrix:
        """The same, made only as their rows are read."""
        return LazyMatrix.computed(lambda rows: self.lift(c[rows]), (len(c), len(self.basis)), np.float64)

    def distances(self, data: Matrix, c: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Each variable's part (samples, variables) in the squared distance of `data[rows]` from `lift(c)`.

        With the snapshots' own coordinates, this is what lies outside the basis. For the lazy matrix that
        the modes come from it takes no pass, and there very many variables count as one.
        """
        rows = _all_if_none(data, rows)
        if isinstance(data, LazyMatrix):
            return self.projection(data).misses(c, rows)
        return np.vstack([self.scaling.by_variable(squares) for squares in self._squares(data, c, rows)])

    def misses(self, data: Matrix, options: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
        """(options, n): the same by entry, summed over the rows, for several c. It takes one pass."""
        padded = [np.pad(c, ((0, 0), (0, self.size - c.shape[1]))) for c in options]
        if isinstance(data, LazyMatrix):
            return streaming.entry_misses(data, self.scaling, self.basis, np.stack(padded, 1), rows).T
        return np.array([sum(squares.sum(0) for squares in self._squares(data, c, rows)) for c in padded])

    def variances(self, moments: np.ndarray) -> np.ndarray:
        """Each scaled entry's mean square (n,), for coordinates with these second moments (k, k)."""
        parts = (self.basis[rows] for rows in row_blocks(*self.basis.shape))
        return np.concatenate([((part @ moments) * part).sum(1) for part in parts])

    def variances_outside(self, count: int) -> np.ndarray:
        """About what the modes miss of each scaled entry of their `count` snapshots, without a pass."""
        caught = self.variances(np.diag(self.modes.values**2) / count)
        return np.maximum((self.scaling.deviation / self.scaling.unit) ** 2 - caught, 0)

    def sizes(self, data: Matrix, rows: np.ndarray) -> np.ndarray:
        """The squared norms of `data[rows]`, scaled but not centred."""
        if isinstance(data, LazyMatrix):
            return self.projection(data).sizes[rows]
        parts = (data[rows[block]] / self.scaling.unit for block in row_blocks(len(rows), data.shape[1]))
        return np.concatenate([self.scaling.squares(part).sum(1) for part in parts])

    def projection(self, data: LazyMatrix) -> streaming.Projection:
        """What the modes remember of a lazy matrix, or else what a pass finds."""
        if (known := self.modes.projection) is not None and known.data is data:
            return known
        if data not in self._projections:
            self._projections[data] = streaming.projection(data, self.scaling, self.basis)
        return self._projections[data]

    @cached_property
    def _projections(self) -> dict[LazyMatrix, streaming.Projection]:
        return {}

    def _squares(self, data: np.ndarray, c: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        for block in row_blocks(len(rows), 4 * len(self.basis)):  # A block is copied about four times.
            x = (data[rows[block]] - self.scaling.center) / self.scaling.unit - c[block] @ self.basis.T
            yield self.scaling.squares(x)


def _all_if_none(data: Matrix, rows: np.ndarray | None) -> np.ndarray:
    return np.arange(len(data)) if rows is None else rows
