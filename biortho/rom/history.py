"""States that are windows of measured signals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from biortho.data.layout import StateLayout
from biortho.errors import InputError
from biortho.rom.latent_field import Expansion


@dataclass(frozen=True, eq=False)
class History:
    """How a ROM's state is made of past samples: the newest first, each with its outputs and then its inputs.

    Attributes:
        length: the number of samples.
        outputs, inputs: how many of each a sample has.
        readout: the outputs as a function of the code and the present drive. Without one, they are the
            first entries of the decoded state.
        layout: what the outputs are, if that is known.
    """

    length: int
    outputs: int
    inputs: int = 0
    readout: Expansion | None = None
    layout: StateLayout | None = None

    def __post_init__(self) -> None:
        sizes = self.length, self.outputs, self.inputs + 1
        rows = self.outputs if self.readout is None else len(self.readout.outer)
        if not all(isinstance(size, int) and size > 0 for size in sizes) or rows != self.outputs:
            raise InputError("the sizes of its history do not fit each other")

    @property
    def size(self) -> int:
        """n, the number of values in a state."""
        return self.length * (self.outputs + self.inputs)

    def states(self, y: Tensor, u: Tensor | None = None) -> Tensor:
        """The states (K, N − length + 1, n) along outputs y (K, N, outputs) and inputs u (K, N, inputs).

        Raises:
            InputError: if there are fewer than `length` samples.
        """
        if y.shape[1] < self.length:
            raise InputError(
                f"The ROM starts from the last {self.length} samples, but there are only {y.shape[1]}. "
                f"Give a longer past, or train it with a shorter history."
            )
        samples = y if u is None or not self.inputs else torch.cat([y, u.to(y)], 2)
        return samples.unfold(1, self.length, 1).flip(3).mT.flatten(2)
