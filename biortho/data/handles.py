"""Stored arrays of several libraries, in a form that any thread or process can read blocks of."""

import mmap
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from biortho.errors import InputError

Box = tuple[slice, ...]
_MAPPED_BYTES = 2**25
_IN_TASK = ContextVar("in_task", default=False)


def is_instance(value: Any, package: str, *classes: str) -> bool:
    """Without importing the package: whoever holds its objects has done that."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in classes))


def is_stored(array: Any) -> bool:
    """Whether this is a memory map, or an array that is sliced without being in memory, as Dask's is."""
    if isinstance(array, np.ndarray):
        return _mapping_of(array) is not None
    has_chunks = hasattr(array, "chunks") and hasattr(array, "shape") and not hasattr(array, "dims")
    return has_chunks and isinstance(getattr(array, "dtype", None), np.dtype)


def handle_of(array: Any) -> Any:
    """The array, or a stand-in if it cannot be pickled or would keep what was read of it in memory."""
    if isinstance(array, np.ndarray) and (mapping := _mapping_of(array)) is not None:
        offset = mapping.offset + array.ctypes.data - mapping.ctypes.data
        return MappedFile(str(mapping.filename), offset, array.shape, array.dtype, array.strides)
    if is_instance(array, "h5py", "Dataset"):
        return _Dataset(array)
    if is_instance(array, "dask.array", "Array") and np.isnan(array.shape).any():
        raise InputError("the Dask array's shape is unknown: call its compute_chunk_sizes() first")
    return array


def read(array: Any, box: Box) -> np.ndarray:
    """A block, with NaN for masked entries.

    Raises:
        InputError: if the array's library fails, as it does on a damaged chunk.
    """
    try:
        block = array[box]
        block = _computed(block) if is_instance(block, "dask.array", "Array") else block
        return np.where(block.mask, np.nan, block.data) if np.ma.is_masked(block) else np.asarray(block)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each codec raises errors of its own.
        where = ", ".join(f"{span.start}:{span.stop}" for span in box)
        source = getattr(array, "path", None) or "the stored array"
        raise InputError(
            f"The block [{where}] of {source} cannot be read, and may be damaged: "
            f"{type(error).__name__}: {error}"
        ) from error


@contextmanager
def in_task() -> Iterator[None]:
    """Marks reads by a task that Dask runs, which must not wait for further tasks in its place."""
    token = _IN_TASK.set(True)
    try:
        yield
    finally:
        _IN_TASK.reset(token)


@dataclass(frozen=True)
class MappedFile:
    """Raw numbers in a file. Each read maps it anew, so that no page stays in the process's memory."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    strides: tuple[int, ...]

    def __getitem__(self, box: Box) -> np.ndarray:
        spans = [range(size)[span] for size, span in zip(self.shape, box, strict=True)]
        block = np.empty([len(span) for span in spans], self.dtype)
        start = self.offset + int(np.dot([span.start for span in spans], self.strides))
        # The system maps whole groups of pages around each that is touched, so few are mapped at a time.
        axis = int(np.argmax(np.multiply(self.strides, np.greater(block.shape, 1))))
        stride, step = self.strides[axis], max(1, _MAPPED_BYTES // self.strides[axis])
        for index in range(0, block.shape[axis], step):
            target = block[(slice(None),) * axis + (slice(index, index + step),)]
            size = int(np.dot(np.subtract(target.shape, 1), self.strides)) + self.dtype.itemsize
            raw = np.memmap(self.path, np.uint8, "r", start + index * stride, (size,))
            target[...] = np.ndarray(target.shape, self.dtype, raw, strides=self.strides)
        return block


@dataclass(frozen=True)
class Computed:
    """A matrix whose `rows` a function makes."""

    rows: Callable[[slice], np.ndarray]
    shape: tuple[int, int]
    dtype: np.dtype
    chunks: tuple[int, int]

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.rows(box[0])[:, box[1]]


class _Dataset:
    """An HDF5 dataset that another process opens again by name."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.path = dataset, os.path.abspath(dataset.file.filename)
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

    def __getitem__(self, box: Box) -> np.ndarray:
        return self._dataset[box]

    def __reduce__(self) -> tuple[Callable, tuple[str, str]]:
        return _reopened, (self.path, self._dataset.name)


def _reopened(path: str, name: str) -> _Dataset:
    import h5py

    return _Dataset(h5py.File(path, "r", locking=False)[name])


def _mapping_of(array: np.ndarray) -> np.memmap | None:
    """The memory map that an array views, if its file holds the same numbers."""
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not isinstance(root, np.memmap) or not isinstance(root.base, mmap.mmap) or np.ma.isMA(array):
        return None
    is_shared = root.mode != "c" and root.filename is not None and os.path.exists(root.filename)
    return root if is_shared and min(array.strides, default=0) > 0 else None


def _computed(block: Any) -> Any:
    """A Dask array's numbers. A task computes them itself, unless the cluster already holds the chunks."""
    if not _IN_TASK.get():
        return block.compute()
    distributed = sys.modules.get("distributed")
    if distributed is None or not distributed.futures_of(block):
        return block.compute(scheduler="synchronous")
    with distributed.worker_client() as client:
        return client.compute(block).result()
