"""Loops that keep a tile of a matrix in registers, which Numba's own vectorizer cannot do.

Each is written out instruction by instruction, for one size of tile.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from biortho.kernels.operations import recorder
from biortho.kernels.program import Recorder
from biortho.kernels.simd import (
    FLAGS,
    WORD,
    Matrix,
    fields,
    loop,
    read,
    repeat,
    shuffle,
    variable,
    vector_of,
    write,
)

# What a product does with the matrix `base`.
IGNORE, ADD, GATE = range(3)


class _Emitter:
    """The arithmetic of the tiles. Numbers of rows and columns may be Python's or LLVM's."""

    def __init__(self, context: Any, builder: Any, matrix_type: Any) -> None:
        self.builder, self.vector = builder, context.get_value_type(vector_of(matrix_type))
        self.lanes = self.vector.count

    def plus(self, index: Any, count: int) -> Any:
        return self.builder.add(index, WORD(count))

    def place(self, matrix: Matrix, row: Any, column: Any) -> Any:
        return self.builder.gep(matrix.data, [self.builder.add(self.builder.mul(row, matrix.pitch), column)])

    def spread(self, number: Any) -> Any:
        if number.type != self.vector.element:
            number = self.builder.fptrunc(number, self.vector.element)
        return repeat(self.builder, number, self.lanes)

    def sums(self, rows: int, columns: int) -> dict[tuple[int, int], Any]:
        return {
            key: variable(self.builder, self.vector(None)) for key in product(range(rows), range(columns))
        }

    def add_product(self, total: Any, first: Any, second: Any) -> None:
        term = self.builder.fmul(first, second, flags=FLAGS)
        self.builder.store(self.builder.fadd(self.builder.load(total), term, flags=FLAGS), total)

    def scale(self, total: Any, factor: Any) -> None:
        self.builder.store(self.builder.fmul(self.builder.load(total), factor, flags=FLAGS), total)

    def exchange(self, first: Any, second: Any, distance: int) -> tuple[Any, Any]:
        """Swap blocks of `distance` lanes, as in transposing a 2 × 2 matrix of such blocks."""
        lanes = range(self.lanes)
        low = [self.lanes + lane - distance if lane & distance else lane for lane in lanes]
        high = [self.lanes + lane if lane & distance else lane + distance for lane in lanes]
        return shuffle(self.builder, first, second, low), shuffle(self.builder, first, second, high)

    def distances(self) -> list[int]:
        return [2**power for power in range(self.lanes.bit_length() - 1)]

    @contextmanager
    def over(self, stop: Any, step: int, once: bool = False) -> Iterator[Any]:
        if once:
            yield WORD(0)
        else:
            with loop(self.builder, stop, step) as (index, _):
                yield index


@cache
def product_tiles(
    rows: int, vectors: int, masked: bool, tiny: tuple[int, int] | None, single: bool
) -> Recorder:
    """out = scale · left right, plus keep · base or times base, for an `out` made of such tiles.

    Args:
        masked: the one tile of each row of tiles ends within its last vector.
        single: a row of tiles has only one.
        tiny: for an `out` that is one tile high, the product's depth and its use of `base`. Loops and
            branches would cost such a product more than its arithmetic, and all of `left` stays in registers.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit = _Emitter(context, builder, signature.args[0])
        out, left, right, base = (fields(builder, matrix) for matrix in values[:4])
        scale, keep, use = emit.spread(values[4]), emit.spread(values[5]), values[6]
        last = emit.plus(out.columns, -(vectors - 1) * emit.lanes) if masked else None
        counts = [None] * (vectors - 1) + [last]
        scales = ir.IntType(1)(1) if single else builder.fcmp_unordered("!=", values[4], values[4].type(1))

        def factor_at(row: Any, k: Any) -> Any:
            return emit.spread(builder.load(emit.place(left, row, builder.mul(k, left.step))))

        depth, use = (tiny[0], WORD(tiny[1])) if tiny else (0, use)
        held = [[factor_at(WORD(r), WORD(k)) for r in range(rows)] for k in range(depth)]
        with (
            emit.over(out.columns, vectors * emit.lanes, single or masked) as j,
            emit.over(out.rows, rows, bool(tiny)) as i,
        ):

            def vector_at(matrix: Matrix, row: Any, v: int) -> Any:
                return read(
                    builder, emit.place(matrix, row, emit.plus(j, v * emit.lanes)), emit.vector, counts[v]
                )

            def add_terms(k: Any, factors: Iterable[Any]) -> None:
                loaded = [vector_at(right, k, v) for v in range(vectors)]
                for r, factor in enumerate(factors):
                    for v in range(vectors):
                        emit.add_product(sums[r, v], factor, loaded[v])

            sums = emit.sums(rows, vectors)
            for k, factors in enumerate(held):
                add_terms(WORD(k), factors)
            if not tiny:
                with emit.over(left.columns, 1) as k:
                    add_terms(k, (factor_at(emit.plus(i, r), k) for r in range(rows)))
            with builder.if_then(scales):
                for total in sums.values():
                    emit.scale(total, scale)
            with builder.if_then(builder.icmp_signed("==", use, WORD(ADD))):
                for (r, v), total in sums.items():
                    emit.add_product(total, keep, vector_at(base, emit.plus(i, r), v))
            with builder.if_then(builder.icmp_signed("==", use, WORD(GATE))):
                for (r, v), total in sums.items():
                    emit.scale(total, vector_at(base, emit.plus(i, r), v))
            for (r, v), total in sums.items():
                place = emit.place(out, emit.plus(i, r), emit.plus(j, v * emit.lanes))
                write(builder, place, builder.load(total), counts[v])

    @intrinsic
    def tiles(
        typing: Any, out: Any, left: Any, right: Any, base: Any, scale: Any, keep: Any, use: Any
    ) -> Any:
        return types.void(out, left, right, base, scale, keep, use), build

    name = f"product_{rows}_{vectors}_{masked:d}{single:d}" + ("_{}_{}".format(*tiny) if tiny else "")
    return recorder(name, tiles, [Matrix] * 4 + [float, float, int])


@cache
def inner_tiles(rows: int, columns: int) -> Recorder:
    """out += first secondᵀ, for an `out` made of such tiles, and factors whose rows are whole vectors."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit = _Emitter(context, builder, signature.args[0])
        out, first, second = (fields(builder, matrix) for matrix in values)
        with emit.over(out.rows, rows) as i, emit.over(out.columns, columns) as j:
            sums = emit.sums(rows, columns)
            with emit.over(first.columns, emit.lanes) as k:
                loaded = [
                    read(builder, emit.place(second, emit.plus(j, c), k), emit.vector) for c in range(columns)
                ]
                for r in range(rows):
                    factor = read(builder, emit.place(first, emit.plus(i, r), k), emit.vector)
                    for c in range(columns):
                        emit.add_product(sums[r, c], factor, loaded[c])
            # Each round halves the lanes of every sum and packs two vectors in one, until a lane is a sum.
            packed = [builder.load(sums[r, min(c, columns - 1)]) for r in range(rows) for c in range(4)]
            for distance in emit.distances():
                pairs = zip(packed[::2], [*packed[1::2], packed[-1]], strict=False)
                packed = [builder.fadd(*emit.exchange(*pair, distance)) for pair in pairs]
            for r in range(rows):
                index, lane = divmod(4 * r, emit.lanes)
                row = shuffle(builder, packed[index], packed[index], range(lane, lane + columns))
                place = emit.place(out, emit.plus(i, r), j)
                before = read(builder, place, ir.VectorType(emit.vector.element, columns))
                write(builder, place, builder.fadd(before, row))

    @intrinsic
    def tiles(typing: Any, out: Any, first: Any, second: Any) -> Any:
        return types.void(out, first, second), build

    return recorder(f"inner_{rows}_{columns}", tiles, [Matrix] * 3)


@intrinsic
def gather_tile(
    typing: Any, out: Any, table: Any, indices: Any, i: Any, j: Any, shift: Any, factor: Any
) -> Any:
    """out[i + a, j + b] = (table[indices[j + b], i + a] − shift[a]) · factor[a], for a, b < lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit = _Emitter(context, builder, signature.args[0])
        target, source, (rows, row, column, offsets, factors) = (
            *(fields(builder, m) for m in values[:2]),
            values[2:],
        )
        tile = []
        for lane in range(emit.lanes):
            index = builder.load(builder.gep(rows, [emit.plus(column, lane)]))
            entries = read(builder, emit.place(source, index, row), emit.vector)
            tile.append(builder.fmul(builder.fsub(entries, offsets), factors))
        for distance in emit.distances():
            for lane in (lane for lane in range(emit.lanes) if not lane & distance):
                tile[lane], tile[lane + distance] = emit.exchange(tile[lane], tile[lane + distance], distance)
        for lane, vector in enumerate(tile):
            with builder.if_then(builder.icmp_signed("<", emit.plus(row, lane), target.rows)):
                write(builder, emit.place(target, emit.plus(row, lane), column), vector)

    return types.void(out, table, indices, types.int64, types.int64, shift, factor), build
