"""Training a kernel's view of the points, and whatever makes them, on the leave-out error."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from biortho.models.leave_out import Groups, LeaveOutError
from biortho.models.radial import viewed
from biortho.models.regression import TRIAL_POINTS, Kernel, TrialPoints, choose_kernel, homography, whitening
from biortho.optim import RiemannianLBFGS

# Below this ridge the matrix is not safely positive definite, and its gradient is mostly rounding.
_LEAST_RIDGE = 1e-12
# The error changes far more slowly with the logarithm of the ridge than with the other unknowns.
_RIDGE_PACE = 5.0
_ITERATIONS_AT_ONCE = 13
# So many points and iterations settle the few unknowns of a homography.
FEW_POINTS, FEW_ITERATIONS = 300, 13
# Between the other two kernels in smoothness, so that what it learns serves all three.
TRAINING_KIND = "inverse_multiquadric"


def tuned_kernel(
    points: Tensor, targets: Tensor, labels: np.ndarray | None, pinned: bool = False, most: int = TRIAL_POINTS
) -> Kernel:
    """The best kernel for a regression of the targets (N, k) on the points (N, r), with a trained view."""
    few = TrialPoints.of(points, targets, labels, FEW_POINTS)
    kernel = choose_kernel(few, kinds=[TRAINING_KIND])
    kernel = Tuning(kernel, lambda: (few.points, few.targets), few.groups).run(FEW_ITERATIONS)
    return choose_kernel(TrialPoints.of(points, targets, labels, most), kernel.homography, pinned=pinned)


class Tuning:
    """L-BFGS on the logarithm of the leave-out error, over the ridge and the kernel's homography.

    A homography gives each direction its own length. Its perspective divides by an amplitude, which turns
    the fan of codes of a structure with varying size into a strip, on which a radial kernel does far better.

    Args:
        start: the kernel to begin with. Its kind stays.
        problem: returns the points (N, r) and the targets (N, k), as functions of the `parameters`.
        groups: the points that are left out together.
        parameters: further unknowns, which may lie on manifolds.
    """

    def __init__(
        self,
        start: Kernel,
        problem: Callable[[], tuple[Tensor, Tensor]],
        groups: Groups,
        parameters: Sequence[Tensor] = (),
    ) -> None:
        self._start, self._problem, self._groups = start, problem, groups
        points = problem()[0].detach()
        self._whitener = homography(points, whitening(points) * math.sqrt(points.shape[1]))[:, :-1]
        size = start.homography.shape[1] - 1
        self._stretch, self._tilt = points.new_zeros(size, size), points.new_zeros(points.shape[1], 1)
        self._log_ridge = points.new_tensor(math.log(max(start.ridge, 1000 * _LEAST_RIDGE)) / _RIDGE_PACE)
        own = [tensor.requires_grad_() for tensor in (self._stretch, self._tilt, self._log_ridge)]
        self._optimizer = RiemannianLBFGS(
            [*own, *parameters],
            max_iter=_ITERATIONS_AT_ONCE,
            max_eval=3 * _ITERATIONS_AT_ONCE,
            history_size=30,
        )

    def run(self, iterations: int, stop: Callable[[], bool] = lambda: False) -> Kernel:
        """Take so many iterations, or fewer once `stop` says so, and return the kernel with its error."""
        for _ in range(math.ceil(iterations / _ITERATIONS_AT_ONCE)):
            if stop():
                break
            self._optimizer.step(self._loss_with_gradient)
        with torch.no_grad():
            return Kernel(self._start.kind, self._homography(), float(self._ridge()), float(self._error()))

    def _homography(self) -> Tensor:
        above, below = self._start.homography[:, :-1], self._start.homography[:, -1:]
        return torch.cat(
            [above @ torch.linalg.matrix_exp(self._stretch), below + self._whitener @ self._tilt], 1
        )

    def _ridge(self) -> Tensor:
        return (_RIDGE_PACE * self._log_ridge).exp() + _LEAST_RIDGE

    def _error(self) -> Tensor:
        points, targets = self._problem()
        seen = viewed(points, self._homography())
        return LeaveOutError.apply(seen, self._ridge(), targets, self._start.kind, self._groups)

    def _loss_with_gradient(self) -> Tensor:
        self._optimizer.zero_grad()
        loss = self._error().log()
        loss.backward()
        return loss.detach()
