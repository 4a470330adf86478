"""The arrays in HDF5 files, which include netCDF-4 and MATLAB v7.3."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from biortho.io.guessing import entries, names
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request
from biortho.io.snapshots import netcdf_files
from biortho.io.snapshots.formats import EMPTY_DIMENSION
from biortho.io.snapshots.matlab_cells import with_clocks
from biortho.io.snapshots.matlab_files import OBJECT

_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i")}
_LARGEST_CHUNK_ROW = 2**26


@contextmanager
def open_hdf5(path: Path, request: Request) -> Iterator[list[Entry]]:
    with h5py.File(path, "r") as file:
        found = netcdf_files.with_bounds_marked(list(_walk(file, "", ())))
        yield found + _instants(file) * request.is_step


@contextmanager
def open_v73(path: Path, request: Request) -> Iterator[list[Entry]]:
    with h5py.File(path, "r") as file:
        yield [entry for name in file if not name.startswith("#") for entry in _unpack(name, file[name])]


def _walk(group: h5py.Group, prefix: str, ancestors: tuple[h5py.Group, ...]) -> Iterator[Entry]:
    for key in group:
        name = f"{prefix}{key}"
        if isinstance(group.get(key, getlink=True), h5py.ExternalLink):
            yield Entry(name, kind="a link to another file, which is not followed")
        elif isinstance(item := group.get(key), h5py.Group):
            if item not in (*ancestors, group):
                yield from _walk(item, f"{name}/", (*ancestors, group))
        elif isinstance(item, h5py.Dataset) and not _text(item, "NAME").startswith(EMPTY_DIMENSION[:-1]):
            yield _dataset(name, item)


def _dataset(name: str, dataset: h5py.Dataset, *, transposed: bool = False) -> Entry:
    dtype = _number_type(dataset.dtype)
    if dataset.shape is None:
        return Entry(name, kind="empty")
    if dtype.names and dataset.ndim == 1:
        return entries.records(name, len(dataset), dtype, lambda: dataset[()])
    if not entries.holds_numbers(dtype):
        return Entry(name, kind="text" if h5py.check_string_dtype(dtype) else "not an array of numbers")

    def read(index: tuple[Any, ...]) -> np.ndarray:
        return _as_numbers(dataset[index])

    said = {key: dataset.attrs[key] for key in netcdf_files.ATTRIBUTES if key in dataset.attrs}
    labels = () if transposed else tuple(_axis_label(axis) for axis in dataset.dims)
    entry = netcdf_files.decoded(name, dataset.shape, dtype, said, labels, read, lambda: _blocks(dataset))
    if not transposed:
        return entry

    def fill(real: np.ndarray, imaginary: np.ndarray | None) -> None:
        entry.write_to(real.T, None if imaginary is None else imaginary.T)

    return Entry(name, dataset.shape[::-1], dtype, fill)


def _instants(file: h5py.File) -> list[Entry]:
    """A step's time is often an attribute of the file, or of an item in it."""
    items = (file, *(file.get(key) for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)))
    times = [(key, np.ravel(item.attrs[key])) for item in items for key in item.attrs if names.is_time(key)]
    return [
        entries.in_memory(key, time) for key, time in times if time.size == 1 and time.dtype.kind in "fiu"
    ][:1]


def _blocks(dataset: h5py.Dataset) -> Iterator[tuple[Any, ...]]:
    """Blocks of whole chunks, so that none is decompressed twice."""
    if dataset.chunks is None:
        return entries.blocks(dataset.shape, dataset.dtype.itemsize)
    row_bytes = dataset.nbytes // len(dataset)
    if row_bytes * dataset.chunks[0] > _LARGEST_CHUNK_ROW or row_bytes > entries.BLOCK_BYTES:
        return dataset.iter_chunks()
    return entries.blocks(dataset.shape, dataset.dtype.itemsize, step=dataset.chunks[0])


def _number_type(dtype: np.dtype) -> np.dtype:
    if dtype.names and tuple(name.lower() for name in dtype.names) in _COMPLEX_FIELDS:
        return np.result_type(dtype[0], np.complex64)
    return dtype


def _as_numbers(block: np.ndarray) -> np.ndarray:
    if not block.dtype.names:
        return block
    numbers = np.empty(block.shape, _number_type(block.dtype))
    numbers.real, numbers.imag = (block[name] for name in block.dtype.names)
    return numbers


def _axis_label(axis: Any) -> str:
    return axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")


def _text(item: h5py.HLObject, key: str) -> str:
    return netcdf_files.text(item.attrs.get(key, ""))


def _unpack(name: str, item: h5py.HLObject) -> Iterator[Entry]:
    """MATLAB stores every array transposed, and cells and struct arrays as references."""
    category = _text(item, "MATLAB_class")
    if "MATLAB_object_decode" in item.attrs or category == "function_handle":
        yield Entry(name, kind=OBJECT)
    elif category == "char" or item.attrs.get("MATLAB_empty"):
        yield Entry(name, kind="text" if category == "char" else "empty")
    elif "MATLAB_sparse" in item.attrs:
        yield _sparse(name, item)
    elif isinstance(item, h5py.Group):
        for field, member in item.items():
            if _holds_references(member) and "MATLAB_class" not in member.attrs:
                for number, reference in enumerate(member[()].ravel(), 1):
                    yield from _unpack(f"{name}({number}).{field}", item.file[reference])
            else:
                yield from _unpack(f"{name}.{field}", member)
    elif _holds_references(item):
        numbered = enumerate(item[()].ravel(), 1)
        members = [list(_unpack(f"{name}{{{number}}}", item.file[link])) for number, link in numbered]
        yield from with_clocks(name, members, item.shape[-1])
    else:
        yield _dataset(name, item, transposed=True)


def _holds_references(item: h5py.HLObject) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _sparse(name: str, group: h5py.Group) -> Entry:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" not in group:
        return entries.sparse(name, shape, np.dtype(np.float64), lambda: scipy.sparse.coo_array(shape))

    def load() -> Any:
        return scipy.sparse.csc_array(
            (_as_numbers(group["data"][()]), group["ir"][()], group["jc"][()]), shape
        )

    return entries.sparse(name, shape, _number_type(group["data"].dtype), load)
