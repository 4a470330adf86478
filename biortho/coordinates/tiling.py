"""Cutting a lazy matrix into blocks along its stored chunks, so that a pass reads each chunk once."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from biortho.coordinates.normalized import model_blocks
from biortho.data.lazy import LazyMatrix, Matrix, Part, Places, as_index, compact, places_key

_BLOCK = 2**23  # The entries that are read at once.
_LARGEST_CHUNK = 2**26  # A larger one is cut up, and may then be read more than once.
_RUN = 2**15  # Consecutive numbers in a plain file, enough to make the seek before them cheap.
_FEWEST_ROWS = 32  # A product with fewer is bound by memory traffic.
_LARGEST_PATCH, _FEWEST_PATCHES = 2**26, 16


@dataclass(frozen=True, eq=False)
class Patch:
    """The work of one task: some columns of consecutive rows, in the blocks that it reads one by one."""

    rows: range
    columns: Places
    blocks: list[LazyMatrix]


def patches(matrix: LazyMatrix, least_rows: int, whole_rows: bool = False) -> list[Patch]:
    """Patches that cover the matrix. They depend on its chunks alone, so sums do not depend on the workers.

    Args:
        matrix: what to cut.
        least_rows: the rows that make it worth sending a patch its arguments, and fetching its sums.
        whole_rows: whether a block must have all columns.
    """
    size = min(_LARGEST_PATCH, matrix.size // _FEWEST_PATCHES + 1)
    found = []
    for start, columns, stripe in [(0, range(matrix.shape[1]), matrix)] if whole_rows else _stripes(matrix):
        cuts = _row_cuts(stripe, _FEWEST_ROWS)
        count = max(1, min(len(stripe) // least_rows, stripe.size // size, len(cuts) - 1))
        for group in np.array_split(np.arange(len(cuts) - 1), count):
            blocks = [stripe.rows(cuts[index], cuts[index + 1]) for index in group]
            found.append(Patch(range(start + cuts[group[0]], start + cuts[group[-1] + 1]), columns, blocks))
    return found


def states_in_blocks(matrix: Matrix) -> Iterator[tuple[slice, np.ndarray]]:
    """All rows in order, a few at a time. A lazy matrix is read by whole chunks."""
    cuts = _row_cuts(matrix, 1) if isinstance(matrix, LazyMatrix) else [0, len(matrix)]
    for start, stop in itertools.pairwise(cuts):
        values = matrix[start:stop]
        for rows in model_blocks(*values.shape):
            yield slice(start + rows.start, min(start + rows.stop, stop)), values[rows]


def _stripes(matrix: LazyMatrix) -> Iterator[tuple[int, Places, LazyMatrix]]:
    """Matrices of some columns of the parts that follow each other, each with its first row and columns."""
    alike: dict[tuple, list[list[Part]]] = defaultdict(list)
    for part in matrix.parts:
        sizes = tuple(len(span) for axis, span in enumerate(part.box) if axis != part.time)
        chains = alike[places_key(part.places), part.time, sizes]
        if not chains or chains[-1][-1].start + chains[-1][-1].length != part.start:
            chains.append([])
        chains[-1].append(part)
    for chain in itertools.chain.from_iterable(alike.values()):
        first, length = chain[0], sum(part.length for part in chain)
        shape = [1 if axis == first.time else len(span) for axis, span in enumerate(first.box)]
        places = np.r_[as_index(first.places)].reshape(shape)
        for box in _boxes(first, length):
            own = places[box].ravel()
            kept = own >= 0
            local = compact(np.where(kept, np.cumsum(kept) - 1, own))
            parts = tuple(_within(part, box, part.start - first.start, local) for part in chain)
            if parts[0].is_used:
                stripe = LazyMatrix(parts, (length, int(kept.sum())), matrix.dtype)
                yield first.start, compact(own[kept]), stripe


def _within(part: Part, box: tuple[slice, ...], start: int, places: Places) -> Part:
    spans = tuple(span[own] for span, own in zip(part.box, box, strict=True))
    return replace(part, box=spans, start=start, places=places)


def _boxes(part: Part, length: int) -> Iterator[tuple[slice, ...]]:
    """Regions of a snapshot that are made of whole chunks, and wide enough to fill a block."""
    height = 1 if part.time is None else int(np.diff(_edges(part, part.time)).max())
    wanted = _BLOCK // min(length, max(height, 8 * _FEWEST_ROWS))
    edges = {axis: _edges(part, axis) for axis in range(len(part.box)) if axis != part.time}
    for axis in reversed(edges):
        others = math.prod(int(np.diff(own).max()) for other, own in edges.items() if other != axis)
        edges[axis] = _merged(edges[axis], wanted // others)
    slices = [
        list(itertools.starmap(slice, itertools.pairwise(edges[axis]))) if axis in edges else [slice(None)]
        for axis in range(len(part.box))
    ]
    return itertools.product(*slices)


def _row_cuts(matrix: LazyMatrix, fewest: int) -> list[int]:
    edges = {len(matrix)}
    for part in matrix.parts:
        edges.update(part.start + edge for edge in ([0] if part.time is None else _edges(part, part.time)))
    n = sum(part.width for part in matrix.parts if part.start == 0)
    cuts = _merged(sorted(edges), max(_BLOCK // n, min(fewest, 4 * _BLOCK // n)))
    most = max(1, _LARGEST_CHUNK // n)
    return [row for start, stop in itertools.pairwise(cuts) for row in range(start, stop, most)] + cuts[-1:]


def _merged(edges: list[int], size: int) -> list[int]:
    """Fewer of the edges, so that the pieces between them grow to at most `size`."""
    kept = edges[:1]
    for edge, following in itertools.pairwise(edges[1:]):
        if following - kept[-1] > size:
            kept.append(edge)
    return kept + edges[-1:]


def _edges(part: Part, axis: int) -> list[int]:
    """Where the array's chunks begin and end along an axis, counted from the start of the part's box."""
    span, chunks = part.box[axis], getattr(part.array, "chunks", None)
    if not chunks or math.prod(int(np.max(sizes)) for sizes in chunks) > _LARGEST_CHUNK:
        chunks = _runs(part.array.shape, getattr(part.array, "strides", None))
    sizes = chunks[axis]
    edges = np.cumsum(sizes) if np.ndim(sizes) else np.arange(0, span.stop, sizes)
    return [0, *(edges[(edges > span.start) & (edges < span.stop)] - span.start).tolist(), len(span)]


def _runs(shape: tuple[int, ...], strides: tuple[int, ...] | None) -> list[int]:
    """The shape of a run of consecutive numbers, which serves as the chunk of an array that has none."""
    sizes, room = [1] * len(shape), _RUN
    for axis in reversed(range(len(shape))) if strides is None else np.argsort(np.abs(strides)):
        sizes[axis] = max(1, min(shape[axis], room))
        room //= shape[axis]
    return sizes
