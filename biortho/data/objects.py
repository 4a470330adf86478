"""Snapshots from what a Python caller holds: arrays, lists of trajectories, xarray and pandas objects."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from biortho.data import gaps, matching
from biortho.data.handles import handle_of, is_instance, is_stored
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix, is_large
from biortho.data.memory import memory_limit, require_room
from biortho.data.snapshots import Snapshots
from biortho.errors import InputError


def as_snapshots(
    data: Any, *, stacked: bool = False, layout: StateLayout | None = None, lazy: bool = False
) -> Snapshots:
    """The snapshots in an object, with their times and layout. The object is left unchanged.

    Args:
        data: a matrix (samples, n) from numpy or torch, whose memory is shared where it can be, or from
            Dask, Zarr or h5py; an xarray DataArray or Dataset; a pandas DataFrame or Series; `Snapshots`; or
            a list of any of these, with one trajectory in each. Entries that are NaN or masked in every
            snapshot are left out.
        stacked: take an array (K, N, n) as K trajectories. Otherwise it is refused, for it may hold fields.
        layout: a model's, to which the data is matched.
        lazy: leave large data where it is, with a `LazyMatrix` as the values.

    Raises:
        InputError: if the data is ambiguous, is not numbers, has a gap that moves, or lacks an entry.
    """
    return settled(_snapshots(data, stacked, layout, lazy), lazy).matched(layout)


def settled(snapshots: Snapshots, lazy: bool) -> Snapshots:
    """The snapshots without their gaps: as a `LazyMatrix` if they are large and may be, else in memory."""
    values, layout = snapshots.values, snapshots.layout
    # One that the reader left in its file stays there, since the caller may have set a low limit on memory.
    stays_lazy = lazy and (is_large(values.size) or getattr(values, "first_row", None) is not None)
    if not isinstance(values, LazyMatrix):
        return replace(snapshots, values=LazyMatrix.of(values)) if stays_lazy else snapshots
    if stays_lazy:
        first = values.first
        gap = np.isnan(first) & (not np.isnan(first).all())
        values = values.keeping(np.flatnonzero(~gap), first)
    else:
        require_room("Reading all snapshots", values.nbytes, memory_limit(None))
        values, gap = _without_gaps(np.asarray(values), (len(values),))
    if not gap.any():
        return replace(snapshots, values=values)
    mask = np.ones(layout.shape, bool)
    mask.flat[layout.kept] = gap.reshape(layout.parts, -1).all(0)
    if layout.parts * (len(layout.kept) - (~mask).sum()) != gap.sum():
        raise InputError("the snapshots must be finite, but some numbers lack one of their two parts")
    layout = replace(layout, mask=mask)
    rest = {name: getattr(snapshots, name) for name in ("times", "variable", "form")}
    notes = (*snapshots.notes, gaps.left_out(layout))
    return Snapshots.of(values, snapshots.trajectory_lengths, layout, notes=notes, **rest)


def _snapshots(data: Any, stacked: bool, layout: StateLayout | None, lazy: bool) -> Snapshots:
    """Stored arrays are not read yet, so their gaps are still to be found."""
    if isinstance(data, Snapshots):
        return data.matched(layout)
    if is_labelled(data):
        from biortho.io.guessing import labelled

        return labelled.read_object(data, layout, 0 if lazy and _holds_much(data) else math.inf).matched(
            layout
        )
    if isinstance(data, list | tuple) and len(data) and all(map(_is_trajectory, data)):
        return _joined([_trajectory(number, item, layout, lazy) for number, item in enumerate(data)], lazy)
    return _from_array(data, lazy, stacked).matched(layout)


def _joined(pieces: list[Snapshots], lazy: bool) -> Snapshots:
    """Trajectories one after another, matched to the layout of the first."""
    first, matched = pieces[0], []
    for number, piece in enumerate(pieces):
        with _in_trajectory(number), matching.against("trajectory 0"):
            matched.append(piece.matched(first.layout))
            if piece.layout.size > first.layout.size:
                raise InputError(f"It has {piece.layout.size} values, and the first has {first.layout.size}.")
    times = [first.clock.convert(piece.times, piece.clock) for piece in pieces if piece.times is not None]
    labels = tuple(label for piece in pieces for label in piece.form.trajectory_labels)
    lengths = tuple(length for piece in pieces for length in piece.trajectory_lengths)
    values = LazyMatrix.stacked([piece.values for piece in matched])
    is_unread = any(isinstance(piece.values, LazyMatrix) for piece in matched)
    return replace(
        first,
        values=values if is_unread or (lazy and is_large(values.size)) else np.asarray(values),
        trajectory_lengths=lengths,
        form=replace(first.form, trajectory_labels=labels if len(labels) == len(lengths) else ()),
        times=np.concatenate(times) if len(times) == len(pieces) else None,
    )


def _holds_much(data: Any) -> bool:
    arrays = data.data_vars.values() if is_instance(data, "xarray", "Dataset") else [data]
    return is_large(sum(array.size for array in arrays))


def is_labelled(value: Any) -> bool:
    """Whether this is one of xarray's or pandas' objects."""
    return is_instance(value, "xarray", "DataArray", "Dataset") or is_instance(
        value, "pandas", "DataFrame", "Series"
    )


def as_array(value: Any, what: str) -> np.ndarray:
    """A dense array, with NaN for masked entries."""
    if is_instance(value, "torch", "Tensor"):
        tensor = value.detach().to_dense()
        return (tensor.float() if "bfloat16" in str(tensor.dtype) else tensor).numpy(force=True)
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        value = [as_array(item, what) for item in value]
    if np.ma.is_masked(value) and value.dtype.kind in "fiubc":
        return value.astype(value.dtype if value.dtype.kind in "fc" else np.float64).filled(np.nan)
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"{what} must form an array, with rows of one length: {error}") from None
    if array.dtype.kind not in "fiubc":
        kind = f"an array of {array.dtype}" if array.ndim else f"a {type(value).__name__}"
        raise InputError(f"{what} must be a dense array of numbers, got {kind}")
    return array


def _is_trajectory(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return len(item) > 0 and np.ndim(item[0]) == 1
    return (
        isinstance(item, Snapshots) or is_instance(item, "xarray", "Dataset") or getattr(item, "ndim", 0) > 1
    )


def _trajectory(number: int, item: Any, layout: StateLayout | None, lazy: bool) -> Snapshots:
    with _in_trajectory(number):
        if not hasattr(item, "dims") and getattr(item, "ndim", 0) > 2:
            return _from_array(item, lazy, are_fields=True).matched(layout)
        return _snapshots(item, False, layout, lazy)


@contextmanager
def _in_trajectory(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"trajectory {number}: {error}") from None


def _from_array(given: Any, lazy: bool, stacked: bool = False, are_fields: bool = False) -> Snapshots:
    is_unread = is_stored(given) and (lazy or not isinstance(given, np.ndarray))
    data = handle_of(given) if is_unread else as_array(given, "the snapshots")
    _check_array(data, stacked, are_fields)
    shape = tuple(data.shape)
    samples, layout = (
        (shape[:1], StateLayout(shape[1:])) if are_fields else (shape[:-1], StateLayout(shape[-1:]))
    )
    lengths = [samples[-1]] * math.prod(samples[:-1])
    if is_unread or (lazy and is_large(data.size)):
        run_axis = 0 if len(samples) == 2 else None
        return Snapshots.of(LazyMatrix.of(data, len(samples) - 1, run_axis), lengths, layout)
    single = data.dtype.kind == "f" and data.dtype.itemsize <= 4
    values = data.astype(np.float32 if single else np.float64, copy=False)
    values, mask = _without_gaps(values if values.ndim == 2 else values.reshape(sum(lengths), -1), samples)
    if not mask.any():
        return Snapshots.of(values, lengths, layout)
    layout = replace(layout, mask=mask.reshape(layout.shape))
    return Snapshots.of(values, lengths, layout, notes=(gaps.left_out(layout),))


def _check_array(data: Any, stacked: bool, are_fields: bool) -> None:
    shape = tuple(data.shape)
    if data.dtype.kind == "c":
        raise InputError(
            "the snapshots are complex: put their real and imaginary parts side by side, "
            "as numpy.hstack([x.real, x.imag]) does"
        )
    if data.dtype.kind not in "fiub":
        raise InputError(f"the snapshots must be a dense array of numbers, got an array of {data.dtype}")
    if 0 in shape:
        raise InputError(f"the data is empty: its shape is {shape}")
    if len(shape) != 2 and not are_fields and not (stacked and len(shape) == 3):
        raise InputError(
            f"the snapshots must have shape (samples, n), got {shape}"
            + "; give trajectories as list(x), and one series of fields as [x]" * (len(shape) > 2)
        )


def _without_gaps(values: np.ndarray, samples: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have values, and the mask of the others. `samples` is how the caller counts rows."""

    def explain(sample: int, entry: int, value: complex, count: int) -> str:
        index = [int(i) for i in np.unravel_index(sample, samples)] + [entry]
        problem = "NaN or masked" if np.isnan(value) else "infinite"
        return f"the snapshots must be finite, but entry {index} is {problem}."

    # NaN and infinity reach the extremes, which need no copy of the data.
    if np.isfinite([values.min(), values.max()]).all():
        return values, np.zeros(values.shape[1], bool)
    mask = gaps.fixed_gaps(values[:, None], np.empty(0), explain)
    return values.compress(~mask, 1), mask
