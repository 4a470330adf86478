"""What a file of any format holds: named arrays, or one table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from biortho.data.snapshots import Form
from biortho.errors import InputError
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request
from biortho.io.guessing.table import Table
from biortho.io.snapshots import formats, vtk_files

_TEXT_OPTIONS = ("header", "skip_rows", "decimal", "delimiter", "encoding")
# Imported on first use, because the formats' libraries load slowly.
_TABLES = {
    formats.TEXT: "text_files.read_text",
    formats.EXCEL: "table_files.read_excel",
    formats.PARQUET: "table_files.read_parquet",
}
_ARRAYS = {
    formats.NPY: "numpy_files.open_npy",
    formats.NPZ: "numpy_files.open_npz",
    formats.MAT4: "matlab_files.open_v4",
    formats.MAT5: "matlab_files.open_v5",
    formats.MAT73: "hdf5_files.open_v73",
    formats.HDF5: "hdf5_files.open_hdf5",
    formats.NETCDF3: "netcdf_files.open_classic",
    formats.NETCDF4: "netcdf_files.open_netcdf",
    formats.ZARR: "netcdf_files.open_zarr",
}


@contextmanager
def contents(
    file: Path, request: Request, parts: Sequence[Callable[[], Any]] = ()
) -> Iterator[tuple[list[Entry] | Table, Form]]:
    """The file's content, and what its format says of its form. Arrays can be read until the block ends.

    `parts` read the pieces of a mesh at one time. Without them, a mesh is read at its file's first time.
    """
    kind = formats.detect_format(file, request)
    form, taken = Form(kind, file.suffix.lower()), {formats.TEXT: 5, formats.EXCEL: 3}.get(kind, 0)
    request.refuse(_TEXT_OPTIONS[taken:], f"this is a {kind} file, not text")
    request.refuse(["sheet"] * (kind != formats.EXCEL), "this is no Excel workbook")
    with formats.damage_as(kind):
        if kind in _TABLES:
            request.refuse(["trajectory_axis"], "this is a table; see --trajectory-column")
            table = _imported(_TABLES[kind])(file, request)
            table.form = replace(table.form, suffix=form.suffix)
            yield table, table.form
        elif kind in _ARRAYS:
            with _imported(_ARRAYS[kind])(file, request) as found:
                yield found, form
        else:
            parts = parts or [vtk_files.steps(file, request)[0][1]]
            found, mesh = vtk_files.arrays_of([read() for read in parts], request)
            yield found, replace(form, mesh=mesh)


def _imported(name: str) -> Any:
    module, function = name.split(".")
    return getattr(import_module(f"{__package__}.{module}"), function)


@contextmanager
def naming(file: Path | str) -> Iterator[None]:
    """Begin any error's message with the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {str(error).strip()}") from error.__cause__
    except OSError as error:
        raise InputError(f"{file}: {error.strerror or error}.") from error
