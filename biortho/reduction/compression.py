"""The coordinates that dynamics are learned in, and large trajectories that are held in them alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from biortho.coordinates.normalized import row_blocks
from biortho.coordinates.scaling import ScalingChoice, choose_scaling
from biortho.coordinates.space import Coordinates
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix, Matrix
from biortho.data.weights import Weights
from biortho.errors import InputError

_DECODED_MODES = 64
_MOST_COPIED, _FIELD = 2**23, 2**12  # Entries of all states, and of one that is more than a table's row.
_LEAST_SINGULAR_VALUE = 1e-7  # Beside the largest. Below it lies the rounding of float32.


@dataclass(frozen=True, eq=False)
class Compression:
    """The `states` (samples, n) of all trajectories, for which a task holds only their coordinates."""

    states: Matrix
    coordinates: Coordinates
    layout: StateLayout | None
    known: int  # How many of the first states decided the modes.

    @cached_property
    def values(self) -> np.ndarray:
        return self.coordinates.compress(self.states)

    def rows_of(self, values: np.ndarray) -> np.ndarray:
        """The rows of the states that have these coordinates."""
        rows = {own.tobytes(): row for row, own in enumerate(self.values)}
        return np.array([rows[own.tobytes()] for own in values])

    def largest_swing(self, values: np.ndarray) -> float:
        """The widest range of any entry over the states with these coordinates."""
        basis, unit = self.coordinates.basis, self.coordinates.scaling.unit
        ranges = (
            np.ptp(values @ basis[own].T, axis=0) * unit[own] for own in row_blocks(len(basis), len(values))
        )
        return float(max(map(np.max, ranges)))

    @cached_property
    def outside(self) -> np.ndarray:
        """Each state's squared distance from the span of the modes."""
        return self.coordinates.distances(self.states, self.values).sum(1)


def is_worth_compressing(states: Matrix) -> bool:
    """Whether the routes' copies of the states in float64 would matter."""
    return isinstance(states, LazyMatrix) or (states.size > _MOST_COPIED and states.shape[1] > _FIELD)


def state_coordinates(
    states: Matrix, rows: np.ndarray, latent: int, scaling: ScalingChoice, weights: Weights | None
) -> Coordinates:
    """Those in the POD modes of `states[rows]` that stand above rounding.

    Raises:
        InputError: if there are fewer than `latent`.
    """
    n = states.shape[1]
    units = choose_scaling(states, rows, scaling, weights)
    if not units.deviation.any():
        raise InputError("The snapshots are all the same, so there are no dynamics to learn.")
    coordinates = Coordinates.of(states, rows, units, min(max(_DECODED_MODES, 4 * latent), n))
    values = coordinates.modes.values
    rank = int(np.sum(values > _LEAST_SINGULAR_VALUE * values[0]))
    if rank < latent:
        raise InputError(
            f"The snapshots span a space of dimension {rank}, too few for {latent} latent states. Lower the "
            f"latent size, or make the state of past samples with history='auto'."
        )
    return coordinates.leading(rank)
