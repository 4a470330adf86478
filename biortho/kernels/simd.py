"""A vector type for Numba, so that code which reads as scalar handles many numbers per instruction.

Widths are known only at run time, and loops of three are too short for the compiler to vectorize. Instead
a *pack* holds one number for each of many samples, and a *quad* holds four entries of a matrix row.
A *slice* is the part of a pack that fills one register. Long formulas take slices, or they would spill.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def register_bytes() -> int:
    """The width of the vector registers that Numba compiles for."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


SLICE_BYTES = register_bytes()
# Four independent registers hide the latency of a multiplication.
SLICES = 4
PACK_BYTES = SLICES * SLICE_BYTES
QUAD = 4
_FLAGS = ("contract", "nsz")


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def packs(rows: int, dtype: Any, row_bytes: int = PACK_BYTES) -> np.ndarray:
    """An array that holds one pack in each row."""
    return aligned_zeros((rows, row_bytes // np.dtype(dtype).itemsize), dtype)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        )


def _vector_of(array: Any, size: int = PACK_BYTES) -> Vector:
    return Vector(array.dtype, 8 * size // array.dtype.bitwidth)


def _lanes(builder: Any, vector: Any, indices: Any) -> Any:
    indices = list(indices)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
    return builder.shuffle_vector(vector, vector, mask)


def _widened(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """A vector as it is; a scalar in every lane, in the vector's own precision."""
    if isinstance(source, Vector):
        return value
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(context.get_value_type(target)(ir.Undefined), scalar, ir.IntType(32)(0))
    return _lanes(builder, first, [0] * target.count)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [_widened(context, builder, value, kind, signature.return_type) for value, kind in pairs]


def _keep_loops_rolled(builder: Any) -> None:
    """Unrolling a loop of three costs more at its entry than it saves, and is slow to compile."""
    builder.function.attributes.add("optsize")


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    _keep_loops_rolled(builder)
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, context.get_value_type(vector).as_pointer()), [values[1]])


def _entry_pointer(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    _keep_loops_rolled(builder)
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return cgutils.get_item_pointer(context, builder, signature.args[0], array, values[1 : 1 + count])


def _accessors(size: int) -> tuple[Any, Any, Any]:
    """Functions that see an array as a sequence of vectors of `size` bytes."""

    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        kind = _vector_of(array, size)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_row_pointer(context, builder, signature, values, kind), align=4)

        return kind(array, types.intp), build

    @intrinsic
    def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
        """Write a vector, or a scalar into every lane."""
        kind = _vector_of(array, size)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            vector = _widened(context, builder, values[2], value, kind)
            builder.store(vector, _row_pointer(context, builder, signature, values, kind), align=4)

        return types.void(array, types.intp, value), build

    @intrinsic
    def spread(typing: Any, array: Any, index: Any) -> Any:
        """A vector with the one number array[index] in every lane."""
        kind = _vector_of(array, size)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            scalar = builder.load(_entry_pointer(context, builder, signature, values, 1))
            return _widened(context, builder, scalar, array.dtype, kind)

        return kind(array, types.intp), build

    return load, store, spread


load, store, spread = _accessors(PACK_BYTES)
load_slice, store_slice, spread_slice = _accessors(SLICE_BYTES)


@intrinsic
def zero_pack(typing: Any, array: Any) -> Any:
    """A pack of zeros in the array's precision."""
    return _vector_of(array)(array), lambda context, *_: context.get_value_type(_vector_of(array))(None)


def _folded(builder: Any, vector: Any, count: int) -> Any:
    while (size := vector.type.count) > count:
        halves = (_lanes(builder, vector, lanes) for lanes in (range(size // 2), range(size // 2, size)))
        vector = builder.fadd(*halves, flags=(*_FLAGS, "reassoc"))
    return vector


@intrinsic
def add_to_sum(typing: Any, sums: Any, row: Any, value: Any) -> Any:
    """Add all lanes of a pack to a row of `packs(..., SLICE_BYTES)`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        narrow = _vector_of(sums, SLICE_BYTES)
        pointer = _row_pointer(context, builder, signature, values, narrow)
        part = _folded(builder, values[2], narrow.count)
        total = builder.fadd(builder.load(pointer, align=4), part, flags=(*_FLAGS, "reassoc"))
        builder.store(total, pointer, align=4)

    return types.void(sums, types.intp, value), build


@intrinsic
def take_sum(typing: Any, sums: Any, row: Any) -> Any:
    """The total that `add_to_sum` gathered in a row, which is set back to zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, values, _vector_of(sums, SLICE_BYTES))
        vector = builder.load(pointer, align=4)
        builder.store(vector.type(None), pointer, align=4)
        return builder.extract_element(_folded(builder, vector, 1), ir.IntType(32)(0))

    return sums.dtype(sums, types.intp), build


def _quad_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = context.get_value_type(Vector(types.float64, QUAD))
    return builder.bitcast(_entry_pointer(context, builder, signature, values, 2), kind.as_pointer())


@intrinsic
def load_quad(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + 4], in float64."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_quad_pointer(context, builder, signature, values), align=8)

    return Vector(types.float64, QUAD)(matrix, types.intp, types.intp), build


@intrinsic
def store_quad(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _quad_pointer(context, builder, signature, values), align=8)

    return types.void(matrix, types.intp, types.intp, value), build


@intrinsic
def entry(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column], without the cost of allowing negative indices."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_entry_pointer(context, builder, signature, values, 2))

    return matrix.dtype(matrix, types.intp, types.intp), build


def _extend(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Let `function` take vectors, and as one of two operands also a scalar."""

    def result(*kinds: Any) -> Vector | None:
        vectors = {kind for kind in kinds if not isinstance(kind, types.Integer | types.Float)}
        return next(iter(vectors)) if [type(kind) for kind in vectors] == [Vector] else None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    type_callable(function)(lambda _: (lambda a: result(a)) if arity == 1 else (lambda a, b: result(a, b)))
    mixed = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for kinds in [(Vector,)] if arity == 1 else mixed:
        lower_builtin(function, *kinds)(build)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=_FLAGS)


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        kind = operands[0].type
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind, [kind] * len(operands))
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), operands)

    return emit


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


for _name, _operation in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _extend(getattr(operator, _name), 2, _instruction(_operation))
    _extend(getattr(operator, "i" + _name), 2, _instruction(_operation))
_extend(math.sqrt, 1, _llvm_function("sqrt"))
_extend(math.fabs, 1, _llvm_function("fabs"))
_extend(math.copysign, 2, _llvm_function("copysign"))
_extend(min, 2, _smaller)
