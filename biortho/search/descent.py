"""Levenberg-Marquardt on an objective that gives its own loss and normal equations."""

import math
from collections.abc import Callable, Iterator

import torch

from biortho.optim.base import NonFiniteGradientError
from biortho.optim.lm import NormalEquations, RiemannianLM


def descend(
    optimizer: RiemannianLM,
    loss: Callable[[], float],
    normal_equations: NormalEquations,
    iterations: int,
    stop: Callable[[], bool] | None = None,
) -> Iterator[float]:
    """Take up to `iterations`, and yield the loss after each. The caller may leave the loop at any.

    It ends by itself once no step lowers the loss, or the sensitivities overflow on the edge of a blow-up.

    Args:
        loss, normal_equations: the sum of squares, and JᵀJ and Jᵀr, at the optimizer's present parameters.
        stop: is asked before each iteration, and ends the descent by returning True.
    """

    def norm() -> torch.Tensor:
        return torch.tensor(math.sqrt(loss()), dtype=torch.float64)

    for _ in range(iterations):
        if optimizer.converged or optimizer.stalled or (stop is not None and stop()):
            return
        try:
            optimizer.step(norm, normal_equations)
        except NonFiniteGradientError:
            return
        yield optimizer.loss
