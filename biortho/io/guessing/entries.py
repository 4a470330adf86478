"""An array in a file: known by its header, and read in blocks straight into its final place."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from typing import Any, Protocol

import numpy as np

from biortho.data.wording import dimensions, quoted

BLOCK_BYTES = 2**22

Fill = Callable[[np.ndarray, np.ndarray | None], None]


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


@dataclass(frozen=True)
class LazyArray:
    """An array that stays in its file, which must be open. Indexing it with slices reads a block."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Any], np.ndarray]
    chunks: tuple[int, ...] = ()

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.read(index)


@dataclass(frozen=True, eq=False)
class Entry:
    """`fill(real, imaginary)` writes the numbers into views of this shape, whatever their strides.

    Something that is not an array of numbers has no `fill`, and `kind` says what it is. `clocks` are
    vectors of times that the file pairs with this array. Arrays with one `series` are one quantity.
    `array` reads any part of it, where the format allows that. `handle` does so after the file is closed.
    """

    name: str
    shape: tuple[int, ...] = ()
    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009 (a dtype is immutable)
    fill: Fill | None = None
    kind: str = ""
    axis_labels: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()
    remark: str = ""
    attributes: Mapping[str, str] = field(default_factory=dict)
    load_sparse: Callable[[], Any] | None = None
    clocks: tuple["Entry", ...] = ()
    series: str = ""
    array: LazyArray | None = None
    handle: Any = None
    load_texts: Callable[[], np.ndarray] | None = None

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.fill is not None and self.size > 0

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @cached_property
    def long_axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    @property
    def is_vector(self) -> bool:
        return self.is_numeric and len(self.long_axes) == 1

    @property
    def is_matrix(self) -> bool:
        return self.is_numeric and len(self.long_axes) > 1

    @property
    def precision(self) -> np.dtype:
        """The narrower of float32 and float64 that holds these numbers."""
        exact = np.can_cast(self.dtype, np.complex64 if self.is_complex else np.float32)
        return np.dtype(np.float32 if exact else np.float64)

    @property
    def label(self) -> str:
        return quoted(self.name) if self.name else "the array"

    def describe(self) -> str:
        if self.fill is None:
            return f"{self.label} ({self.kind})"
        return f"{self.label} ({self.kind + ' ' if self.kind else ''}{dimensions(self.shape)})"

    def write_to(self, real: np.ndarray, imaginary: np.ndarray | None) -> None:
        assert self.fill is not None
        if imaginary is not None and not self.is_complex:
            imaginary[...] = 0
        self.fill(real, imaginary if self.is_complex else None)

    def load(self) -> np.ndarray:
        array = np.empty(self.shape, np.complex128 if self.is_complex else np.float64)
        self.write_to(array.real, array.imag if self.is_complex else None)
        return array


def holds_numbers(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc"


def store(block: np.ndarray, real: np.ndarray, imaginary: np.ndarray | None, index: Any = ...) -> None:
    real[index] = block.real
    if imaginary is not None:
        imaginary[index] = block.imag


def in_memory(name: str, array: np.ndarray, **rest: Any) -> Entry:
    return Entry(name, array.shape, array.dtype, partial(store, array), **rest)


def lazy(name: str, array: LazyArray, **rest: Any) -> Entry:
    def fill(real: np.ndarray, imaginary: np.ndarray | None) -> None:
        for index in blocks(array.shape, array.dtype.itemsize, array.chunks):
            store(array[index], real, imaginary, index)

    return Entry(name, array.shape, array.dtype, fill, array=array, **rest)


def texts(name: str, shape: tuple[int, ...], load: Callable[[], Any], axes: tuple[str, ...] = ()) -> Entry:
    """A vector of text may name a state's entries or the runs."""

    def load_texts() -> np.ndarray:
        items = np.ravel(load()).tolist()
        return np.array(
            [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]
        )

    return Entry(
        name, shape, kind="text", axis_labels=axes, load_texts=load_texts if len(shape) <= 1 else None
    )


def sparse(name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> Entry:
    def fill(real: np.ndarray, imaginary: np.ndarray | None) -> None:
        matrix = load().tocoo()
        matrix.sum_duplicates()
        store(np.zeros(()), real, imaginary)
        store(matrix.data, real, imaginary, matrix.coords)

    return Entry(name, shape, dtype, fill, kind="sparse", load_sparse=load)


def records(name: str, length: int, dtype: np.dtype, load: Callable[[], np.ndarray]) -> Entry:
    """A vector of records whose fields are numbers is a table."""
    fields = dtype.names or ()
    if not all(holds_numbers(dtype[key]) for key in fields):
        return Entry(name, kind="records that are not all numbers")

    def fill(real: np.ndarray, imaginary: np.ndarray | None) -> None:
        rows = load()
        for column, key in enumerate(fields):
            store(rows[key], real, imaginary, (slice(None), column))

    common = np.result_type(*(dtype[key] for key in fields))
    return Entry(name, (length, len(fields)), common, fill, kind="table", column_names=fields)


def blocks(
    shape: tuple[int, ...], itemsize: int, step: int | tuple[int, ...] = 1
) -> Iterator[tuple[slice, ...]]:
    """Indices that cover an array in C order. `step` is the shape of its chunks, which no block cuts."""
    if 0 < math.prod(shape) * itemsize <= BLOCK_BYTES:
        return iter([tuple(map(slice, shape))])
    size = [*(step if isinstance(step, tuple) else [step]), *[1] * len(shape)][: len(shape)]
    for axis in reversed(range(len(shape))):
        room = max(BLOCK_BYTES // (itemsize * math.prod(size)), 1)
        size[axis] = max(min(size[axis] * room, shape[axis]), 1)
    starts = product(*(range(0, length, each) for length, each in zip(shape, size, strict=True)))
    return (tuple(slice(a, a + b) for a, b in zip(start, size, strict=True)) for start in starts)


def read_exactly(stream: Readable, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise EOFError("it ends in the middle of an array")
    return data


def copy_stream(stream: Readable, dtype: np.dtype, real: np.ndarray, imaginary: np.ndarray | None) -> None:
    """Fill the views from raw numbers in C order."""
    for index in blocks(real.shape, dtype.itemsize):
        target = real[index]
        block = np.frombuffer(read_exactly(stream, target.size * dtype.itemsize), dtype)
        store(block.reshape(target.shape), real, imaginary, index)
