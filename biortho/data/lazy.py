"""A matrix of snapshots that stays where it is stored, and is read a block at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from biortho.data.handles import Computed, handle_of, read
from biortho.errors import InputError

Places = range | np.ndarray

# Fewer entries than this are read into memory at once, where many passes cost little.
_LARGE = 2**25
_UNUSED, _GAP = -1, -2


@dataclass(frozen=True, eq=False)
class Part:
    """Consecutive snapshots, or some of their entries, in one stored array.

    Attributes:
        box: for each of the array's axes, the range that the part covers.
        time: the axis that counts the snapshots, or None if the box holds one.
        start: the matrix's row of the first snapshot.
        places: the matrix's column for each entry of a snapshot, in C order. It is negative for one that
            is left out: `_UNUSED`, or `_GAP` if the entry must be NaN in every snapshot.
        imaginary: whether these are the imaginary parts of the array's numbers.
    """

    array: Any
    box: tuple[range, ...]
    time: int | None
    start: int
    places: Places
    imaginary: bool = False

    @property
    def width(self) -> int:
        """The entries of a snapshot that are read, with those that are left out."""
        return len(self.places)

    @property
    def is_used(self) -> bool:
        return isinstance(self.places, range) or bool((self.places != _UNUSED).any())

    @property
    def length(self) -> int:
        return 1 if self.time is None else len(self.box[self.time])

    def rows(self, start: int, stop: int) -> "Part":
        """What it has of the matrix's rows from `start` to `stop`, counted from `start`."""
        own = slice(max(start - self.start, 0), stop - self.start)
        box = tuple(span[own] if axis == self.time else span for axis, span in enumerate(self.box))
        return replace(self, box=box, start=max(self.start - start, 0))

    def load(self) -> np.ndarray:
        """Its snapshots as rows, with the entries that are left out."""
        block = read(self.array, tuple(slice(span.start, span.stop) for span in self.box))
        block = block.imag if self.imaginary else block.real
        block = (block if self.time is None else np.moveaxis(block, self.time, 0)).reshape(self.length, -1)
        if not isinstance(self.places, range) and not np.isnan(block[:, self.places == _GAP]).all():
            raise InputError(
                "the snapshots must be finite, but the first is NaN or masked at entries where a later one "
                "is not. Only entries that have no value in any snapshot are left out."
            )
        return block


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """Snapshots (samples, n) in float32 or float64, of which only the rows that are indexed are read.

    `matrix[a:b]` and `matrix[rows]` give NumPy arrays, and `numpy.asarray(matrix)` reads all.

    Attributes:
        progress: whether passes over it show a progress bar.
        learned: what those passes have found, so that none is made twice.
        first_row: the first snapshot, if it has been read. That may take as long as a pass.
    """

    parts: tuple[Part, ...]
    shape: tuple[int, int]
    dtype: np.dtype
    progress: bool = False
    first_row: np.ndarray | None = field(default=None, repr=False)
    learned: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    ndim = 2

    @classmethod
    def of(cls, array: Any, time_axis: int | None = 0, run_axis: int | None = None) -> "LazyMatrix":
        """The fields in an array, flattened in C order, run after run. Of complex ones, the real parts.

        Args:
            array: anything with a `shape` and a `dtype` that slices give NumPy arrays of.
            time_axis, run_axis: those that count a run's snapshots, and the runs. None stands for one.
        """
        array, shape = handle_of(array), array.shape
        n = math.prod(size for axis, size in enumerate(shape) if axis not in (time_axis, run_axis))
        length, parts = 1 if time_axis is None else shape[time_axis], []
        for run in range(1 if run_axis is None else shape[run_axis]):
            box = (range(run, run + 1) if a == run_axis else range(size) for a, size in enumerate(shape))
            parts.append(Part(array, tuple(box), time_axis, run * length, range(n)))
        dtype = np.dtype(array.dtype)
        is_single = dtype.kind in "fc" and np.can_cast(dtype, np.complex64)
        return cls(tuple(parts), (len(parts) * length, n), np.dtype("f4" if is_single else "f8"))

    @classmethod
    def computed(
        cls, rows: Callable[[slice], np.ndarray], shape: tuple[int, int], dtype: Any, height: int = 1
    ) -> "LazyMatrix":
        """The matrix whose rows a function makes when they are needed, at best `height` at a time."""
        return cls.of(Computed(rows, shape, np.dtype(dtype), (height, shape[1])))

    @classmethod
    def stacked(cls, pieces: Sequence["Matrix"]) -> "LazyMatrix":
        """The pieces' rows, one after another."""
        parts, count = [], 0
        for piece in map(_lazy, pieces):
            parts += [replace(part, start=part.start + count) for part in piece.parts]
            count += len(piece)
        dtype = np.result_type(*{piece.dtype for piece in pieces})
        return replace(_lazy(pieces[0]), parts=tuple(parts), shape=(count, pieces[0].shape[1]), dtype=dtype)

    @classmethod
    def beside(cls, pieces: Sequence["Matrix"]) -> "LazyMatrix":
        """The pieces' columns, one after another."""
        parts: list[Part] = []
        n = 0
        for piece in map(_lazy, pieces):
            parts += piece._moved(np.arange(n, n + piece.shape[1]))
            n += piece.shape[1]
        return cls(tuple(parts), (len(pieces[0]), n), np.result_type(*{p.dtype for p in pieces}))

    @property
    def imag(self) -> "LazyMatrix":
        """The imaginary parts of the same numbers."""
        return replace(
            self, parts=tuple(replace(part, imaginary=True) for part in self.parts), first_row=None
        )

    @property
    def first(self) -> np.ndarray:
        return self[0] if self.first_row is None else self.first_row

    @property
    def is_in_memory(self) -> bool:
        return any(isinstance(part.array, np.ndarray) for part in self.parts)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def take(self, columns: np.ndarray, axis: int = 1) -> "LazyMatrix":
        """These distinct columns, in this order, as `ndarray.take` gives them."""
        assert axis == 1
        return self._with_columns(columns, np.full(self.shape[1], _UNUSED), self.first_row)

    def keeping(self, columns: np.ndarray, first: np.ndarray) -> "LazyMatrix":
        """These columns. Where the `first` snapshot is NaN in another, every read checks that all are."""
        return self._with_columns(columns, np.where(np.isnan(first), _GAP, _UNUSED), first)

    def in_order(self, order: np.ndarray) -> "LazyMatrix":
        """These rows, still unread."""
        return LazyMatrix.stacked([self.rows(start, stop) for start, stop in _stretches(order)])

    def rows(self, start: int, stop: int) -> "LazyMatrix":
        """Those from `start` to `stop`, still unread."""
        parts = (part for part in self.parts if part.start < stop and start < part.start + part.length)
        shape = stop - start, self.shape[1]
        return replace(
            self, parts=tuple(part.rows(start, stop) for part in parts), shape=shape, first_row=None
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        index, *columns = index if isinstance(index, tuple) else (index,)
        wanted = np.arange(len(self))[index]
        rows = np.ravel(wanted)
        values = np.asarray(self.in_order(rows)) if len(rows) else np.empty((0, self.shape[1]), self.dtype)
        return values.reshape(*np.shape(wanted), self.shape[1])[(..., *columns)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if len(self.parts) == 1 and isinstance(self.parts[0].places, range):
            return np.array(self.parts[0].load(), dtype or self.dtype, copy=copy or None, order="C")
        values = np.empty(self.shape, dtype or self.dtype)
        for part in self.parts:
            target, block, places = values[part.start : part.start + part.length], part.load(), part.places
            if isinstance(places, range):
                target[:, places.start : places.stop] = block
            else:
                target[:, places[places >= 0]] = block[:, places >= 0]
        return values

    def _with_columns(
        self, columns: np.ndarray, others: np.ndarray, first: np.ndarray | None
    ) -> "LazyMatrix":
        others[columns] = np.arange(len(columns))
        first = None if first is None else first[columns]
        return replace(self, parts=self._moved(others), shape=(len(self), len(columns)), first_row=first)

    def _moved(self, targets: np.ndarray) -> tuple[Part, ...]:
        """The parts, with column j in column `targets[j]`. Those that shared their places still do."""
        moved: dict[Any, Places] = {}
        for part in self.parts:
            if (key := places_key(part.places)) not in moved:
                moved[key] = compact(np.r_[targets, _GAP, _UNUSED][as_index(part.places)])
        return tuple(replace(part, places=moved[places_key(part.places)]) for part in self.parts)


Matrix = np.ndarray | LazyMatrix


def is_large(entries: int) -> bool:
    return entries > _LARGE


def with_progress(matrix: Matrix, shown: bool) -> Matrix:
    """The matrix, with a progress bar for each pass if it is lazy and that is `shown`."""
    return replace(matrix, progress=shown) if isinstance(matrix, LazyMatrix) else matrix


def places_key(places: Places) -> Any:
    return places if isinstance(places, range) else id(places)


def as_index(places: Places) -> slice | np.ndarray:
    return slice(places.start, places.stop) if isinstance(places, range) else places


def compact(places: np.ndarray) -> Places:
    """A range in place of consecutive columns, since it indexes without a copy."""
    is_range = len(places) and places[0] >= 0 and (np.diff(places) == 1).all()
    return range(int(places[0]), int(places[-1]) + 1) if is_range else places


def _stretches(rows: np.ndarray) -> list[tuple[int, int]]:
    """The start and the stop of each run of consecutive rows."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]


def _lazy(matrix: Matrix) -> LazyMatrix:
    return matrix if isinstance(matrix, LazyMatrix) else LazyMatrix.of(matrix)
