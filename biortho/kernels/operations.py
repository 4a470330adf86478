"""How a compiled function becomes an operation, whose calls a program records."""

import inspect
import struct
from collections.abc import Callable, Sequence
from functools import cache, wraps
from types import FunctionType
from typing import Any, NewType

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from biortho.kernels.jit import callback, inlined
from biortho.kernels.program import HEADER, Cell, Recorder, recording
from biortho.kernels.simd import WORD, Matrix

Indices = NewType("Indices", np.ndarray)
# The words that an argument takes. A float is the address of a number, and a factor on that.
_WORDS: dict[Any, int] = {Matrix: 5, float: 2, int: 1, Cell: 1, Indices: 1}


def operation(function: Callable[..., None]) -> Recorder:
    """Calls of the result are recorded. The function is compiled when the first one is.

    Its annotations say what a call passes: for `Matrix`, a NumPy matrix; for `float`, a number or a cell to
    read; for `Cell`, a cell to write; for `Indices`, a contiguous array of int64; or an `int`.
    """
    kinds = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    return wraps(function)(recorder(function.__name__, inlined(function), kinds))


def recorder(name: str, function: Any, kinds: Sequence[Any]) -> Recorder:
    """The same for a function or intrinsic that Numba already knows, and a name that no other has."""
    length = HEADER + sum(_WORDS[kind] for kind in kinds)

    @cache
    def compiled(dtype: np.dtype) -> Any:
        names = {"__name__": __name__, "function": function, "arguments": _unpacker(kinds, dtype)}
        entry = FunctionType(_entry.__code__, names)
        entry.__qualname__ = f"{name}_{dtype}"
        return callback(entry, types.void(types.CPointer(types.int64)))

    def record(*arguments: Any) -> None:
        program, pairs = recording(), list(zip(kinds, arguments, strict=True))
        dtype = next((array.dtype for kind, array in pairs if kind is Matrix), np.dtype(float))
        program.add_call(compiled(dtype), length)
        for kind, argument in pairs:
            if kind is Matrix:
                assert argument.dtype == dtype
                program.add_address(argument)
                program.add(*argument.shape, *(stride // dtype.itemsize for stride in argument.strides))
            elif kind is float:
                cell = Cell.of(argument)
                program.add_address(cell.memory)
                program.add(*struct.unpack("q", struct.pack("d", cell.factor)))
            elif kind is int:
                program.add(argument)
            else:
                program.add_address(argument.memory if kind is Cell else argument)

    return record


def _entry(words: Any) -> None:
    function(*arguments(words))  # type: ignore[name-defined]  # noqa: F821  (`recorder` supplies both.)


def _unpacker(kinds: Sequence[Any], dtype: np.dtype) -> Any:
    """An intrinsic that reads a call's arguments from its words."""
    matrix = types.NamedTuple([types.CPointer(numba.from_dtype(dtype)), *[types.int64] * 4], Matrix)
    pointers = {Cell: types.CPointer(types.float64), Indices: types.CPointer(types.int64)}
    numba_types = {Matrix: matrix, float: types.float64, int: types.int64} | pointers

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = sum(_WORDS[kind] for kind in kinds)
        words = (builder.load(builder.gep(values[0], [WORD(HEADER + k)])) for k in range(count))

        def next_value(kind: Any) -> Any:
            target = context.get_value_type(kind)
            if kind == matrix:
                return context.make_tuple(builder, kind, [next_value(field) for field in kind])
            if kind == types.float64:
                number = builder.load(next_value(pointers[Cell]))
                return builder.fmul(number, builder.bitcast(next(words), target))
            return next(words) if kind == types.int64 else builder.inttoptr(next(words), target)

        return context.make_tuple(builder, signature.return_type, [next_value(numba_types[k]) for k in kinds])

    return intrinsic(lambda typing, words: (types.Tuple([numba_types[kind] for kind in kinds])(words), build))
