"""States that are windows of measured signals."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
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
            raise InputError(f"A state takes {self.length} samples, but there are only {y.shape[1]}.")
        samples = y if u is None or not self.inputs else torch.cat([y, u.to(y)], 2)
        return samples.unfold(1, self.length, 1).flip(3).mT.flatten(2)


def completed(rom: Any, newest: Tensor, q: Tensor) -> Tensor:
    """Whole states (K, n) from their first entries. The rest are those of the closest decoded state.

    Raises:
        InputError: for fewer than 2r + 1 outputs, which need not fix the code, or if a gradient is wanted.
    """
    history, known = rom.history, newest.shape[1]
    samples = known // (history.outputs + history.inputs)
    fact = f"The ROM starts from the last {history.length} samples, but there are only {samples}."
    if samples * history.outputs <= 2 * rom.latent_size or newest.requires_grad or q.requires_grad:
        raise InputError(f"{fact} Give a longer past, or train it with a shorter history.")
    warnings.warn(f"{fact} The earlier ones are estimated, which is less accurate.", stacklevel=3)
    starts = zip(newest.numpy(force=True), q.expand(len(newest), -1), strict=True)
    return newest.new_tensor(np.array([_closest(rom, *start) for start in starts]))


def _closest(rom: Any, newest: np.ndarray, q: Tensor) -> np.ndarray:
    """Each entry counts by how closely the decoder can follow it, which for an input is hardly at all."""
    known, anchors = len(newest), rom.region.anchors
    floor = 1e-3 * np.ptp(rom.decode(anchors, q), axis=0) + np.finfo(float).eps
    spread = (floor if rom.errors is None else floor + np.sqrt(rom.errors.residual))[:known]

    def misses(z: np.ndarray) -> np.ndarray:
        return (rom.decode(z, q)[..., :known] - newest) / spread

    z = least_squares(misses, anchors[np.square(misses(anchors)).sum(1).argmin()]).x
    return np.r_[newest, rom.decode(z, q)[known:]]
