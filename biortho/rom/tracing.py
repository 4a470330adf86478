"""Records what a torch function computes as `Arithmetic`, so that a formula is written only once."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode

from biortho.errors import InputError
from biortho.rom.arithmetic import UNARY, Arithmetic, Block

# A function that left torch on the way misses by more. Rounding, even in a kernel's sum, misses by less.
_AGREEMENT = 1e-5


class UntraceableError(InputError):
    """The function does something that is no fixed arithmetic."""


def trace(function: Callable[..., Tensor], *examples: np.ndarray | float) -> Arithmetic:
    """The arithmetic from the function's joined arguments to its flattened result.

    What does not depend on the arguments is computed now, and what the result does not need is dropped.

    Args:
        function: takes float64 tensors.
        examples: typical arguments.

    Raises:
        UntraceableError: if the function branches on a value, or uses an operation that is not known here.
    """
    arguments = [torch.tensor(example, dtype=torch.float64) for example in examples]
    with torch.inference_mode(False), torch.no_grad():
        with _Recorder(arguments) as recorder:
            result = function(*arguments)
        arithmetic = recorder.finished(result)
        others = [0.97 * argument + 1e-3 * (argument == 0) for argument in arguments]
        expected = function(*others).flatten().double().nan_to_num(0, 0, 0)
        found = arithmetic(torch.cat([other.flatten() for other in others])).nan_to_num(0, 0, 0)
    if not (found - expected).abs().max() <= _AGREEMENT * expected.abs().max():
        raise UntraceableError("part of it is computed outside torch")
    return arithmetic


def is_tracing() -> bool:
    """Whether torch's operations are being recorded, so that a shortcut through NumPy would be missed."""
    return _get_current_dispatch_mode() is not None


class _Value:
    """A tensor that depends on the arguments, as the slot of each entry."""

    __array_ufunc__ = None  # NumPy leaves arithmetic with a constant to this class.

    def __init__(self, recorder: "_Recorder", slots: np.ndarray) -> None:
        self.recorder, self.slots = recorder, slots

    def apply(self, operation: str, other: Any = None, swap: bool = False) -> "_Value":
        pair = np.broadcast_arrays(self.slots, self.slots if other is None else self.recorder.slots(other))
        left, right = (slots.ravel() for slots in (pair[::-1] if swap else pair))
        # Equal pairs are computed once, which lets monomials share their divisors.
        _, first, places = np.unique(left << 32 | right, return_index=True, return_inverse=True)
        slots = self.recorder.add(Block(operation, left[first], right[first]))
        return _Value(self.recorder, slots[places].reshape(pair[0].shape))

    def times(self, matrix: np.ndarray) -> "_Value":
        """The product (..., columns) with a constant matrix."""
        rows = self.slots.reshape(-1, len(matrix))
        slots = [self.recorder.add(Block("dot", row, matrix.T)) for row in rows]
        return _Value(self.recorder, np.reshape(slots, (*self.slots.shape[:-1], matrix.shape[1])))

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "_Value":
        return _Value(self.recorder, move(self.slots))

    def __add__(self, other: Any) -> "_Value":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "_Value":
        return self.apply("sub", other)

    def __rsub__(self, other: Any) -> "_Value":
        return self.apply("sub", other, swap=True)

    def __mul__(self, other: Any) -> "_Value":
        return self if np.isscalar(other) and other == 1 else self.apply("mul", other)

    def __truediv__(self, other: Any) -> "_Value":
        return self.apply("div", other)

    def __rtruediv__(self, other: Any) -> "_Value":
        return self.apply("div", other, swap=True)

    __radd__, __rmul__ = __add__, __mul__


def _binary(operation: str, a: Any, b: Any) -> _Value:
    return a.apply(operation, b) if isinstance(a, _Value) else b.apply(operation, a, swap=True)


def _minimum(a: Any, b: Any) -> _Value:
    return _binary("max", a * -1, b * -1) * -1


def _clamp(x: _Value, low: Any = None, high: Any = None) -> _Value:
    x = x if low is None else _binary("max", low, x)
    return x if high is None else _minimum(high, x)


def _power(x: Any, exponent: Any) -> Any:
    if not isinstance(x, _Value) or not isinstance(exponent, int | float):
        raise UntraceableError("it raises to a power that is not one fixed number")
    if exponent < 0:
        return 1 / _power(x, -exponent)
    whole, rest = divmod(exponent, 1)
    factors = [x] * int(whole)
    if rest:
        factors.append(x.apply("sqrt") if rest == 0.5 else (x.apply("log") * rest).apply("exp"))
    return reduce(operator.mul, factors) if factors else x * 0 + 1


def _along(x: _Value, axes: Any) -> _Value:
    """The axes, or all of them, as one last axis."""
    chosen = np.atleast_1d(range(x.slots.ndim) if axes is None or axes == [] else axes).tolist()
    last = np.moveaxis(x.slots, chosen, range(-len(chosen), 0))
    return _Value(x.recorder, last.reshape(*last.shape[: last.ndim - len(chosen)], -1))


def _sum(x: _Value, axes: Any = None, keepdim: bool = False) -> _Value:
    terms = _along(x, axes)
    *batch, count = terms.slots.shape
    if math.prod(batch) > count:
        return reduce(operator.add, _entries(terms))
    return terms.times(np.ones((count, 1))).moved(lambda slots: slots[..., 0])


def _entries(x: _Value) -> list[_Value]:
    return [_Value(x.recorder, slots) for slots in np.moveaxis(x.slots, -1, 0)]


def _product(a: Any, b: Any) -> _Value:
    """The product of matrices, or of stacks of them."""
    if isinstance(b, np.ndarray) and b.ndim == 2:
        return a.times(b)
    if isinstance(a, np.ndarray) and a.ndim == 2:
        return b.moved(np.transpose).times(a.T).moved(np.transpose)
    return _sum(_widened(a, -1) * _widened(b, -3), -2)


def _widened(x: Any, axis: int) -> Any:
    return (
        x.moved(lambda slots: np.expand_dims(slots, axis))
        if isinstance(x, _Value)
        else np.expand_dims(x, axis)
    )


def _norm(x: _Value, order: float = 2, axes: Any = None, keepdim: bool = False) -> _Value:
    return _power(_sum(_power(x if order == 2 else _FORMULAS["abs"](x), order), axes), 1 / order)


def _index_add(x: Any, axis: int, index: np.ndarray, source: _Value, alpha: float = 1) -> _Value:
    matrix = np.zeros((len(index), getattr(x, "slots", x).shape[axis]))
    matrix[np.arange(len(index)), index.astype(int)] = alpha
    return x + _along(source, axis).times(matrix).moved(lambda slots: np.moveaxis(slots, -1, axis))


# Each of torch's operations in terms of those of a `Block`. A result is reshaped to that of torch.
_FORMULAS: dict[str, Callable[..., Any]] = {
    **{name: operator.methodcaller("apply", name) for name in UNARY},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": lambda x: x * -1,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: _power(x, -0.5),
    "pow": _power,
    "sigmoid": lambda x: 0.5 + 0.5 * (0.5 * x).apply("tanh"),
    "abs": lambda x: x.apply("max", x * -1),
    "relu": lambda x: _clamp(x, 0),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "maximum": lambda a, b: _binary("max", a, b),
    "minimum": _minimum,
    "lt": lambda a, b: _binary("less", a, b),
    "gt": lambda a, b: _binary("less", b, a),
    "le": lambda a, b: 1 - _binary("less", b, a),
    "ge": lambda a, b: 1 - _binary("less", a, b),
    "bitwise_and": operator.mul,
    "where": lambda condition, a, b: condition * a + (1 - condition) * b,
    "sum": _sum,
    "mean": lambda x, axes=None, keepdim=False: _sum(x, axes) / _along(x, axes).slots.shape[-1],
    "prod": lambda x, axis=None, keepdim=False: reduce(operator.mul, _entries(_along(x, axis))),
    "linalg_vector_norm": _norm,
    "_cdist_forward": lambda a, b, order, mode: _norm(_widened(a, -2) - _widened(b, -3), order, -1),
    "_euclidean_dist": lambda a, b: _norm(_widened(a, -2) - _widened(b, -3), 2, -1),
    "mm": _product,
    "bmm": _product,
    "mv": lambda a, b: _product(a, _widened(b, -1)),
    "dot": lambda a, b: _sum(a * b),
    "addmm": lambda c, a, b: c + _product(a, b),
    "index_add": _index_add,
}
# These only rearrange entries, so they are applied to the slots.
_MOVES = (
    "alias cat clone detach diagonal expand flip gather index index_select permute repeat roll select slice "
    "split split_with_sizes squeeze stack t transpose unbind unfold unsqueeze"
)
_RESHAPES = "view", "_unsafe_view", "_reshape_alias", "squeeze_", "unsqueeze_", "_to_copy"


class _Recorder(TorchDispatchMode):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self._parts: list[tuple[np.ndarray, Block | np.ndarray]] = []
        self._values: dict[int, tuple[Tensor, _Value]] = {}  # Holding a tensor keeps its id unique.
        self._size = 0
        for argument in arguments:
            self._note(argument, self._new_slots(argument.numel()))
        self._arguments = self._size

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would first import it, which takes seconds.

    def add(self, part: Block | np.ndarray) -> np.ndarray:
        """The slots of a block's results, or of constants."""
        self._parts.append((self._new_slots(len(part)), part))
        return self._parts[-1][0]

    def slots(self, item: Any) -> np.ndarray:
        if isinstance(item, _Value):
            return item.slots
        constants, places = np.unique(np.asarray(item, np.float64), return_inverse=True)
        return self.add(constants)[places].reshape(np.shape(item))

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        result = function(*args, **kwargs)
        tensors = [item for arg in args for item in (arg if isinstance(arg, list | tuple) else [arg])]
        varies = [id(item) in self._values for item in tensors]
        if not any(varies) or name.startswith("new_") or name.endswith("_like"):
            return result
        if name in _RESHAPES and result.dtype in (torch.float64, args[0].dtype):
            self._note(result, self._operand(args[0]).slots)
        elif name in _MOVES.split() and (name in ("cat", "stack") or not any(varies[1:])):
            moved = function(self._slot_tensors(args[0]), *args[1:], **kwargs)
            pairs = [(result, moved)] if isinstance(result, Tensor) else zip(result, moved, strict=True)
            for tensor, slots in pairs:
                self._note(tensor, slots.numpy())
        elif name in _FORMULAS and set(kwargs) <= {"alpha"}:
            self._note(result, _FORMULAS[name](*map(self._operand, args), **kwargs).slots)
        else:
            action = "branches on a value" if name == "_local_scalar_dense" else f"uses torch's {name}"
            raise UntraceableError(f"it {action}")
        return result

    def finished(self, result: Tensor) -> Arithmetic:
        """What `result` needs of the record, in slots that are numbered anew."""
        outputs = self.slots(self._operand(result)).ravel()
        needed, constants, blocks = np.zeros(self._size, bool), [], []
        needed[outputs] = True
        for slots, part in reversed(self._parts):
            if not (kept := needed[slots]).any():
                continue
            if not isinstance(part, Block):
                constants.append((slots[kept], part[kept]))
                continue
            left, right = part.left, part.right[kept]
            if part.operation == "dot":
                read = right.any(0) if right.any() else np.arange(len(left)) == 0
                block = Block("dot", left[read], right[:, read])
            else:
                block = Block(part.operation, left[kept], right)
            needed[np.concatenate(block.operands)] = True
            blocks.append((slots[kept], block))
        blocks.reverse()
        order = np.concatenate([np.arange(self._arguments), *(slots for slots, _ in constants + blocks)])
        new = np.zeros(self._size, np.int64)
        new[order] = np.arange(len(order))
        renumbered = tuple(
            Block(b.operation, new[b.left], b.right if b.operation == "dot" else new[b.right])
            for _, b in blocks
        )
        values = np.concatenate([np.zeros(0), *(values for _, values in constants)])
        return Arithmetic(self._arguments, values, renumbered, new[outputs])

    def _new_slots(self, count: int) -> np.ndarray:
        self._size += count
        return np.arange(self._size - count, self._size)

    def _note(self, tensor: Tensor, slots: np.ndarray) -> None:
        self._values[id(tensor)] = tensor, _Value(self, slots.reshape(tensor.shape))

    def _operand(self, item: Any) -> Any:
        if id(item) in self._values:
            return self._values[id(item)][1]
        return item.double().numpy(force=True) if isinstance(item, Tensor) else item

    def _slot_tensors(self, data: Any) -> Any:
        if isinstance(data, Tensor):
            return torch.tensor(self.slots(self._operand(data)))
        return [self._slot_tensors(item) for item in data]
