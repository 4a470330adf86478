"""xarray's and pandas' objects, as the arrays and tables that files also become."""

import math
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from biortho.data.clock import Clock
from biortho.data.layout import StateLayout
from biortho.data.snapshots import IN_MEMORY, Form, Snapshots
from biortho.data.wording import listed
from biortho.errors import InputError, names_an_option
from biortho.io.guessing import entries, names, points
from biortho.io.guessing.arrays import read_arrays
from biortho.io.guessing.coordinates import Coordinates
from biortho.io.guessing.entries import Entry, LazyArray
from biortho.io.guessing.fields import Fields
from biortho.io.guessing.request import Request
from biortho.io.guessing.selection import without_bounds
from biortho.io.guessing.table import Table
from biortho.io.guessing.tables import read_table


def read_object(data: Any, layout: StateLayout | None, lazy_above: float = math.inf) -> Snapshots:
    """The snapshots in a DataArray, Dataset, DataFrame or Series. `lazy_above` is that of `Request`."""
    request = Request(layout=layout, lazy_above=lazy_above)
    try:
        if type(data).__module__.startswith("xarray"):
            fields = _from_xarray(data, request)
        else:
            table = table_of(data, Form(IN_MEMORY))
            fields = read_table(table, replace(request, time_axis=None if table.name(-1) else 0))
        return points.with_positions(fields, request).condensed(request)
    except InputError as error:
        advice = " Those options are for files. Rename or select in the object, or pass its plain matrix."
        raise InputError(f"{type(data).__name__}: {error}{advice * names_an_option(str(error))}") from None


def _from_xarray(data: Any, request: Request) -> Fields:
    """All variables that change in time are stacked."""
    arrays = (
        {data.name or "": data}
        if hasattr(data, "name") and not hasattr(data, "data_vars")
        else data.data_vars
    )
    axes = [_entry(name, array) for name, array in data.coords.items() if array.ndim <= 1]
    axes = [replace(entry, name=entry.axis_labels[0]) if _is_dates(entry, data) else entry for entry in axes]
    found = [_entry(name, array) for name, array in arrays.items()]
    coordinates = Coordinates(axes + [entry for entry in found if names.is_time(entry.name)], request)
    found = [entry for entry in found if entry.is_numeric and entry.shape and not coordinates.is_time(entry)]
    found = without_bounds(found, axes) or found
    timed = [entry for entry in found if any(map(coordinates.is_time_label, entry.axis_labels))]
    chosen = [entry for entry in timed if len(entry.shape) > 1] or timed or found
    if not chosen or (len(chosen) > 1 and len({entry.axis_labels[0] for entry in chosen}) > 1 and not timed):
        raise InputError(
            "No variable of numbers has a dimension named time. Rename the snapshots' dimension so."
        )
    if others := [entry.label for entry in found if entry not in chosen]:
        request.note(f"Left out {listed(others)}: a state is made of the fields that change in time.")
    if not timed and coordinates.instant() and all(map(names.is_space, chosen[0].axis_labels)):
        request = replace(request, is_step=True)
    result = read_arrays({entry.name: [entry] for entry in chosen}, coordinates, request, is_matlab=False)
    layout = result.layout
    if all(variable.name and not variable.shape for variable in layout.variables):
        layout = replace(layout, names=tuple(variable.name for variable in layout.variables))
    return replace(result, layout=layout)


def _is_dates(entry: Entry, data: Any) -> bool:
    """Whether these are times along a dimension that has no coordinate of its own."""
    is_time = names.is_time(entry.name) or entry.attributes.get("axis") == "T"
    return is_time and len(entry.shape) == 1 and entry.axis_labels[0] not in data.coords


def _entry(name: Any, array: Any) -> Entry:
    said = {"bounds": array.encoding.get("bounds"), **array.attrs}
    attributes = {key: value for key, value in said.items() if isinstance(value, str)}
    labels = tuple(map(str, array.dims))
    if names.is_instant(str(name)):
        attributes["axis"] = "T"
    if array.ndim <= 1 and (counted := _seconds(array.values.ravel())):
        seconds, origin = counted
        attributes |= {"axis": "T", **(Clock.since(origin) if origin else Clock("seconds")).attributes}
        return entries.in_memory(
            str(name), seconds.reshape(array.shape), axis_labels=labels, attributes=attributes
        )
    if not entries.holds_numbers(array.dtype):
        return entries.texts(str(name), array.shape, lambda: array.values, labels)
    dtype = array.dtype if array.dtype.kind in "fc" else np.dtype(np.float64)  # As for a bare array.
    chunks = tuple(map(max, array.chunks or ()))
    stored = LazyArray(array.shape, dtype, lambda index: array.variable[index].values, chunks)
    handle = array.data if array.chunks or array.variable._in_memory else array.variable
    return entries.lazy(str(name), stored, axis_labels=labels, attributes=attributes, handle=handle)


def _seconds(values: np.ndarray) -> tuple[np.ndarray, Any] | None:
    """Dates as seconds after the first, which comes with them, and durations as seconds."""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), None
    if values.dtype.kind == "M" and len(values):
        return (values - values[0]) / np.timedelta64(1, "s"), values[0].astype("M8[us]").item()
    if values.dtype.kind == "O" and len(values) and all(hasattr(value, "timetuple") for value in values):
        if type(values[0]) is date:
            return _seconds(values.astype("M8[D]"))
        return np.array([(value - values[0]).total_seconds() for value in values]), values[0]
    return None


def table_of(data: Any, form: Form) -> Table:
    """That of a DataFrame or Series. The index holds times, unless it names or counts rows."""
    frame = data.to_frame() if data.ndim == 1 else data
    if not frame.size:
        raise InputError(f"The data is empty: its shape is {frame.shape}.")
    if _is_timed(frame.columns) and not _is_timed(frame.index):
        frame = frame.T
    index, titles = frame.index, [_title(name) for name in frame.columns]
    if list(frame.columns) == list(range(len(titles))):
        titles = [""] * len(titles)
    levels = [(_title(name or ""), index.get_level_values(i)) for i, name in enumerate(index.names)]
    has_time = any(names.is_time(name) for name in [*titles, *dict(levels)])
    if len(levels) == 1 and not has_time and not names.is_position(levels[0][0]):
        is_time = _is_timed(index) or (index.dtype.kind == "f" and index.is_monotonic_increasing)
        levels = [("time", index)] if is_time or levels[0][0] == "T" else []
    elif len(levels) == 2 and not has_time and not levels[0][0]:  # As pandas.concat labels its pieces.
        levels = [("run", levels[0][1]), *[("time", levels[1][1])] * (levels[1][1].dtype.kind in "fMm")]
    columns = [(name, level) for name, level in levels if name]
    columns += [(name, frame.iloc[:, i]) for i, name in enumerate(titles)]
    kinds = [getattr(column.dtype, "numpy_dtype", column.dtype) for _, column in columns]
    numeric = [kind for kind in kinds if isinstance(kind, np.dtype) and entries.holds_numbers(kind)]
    table = Table(
        np.full((len(frame), len(columns)), np.nan, np.result_type(*numeric, np.float64)),
        range(1, len(frame) + 1),
        range(len(titles) - len(columns) + 1, len(titles) + 1),
        singles=frozenset(
            i for i, kind in enumerate(kinds) if kind in (np.float32, np.float16, np.complex64)
        ),
    )
    headings = [name for name, _ in columns]
    for number, (name, column) in enumerate(columns):
        is_period = str(column.dtype).startswith("period")
        values = np.asarray(column.array.to_timestamp() if is_period else column)
        if counted := _seconds(values):
            table.values[:, number] = counted[0]
            headings[number] = name if names.is_time(name) else "time"
            durations = {**form.attributes, headings[number]: {"units": "seconds"}}
            form = replace(form, origin=form.origin or counted[1], attributes=durations)
            continue
        try:
            table.values[:, number] = column.to_numpy(table.values.dtype, na_value=np.nan)
        except (TypeError, ValueError):
            table.labels[number] = [
                "" if gap else str(x) for x, gap in zip(values, column.isna(), strict=True)
            ]
    return replace(table, names=tuple(headings) if any(headings) else None, form=form)


def _is_timed(index: Any) -> bool:
    return (
        index.dtype.kind in "Mm"
        or index.inferred_type in ("period", "date")
        or names.is_time(str(index.name))
    )


def _title(name: Any) -> str:
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
