"""Which snapshots train a model, which choose among models, and which only measure the result."""

from typing import NamedTuple

import numpy as np

from biortho.errors import InputError


class Split(NamedTuple):
    """Three disjoint arrays of row indices, none of them empty.

    Attributes:
        training: the snapshots that the networks learn from.
        validation: those that choose among the networks, and between them and POD.
        held_out: those that only measure the result.
    """

    training: np.ndarray
    validation: np.ndarray
    held_out: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        """All that are not held out."""
        return np.union1d(self.training, self.validation)

    def describe(self) -> str:
        training, validation, held_out = map(len, self)
        return f"Snapshots: {training:,} to train, {validation:,} to validate, {held_out:,} held out."


def split_snapshots(count: int) -> Split:
    """Hold out every fifth snapshot, and validate on every tenth.

    The first and the last stay in training, so the other two parts measure interpolation in time.
    """
    if count < 4:
        raise InputError(f"at least 4 snapshots are needed, to train, validate and test; got {count}")
    inner = np.arange(1, count - 1)
    held_out = inner[inner % 5 == 2]
    validation = inner[inner % 10 == 5] if count > 6 else inner[:1]
    return Split(np.setdiff1d(np.arange(count), np.r_[held_out, validation]), validation, held_out)


def checked_split(split: Split, count: int) -> Split:
    if not isinstance(split, tuple | list) or len(split) != 3:
        raise InputError("split must be three arrays of row indices: training, validation and held-out")
    parts = Split(*map(np.asarray, split))
    for name, rows in parts._asdict().items():
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows):
            raise InputError(f"the split's {name} part must be a list of at least one row index")
        if rows.min() < 0 or rows.max() >= count:
            raise InputError(f"the split's {name} part has indices outside 0 to {count - 1}")
    rows, uses = np.unique(np.concatenate(parts), return_counts=True)
    if uses.max() > 1:
        raise InputError(f"the split uses snapshot {rows[uses.argmax()]} more than once")
    return parts
