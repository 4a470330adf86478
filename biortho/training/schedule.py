"""The batch, learning rate and warm-up of every step. All backends follow the same plan."""

import math
from typing import NamedTuple

import numpy as np

from biortho.models.samples import Samples
from biortho.training.recipe import Recipe

_EPOCHS_PER_SHUFFLE = 64


class Plan(NamedTuple):
    """A stretch of steps, one row each."""

    batches: np.ndarray  # sample indices
    rates: np.ndarray
    ramps: np.ndarray  # the objective is ramp · loss + (1 − ramp) · reconstruction


class Schedule:
    """Plans any stretch of a run from its recipe, its seed and the validation losses so far."""

    def __init__(self, recipe: Recipe, samples: Samples, seed: int) -> None:
        self._recipe, self._seed, self._group = recipe, seed, samples.group
        self._groups = len(samples) // samples.group
        self._batch_groups = recipe.samples_per_step(samples) // samples.group
        self._shuffles: tuple[int, np.ndarray, np.ndarray, np.ndarray] | None = None
        self._rate, self._lowest, self._stalled = recipe.rate, math.inf, 0

    def plan(self, start: int, stop: int) -> Plan:
        recipe, steps = self._recipe, np.arange(start, stop)
        rates = np.full(len(steps), float(self._rate))
        if recipe.schedule == "linear" and recipe.decay:
            rates *= np.minimum(1, (recipe.steps - steps) / (recipe.decay * recipe.steps))
        ramps = np.ones(len(steps))
        if recipe.warmup:
            ramps = np.clip(1.5 * steps / (recipe.warmup * recipe.steps) - 0.5, 0, 1)
        if recipe.optimizer == "lbfgs":
            # Its memory needs an objective that stands still.
            ramps = np.floor(4 * ramps) / 4
        return Plan(self._batches(start, stop), rates, ramps)

    def observe(self, validation_loss: float) -> None:
        """The rule of torch's ReduceLROnPlateau, with its default factor, threshold and floor."""
        if self._recipe.schedule != "plateau":
            return
        self._stalled += 1
        if validation_loss < self._lowest * (1 - 1e-4):
            self._lowest, self._stalled = validation_loss, 0
        if self._stalled > self._recipe.patience:
            self._stalled = 0
            if 0.9 * self._rate > 1e-8:
                self._rate *= 0.1

    def _batches(self, start: int, stop: int) -> np.ndarray:
        if self._batch_groups == self._groups:
            count = self._groups * self._group
            return np.broadcast_to(np.arange(count), (stop - start, count))
        per_epoch = self._groups // self._batch_groups
        groups = np.concatenate(
            [
                self._epoch(epoch)[max(start - epoch * per_epoch, 0) : stop - epoch * per_epoch]
                for epoch in range(start // per_epoch, (stop - 1) // per_epoch + 1)
            ]
        )
        if self._group == 1:
            return groups
        return (groups[:, :, None] * self._group + np.arange(self._group)).reshape(len(groups), -1)

    def _epoch(self, epoch: int) -> np.ndarray:
        """A uniformly random order of the groups, one batch a row.

        A fresh shuffle would take a third as long as an epoch on the kernels. So a block of epochs shares
        two shuffles, and each composes them with a rotation of its own in between.
        """
        block, place = divmod(epoch, _EPOCHS_PER_SHUFFLE)
        if self._shuffles is None or self._shuffles[0] != block:
            random = np.random.default_rng([self._seed, block])
            outer, inner = random.permutation(self._groups), random.permutation(self._groups)
            inner = inner[: self._groups - self._groups % self._batch_groups].reshape(-1, self._batch_groups)
            rotations = random.integers(self._groups, size=_EPOCHS_PER_SHUFFLE)
            self._shuffles = block, np.tile(outer, 2), inner, rotations
        _, outer, inner, rotations = self._shuffles
        return outer[rotations[place] :].take(inner)
