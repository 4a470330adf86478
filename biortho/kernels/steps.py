"""The training loop between two validations."""

import math

import numpy as np

from biortho.kernels.jit import kernel
from biortho.kernels.program import Cell, Program, execute

_RATE, _RAMP, _SHARE, _LOSS, _FAILED, _COUNT, _ADAM_SCALE, _ADAM_EPS = range(8)


class Clock:
    """The numbers that change from step to step, and the loop that sets them.

    Attributes:
        share: one over the batch's size.
        failed: a program sets it to end the loop.
        count: the steps taken.
        adam_scale, adam_eps: Adam's step is adam_scale · m / (√v + adam_eps), its bias corrections included.
    """

    def __init__(self, betas: tuple[float, float], eps: float) -> None:
        self._numbers, self._adam = np.zeros(8), (float(betas[0]), float(betas[1]), float(eps))
        cells = [Cell(self._numbers[k : k + 1]) for k in range(8)]
        self.rate, self.ramp, self.share, self.loss, self.failed, self.count = cells[:_ADAM_SCALE]
        self.adam_scale, self.adam_eps = cells[_ADAM_SCALE:]

    def run(
        self,
        per_tile: Program,
        per_step: Program,
        indices: np.ndarray,
        spare: int,
        batches: np.ndarray,
        rates: np.ndarray,
        ramps: np.ndarray,
    ) -> None:
        """One step for each rate. Each tile of a batch is put in `indices`, and filled up with `spare`.

        If `batches` has a single row, that serves all steps.
        """
        arrays = np.require(batches, np.int64, ["C", "W"]), np.array(rates, float), np.array(ramps, float)
        _take_steps(per_tile.words, per_step.words, indices, *arrays, spare, self._numbers, self._adam)

    def update(self, per_step: Program, rate: float, loss: float) -> None:
        """One step on a loss whose gradient the layers hold already."""
        self.run(
            Program(), per_step, np.zeros(1, np.int64), 0, np.zeros((1, 1)), np.array([rate]), np.ones(1)
        )
        self.failed[0] += not math.isfinite(loss)


@kernel
def _take_steps(
    per_tile: np.ndarray,
    per_step: np.ndarray,
    indices: np.ndarray,
    batches: np.ndarray,
    rates: np.ndarray,
    ramps: np.ndarray,
    spare: int,
    clock: np.ndarray,
    adam: tuple[float, float, float],
) -> None:
    (rows, size), (beta1, beta2, eps) = batches.shape, adam
    clock[_FAILED], clock[_SHARE] = 0, 1 / size
    for step in range(rates.size):
        count = clock[_COUNT] + 1
        correction = math.sqrt(1 - beta2**count)
        clock[_ADAM_SCALE] = -rates[step] * correction / (1 - beta1**count)
        clock[_ADAM_EPS] = eps * correction
        clock[_RATE], clock[_RAMP], clock[_LOSS] = rates[step], ramps[step], 0
        row = step if rows > 1 else 0
        for first in range(0, size, indices.size):
            present = min(indices.size, size - first)
            for k in range(present):
                indices[k] = batches[row, np.uintp(first + k)]
            for k in range(present, indices.size):
                indices[k] = spare
            execute(per_tile, 0, per_tile.size)
        execute(per_step, 0, per_step.size)
        if clock[_FAILED]:
            return
