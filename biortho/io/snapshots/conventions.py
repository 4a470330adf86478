"""What an array's attributes say about its numbers, by the CF conventions, in netCDF, HDF5 and Zarr alike.

xarray passes over valid ranges, and netCDF4 holds packed numbers against a range of unpacked ones, as
reanalyses give it. So the libraries hand over the stored numbers, and sections 2.5 and 8.1 are applied here.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from biortho.io.guessing import entries, names
from biortho.io.guessing.entries import Entry, LazyArray

_TEXTS = ("units", "long_name", "standard_name", "calendar", "axis", "bounds", "climatology")
_NUMBERS = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
)
ATTRIBUTES = (*_TEXTS, *_NUMBERS, "_Unsigned")
_ALL_NUMBERS = np.array([-np.inf, np.inf])
_BY_CHANCE = 1e-3  # A packing that spans its type's range also hits the default fill value, but more rarely.


def decoded(
    name: str,
    stored: LazyArray,
    said: Mapping[str, Any],
    labels: tuple[str, ...],
    unwritten: Any = None,
) -> Entry:
    """The array, unpacked and with NaN for no data. `unwritten` is the format's default fill value."""
    texts = {key: text(said[key]) for key in _TEXTS if key in said}
    given = {key: numbers for key in _NUMBERS if key in said and (numbers := _numbers(said[key])).size}
    if not given and unwritten is None and "_Unsigned" not in said:
        return entries.lazy(name, stored, axis_labels=labels, attributes=texts)
    dtype = _meant_type(stored.dtype, text(said.get("_Unsigned", "")))
    packing = [given[key].dtype for key in ("scale_factor", "add_offset") if key in given]
    scale, offset = given.get("scale_factor", [1])[0], given.get("add_offset", [0])[0]
    markers = [x for key in ("_FillValue", "missing_value") for x in given.get(key, ()) if not np.isnan(x)]
    markers = [_as_stored(marker, dtype) for marker in markers]
    is_coordinate = labels == (name.rpartition("/")[2],)  # It has no gaps, and its range is often stale.
    low, high = _ALL_NUMBERS if is_coordinate else _valid_range(given, dtype, scale, offset)
    precision = np.result_type(dtype, np.float32, *packing)

    def read(index: Any) -> np.ndarray:
        raw = np.asarray(stored[index])
        block = raw.astype(dtype, copy=False)
        gaps = [block == marker for marker in markers]
        if low > -np.inf or high < np.inf:
            gaps.append((block < low) | (block > high))
        if unwritten is not None and np.count_nonzero(raw == unwritten) > max(1, _BY_CHANCE * raw.size):
            gaps.append(raw == unwritten)
        values = block.astype(precision, copy=False)
        if packing:
            values *= scale
            values += offset
        for gap in gaps:
            values[gap] = np.nan
        return values

    remark = "The stored numbers were unpacked with their scale_factor and add_offset." if packing else ""
    array = replace(stored, dtype=precision, read=read)
    entry = entries.lazy(name, array, axis_labels=labels, attributes=texts, remark=remark)
    return entry if packing else replace(entry, dtype=dtype)


def instant(attributes: Iterable[Mapping[str, Any]]) -> list[Entry]:
    """A step's time is often an attribute of its file, or of an item in it."""
    times = ((key, np.ravel(said[key])) for said in attributes for key in said if names.is_instant(key))
    return [entries.in_memory(key, t) for key, t in times if t.size == 1 and t.dtype.kind in "fiu"][:1]


def text(value: Any) -> str:
    """Of an attribute, which HDF5 may hold as bytes and in an array."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(value: Any) -> np.ndarray:
    values = np.ravel(value)
    try:
        return values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)


def _meant_type(stored: np.dtype, is_unsigned: str) -> np.dtype:
    """netCDF-3 has only signed integers, so an attribute marks those that are not."""
    kind = {"true": "u", "false": "i"}.get(is_unsigned.lower())
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _as_stored(number: Any, dtype: np.dtype) -> Any:
    """An attribute may have more digits than the array, or a sign where the array has none."""
    if dtype.kind == "f" and abs(number) <= np.finfo(dtype).max:
        return dtype.type(number)
    is_wrapped = dtype.kind == "u" and number.dtype.kind == "i" and number.itemsize == dtype.itemsize
    return number.astype(dtype) if is_wrapped else number


def _valid_range(given: Mapping[str, np.ndarray], dtype: np.dtype, scale: Any, offset: Any) -> list[Any]:
    """In stored numbers. Beside packed integers, a range of floats is one of unpacked numbers."""
    low = given.get("valid_range", given.get("valid_min", _ALL_NUMBERS))[0]
    high = given.get("valid_range", given.get("valid_max", _ALL_NUMBERS))[-1]
    is_unpacked = all(end.dtype.kind == "f" for end in (low, high)) and scale != 0
    if dtype.kind in "iu" and is_unpacked:
        return sorted(np.round((np.array([low, high], float) - offset) / scale))
    return [_as_stored(end, dtype) for end in (low, high)]
