"""netCDF's conventions for packing, fill values and bounds, and the arrays in netCDF-3 files."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from biortho.io.guessing import entries
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request

_TEXTS = ("units", "long_name", "standard_name", "calendar", "axis", "bounds", "climatology")
ATTRIBUTES = (*_TEXTS, "scale_factor", "add_offset", "_FillValue", "missing_value")


@contextmanager
def open_classic(path: Path, request: Request) -> Iterator[list[Entry]]:
    """SciPy maps the file, and can close it only if no view of it is left."""
    from scipy.io import netcdf_file

    def entry(name: str) -> Entry:
        variable = file.variables[name]
        shape, dtype = variable.data.shape, variable.data.dtype.newbyteorder("=")
        if not entries.holds_numbers(dtype):
            return Entry(name, kind="text")
        said = {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}
        blocks = partial(entries.blocks, shape, dtype.itemsize)
        return decoded(name, shape, dtype, said, variable.dimensions, partial(read, name), blocks)

    def read(name: str, index: tuple[Any, ...]) -> np.ndarray:
        return np.array(file.variables[name].data[index])

    with path.open("rb") as stream, netcdf_file(stream, mmap=True) as file:
        yield with_bounds_marked(list(map(entry, file.variables)))


def decoded(
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    said: Mapping[str, Any],
    labels: tuple[str, ...],
    read: Callable[[tuple[Any, ...]], np.ndarray],
    blocks: Callable[[], Iterator[tuple[Any, ...]]],
) -> Entry:
    """An array that is unpacked as its attributes say, and has NaN for its fill value."""
    scale, offset = (_numbers(said, key) for key in ("scale_factor", "add_offset"))
    markers = np.concatenate([_numbers(said, "_FillValue"), _numbers(said, "missing_value")])
    is_packed = bool(scale.size or offset.size)

    def fill(real: np.ndarray, imaginary: np.ndarray | None) -> None:
        for index in blocks():
            block = read(index)
            if markers.size:
                block = np.where(np.isin(block, markers.astype(block.dtype)), np.nan, block)
            if is_packed:
                block = block * scale.prod() + offset.sum()
            entries.store(block, real, imaginary, index)

    remark = "The stored numbers were unpacked with their scale_factor and add_offset." if is_packed else ""
    unpacked = np.result_type(dtype, np.float32, *(part.dtype for part in (scale, offset) if part.size))
    texts = {key: text(said[key]) for key in _TEXTS if key in said}
    return Entry(
        name, shape, unpacked if is_packed else dtype, fill, "", labels, remark=remark, attributes=texts
    )


def with_bounds_marked(found: list[Entry]) -> list[Entry]:
    """A coordinate names the array of its cells' edges. That array gets the mark instead."""
    links = ("bounds", "climatology")
    owners = {
        entry.attributes[key]: entry.name for entry in found for key in links if key in entry.attributes
    }
    marked = []
    for entry in found:
        said = {key: value for key, value in entry.attributes.items() if key not in links}
        owner = owners.get(entry.name.rpartition("/")[2])
        marked.append(replace(entry, attributes=said if owner is None else {"bounds_of": owner}))
    return marked


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(said: Mapping[str, Any], key: str) -> np.ndarray:
    values = np.ravel(said.get(key, ()))
    return values if values.dtype.kind in "iuf" else np.empty(0)
