"""Arrays that outlive the block in which their file was open, and that another process can read."""

import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from biortho.io.guessing.entries import Entry, LazyArray
from biortho.io.guessing.request import Request
from biortho.io.snapshots.contents import contents, naming

# The libraries of netCDF and VTK must not be entered by two threads at once.
ONE_READER = threading.RLock()
_SMALL_STEP = 2**23  # Entries of a series' file that are read at once, since opening it takes time.


class _File:
    """Opened on first use. One of a series is closed after each read, since there may be thousands."""

    def __init__(self, path: Path, request: Request) -> None:
        self.path, self._request = path.absolute(), replace(request, notes=[], layout=None)
        self._arrays: dict[str, LazyArray] = {}

    def __reduce__(self) -> tuple[Callable, tuple[Path, Request]]:
        return _File, (self.path, self._request)

    def read(self, name: str, shape: tuple[int, ...], box: Any) -> np.ndarray:
        with ONE_READER, naming(self.path.name), ExitStack() as stack:
            arrays = self._arrays
            if not arrays:
                found: Any = stack.enter_context(contents(self.path, self._request))[0]
                arrays = {entry.name: entry.array for entry in found}
                if not self._request.in_series:
                    self._arrays = arrays
                    weakref.finalize(self, stack.pop_all().close)
            if name not in arrays or arrays[name].shape != shape:
                raise OSError("it has changed since it was opened")
            return arrays[name][box]


@dataclass(frozen=True)
class _Array:
    file: _File
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @property
    def path(self) -> Path:
        return self.file.path

    def __getitem__(self, box: Any) -> np.ndarray:
        return self.file.read(self.name, self.shape, box)


def with_handles(found: list[Entry], path: Path, request: Request) -> list[Entry]:
    """The entries of an open file, with a `handle` for each whose format can read parts of it."""
    file, entries = _File(path, request), []
    for entry in found:
        if (array := entry.array) is not None and entry.handle is None:
            chunks = array.shape if request.in_series and entry.size <= _SMALL_STEP else array.chunks
            entry = replace(entry, handle=_Array(file, entry.name, array.shape, array.dtype, chunks))
        entries.append(entry)
    return entries
