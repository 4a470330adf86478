"""Matrix products, cut into blocks that stay in the cache and tiles that stay in registers."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from biortho.kernels import tiles
from biortho.kernels.matrices import assign, identity, multiply_entries
from biortho.kernels.program import Number
from biortho.kernels.simd import AVX512, REGISTERS, VECTOR_BYTES

# So many rows of the right factor, one tile wide, fill most of a first-level cache.
_DEPTH = 96
# A right factor that is one tile wide is contiguous, and streams as well from the second level.
_NARROW_DEPTH = 512
_ROWS = 96
_TINY = 4


def multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray, scale: Number = 1.0) -> None:
    """out = scale · left right. Only `left` may be transposed, and `out` is neither factor."""
    _product(out, left, right, out, scale, 0.0, tiles.IGNORE)


def add_product(
    out: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    scale: Number = 1.0,
    keep: Number = 1.0,
    base: np.ndarray | None = None,
) -> None:
    """out = scale · left right + keep · base, where `base` is `out` unless given."""
    _product(out, left, right, out if base is None else base, scale, keep, tiles.ADD)


def gate_product(gates: np.ndarray, left: np.ndarray, right: np.ndarray, scratch: np.ndarray) -> None:
    """Multiply the entries of `gates` by those of left right."""
    if len(right) <= _DEPTH:
        _product(gates, left, right, gates, 1.0, 0.0, tiles.GATE)
    else:
        multiply(scratch, left, right)
        multiply_entries(gates, gates, scratch)


def copy_from_view(out: np.ndarray, view: np.ndarray) -> None:
    """Fill a padded matrix from a transpose, or from some columns of another matrix."""
    # A product with the identity writes whole vectors, which the next operation can read without a stall.
    if out.strides[0] <= VECTOR_BYTES:
        multiply(out, view, identity(out.shape[1], out.dtype))
    else:
        assign(out, view)


def add_inner(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """out += first secondᵀ, for factors whose rows are padded to whole vectors. `out` may be transposed."""
    if out.strides[1] != out.itemsize:
        out, first, second = out.T, second, first
    cuts = _even_runs(len(first), 4), _even_runs(len(second), 4 if AVX512 else 3)
    for (rows, height), (columns, width) in product(*cuts):
        tiles.inner_tiles(height, width)(out[rows, columns], first[rows], second[columns])


def _product(
    out: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    base: np.ndarray,
    scale: Number,
    keep: Number,
    use: int,
) -> None:
    assert out.shape == base.shape == (len(left), right.shape[1]) and left.shape[1] == len(right)
    lanes = VECTOR_BYTES // out.itemsize
    # The zeros that pad a row are multiplied along with it, which spares the masks.
    padded = all(matrix.strides[0] % VECTOR_BYTES == 0 for matrix in (out, right, base))
    single = out.shape[1] <= lanes
    if max(left.shape) <= _TINY and (padded or single):
        tiny = tiles.product_tiles(len(out), 1, not padded, (len(right), use), single)
        tiny(out, left, right, base, scale, keep, use)
        return
    strips = list(_strips(out.shape[1], lanes, padded))
    one_strip = out.shape[1] <= strips[0][1] * lanes
    for block in _blocks(len(out), len(out) if one_strip else _ROWS):
        for index, depth in enumerate(_blocks(len(right), _NARROW_DEPTH if one_strip else _DEPTH)):
            source, ending = (out, (1.0, tiles.ADD)) if index else (base, (keep, use))
            for columns, vectors, masked in strips:
                tallest = min(8, (REGISTERS - vectors - 1) // vectors)
                for rows, height in _even_runs(block.stop - block.start, tallest, block.start):
                    part = out[rows, columns]
                    tiles.product_tiles(height, vectors, masked, None, False)(
                        part, left[rows, depth], right[depth, columns], source[rows, columns], scale, *ending
                    )


def _strips(columns: int, lanes: int, padded: bool) -> Iterator[tuple[slice, int, bool]]:
    """Runs of columns, each with the vectors across its tiles, and whether it ends within a vector."""
    count, masked = -(-columns // lanes), not padded and columns % lanes > 0
    widths = (4, 5, 3) if AVX512 else (2, 3)
    width = count if count <= max(widths) else next((w for w in widths if count % w == 0), widths[0])
    last = count % width or (width if masked else 0)
    if count > last:
        yield slice(0, (count - last) * lanes), width, False
    if last:
        yield slice((count - last) * lanes, columns), last, masked


def _even_runs(count: int, largest: int, first: int = 0) -> list[tuple[slice, int]]:
    """One or two runs that cover `count`, each with the size of its tiles. Small tiles would be slow."""
    for size in range(largest, (2 * largest - 1) // 3, -1):
        if count % size == 0:
            return [(slice(first, first + count), size)]
    size, larger = divmod(count, -(-count // largest))
    middle = first + larger * (size + 1)
    runs = [(slice(first, middle), size + 1), (slice(middle, first + count), size)]
    return runs if larger else runs[1:]


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
