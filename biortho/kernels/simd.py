"""A vector type for Numba, so that code which reads as scalar handles a register of numbers at once.

Every use of Numba's private parts is in this file.
"""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WORD, INDEX = ir.IntType(64), ir.IntType(32)
FLAGS = ("contract", "nsz")


def _features() -> list[str]:
    return cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def register_bytes() -> int:
    """The width of the vector registers that Numba compiles for."""
    features = _features()
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def compiler_enabled() -> bool:
    return not config.DISABLE_JIT


AVX512 = register_bytes() == 64
ROOT_ESTIMATES = AVX512 or "+fma" in _features()
# Processors with registers of 16 bytes use two for each vector.
VECTOR_BYTES, REGISTERS = (64, 32) if AVX512 else (32, 16)


class Matrix(NamedTuple):
    """What a kernel sees of a NumPy matrix. Entry (i, j) is `data[i * pitch + j * step]`."""

    data: Any
    rows: int
    columns: int
    pitch: int
    step: int


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


# What follows emits LLVM instructions, for the intrinsics here and in tiles.py.


def loop(builder: Any, stop: Any, step: int = 1) -> AbstractContextManager[Any]:
    """Repeat the block's instructions for range(0, stop, step), which is not empty."""
    _keep_loops_rolled(builder)
    builder.assume(builder.icmp_signed(">", stop, WORD(0)))
    return cgutils.for_range_slice(builder, WORD(0), stop, WORD(step), WORD)


def variable(builder: Any, value: Any) -> Any:
    return cgutils.alloca_once_value(builder, value)


def fields(builder: Any, matrix: Any) -> Matrix:
    return Matrix(*cgutils.unpack_tuple(builder, matrix))


def shuffle(builder: Any, first: Any, second: Any, indices: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(INDEX, len(indices))(list(indices)))


def repeat(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, count)(None), value, INDEX(0))
    return shuffle(builder, vector, vector, [0] * count)


def read(builder: Any, pointer: Any, kind: Any, count: Any = None) -> Any:
    """The vector at `pointer`. Lanes from `count` on are zero, and their memory is not touched."""
    pointer = builder.bitcast(pointer, kind.as_pointer())
    if count is None:
        return builder.load(pointer, align=4)
    arguments = [pointer, INDEX(4), _mask(builder, kind, count), kind(None)]
    return _call(builder, f"llvm.masked.load.{_suffix(kind)}.p0", kind, arguments)


def write(builder: Any, pointer: Any, vector: Any, count: Any = None) -> None:
    pointer = builder.bitcast(pointer, vector.type.as_pointer())
    if count is None:
        builder.store(vector, pointer, align=4)
    else:
        arguments = [vector, pointer, INDEX(4), _mask(builder, vector.type, count)]
        _call(builder, f"llvm.masked.store.{_suffix(vector.type)}.p0", ir.VoidType(), arguments)


def _mask(builder: Any, kind: Any, count: Any) -> Any:
    numbers = ir.VectorType(INDEX, kind.count)(list(range(kind.count)))
    return builder.icmp_signed("<", numbers, repeat(builder, builder.trunc(count, INDEX), kind.count))


def _suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _keep_loops_rolled(builder: Any) -> None:
    """Unrolling a loop of three costs more at its entry than it saves, and is slow to compile."""
    builder.function.attributes.add("optsize")


def _widened(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """A vector as it is; a scalar in every lane, in the vector's own precision."""
    if isinstance(source, Vector):
        return value
    return repeat(builder, context.cast(builder, value, source, target.dtype), target.count)


def vector_of(matrix: Any) -> Vector:
    return Vector(matrix[0].dtype)


# What follows is for use in kernels. An offset counts entries from the start of a matrix.


@intrinsic
def data_of(typing: Any, array: Any) -> Any:
    """The `data` of a `Matrix` that shows a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def lanes(typing: Any, matrix: Any) -> Any:
    """The entries of `matrix` that one vector holds."""
    return types.int64(matrix), lambda *_: WORD(vector_of(matrix).count)


@intrinsic
def spread(typing: Any, matrix: Any, value: Any) -> Any:
    """A vector of the matrix's precision with `value` in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widened(context, builder, values[1], value, signature.return_type)

    return vector_of(matrix)(matrix, value), build


def _access(builder: Any, matrix: Any, offset: Any, end: Any, kind: Any, action: Callable[..., Any]) -> None:
    """Masked moves are slow, so they are used only for a vector that passes `end`."""
    _keep_loops_rolled(builder)
    pointer = builder.gep(fields(builder, matrix).data, [offset])
    if not isinstance(end.type, ir.IntType):
        action(pointer, None)
        return
    count = builder.sub(end, offset)
    with builder.if_else(builder.icmp_signed(">=", count, WORD(kind.count)), likely=True) as (whole, part):
        with whole:
            action(pointer, None)
        with part:
            action(pointer, count)


@intrinsic
def load(typing: Any, matrix: Any, offset: Any, end: Any = None) -> Any:
    """The vector at `offset`, with zeros from the offset `end` on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        result = variable(builder, kind(None))
        _access(
            builder,
            values[0],
            values[1],
            values[2],
            kind,
            lambda at, count: builder.store(read(builder, at, kind, count), result),
        )
        return builder.load(result)

    return vector_of(matrix)(matrix, types.int64, end or types.none), build


@intrinsic
def store(typing: Any, matrix: Any, offset: Any, value: Any, end: Any = None) -> Any:
    """Write a vector, or a scalar into every lane, but nothing from the offset `end` on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _widened(context, builder, values[2], value, vector_of(matrix))
        _access(
            builder, values[0], values[1], values[3], vector.type, lambda at, n: write(builder, at, vector, n)
        )

    return types.void(matrix, types.int64, value, end or types.none), build


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = values[0]
        while half := rest.type.count // 2:
            halves = (shuffle(builder, rest, rest, range(first, first + half)) for first in (0, half))
            rest = builder.fadd(*halves)
        return builder.extract_element(rest, INDEX(0))

    return vector.dtype(vector), build


@intrinsic
def inverse_root(typing: Any, vector: Any) -> Any:
    """1 / √x to rounding, for x ≥ 1. Where it can, it refines an estimate and so spares the slow divider."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,), single = values, vector.dtype == types.float32
        if AVX512:
            name = f"llvm.x86.avx512.rsqrt14.{'ps' if single else 'pd'}.512"
            estimate = _call(builder, name, x.type, [x, x, ir.IntType(vector.count)(-1)])
            return _refined_root(builder, x, estimate, 1 if single else 3)
        if not ROOT_ESTIMATES:
            return _divided_root(builder, x)
        if single:
            return _refined_root(builder, x, _call(builder, "llvm.x86.avx.rsqrt.ps.256", x.type, [x]), 1)
        # AVX2 has an estimate only in float32, whose range may not hold x.
        narrow = builder.fptrunc(x, ir.VectorType(ir.FloatType(), vector.count))
        estimate = builder.fpext(_call(builder, "llvm.x86.sse.rsqrt.ps", narrow.type, [narrow]), x.type)
        result = variable(builder, _refined_root(builder, x, estimate, 4))
        beyond = builder.fcmp_ordered(">", x, x.type([1e38] * vector.count))
        bits = builder.bitcast(beyond, ir.IntType(vector.count))
        with builder.if_then(builder.icmp_unsigned("!=", bits, bits.type(0)), likely=False):
            builder.store(_divided_root(builder, x), result)
        return builder.load(result)

    return vector(vector), build


def _divided_root(builder: Any, x: Any) -> Any:
    return builder.fdiv(x.type([1.0] * x.type.count), _llvm_function("sqrt")(builder, x))


def _refined_root(builder: Any, x: Any, y: Any, terms: int) -> Any:
    """y / √(1 − e) with e = 1 − xy², by the binomial series. Each term adds as many bits as y has."""
    times, plus = _instruction("fmul"), _instruction("fadd")
    one, *coefficients = (x.type([math.comb(2 * k, k) / 4**k] * x.type.count) for k in range(terms + 1))
    e = builder.fsub(one, times(builder, times(builder, x, y), y), flags=FLAGS)
    series = coefficients.pop()
    for coefficient in reversed(coefficients):
        series = plus(builder, times(builder, series, e), coefficient)
    return plus(builder, y, times(builder, times(builder, y, e), series))


@intrinsic
def call_at(typing: Any, words: Any, at: Any) -> Any:
    """Call the function whose address is `words[at]`, with a pointer to that word."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.gep(context.make_array(words)(context, builder, values[0]).data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [pointer.type])
        builder.call(builder.inttoptr(builder.load(pointer), kind.as_pointer()), [pointer])

    return types.void(words, types.int64), build


@intrinsic
def number_at(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[0], ir.DoubleType().as_pointer()))

    return types.float64(types.int64), build


def _extend(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Let `function` take vectors, and as one of two operands also a scalar."""

    def result(*kinds: Any) -> Vector | None:
        vectors = {kind for kind in kinds if not isinstance(kind, types.Integer | types.Float)}
        return next(iter(vectors)) if [type(kind) for kind in vectors] == [Vector] else None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widened(context, builder, *pair, signature.return_type) for pair in pairs))

    type_callable(function)(lambda _: (lambda a: result(a)) if arity == 1 else (lambda a, b: result(a, b)))
    mixed = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for kinds in [(Vector,)] if arity == 1 else mixed:
        lower_builtin(function, *kinds)(build)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=FLAGS)


def _llvm_function(name: str) -> Callable[..., Any]:
    return lambda builder, a, *rest: _call(builder, f"llvm.{name}.{_suffix(a.type)}", a.type, [a, *rest])


def _choice(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


for _name, _operation in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _extend(getattr(operator, _name), 2, _instruction(_operation))
    _extend(getattr(operator, "i" + _name), 2, _instruction(_operation))
_extend(math.sqrt, 1, _llvm_function("sqrt"))
_extend(math.fabs, 1, _llvm_function("fabs"))
_extend(math.copysign, 2, _llvm_function("copysign"))
_extend(min, 2, _choice("<"))
_extend(max, 2, _choice(">"))
