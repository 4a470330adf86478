"""Large output as a Dask array, of which only one block at a time is made and written."""

from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from biortho.coordinates.normalized import model_blocks
from biortho.data.lazy import Matrix

_MOST_ENTRIES = 2**22  # Fewer are made at once.


def mapped(function: Callable[[np.ndarray], np.ndarray], rows: Matrix) -> Any:
    """`function(rows)`, for a function that treats each row alone: a NumPy array, or a large Dask array."""
    if rows.size <= _MOST_ENTRIES:
        return function(np.asarray(rows))
    import dask.array

    blocks, first = list(model_blocks(*rows.shape)), function(rows[:1])
    chunks = tuple(len(range(len(rows))[block]) for block in blocks), *((size,) for size in first.shape[1:])

    def block_at(block_id: tuple[int, ...]) -> np.ndarray:
        return function(rows[blocks[block_id[0]]])

    # A name of its own spares Dask from hashing the model that the function holds.
    return dask.array.map_blocks(block_at, chunks=chunks, meta=first[:0], name=f"states-{id(block_at)}")


def pieces(array: Any) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Each block with its index, made in this thread. A NumPy array is one block."""
    if isinstance(array, np.ndarray):
        yield (slice(None),) * array.ndim, array
        return
    from dask.array.core import slices_from_chunks

    for index, block in zip(slices_from_chunks(array.chunks), array.to_delayed().ravel(), strict=True):
        yield index, block.compute(scheduler="synchronous")


def each_row(array: Any) -> Iterator[np.ndarray]:
    """The rows of an array from `mapped`."""
    return (row for _, block in pieces(array) for row in block)


def save_npy(stream: IO[bytes], array: Any) -> None:
    """As `numpy.save`. An array whose snapshots run along its last axis is stored in Fortran's order."""
    if isinstance(array, np.ndarray):
        np.save(stream, array)
        return
    is_fortran = array.numblocks[-1] > 1 and array.ndim > 1
    header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": is_fortran, "shape": array.shape}
    npy.write_array_header_1_0(stream, header)
    for _, block in pieces(_in_order(array.T if is_fortran else array)):
        stream.write(np.ascontiguousarray(block).data)


def _in_order(array: Any) -> Any:
    """With blocks that follow each other in a file: one long along each axis before the last that is cut."""
    cut = max((axis for axis, count in enumerate(array.numblocks) if count > 1), default=0)
    return array.rechunk(dict.fromkeys(range(cut), 1))
