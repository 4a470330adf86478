"""`read_snapshots`: from a path to `Snapshots`, or to one error that names the cause."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from biortho.data.layout import StateLayout
from biortho.data.memory import memory_limit
from biortho.data.snapshots import Snapshots
from biortho.data.wording import counted, dimensions, quoted
from biortho.errors import InputError
from biortho.io.guessing import points
from biortho.io.guessing import request as options
from biortho.io.guessing.arrays import read_arrays
from biortho.io.guessing.coordinates import Coordinates
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.fields import Fields
from biortho.io.guessing.request import NONE, Request
from biortho.io.guessing.selection import select
from biortho.io.guessing.table import Table
from biortho.io.guessing.tables import read_table
from biortho.io.snapshots import vtk_files
from biortho.io.snapshots.contents import contents, naming
from biortho.io.snapshots.members import is_series
from biortho.io.snapshots.reopened import with_handles
from biortho.io.snapshots.series import read_series

_LAZY_BYTES = 10**9  # Less is read at once, which is faster than four passes over a compressed file.


def read_snapshots(
    path: str | os.PathLike[str],
    *,
    variable: str | Sequence[str] | None = None,
    time_axis: int | str | None = None,
    times: str | int | None = None,
    trajectory_axis: int | str | None = None,
    trajectory_column: str | int | None = None,
    ignore_columns: str | int | Sequence[str | int] | None = None,
    point_columns: str | int | Sequence[str | int] | None = None,
    date_order: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_memory: float | str | None = None,
    state_size: int | None = None,
    layout: StateLayout | None = None,
    keep_gaps: bool = False,
    keep_columns: Sequence[str] = (),
    sheet: str | None = None,
    lazy: bool = False,
) -> Snapshots:
    """Read the snapshots in a file of arrays, a mesh or a table, or in a series of such files.

    Options are needed only where the file is ambiguous, and then the error names them: `--time-axis` in
    a message is `time_axis` here. Axes count from 0, and a table's columns from 1.

    Text may be UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1, with commas, semicolons, tabs, bars or spaces
    between cells. Numbers may be written as 1,5 or 1.0D-3, 1.0-100, 1,234.5, 1.234,5, 1'234.5, (1.5), 1.5-,
    1+2j or 1+2i. Comments begin with #, %, ! or //. Imaginary parts at the level of rounding are dropped.

    Args:
        path: a file; or a folder, a pattern such as "out/step*.npy" or a .pvd index of steps.
        variable: the array to read. Several names are stacked into one state; a pattern such as "run*"
            gives one trajectory for each match.
        time_axis: "rows", "columns", "first", "last", an axis, or "arrays" if each array is one snapshot.
        times: the vector or column that holds the times, or "none".
        trajectory_axis: the axis that counts trajectories, or "none".
        trajectory_column: the column that names each row's trajectory, or "none".
        ignore_columns: the columns to leave out, by name or number.
        point_columns: the columns that say which point a row is, in a table with several rows for each time.
        date_order: "dmy", "mdy" or "ymd", for dates that do not show it.
        header: whether a text file's first row names the columns.
        skip_rows: the number of lines to skip at the top of a text file.
        delimiter: "comma", "semicolon", "tab", "space" or a character.
        decimal: "point" or "comma".
        encoding: that of a text file.
        max_memory: the largest array to read, in bytes or as "8GB". By default, half of the memory.
        state_size: the number of values that a snapshot is expected to have. It settles what the file
            leaves open, and is not enforced.
        layout: a model's `layout`. The file's columns and points are matched to it by name and position,
            so that `values` is what the model takes.
        keep_gaps: give NaN for a missing value, such as a failed sensor's, and mask or refuse nothing.
        keep_columns: names of columns that stay in `values` even if they are the parameters of a sweep.
            Arrays of these names are not taken for the snapshots.
        sheet: the sheet to read in an Excel workbook.
        lazy: leave snapshots of more than `max_memory`, by default 1 GB, in their files. `values` then reads
            the rows that are indexed, and `fit`, `reduce` and `place_sensors` pass over it in blocks.

    Returns:
        The states (samples, n) as `values`, with their times and layout, and notes on what was assumed.

    Raises:
        InputError: if the file is unreadable, ambiguous or too large, has a gap that is not in every
            snapshot, or lacks an entry of `layout`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    request = Request(
        variables=options.as_names(variable),
        time_axis=options.as_time_axis(time_axis),
        times=None if times is None else str(times),
        trajectory_axis=options.as_trajectory_axis(trajectory_axis),
        trajectory_column=None if trajectory_column is None else str(trajectory_column),
        ignore_columns=options.as_names(ignore_columns),
        point_columns=options.as_names(point_columns),
        date_order=options.as_date_order(date_order),
        header=header,
        skip_rows=options.as_count(skip_rows, "--skip-rows", 0),
        delimiter=options.as_delimiter(delimiter),
        decimal=options.as_decimal(decimal),
        encoding=options.as_encoding(encoding),
        max_memory=memory_limit(max_memory),
        state_size=None if state_size is None else options.as_count(state_size, "state_size", 1),
        layout=layout,
        keep_gaps=keep_gaps,
        keep_columns=options.as_names(keep_columns),
        sheet=sheet,
    )
    if lazy and not keep_gaps:
        request.lazy_above = min(request.max_memory, _LAZY_BYTES if max_memory is None else math.inf)
    file = Path(os.path.expanduser(path))
    with naming(file):
        fields = read_series(file, request, _read_file) if is_series(file) else _read_file(file, request)
        snapshots = points.with_positions(fields, request).condensed(request)
        return replace(snapshots, notes=(_summary(snapshots, file), *request.notes)).matched(layout)


def _read_file(file: Path, request: Request, parts: Sequence[Callable[[], Any]] = ()) -> Fields:
    with contents(file, request, parts) as (found, form):
        if isinstance(found, Table):
            return read_table(found, request, request.variables)
        if form.mesh is not None:
            request = vtk_files.for_one_step(found, request)
        if request.lazy_above < math.inf:
            found = with_handles(found, file, request)
        by_column = bool(request.ignore_columns or request.trajectory_column or request.point_columns)
        by_column = by_column or (request.times or "").isdecimal()
        coordinates = Coordinates(
            found, replace(request, times=NONE) if by_column or _has_records(found) else request
        )
        families = select(found, coordinates, request)
        first, *others = (entry for family in families.values() for entry in family)
        if not by_column and (others or not first.column_names):
            fields = read_arrays(families, coordinates, request, form.format.startswith("MATLAB"))
            return replace(
                fields, form=replace(fields.form, format=form.format, suffix=form.suffix, mesh=form.mesh)
            )
        if others or len(first.shape) != 2:
            raise InputError("Columns can be named only in a table or a single matrix.")
        table = replace(Table.of(first, request.max_memory), form=form)
        return replace(read_table(table, request), variable=first.name or None)


def _has_records(found: list[Entry]) -> bool:
    return all(entry.column_names or not entry.is_numeric for entry in found)


def _summary(snapshots: Snapshots, file: Path) -> str:
    samples, size = snapshots.values.shape
    source = f"{quoted(snapshots.variable)} in {file.name}" if snapshots.variable else file.name
    text = f"Read {counted(samples, 'snapshot')} of {counted(size, 'value')} from {source}"
    if len(snapshots.trajectory_lengths) > 1:
        text += f", in {len(snapshots.trajectory_lengths):,} trajectories"
    if snapshots.is_complex:
        field = dimensions(snapshots.field_shape)
        return f"{text}. Each is the real and then the imaginary parts of {field} complex numbers."
    if len(snapshots.field_shape) > 1:
        return f"{text}. Each is a {dimensions(snapshots.field_shape)} field, flattened."
    return f"{text}."
