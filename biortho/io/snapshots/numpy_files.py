"""The arrays in .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from biortho.data.handles import handle_of
from biortho.data.memory import format_size, require_room
from biortho.data.wording import dimensions, listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import entries
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request

_PICKLED = (
    "pickled Python objects, which are never loaded because loading can run code; "
    "save plain arrays, such as np.savez(file, run0=first, run1=second)"
)


@contextmanager
def open_npy(path: Path, request: Request) -> Iterator[list[Entry]]:
    entry = _entry("", lambda: path.open("rb"), path.stat().st_size, request)
    may_stay = entry.is_numeric and entry.shape and not entry.column_names and request.lazy_above < math.inf
    yield [replace(entry, handle=handle_of(np.load(path.absolute(), mmap_mode="r"))) if may_stay else entry]


@contextmanager
def open_npz(path: Path, request: Request) -> Iterator[list[Entry]]:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        if not members:
            raise InputError(_foreign_archive(archive.namelist()))
        found = {
            name: _entry(name, partial(archive.open, info), info.file_size, request)
            for name, info in members.items()
        }
        if {"format", "shape", "data"} <= found.keys() and not found["format"].is_numeric:
            from scipy.sparse import load_npz

            shape = tuple(int(length) for length in found["shape"].load())
            yield [entries.sparse("", shape, found["data"].dtype, lambda: load_npz(path))]
        else:
            yield list(found.values())


def _entry(name: str, reopen: Callable[[], IO[bytes]], file_size: int, request: Request) -> Entry:
    with reopen() as stream:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        shape, is_fortran, dtype = read_header(stream)
        start = stream.tell()
    if dtype.hasobject:
        return Entry(name, kind=_PICKLED)
    size = math.prod(shape) * dtype.itemsize

    def load() -> np.ndarray:
        with reopen() as stream:
            return npy.read_array(stream, allow_pickle=False)

    def fill(real: np.ndarray, imaginary: np.ndarray | None) -> None:
        if is_fortran:
            real, imaginary = real.T, None if imaginary is None else imaginary.T
        with reopen() as stream:
            stream.seek(start)
            entries.copy_stream(stream, dtype, real, imaginary)

    if start + size > file_size:
        what = f"{quoted(name) if name else 'The array'} ({dimensions(shape)}, {dtype.name})"
        require_room(what, size, request.max_memory)
        raise EOFError(
            f"its header promises {format_size(size)}, and {format_size(file_size - start)} follow"
        )
    if start + size < file_size:
        raise InputError(
            f"{format_size(file_size - start - size)} follow the array, as when np.save is called several "
            "times on one open file. Save one stacked array, or use np.savez."
        )
    if dtype.names and len(shape) == 1:
        return entries.records(name, shape[0], dtype, load)
    if dtype.kind in "SU":
        return entries.texts(name, shape, load)
    if not entries.holds_numbers(dtype):
        return Entry(name, kind=f"values of type {dtype}")
    return Entry(name, shape, dtype, fill)


def _foreign_archive(members: list[str]) -> str:
    if "content.xml" in members or "xl/workbook.bin" in members:
        return "This is a spreadsheet. Save the sheet as CSV or .xlsx."
    if any(member.endswith("data.pkl") for member in members):
        return "This is a PyTorch pickle, which is never loaded. Use np.save(file, tensor.numpy())."
    if not members:
        return "The archive is empty."
    return f"This is a zip archive of {listed(map(quoted, members), most=5)}. Unpack it first."
