"""The arrays in HDF5 files, which include MATLAB v7.3 and older netCDF-4."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain, product
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from biortho.data.wording import quoted
from biortho.errors import InputError
from biortho.io.guessing import entries
from biortho.io.guessing.entries import Entry, LazyArray
from biortho.io.guessing.request import Request
from biortho.io.snapshots import conventions
from biortho.io.snapshots.matlab_cells import with_clocks
from biortho.io.snapshots.matlab_files import OBJECT

_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i")}
_DEEPEST_NESTING = 8
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


@contextmanager
def open_hdf5(path: Path, request: Request) -> Iterator[list[Entry]]:
    with h5py.File(path, "r") as file:
        if "_NCProperties" not in file.attrs:
            items = (file[key] for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink))
            said = (item.attrs for item in chain([file], items))
            yield [*_walk(file, "", ()), *conventions.instant(said if request.is_step else ())]
            return
    from biortho.io.snapshots.netcdf_files import open_netcdf

    with open_netcdf(path, request) as found:
        yield found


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
        elif isinstance(item, h5py.Dataset) and not _text(item, "NAME").startswith(_BARE_DIMENSION):
            yield _dataset(name, item)


def _dataset(name: str, dataset: h5py.Dataset) -> Entry:
    dtype = _number_type(dataset.dtype)
    if dataset.shape is None:
        return Entry(name, kind="empty")
    if dtype.names and dataset.ndim == 1:
        return entries.records(name, len(dataset), dtype, lambda: dataset[()])
    labels = tuple(_axis_label(axis) for axis in dataset.dims)
    if h5py.check_string_dtype(dtype):
        return entries.texts(name, dataset.shape, lambda: dataset[()], labels)
    if not entries.holds_numbers(dtype):
        return Entry(name, kind="not an array of numbers")
    fault = cache(lambda: _missing_source(dataset) if dataset.is_virtual else _unwritten_end(dataset))

    def read(index: Any) -> np.ndarray:
        if fault():
            raise InputError(f"Of {quoted(name)}, {fault()}. HDF5 would fill the gap in silently.")
        return _as_numbers(dataset[index])

    said = {key: dataset.attrs[key] for key in dataset.attrs if key in conventions.ATTRIBUTES}
    return conventions.decoded(
        name, LazyArray(dataset.shape, dtype, read, dataset.chunks or ()), said, labels
    )


def _unwritten_end(dataset: h5py.Dataset) -> str:
    """As a run leaves it that reserved room for all its steps, and stopped early."""
    if dataset.chunks is None or dataset.ndim < 2 or _marks_gaps(dataset) or not dataset.size:
        return ""
    (length, *others), (step, *steps) = dataset.shape, dataset.chunks
    last = (length - 1) // step * step
    corners = product([last], *(range(0, size, each) for size, each in zip(others, steps, strict=True)))
    is_written = any(dataset.id.get_chunk_info_by_coord(corner).size for corner in corners)
    return "" if is_written or not dataset.id.get_storage_size() else "the last rows were never written"


def _missing_source(dataset: h5py.Dataset, depth: int = 0) -> str:
    """What a virtual dataset lacks, in words, or ""."""
    if not dataset.is_virtual:
        return ""
    own, covered = Path(dataset.file.filename), 0
    for space, file, name, part in dataset.virtual_sources():
        places = [own] if file == "." else [own.parent / file, Path(file), own.parent / Path(file).name]
        if (place := next(filter(Path.is_file, places), None)) is None:
            return f"the virtual source {quoted(file)} is missing"
        with h5py.File(place) as source:
            item = source.get(name)
            count = _selected(space, dataset)
            if not isinstance(item, h5py.Dataset) or _selected(part, item) < count:
                return f"the virtual source {quoted(file)} lacks all or part of {quoted(name)}"
            if (
                fault := "it is its own source"
                if depth > _DEEPEST_NESTING
                else _missing_source(item, depth + 1)
            ):
                return fault
        covered += count
    return "" if covered >= dataset.size or _marks_gaps(dataset) else "no source covers a part of it"


def _marks_gaps(dataset: h5py.Dataset) -> bool:
    """With a fill value other than zero, so that they are found like any other."""
    return any(np.asarray(dataset.fillvalue).tobytes())


def _selected(space: Any, dataset: h5py.Dataset) -> int:
    """How many of the dataset's entries a selection holds. One without an end holds what there is."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return dataset.size
    if not space.is_regular_hyperslab():
        return space.get_select_npoints()
    axes = zip(dataset.shape, *space.get_regular_hyperslab(), strict=False)
    return math.prod(
        sum(min(block, length - first) for first in range(start, length, stride)[:count])
        for length, start, stride, count, block in axes
    )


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
    return conventions.text(item.attrs.get(key, ""))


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
        yield _transposed(_dataset(name, item))


def _transposed(entry: Entry) -> Entry:
    if (array := entry.array) is None:
        return entry

    def read(index: Any) -> np.ndarray:
        return array[(*np.index_exp[index], *[slice(None)] * len(array.shape))[: len(array.shape)][::-1]].T

    def fill(real: np.ndarray, imaginary: np.ndarray | None) -> None:
        entry.write_to(real.T, None if imaginary is None else imaginary.T)

    shape = array.shape[::-1]
    return Entry(
        entry.name, shape, entry.dtype, fill, array=LazyArray(shape, array.dtype, read, array.chunks[::-1])
    )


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
