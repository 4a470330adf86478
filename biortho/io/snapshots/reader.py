"""`read_snapshots`: from a path to `Snapshots`, or to one error that names the cause."""

import csv
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from biortho.errors import InputError
from biortho.io.snapshots import formats, numpy_files
from biortho.io.snapshots import request as options
from biortho.io.snapshots.arrays import read_arrays
from biortho.io.snapshots.coordinates import Coordinates
from biortho.io.snapshots.entries import Entry
from biortho.io.snapshots.memory import memory_limit
from biortho.io.snapshots.request import NONE, Request
from biortho.io.snapshots.result import Snapshots
from biortho.io.snapshots.selection import select
from biortho.io.snapshots.table import Table
from biortho.io.snapshots.tables import read_table
from biortho.io.snapshots.text_files import read_text
from biortho.io.snapshots.wording import counted, dimensions, quoted

_TEXT_OPTIONS = ("header", "skip_rows", "delimiter", "decimal", "encoding")
# What NumPy, SciPy, h5py and the decompressors raise when the bytes make no sense.
_DAMAGE = (
    *(OSError, EOFError, ValueError, TypeError, LookupError, RuntimeError, SyntaxError, OverflowError),
    *(csv.Error, struct.error, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


def read_snapshots(
    path: str | os.PathLike[str],
    *,
    variable: str | Sequence[str] | None = None,
    time_axis: int | str | None = None,
    times: str | int | None = None,
    trajectory_axis: int | str | None = None,
    trajectory_column: str | int | None = None,
    ignore_columns: str | int | Sequence[str | int] | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_memory: float | str | None = None,
    state_size: int | None = None,
) -> Snapshots:
    """Read the snapshots in a .npy, .npz, .mat, HDF5 or delimited text file.

    Options are needed only where the file is ambiguous, and then the error names them: `--time-axis` in
    a message is `time_axis` here. Axes count from 0, and a table's columns from 1.

    Args:
        variable: the array to read. Several names are stacked into one state; a pattern such as "run*"
            gives one trajectory for each match.
        time_axis: "rows", "columns", "first", "last", an axis, or "arrays" if each array is one snapshot.
        times: the vector or column that holds the times, or "none".
        trajectory_axis: the axis that counts trajectories, or "none".
        trajectory_column: the column that names each row's trajectory, or "none".
        ignore_columns: the columns to leave out, by name or number.
        header: whether a text file's first row names the columns.
        skip_rows: the number of lines to skip at the top of a text file.
        delimiter: "comma", "semicolon", "tab", "space" or a character.
        decimal: "point" or "comma".
        encoding: that of a text file.
        max_memory: the largest array to read, in bytes or as "8GB". By default, half of the memory.
        state_size: the number of values that a snapshot is expected to have. It settles what the file
            leaves open, and is not enforced.

    Raises:
        InputError: if the file is unreadable, ambiguous or too large, or has a non-finite value.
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
        header=header,
        skip_rows=options.as_count(skip_rows, "--skip-rows", 0),
        delimiter=options.as_delimiter(delimiter),
        decimal=options.as_decimal(decimal),
        encoding=options.as_encoding(encoding),
        max_memory=memory_limit(max_memory),
        state_size=None if state_size is None else options.as_count(state_size, "state_size", 1),
    )
    file = Path(os.path.expanduser(path))
    try:
        snapshots = _read(file, request)
    except InputError as error:
        raise InputError(f"{file}: {str(error).strip()}") from error.__cause__
    except OSError as error:
        raise InputError(f"{file}: {error.strerror or error}.") from error
    return replace(snapshots, notes=(_summary(snapshots, file), *request.notes))


def _read(file: Path, request: Request) -> Snapshots:
    kind = formats.detect_format(file, request)
    try:
        if kind == formats.TEXT:
            request.refuse(["trajectory_axis"], "this is a table; see --trajectory-column")
            return read_table(read_text(file, request), request, request.variables)
        request.refuse(_TEXT_OPTIONS, f"this is a {kind} file, not text")
        with _open(file, kind, request) as found:
            return _from_entries(found, request, is_matlab=kind.startswith("MATLAB"))
    except InputError:
        raise
    except _DAMAGE as error:
        cause = str(error).splitlines()[0].rstrip(".")[:200] if str(error) else type(error).__name__
        raise InputError(f"This {kind} file is truncated or damaged: {cause}.") from error


def _open(file: Path, kind: str, request: Request) -> AbstractContextManager[list[Entry]]:
    if kind in (formats.NPY, formats.NPZ):
        return (numpy_files.open_npy if kind == formats.NPY else numpy_files.open_npz)(file, request)
    from biortho.io.snapshots import (
        hdf5_files,
        matlab_files,  # SciPy and h5py load slowly.
    )

    openers = {
        formats.MAT4: matlab_files.open_v4,
        formats.MAT5: matlab_files.open_v5,
        formats.MAT73: hdf5_files.open_v73,
        formats.HDF5: hdf5_files.open_hdf5,
    }
    return openers[kind](file, request)


def _from_entries(found: list[Entry], request: Request, is_matlab: bool) -> Snapshots:
    by_column = bool(request.ignore_columns or request.trajectory_column or (request.times or "").isdecimal())
    coordinates = Coordinates(
        found, replace(request, times=NONE) if by_column or _has_records(found) else request
    )
    families = select(found, coordinates, request)
    first, *others = (entry for family in families.values() for entry in family)
    if not by_column and (others or not first.column_names):
        return read_arrays(families, coordinates, request, is_matlab)
    if others or len(first.shape) != 2:
        raise InputError("Columns can be named only in a table or a single matrix.")
    snapshots = read_table(Table.of(first, request.max_memory), request)
    return replace(snapshots, variable=first.name or None)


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
