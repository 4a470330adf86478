"""What a file of any format holds: named arrays, or one table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from biortho.data.snapshots import Form
from biortho.errors import InputError
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request
from biortho.io.guessing.table import Table
from biortho.io.snapshots import formats, vtk_files
from biortho.io.snapshots.text_files import read_text

_TEXT_OPTIONS = ("header", "skip_rows", "delimiter", "decimal", "encoding")
# Imported on first use, because SciPy and h5py load slowly.
_OPENERS = {
    formats.NPY: ("numpy_files", "open_npy"),
    formats.NPZ: ("numpy_files", "open_npz"),
    formats.MAT4: ("matlab_files", "open_v4"),
    formats.MAT5: ("matlab_files", "open_v5"),
    formats.MAT73: ("hdf5_files", "open_v73"),
    formats.HDF5: ("hdf5_files", "open_hdf5"),
    formats.NETCDF3: ("netcdf_files", "open_classic"),
}


@contextmanager
def contents(file: Path, request: Request) -> Iterator[tuple[list[Entry] | Table, Form]]:
    """The file's content, and what its format says of its form. Arrays can be read until the block ends."""
    kind = formats.detect_format(file, request)
    with formats.damage_as(kind):
        if kind == formats.TEXT:
            request.refuse(["trajectory_axis"], "this is a table; see --trajectory-column")
            table = read_text(file, request)
            table.form = replace(table.form, suffix=file.suffix.lower())
            yield table, table.form
            return
        request.refuse(_TEXT_OPTIONS, f"this is a {kind} file, not text")
        if kind in (formats.VTK_XML, formats.VTK_LEGACY):
            mesh = vtk_files.read_mesh(file, kind, request)
            yield vtk_files.arrays_of(mesh), Form(kind, mesh=mesh)
            return
        module, opener = _OPENERS[kind]
        with getattr(import_module(f"{__package__}.{module}"), opener)(file, request) as found:
            yield found, Form(kind, file.suffix.lower())


@contextmanager
def naming(file: Path | str) -> Iterator[None]:
    """Begin any error's message with the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {str(error).strip()}") from error.__cause__
    except OSError as error:
        raise InputError(f"{file}: {error.strerror or error}.") from error
