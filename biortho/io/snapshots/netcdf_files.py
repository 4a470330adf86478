"""The arrays in netCDF files and Zarr stores, which name their dimensions."""

import base64
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from biortho.io.guessing import entries
from biortho.io.guessing.entries import Entry, LazyArray
from biortho.io.guessing.request import Request
from biortho.io.snapshots import conventions, formats

_HEADER_BLOCK = 4096  # netCDF reads a header in such blocks, even past the end of a small file.


@contextmanager
def open_netcdf(path: Path, request: Request) -> Iterator[list[Entry]]:
    with netCDF4.Dataset(path.absolute(), auto_complex=True) as file:
        said = (item.__dict__ for item in (file, *file.variables.values()) if request.is_step)
        yield [*_walk(file), *conventions.instant(said)]


@contextmanager
def open_classic(path: Path, request: Request) -> Iterator[list[Entry]]:
    """From a mapping, because from a file netCDF reads zeros where the end is cut off."""
    with path.open("rb") as stream:
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        try:
            file = netCDF4.Dataset("classic", memory=content)
        except PermissionError:
            file = netCDF4.Dataset("classic", memory=content[:] + b"\xff" * _HEADER_BLOCK)
        with file:
            yield list(_walk(file))
    except (PermissionError, RuntimeError) as error:  # netCDF says "Operation not permitted".
        raise EOFError("it ends before its arrays do") from error


def _walk(group: Any) -> Iterator[Entry]:
    group.set_auto_maskandscale(False)
    group.set_auto_chartostring(False)
    for key, variable in group.variables.items():
        yield _variable(f"{group.path}/{key}".lstrip("/"), variable)
    for child in group.groups.values():
        yield from _walk(child)


def _variable(name: str, variable: Any) -> Entry:
    dtype, axes = np.dtype(variable.dtype), variable.dimensions
    if dtype.kind == "U":
        return entries.texts(name, variable.shape, lambda: variable[...], axes)
    if dtype.kind == "S":  # The last dimension counts letters.
        return entries.texts(
            name, variable.shape[:-1], lambda: list(map(b"".join, np.atleast_2d(variable[...]))), axes[:-1]
        )
    if dtype.names and variable.ndim == 1:
        return entries.records(name, len(variable), dtype, lambda: variable[...])
    if not entries.holds_numbers(dtype) or isinstance(variable.datatype, netCDF4.VLType):
        return Entry(name, kind="not an array of numbers")
    said, chunks = variable.__dict__, variable.chunking()
    has_default = dtype.kind in "iu" and dtype.itemsize > 1 and "_FillValue" not in said
    stored = LazyArray(
        variable.shape, dtype, variable.__getitem__, tuple(chunks) if isinstance(chunks, list) else ()
    )
    return conventions.decoded(
        name, stored, said, axes, netCDF4.default_fillvals[dtype.str[1:]] if has_default else None
    )


@contextmanager
def open_zarr(path: Path, request: Request) -> Iterator[list[Entry]]:
    zarr = formats.require("zarr", "zarr")
    root = zarr.open(path.absolute(), mode="r")
    members = [("", root)] if isinstance(root, zarr.Array) else sorted(root.members(max_depth=None))
    yield [_zarr_array(name, item) for name, item in members if isinstance(item, zarr.Array)]


def _zarr_array(name: str, array: Any) -> Entry:
    said, dtype = dict(array.attrs), array.dtype
    axes = said.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None) or ()
    labels = tuple(axis or "" for axis in axes)
    if not entries.holds_numbers(dtype):
        return entries.texts(name, array.shape, lambda: np.array(array[...].tolist()), labels)
    # xarray keeps its _FillValue as Zarr's fill value in version 2, and encoded in version 3.
    if "_ARRAY_DIMENSIONS" in said and array.fill_value is not None:
        said["_FillValue"] = array.fill_value
    elif dtype.kind == "f" and isinstance(said.get("_FillValue"), str):
        said["_FillValue"] = np.frombuffer(base64.b64decode(said["_FillValue"]), "<f8")
    return conventions.decoded(
        name, LazyArray(array.shape, dtype, array.__getitem__, array.chunks), said, labels
    )
