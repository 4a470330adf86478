"""What the reader returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from biortho.errors import InputError


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The states in a file, one in each row of `values`, and what the file says about them.

    Attributes:
        values: (samples, n), finite, float32 or float64. A row is a field flattened in C order; of a
            complex field, all real parts and then all imaginary parts.
        trajectory_lengths: the number of consecutive rows in each trajectory.
        field_shape: the shape of one snapshot in the file.
        is_complex: whether the file's numbers are complex.
        times: (samples,), or None if the file gives none.
        grid: a vector of coordinates for each axis of the field, or None.
        variable: the name of the array in the file, or None.
        state_names: the names of the field's entries, from a table's header, or None.
        notes: sentences that say what was read, chosen and assumed.
    """

    values: np.ndarray
    trajectory_lengths: tuple[int, ...]
    field_shape: tuple[int, ...]
    is_complex: bool = False
    times: np.ndarray | None = None
    grid: tuple[np.ndarray, ...] | None = None
    variable: str | None = None
    state_names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()

    def trajectories(self) -> list[np.ndarray]:
        """A view of `values` for each trajectory."""
        return np.split(self.values, np.cumsum(self.trajectory_lengths)[:-1])

    def restore(self, rows: ArrayLike) -> np.ndarray:
        """Turn rows (..., n) into fields (..., *field_shape), complex if the file's were."""
        return restore_fields(rows, self.field_shape, self.is_complex)


def restore_fields(rows: ArrayLike, field_shape: Sequence[int], is_complex: bool) -> np.ndarray:
    """`Snapshots.restore`, for a caller who has kept only the field's form."""
    flat = np.asarray(rows)
    size = math.prod(field_shape)
    width = 2 * size if is_complex else size
    if flat.shape[-1:] != (width,):
        raise InputError(f"Expected rows of {width} values, got an array of shape {flat.shape}.")
    if is_complex:
        flat = flat[..., :size] + 1j * flat[..., size:]
    return flat.reshape(*flat.shape[:-1], *field_shape)
