"""Vector registers for Numba, whose own vectorizer cannot keep a tile of a matrix product in them.

A vector holds 64 bytes of one row of a C-contiguous matrix. LLVM splits it over the machine's registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BYTES = 64
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _repeat(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, count)(None), value, _INDEX(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, count)(None))


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


class _Place:
    """The entries of a matrix from (row, column) on. `mask` marks the lanes that lie within the row.

    Masked moves are slow, so they are used only where the vector is not `whole`.
    """

    def __init__(self, context: Any, builder: Any, kind: Any, matrix: Any, row: Any, column: Any) -> None:
        lanes, array = Lanes(kind.dtype), context.make_array(kind)(context, builder, matrix)
        width = builder.extract_value(array.shape, 1)
        first = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
        self.vector = context.get_value_type(lanes)
        self.pointer = builder.bitcast(first, self.vector.as_pointer())
        self.suffix = f"v{lanes.count}f{kind.dtype.bitwidth}.p0"
        remaining = builder.trunc(builder.sub(width, column), _INDEX)
        self.whole = builder.icmp_signed(">=", remaining, _INDEX(lanes.count))
        numbers = ir.VectorType(_INDEX, lanes.count)(list(range(lanes.count)))
        self.mask = builder.icmp_signed("<", numbers, _repeat(builder, remaining, lanes.count))


@intrinsic
def zero(_: Any, matrix: Any) -> Any:
    """A vector of zeros of the matrix's type."""
    return Lanes(matrix.dtype)(matrix), lambda context, _, call, __: context.get_constant_null(
        call.return_type
    )


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The vector that starts at (row, column), with zeros past the end of the row."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place = _Place(context, builder, matrix, *values)
        arguments = [place.pointer, _INDEX(1), place.mask, place.vector(None)]
        result = cgutils.alloca_once(builder, place.vector)
        with builder.if_else(place.whole) as (whole, part):
            with whole:
                builder.store(builder.load(place.pointer, align=1), result)
            with part:
                builder.store(
                    _call(builder, f"llvm.masked.load.{place.suffix}", place.vector, arguments), result
                )
        return builder.load(result)

    if matrix.ndim == 2 and matrix.layout == "C":
        return Lanes(matrix.dtype)(matrix, types.intp, types.intp), generate
    return None


@intrinsic
def load_whole(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`load` without its branch, for a vector that lies within the row."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_Place(context, builder, matrix, *values).pointer, align=1)

    if matrix.ndim == 2 and matrix.layout == "C":
        return Lanes(matrix.dtype)(matrix, types.intp, types.intp), generate
    return None


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """Write the vector from (row, column) on, but not past the end of the row."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place = _Place(context, builder, matrix, *values[:3])
        with builder.if_else(place.whole) as (whole, part):
            with whole:
                builder.store(values[3], place.pointer, align=1)
            with part:
                arguments = [values[3], place.pointer, _INDEX(1), place.mask]
                _call(builder, f"llvm.masked.store.{place.suffix}", ir.VoidType(), arguments)

    if matrix.ndim == 2 and matrix.layout == "C" and vector == Lanes(matrix.dtype):
        return types.void(matrix, types.intp, types.intp, vector), generate
    return None


@intrinsic
def plus_scaled(_: Any, base: Any, scale: Any, vector: Any) -> Any:
    """base + scale · vector, for a number `scale`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        name = f"llvm.fmuladd.v{base.count}f{base.dtype.bitwidth}"
        return _call(
            builder, name, values[0].type, [_repeat(builder, values[1], base.count), values[2], values[0]]
        )

    return base(base, base.dtype, base), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the memory `offset` bytes into the array to be cached. It cannot fault."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        pointer = builder.gep(builder.bitcast(data, cgutils.voidptr_t), [values[1]])
        # For reading, into the second-level cache, as data.
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), generate
