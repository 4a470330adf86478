"""A momentum step on one biorthogonal pair, in place and in three or four sweeps over its rows.

The projection is linear, so transporting the momentum, projecting the gradient and mixing the two take one
Sylvester equation and one projection. The length of the projected gradient follows from r × r matrices alone.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.manifolds.drift import mark_on_manifold
from biortho.manifolds.geometry import SURELY_SHORT
from biortho.manifolds.sylvester import GRAM_CONDITION
from biortho.optim.compiled import algebra, entrywise, sweeps

# How far ‖g‖² − ‖normal part of g‖² may amplify rounding, by bytes per number: to 3e-4 and to 1e-11.
_CANCELLATION = {4: 2.5e3, 8: 4.5e4}
# Entries of Φ in one thread's task. It is fixed, so that the number of threads changes no digit.
_TASK_ENTRIES = 2**18


class FusedStep:
    """Construction only reads. If it is `ready`, either `take` method changes the moments and the pair."""

    def __init__(self, pair: Any, gradient: Tensor, momentum: Tensor) -> None:
        self._pair, self._momentum = pair, momentum
        self._x, self._g, self._m = x, g, m = pair.numpy(), gradient.numpy(), momentum.numpy()
        self._totals, self._squares = self._sweep(sweeps.inner_products, x, g, m)
        totals = self._totals
        self._multipliers = np.zeros(totals[2:].shape, x.dtype)
        self._condition = algebra.solve_sylvester(totals, self._multipliers, GRAM_CONDITION[x.itemsize])
        self._normal_squares = algebra.dot(self._multipliers[0], totals[2])
        self.ready = math.isfinite(self._condition + self._squares + self._normal_squares)

    def mean_square(self) -> float:
        """Of the projected gradient's entries."""
        squares = self._squares - self._normal_squares
        # Near a constrained optimum the gradient is mostly normal, and the difference cancels.
        if self._normal_squares * self._condition > _CANCELLATION[self._x.itemsize] * squares:
            factors = sweeps.removal(self._multipliers, 1.0, 0.0)
            (squares,) = self._sweep(sweeps.tangent_squares, self._x, self._g, factors)
        return squares / self._x.size

    def take(self, gain: float, keep: float, scale: float) -> None:
        """momentum = projection of (gain · gradient + keep · momentum); retract along scale · momentum."""
        x, m, factors = self._x, self._m, sweeps.removal(self._multipliers, gain, keep)
        (overlap,) = self._sweep(sweeps.update_momentum, x, self._g, m, factors, gain, keep, scale)
        if sweeps.invert_if_near_identity(overlap, SURELY_SHORT):
            self._sweep(sweeps.retract, x, m, scale, overlap)
        else:
            self._take_long(scale * self._momentum)
        self._record_change()

    def take_entrywise(
        self, square: Tensor, peak: Tensor, betas: Sequence[float], scale: float, eps: float
    ) -> None:
        """Update Adam's moments, and retract along the projection of scale · momentum / (√peak + eps).

        `peak` is the running maximum of `square` for AMSGrad, and otherwise `square` itself.
        """
        x, moved, multipliers = self._x, np.empty_like(self._x), self._multipliers
        moments, rule = (self._m, square.numpy(), peak.numpy()), (*betas, scale, eps, peak is not square)
        (self._totals[2],) = self._sweep(
            entrywise.update_moments, x, self._g, moments, moved, multipliers, rule
        )
        algebra.solve_sylvester(self._totals[:3], multipliers[:1], math.inf)
        (overlap,) = self._sweep(entrywise.remove_normal, x, moved, sweeps.removal(multipliers, 1.0, 0.0))
        if sweeps.invert_if_near_identity(overlap, SURELY_SHORT):
            self._sweep(entrywise.normalize, x, moved, overlap)
        else:
            self._take_long(torch.from_numpy(moved - x))
        self._record_change()

    def _take_long(self, step: Tensor) -> None:
        self._pair.copy_(self._pair.manifold.retr(self._pair, step))

    def _record_change(self) -> None:
        # Autograd must learn of writes that went around torch.
        torch.autograd.graph.increment_version(self._pair)
        mark_on_manifold(self._pair)

    def _sweep(self, sweep: Callable[..., Any], *arguments: Any) -> Sequence[Any]:
        """Run over all rows, on as many threads as torch uses, and add up the results."""
        _, n, r = self._x.shape
        if n * r <= _TASK_ENTRIES:
            return sweep(0, n, *arguments)
        rows, threads = _TASK_ENTRIES // r, torch.get_num_threads()
        with ThreadPoolExecutor(threads) as pool:
            run = pool.map if threads > 1 else map
            results = run(lambda start: sweep(start, min(start + rows, n), *arguments), range(0, n, rows))
            return [sum(parts) for parts in zip(*results, strict=True)]
