"""The arrays in MATLAB files up to v7.

SciPy reads structs, cells and sparse matrices. Plain arrays are streamed here, because SciPy can neither
tell their true size from the header nor load them without a second copy.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from biortho.data.memory import format_size, require_room
from biortho.data.wording import quoted
from biortho.io.guessing import entries
from biortho.io.guessing.entries import Entry, Readable, read_exactly
from biortho.io.guessing.request import Request
from biortho.io.snapshots.matlab_cells import with_clocks

OBJECT = "a MATLAB object; convert a table with table2array"

# The codes of MathWorks' MAT-file format: how numbers are stored, and the class they have in MATLAB.
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_COMPRESSED, _COMPLEX_FLAG, _HEADER_BYTES = 15, 0x800, 128


@contextmanager
def open_v4(path: Path, request: Request) -> Iterator[list[Entry]]:
    require_room("The file", path.stat().st_size, request.max_memory)
    variables = scipy.io.loadmat(path, appendmat=False)
    yield [entry for name, value in variables.items() for entry in _unpack(name, value)]


@contextmanager
def open_v5(path: Path, request: Request) -> Iterator[list[Entry]]:
    with path.open("rb") as file:
        order = "<" if read_exactly(file, _HEADER_BYTES).endswith(b"IM") else ">"
        found: list[Entry] = []
        start, end = _HEADER_BYTES, path.stat().st_size
        while start < end:
            variable = _Variable(file, start, order)
            found.extend(_entries(variable, request))
            start = variable.end
        if start > end:
            raise EOFError(f"its last {format_size(start - end)} are missing")
        yield found


class _Inflating:
    """Reads a zlib stream piece by piece."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._inflater = file, zlib.decompressobj()

    def read(self, size: int, /) -> bytes:
        pieces = []
        while size > 0 and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**16)
            pieces.append(self._inflater.decompress(packed, size))
            if not packed and not pieces[-1]:
                break
            size -= len(pieces[-1])
        return b"".join(pieces)


class _Variable:
    """A variable's header, with `stream` left at its numbers."""

    def __init__(self, file: IO[bytes], start: int, order: str) -> None:
        self._file, self._start, self._order = file, start, order
        file.seek(start)
        self.stream: Readable = file
        code, self.size = self._integers()
        self.end = start + 8 + self.size
        if code == _COMPRESSED:
            self.stream = _Inflating(file)
            _, self.size = self._integers()
        (flags,) = struct.unpack_from(f"{order}I", self._element())
        self.category, self.is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        lengths = b"" if self.category == _OPAQUE else self._element()
        self.shape = tuple(np.frombuffer(lengths, f"{order}u4").tolist())
        self.name = self._element().decode("latin-1")

    def fill(self, real: np.ndarray, imaginary: np.ndarray | None) -> None:
        fresh = _Variable(self._file, self._start, self._order)
        for part in (real, imaginary):
            if part is not None:
                fresh._copy_part(part.T)
        if isinstance(fresh.stream, _Inflating):
            fresh.stream.read(8)  # Reaching the end verifies the checksum.

    def load(self) -> Any:
        return scipy.io.loadmat(self._file, variable_names=[self.name])[self.name]

    def _copy_part(self, target: np.ndarray) -> None:
        code, size, inline = self._tag()
        stored = np.dtype(self._order + _STORED[code])
        if size != target.size * stored.itemsize:
            raise ValueError(f"{quoted(self.name)} does not have the size that its header gives")
        entries.copy_stream(self.stream if inline is None else io.BytesIO(inline), stored, target, None)
        if inline is None:
            self.stream.read(-size % 8)

    def _integers(self) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}II", read_exactly(self.stream, 8))

    def _tag(self) -> tuple[int, int, bytes | None]:
        """An element's type and size, and its data if they are short enough to stand in the tag."""
        tag = read_exactly(self.stream, 8)
        code, size = struct.unpack(f"{self._order}II", tag)
        if code >> 16:
            return code & 0xFFFF, code >> 16, tag[4 : 4 + (code >> 16)]
        return code, size, None

    def _element(self) -> bytes:
        _, size, inline = self._tag()
        return read_exactly(self.stream, size + -size % 8)[:size] if inline is None else inline


def _entries(variable: _Variable, request: Request) -> Iterator[Entry]:
    name = variable.name
    if not name:  # MATLAB's own record of the objects in the file.
        return
    if variable.category in _CLASSES or variable.category == _SPARSE:
        dtype = np.dtype(_CLASSES.get(variable.category, "f8"))
        if variable.is_complex:
            dtype = np.result_type(dtype, np.complex64)
        if variable.category == _SPARSE:
            yield entries.sparse(name, variable.shape, dtype, variable.load)
        else:
            yield Entry(name, variable.shape, dtype, variable.fill)
    elif variable.category == _CHAR:  # The rows are padded to one length.
        yield entries.texts(name, variable.shape[:-1], lambda: np.char.rstrip(variable.load(), " "))
    elif variable.category not in (_CELL, _STRUCT):
        yield Entry(name, kind=OBJECT)
    elif variable.size > request.max_memory and _is_unwanted(name, request):
        yield Entry(name, kind="a struct or cell array that was too large to open")
    else:
        require_room(quoted(name), variable.size, request.max_memory)
        yield from _unpack(name, variable.load())


def _is_unwanted(name: str, request: Request) -> bool:
    return bool(request.variables) and not any(wanted.startswith(name) for wanted in request.variables)


def _unpack(name: str, value: Any) -> Iterator[Entry]:
    """The arrays in a loaded value, named as in MATLAB: `runs{2}`, `sol.y`, `data(3).u`."""
    if scipy.sparse.issparse(value):
        yield entries.sparse(name, value.shape, value.dtype, partial(scipy.sparse.coo_array, value))
    elif type(value) is not np.ndarray:
        yield Entry(name, kind=OBJECT)
    elif value.dtype.names:
        for number, record in enumerate(value.ravel(order="F"), 1):
            for field in value.dtype.names:
                owner = name if value.size == 1 else f"{name}({number})"
                yield from _unpack(f"{owner}.{field}", record[field])
    elif value.dtype.hasobject:
        numbered = enumerate(value.ravel(order="F"), 1)
        members = [list(_unpack(f"{name}{{{number}}}", cell)) for number, cell in numbered]
        yield from with_clocks(name, members, len(value))
    elif entries.holds_numbers(value.dtype):
        yield entries.in_memory(name, value)
    else:
        yield Entry(name, kind="text")
