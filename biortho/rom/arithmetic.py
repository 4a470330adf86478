"""A function as a straight line of arithmetic, which runs in torch, runs compiled, and can be written out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError

BINARY: dict[str, Callable[..., Tensor]] = {
    "add": torch.add,
    "sub": torch.sub,
    "mul": torch.mul,
    "div": torch.div,
    "max": torch.maximum,
    "less": lambda a, b: (a < b).to(a),
}
UNARY = {name: getattr(torch, name) for name in ("sqrt", "exp", "log", "tanh", "sin", "cos")}


@dataclass(frozen=True, eq=False)
class Block:
    """One operation on many slots.

    Attributes:
        operation: a key of BINARY or UNARY, which acts on each pair of the slots `left` and `right`;
            or "dot", for which `right` is a matrix that multiplies the values in the slots `left`.
    """

    operation: str
    left: np.ndarray
    right: np.ndarray

    def __len__(self) -> int:
        return len(self.right)

    @property
    def operands(self) -> list[np.ndarray]:
        return [self.left, self.right] if self.operation in BINARY else [self.left]


class Sources(NamedTuple):
    """Where some slots are: at `places`, once the numbered `parts` are joined."""

    parts: list[int]
    places: np.ndarray


@dataclass(frozen=True, eq=False)
class Arithmetic:
    """Its slots come in parts: the `arguments`, the `constants`, and then the results of each block."""

    arguments: int
    constants: np.ndarray
    blocks: tuple[Block, ...]
    outputs: np.ndarray

    def __post_init__(self) -> None:
        for block, start in zip(self.blocks, self.starts[2:], strict=False):
            is_known = block.operation in (*BINARY, *UNARY, "dot")
            shape = (len(block), len(block.left)) if block.operation == "dot" else block.left.shape
            is_earlier = all(((slots >= 0) & (slots < start)).all() for slots in block.operands)
            if not (is_known and is_earlier and block.right.shape == shape):
                raise InputError(f"its operation {block.operation!r} is unknown, or lacks an operand")

    @cached_property
    def starts(self) -> np.ndarray:
        """The first slot of each part, and the number of slots."""
        return np.cumsum([0, self.arguments, len(self.constants), *map(len, self.blocks)])

    def sources(self, slots: np.ndarray) -> Sources:
        owners = np.searchsorted(self.starts, slots, side="right") - 1
        parts, which = np.unique(owners, return_inverse=True)
        offsets = np.r_[0, np.cumsum(np.diff(self.starts)[parts])]
        return Sources(parts.tolist(), slots - self.starts[owners] + offsets[which])

    def __call__(self, arguments: Tensor) -> Tensor:
        """The outputs (..., outputs) in torch."""
        constants = arguments.new_tensor(self.constants).expand(*arguments.shape[:-1], -1)
        values = [arguments, constants]

        def read(slots: np.ndarray) -> Tensor:
            parts, places = self.sources(slots)
            return torch.cat([values[part] for part in parts], -1)[..., torch.from_numpy(places)]

        for block in self.blocks:
            operands = [read(slots) for slots in block.operands]
            if block.operation == "dot":
                values.append(operands[0] @ arguments.new_tensor(block.right).mT)
            else:
                values.append((BINARY | UNARY)[block.operation](*operands))
        return read(self.outputs)

    def at(self, arguments: np.ndarray) -> np.ndarray:
        """The outputs (K, outputs), compiled, at arguments (K, arguments)."""
        return self.iterate(np.ascontiguousarray(arguments), np.zeros((1, 1, 0)), np.zeros((1, 0)))[:, 0]

    def iterate(self, z: np.ndarray, u: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The outputs (K, S, outputs), compiled, at the arguments z (K, r), u[:, s] and `fixed` (K, p).

        After the first of the S steps, the last outputs stand for z.
        """
        assert z.shape[1] + u.shape[2] + fixed.shape[1] == self.arguments  # The kernel does not check.
        result = np.empty((len(z), u.shape[1], len(self.outputs)))
        kernel, program = self._compiled
        kernel(program, z, u, fixed, result)
        return result

    @cached_property
    def _compiled(self) -> tuple:
        from biortho.kernels import traced  # Loads Numba.

        code, table, matrices, read, stored = [], [np.zeros(0, int)], [np.zeros(0)], 0, 0
        for block, start in zip(self.blocks, self.starts[2:], strict=False):
            head, size = (traced.OPERATIONS.index(block.operation), start, len(block), read), len(block.left)
            if block.operation == "dot":
                code.append((*head, size, stored))
                matrices.append(block.right.ravel())
                stored += block.right.size
            else:
                code.append((*head, read + size * (block.operation in BINARY), 0))
            table += block.operands
            read += size * len(block.operands)
        memory = np.ones((self.starts[-1], traced.LANES))
        memory[self.starts[1] : self.starts[2]] = self.constants[:, None]
        indices = np.array(code, np.int64).reshape(-1, 6), np.concatenate(table).astype(np.int64)
        return traced.iterate, (*indices, np.concatenate(matrices), memory, self.outputs.astype(np.int64))

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}
