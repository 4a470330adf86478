"""Programs: lists of calls of small compiled operations, recorded once and then run without Python.

A training step is some hundred operations on matrices whose sizes and places never change. So its formulas
are plain Python that runs once, inside `with Program():`, and only the operations need the compiler.
"""

from array import array as packed
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, Self

import numpy as np

from biortho.kernels.jit import inlined, kernel
from biortho.kernels.simd import call_at, number_at

# A call is the operation's address, the call's length in words, and the arguments. A jump is a zero, the
# address of a number, and the distances to go if that is zero and if it is not.
HEADER = 2
_JUMP = 4
_ONE = np.ones(1)
_recording: ContextVar["Program"] = ContextVar("recording")


class Cell:
    """A number that a program reads as it runs, times a constant. `cell[0]` is the number itself."""

    def __init__(self, memory: np.ndarray | None = None, factor: float = 1.0) -> None:
        self.memory, self.factor = np.zeros(1) if memory is None else memory, factor

    @classmethod
    def of(cls, number: "Number") -> "Cell":
        return number if isinstance(number, Cell) else cls(_ONE, float(number))

    def __getitem__(self, index: int) -> float:
        return self.memory.item(index)

    def __setitem__(self, index: int, value: float) -> None:
        self.memory[index] = value

    def __rmul__(self, factor: float) -> "Cell":
        return Cell(self.memory, factor * self.factor)

    def __neg__(self) -> "Cell":
        return -1.0 * self


Number = float | Cell


class Program:
    """Records the operations called within its `with` block. One program serves one thread at a time.

    Args:
        movable: arrays that only stand in for others of their shape, whose addresses `run` is given.
    """

    def __init__(self, movable: Sequence[np.ndarray] = ()) -> None:
        self._recorded = packed("q")
        # What the words point to, by its id.
        self._kept: dict[int, Any] = {id(array): array for array in movable}
        self._movable = {id(array): index for index, array in enumerate(movable)}
        self._addresses = [array.ctypes.data for array in movable]
        self._moving_words = [packed("q") for _ in movable]
        # The bounds of tasks that may run side by side, one list for each group of them.
        self._groups: list[list[int]] = []
        self._nesting = 0
        self.words = np.zeros(0, np.int64)

    def __enter__(self) -> Self:
        self._token = _recording.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _recording.reset(self._token)
        self.words = np.array(self._recorded, np.int64)
        del self._recorded[:]

    def run(self, addresses: Sequence[int] = (), threads: int = 1) -> None:
        for index, address in enumerate(addresses):
            if address != self._addresses[index]:
                _move(self.words, self._moving[index], address - self._addresses[index])
                self._addresses[index] = address
        done = 0
        if threads > 1 and self._groups:
            with ThreadPoolExecutor(threads) as pool:
                for bounds in self._groups:
                    _run(self.words, done, bounds[0])
                    list(pool.map(_run, [self.words] * len(bounds), bounds[:-1], bounds[1:]))
                    done = bounds[-1]
        _run(self.words, done, len(self.words))

    def add(self, *words: int) -> None:
        self._recorded.extend(words)

    def add_call(self, function: Any, length: int) -> None:
        self._kept[id(function)] = function
        self.add(function.address, length)

    def add_address(self, array: np.ndarray) -> None:
        owner = array if array.base is None else array.base
        if (index := self._movable.get(id(owner))) is not None:
            self._moving_words[index].append(len(self._recorded))
        self._kept[id(owner)] = owner
        self._recorded.append(array.ctypes.data)

    @cached_property
    def _moving(self) -> list[np.ndarray]:
        return [np.array(places, np.intp) for places in self._moving_words]

    @contextmanager
    def _block(self) -> Iterator[int]:
        self._nesting += 1
        yield len(self._recorded)
        self._nesting -= 1


def recording() -> Program:
    return _recording.get()


@contextmanager
def when(cell: Cell, holds: bool = True) -> Iterator[None]:
    """The block runs if the cell is not zero; or, unless `holds`, if it is."""
    program = recording()
    with program._block() as start:
        _add_jump(cell, _JUMP, _JUMP)
        yield
        program._recorded[start + (2 if holds else 3)] = len(program._recorded) - start


@contextmanager
def until_zero(cell: Cell) -> Iterator[None]:
    """The block runs once, and again as long as it leaves the cell other than zero."""
    program = recording()
    with program._block() as start:
        yield
        _add_jump(cell, _JUMP, start - len(program._recorded))


@contextmanager
def repeated(count: int) -> Iterator[None]:
    """The block, which touches no movable array, runs `count` times."""
    program = recording()
    with program._block() as start:
        yield
        program._recorded[start:] *= count


def side_by_side(count: int) -> Iterator[int]:
    """Number tasks that write no memory in common, so that threads may share them out."""
    program = recording()
    bounds = [len(program._recorded)]
    for task in range(count):
        yield task
        bounds.append(len(program._recorded))
    if count > 1 and not program._nesting:
        program._groups.append(bounds)


def _add_jump(cell: Cell, if_zero: int, otherwise: int) -> None:
    program = recording()
    program.add(0)
    program.add_address(cell.memory)
    program.add(if_zero, otherwise)


@inlined
def execute(words: np.ndarray, at: int, stop: int) -> None:
    while at < stop:
        # Unsigned indices spare the test for negative ones.
        call, length = words[np.uintp(at)], words[np.uintp(at + 1)]
        if call:
            call_at(words, at)
            at += length
        else:
            at += words[np.uintp(at + (2 if number_at(length) == 0 else 3))]


@kernel
def _run(words: np.ndarray, start: int, stop: int) -> None:
    execute(words, start, stop)


@kernel
def _move(words: np.ndarray, places: np.ndarray, distance: int) -> None:
    for k in range(places.size):
        words[places[k]] += distance


Recorder = Callable[..., None]
