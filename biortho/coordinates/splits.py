"""Which snapshots train a model, which choose among models, and which only measure the result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from biortho.errors import InputError

_TRAINING, _VALIDATION, _HELD_OUT = range(3)
_FEWEST_SNAPSHOTS = 4
# With fewer runs than these, too few would be left to train on.
_RUNS_TO_HOLD_OUT, _RUNS_TO_VALIDATE = 3, 5
_GAPS = (3, 3, 4)  # Between the snapshots that are left out: three in ten, and never two in a row.
_FEWEST_TO_ALIAS = 15  # Three runs of one stride each.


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


def split_snapshots(
    count: int,
    lengths: Sequence[int] | None = None,
    originals: np.ndarray | None = None,
    *,
    regular: bool = False,
) -> Split:
    """Hold out a fifth of the snapshots and validate on a tenth: whole runs, where there are enough.

    Otherwise single snapshots are left out, at uneven gaps. A fixed stride would drop the same instants from
    every run of an array that joins several. The first and the last snapshot or run stay in training.

    Args:
        count: the number of snapshots.
        lengths: those of the runs that they form, if that is known.
        originals: for each snapshot, the first that equals it. A repeat goes where its original goes.
        regular: leave out single snapshots at a fixed stride, which suits what is known to be one record.
    """
    if count < _FEWEST_SNAPSHOTS:
        raise InputError(f"at least 4 snapshots are needed, to train, validate and test; got {count}")
    originals = _usable(originals, count)
    distinct = np.flatnonzero(originals == np.arange(count))
    runs = [] if regular else _distinct_runs(lengths, originals)
    parts = np.full(count, _TRAINING)
    if len(runs) >= _RUNS_TO_VALIDATE:
        for run, part in zip(runs, _parts(len(runs)), strict=True):
            parts[run] = part
    elif len(runs) >= _RUNS_TO_HOLD_OUT and len(others := np.setdiff1d(distinct, runs[1])) > 2:
        parts[others] = np.where(_parts(len(others)) == _HELD_OUT, _VALIDATION, _TRAINING)
        parts[runs[1]] = _HELD_OUT
    else:
        parts[distinct] = _parts(len(distinct), regular)
    return Split(*(np.flatnonzero(parts[originals] == part) for part in (_TRAINING, _VALIDATION, _HELD_OUT)))


def holds_out_runs(rows: np.ndarray, lengths: Sequence[int]) -> bool:
    """Whether an error on these rows is one for new runs, and not for new times within known ones."""
    shares = np.bincount(_run_of(lengths)[rows], minlength=len(lengths)) / lengths
    # A few rows may differ from their run, since they repeat another's.
    return len(lengths) > 1 and shares[_run_of(lengths)[rows]].mean() > 0.75


def folds(
    count: int, parts: int, lengths: Sequence[int] | None = None, originals: np.ndarray | None = None
) -> list[np.ndarray]:
    """The rows that each of at most `parts` folds leaves out. The arguments are those of `split_snapshots`.

    With enough runs a fold is a set of whole runs. Otherwise it takes one of each `parts` consecutive
    snapshots, at a place that varies, and the first and the last are in no fold.
    """
    originals = _usable(originals, count)
    runs, fold_of = _distinct_runs(lengths, originals), np.full(count, -1)
    if len(runs) >= _RUNS_TO_VALIDATE:
        for run, fold in zip(runs, _dealt(len(runs), parts), strict=True):
            fold_of[run] = fold
    else:
        inner = np.flatnonzero(originals == np.arange(count))[1:-1]
        fold_of[inner] = _dealt(len(inner), parts)
    return [rows for fold in range(parts) if len(rows := np.flatnonzero(fold_of[originals] == fold))]


def validation_runs(sizes: Sequence[float]) -> list[int]:
    """Every fourth run in order of these amplitudes. The largest stays, so training covers the range."""
    order = np.argsort(sizes, kind="stable")[::-1]
    return sorted(order[min(2, len(order) - 1) :: 4].tolist()) if len(order) > 1 else []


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


def _parts(count: int, regular: bool = False) -> np.ndarray:
    """The part of each of at least three items in a row. Four are needed for all parts to occur."""
    parts, inner = np.full(count, _TRAINING), np.arange(1, count - 1)
    if count <= 6:
        parts[1], parts[min(2, count - 2)] = _VALIDATION, _HELD_OUT
    elif regular or count < _FEWEST_TO_ALIAS:
        parts[inner[inner % 5 == 2]] = _HELD_OUT
        parts[inner[inner % 10 == 5]] = _VALIDATION
    else:
        places = np.cumsum(np.random.default_rng(0).choice(_GAPS, count)) - 1
        places = places[places < count - 1]
        parts[places] = np.resize([_HELD_OUT, _VALIDATION, _HELD_OUT], len(places))
    return parts


def _dealt(count: int, parts: int) -> np.ndarray:
    """A fold for each item, such that each `parts` consecutive items go to all folds in a new order."""
    rounds = np.tile(np.arange(parts), (math.ceil(count / parts), 1))
    return np.random.default_rng(0).permuted(rounds, axis=1).ravel()[:count]


def _usable(originals: np.ndarray | None, count: int) -> np.ndarray:
    """Snapshots that are nearly all the same cannot be kept apart, and have nothing to leak."""
    return np.arange(count) if originals is None or len(set(originals)) < _FEWEST_SNAPSHOTS else originals


def _distinct_runs(lengths: Sequence[int] | None, originals: np.ndarray) -> list[np.ndarray]:
    """The rows that are no repeats, for each run that has any."""
    distinct = np.flatnonzero(originals == np.arange(len(originals)))
    runs = _run_of(lengths or [len(originals)])[distinct]
    return np.split(distinct, np.flatnonzero(np.diff(runs)) + 1)


def _run_of(lengths: Sequence[int]) -> np.ndarray:
    return np.repeat(np.arange(len(lengths)), lengths)
