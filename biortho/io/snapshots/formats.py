"""Telling a file's format from its first bytes, whatever its name says."""

import csv
import re
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from biortho.data.wording import quoted
from biortho.errors import InputError
from biortho.io.guessing.request import Request

NPY, NPZ, HDF5, TEXT = "NumPy .npy", "NumPy .npz", "HDF5", "text"
MAT4, MAT5, MAT73 = "MATLAB v4", "MATLAB", "MATLAB v7.3"
NETCDF3, NETCDF4, ZARR, PARQUET, EXCEL = "netCDF-3", "netCDF-4", "Zarr", "Parquet", "Excel"
MESHES = VTK_XML, VTK_LEGACY, VTK_HDF, XDMF = "VTK", "legacy VTK", "VTKHDF", "XDMF"
SUPPORTED = (
    "The reader takes .npy, .npz, .mat, HDF5, netCDF, Zarr, VTK, XDMF, Parquet, .xlsx and delimited text."
)

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A type code, two lengths, a complex flag and the length of a name, in either byte order.
_V4_HEADER = rb"(?s)[\0-\x34]\0{3}.{8}[\0\1]\0{3}[^\0]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[^\0]"
SUFFIXES = {
    ".npy": (NPY,),
    ".npz": (NPZ,),
    ".mat": (MAT4, MAT5, MAT73),
    **dict.fromkeys((".h5", ".hdf5"), (HDF5, NETCDF4)),
    ".nc": (HDF5, NETCDF3, NETCDF4),
    ".zarr": (ZARR,),
    ".pvd": MESHES,
    ".parquet": (PARQUET,),
    ".xlsx": (EXCEL,),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xls"), (TEXT,)),
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded because it can run code. Use np.save",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Office file. Save the sheet as CSV or .xlsx",
    rb"ARROW1": "an Arrow file. Save the table as Parquet",
    rb"#!TDV|#!SZPLT": "a binary Tecplot file. Export it as ASCII",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|(?s:.{257})ustar": "an archive. Unpack it first",
    rb"%PDF|\x89PNG|\xff\xd8\xff|GIF8": "a document or an image",
    rb'(?s:.{4})\0{4}\{"': "a safetensors file, such as a saved model, and holds no snapshots",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, as a failed download leaves",
    rb"(?s:.*)\nFoamFile\s*\{|FoamFile": "a field in OpenFOAM's own format. Convert the case with foamToVTK",
    rb"# Created by Octave": "in Octave's own text format. Save it with `save -v7`",
    rb"%%MatrixMarket": "a Matrix Market file. Convert it with scipy.io.mmread and np.save",
    rb'\s*(\{\s*"|\[\s*[\[{])': "JSON or a printed array. Use np.save or np.savetxt",
}
# What NumPy, SciPy, h5py and the decompressors raise when the bytes make no sense.
_DAMAGE = (
    *(OSError, EOFError, ValueError, TypeError, LookupError, RuntimeError, SyntaxError, OverflowError),
    *(csv.Error, struct.error, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


@contextmanager
def damage_as(kind: str) -> Iterator[None]:
    """Turn a parser's failure into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = str(error).splitlines()[0].rstrip(".")[:200] if str(error) else type(error).__name__
        raise InputError(f"This {kind} file is truncated or damaged: {cause}.") from error


def require(module: str, extra: str) -> Any:
    """A format's library, which is installed only on request."""
    try:
        import_module(module.partition(".")[0])
        return import_module(module)
    except ImportError as error:
        cause = f"This format needs the package {error.name or module}"
        raise InputError(f"{cause}. Install it with: pip install 'biortho[{extra}]'") from None


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def detect_format(path: Path, request: Request) -> str:
    if not path.is_file():
        if path.is_dir() and is_zarr(path):
            return ZARR
        _refuse_path(path)
    with path.open("rb") as file:
        head = file.read(4096 + len(_HDF5_SIGNATURE))
    if not head:
        raise InputError("The file is empty.")
    found = _format_of(head, path.suffix.lower())
    if found == NPZ and b".npy" not in head:
        with damage_as("zip"), zipfile.ZipFile(path) as archive:
            found = EXCEL if "xl/workbook.xml" in archive.namelist() else NPZ
    if found not in SUFFIXES.get(path.suffix.lower(), (found,)):
        request.note(f"Despite its name, this is a {found} file.")
    return found


def _format_of(head: bytes, suffix: str) -> str:
    if head.startswith(b"\x93NUMPY"):
        return NPY
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return NPZ
    if any(head.startswith(_HDF5_SIGNATURE, start) for start in (0, 512, 1024, 2048, 4096)):
        if b"_NCProperties" in head:
            return NETCDF4
        return MAT73 if head.startswith(b"MATLAB") else VTK_HDF if suffix == ".vtkhdf" else HDF5
    if head.startswith(b"MATLAB 7.3 MAT-file"):
        return MAT73
    if head.startswith(b"MATLAB 5.0 MAT-file") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return MAT5
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return NETCDF3
    if head.lstrip().lower().startswith(b"# vtk datafile"):
        return VTK_LEGACY
    if b"<VTKFile" in head:
        return VTK_XML
    if b"<Xdmf" in head:
        return XDMF
    if head.startswith(b"PAR1\x15"):
        return PARQUET
    for signature, description in _FOREIGN.items():
        if re.match(signature, head):
            raise InputError(f"This is {description}. {SUPPORTED}")
    if suffix == ".mat" and re.match(_V4_HEADER, head):
        return MAT4
    return TEXT


def _refuse_path(path: Path) -> None:
    if path.is_dir():
        raise InputError("This is a folder, not a file.")
    if not path.exists():
        from difflib import get_close_matches

        siblings = [child.name for child in path.parent.iterdir()] if path.parent.is_dir() else []
        similar = get_close_matches(path.name, siblings, n=1, cutoff=0.75)
        raise InputError("No such file." + (f" Did you mean {quoted(similar[0])}?" if similar else ""))
    raise InputError("This is a pipe or a device, which cannot be read twice. Save the data to a file.")
