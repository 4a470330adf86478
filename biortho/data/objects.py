"""Snapshots from what a Python caller holds: arrays, lists of trajectories, xarray and pandas objects."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from biortho.data import gaps, matching
from biortho.data.layout import StateLayout
from biortho.data.snapshots import Snapshots
from biortho.errors import InputError


def as_snapshots(data: Any, *, stacked: bool = False, layout: StateLayout | None = None) -> Snapshots:
    """The snapshots in an object, with their times and layout. The object is left unchanged.

    Args:
        data: a matrix (samples, n) from numpy or torch, whose memory is shared where it can be; an xarray
            DataArray or Dataset; a pandas DataFrame or Series; `Snapshots`; or a list of any of these,
            with one trajectory in each. Entries that are NaN or masked in every snapshot are left out.
        stacked: take an array (K, N, n) as K trajectories. Otherwise it is refused, for it may hold fields.
        layout: a model's, to which the data is matched.

    Raises:
        InputError: if the data is ambiguous, is not numbers, has a gap that moves, or lacks an entry.
    """
    if isinstance(data, Snapshots):
        return data.matched(layout)
    if is_labelled(data):
        from biortho.io.guessing import labelled

        return labelled.read_object(data, layout).matched(layout)
    if isinstance(data, list | tuple) and len(data) and all(map(_is_trajectory, data)):
        return _joined([_trajectory(number, item, layout) for number, item in enumerate(data)])
    return _from_array(as_array(data, "the snapshots"), stacked).matched(layout)


def _joined(pieces: list[Snapshots]) -> Snapshots:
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
    return replace(
        first,
        values=np.concatenate([piece.values for piece in matched]),
        trajectory_lengths=lengths,
        form=replace(first.form, trajectory_labels=labels if len(labels) == len(lengths) else ()),
        times=np.concatenate(times) if len(times) == len(pieces) else None,
    )


def is_labelled(value: Any) -> bool:
    """Whether this is one of xarray's or pandas' objects."""
    return is_instance(value, "xarray", "DataArray", "Dataset") or is_instance(
        value, "pandas", "DataFrame", "Series"
    )


def is_instance(value: Any, package: str, *classes: str) -> bool:
    """Without importing the package: whoever holds its objects has done that."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in classes))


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


def _trajectory(number: int, item: Any, layout: StateLayout | None) -> Snapshots:
    with _in_trajectory(number):
        if not hasattr(item, "dims") and getattr(item, "ndim", 0) > 2:
            series = as_array(item, "the snapshots")
            return _from_array(series.reshape(len(series), -1), False, series.shape[1:]).matched(layout)
        return as_snapshots(item, layout=layout)


@contextmanager
def _in_trajectory(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"trajectory {number}: {error}") from None


def _from_array(data: np.ndarray, stacked: bool, field: tuple[int, ...] = ()) -> Snapshots:
    if data.dtype.kind == "c":
        raise InputError(
            "the snapshots are complex: put their real and imaginary parts side by side, "
            "as numpy.hstack([x.real, x.imag]) does"
        )
    if not data.size:
        raise InputError(f"the data is empty: its shape is {data.shape}")
    if data.ndim != 2 and not (stacked and data.ndim == 3):
        raise InputError(
            f"the snapshots must have shape (samples, n), got {data.shape}"
            + "; give trajectories as list(x), and one series of fields as [x]" * (data.ndim > 2)
        )
    single = data.dtype.kind == "f" and data.dtype.itemsize <= 4
    values = data.astype(np.float32 if single else np.float64, copy=False)
    values = values if values.ndim == 2 else values.reshape(-1, data.shape[-1])

    def explain(sample: int, entry: int, value: complex, count: int) -> str:
        index = [int(i) for i in np.unravel_index(sample, data.shape[:-1])] + [entry]
        problem = "NaN or masked" if np.isnan(value) else "infinite"
        return f"the snapshots must be finite, but entry {index} is {problem}."

    layout, notes = StateLayout(field or data.shape[-1:]), ()
    # NaN and infinity reach the extremes, which need no copy of the data.
    if not np.isfinite([values.min(), values.max()]).all():
        mask = gaps.fixed_gaps(values[:, None], np.empty(0), explain)
        layout = replace(layout, mask=mask.reshape(layout.shape))
        values, notes = values.compress(~mask, 1), (gaps.left_out(layout),)  # type: ignore[assignment]
    return Snapshots.of(values, [data.shape[-2]] * (len(values) // data.shape[-2]), layout, notes=notes)
