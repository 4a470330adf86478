"""The errors of a kernel regression on the points that it leaves out, in closed form.

With A = (K + λI)⁻¹, the fit without the group g misses that group by (A_gg)⁻¹(AY)_g. For single points this
is equation 5.12 of Rasmussen and Williams, Gaussian Processes for Machine Learning (2006).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.models.radial import radial, radial_slope, squared_distances


class Groups:
    """Rows that are left out together, such as the snapshots of one run.

    Attributes:
        stacks: for each size of group, the rows of all groups of that size, (groups, size).
    """

    def __init__(self, labels: np.ndarray) -> None:
        _, numbers, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        order = np.argsort(numbers, kind="stable")
        own_size = sizes[numbers[order]]
        self.stacks = [torch.from_numpy(order[own_size == n].reshape(-1, n)) for n in np.unique(sizes)]


def typical(squares: Tensor) -> Tensor:
    """The mean error, from each point's squared one.

    A point at the edge of the data is far harder to predict without itself than any new point within. It
    would decide a mean of squares alone.
    """
    return (squares + torch.finfo(squares.dtype).tiny).sqrt().mean(-1)


def errors_by_ridge(
    values: Tensor, vectors: Tensor, targets: Tensor, groups: Groups, ridges: Tensor
) -> tuple[Tensor, Tensor]:
    """Each point's squared error (ridges, N) and the coefficients' norms, from K's eigendecomposition."""
    inverses = 1 / (values.clamp(min=0) + ridges[:, None])
    solved = vectors @ (inverses[:, :, None] * (vectors.mT @ targets))
    squares = solved.new_empty(solved.shape[:2])
    for rows in groups.stacks:
        own = vectors[rows]
        if rows.shape[1] == 1:
            misses = solved[:, rows] / (inverses @ own[:, 0].square().mT)[..., None, None]
        else:
            blocks = torch.stack([own * inverse @ own.mT for inverse in inverses])
            misses = torch.linalg.solve_ex(blocks, solved[:, rows])[0]
        squares[:, rows] = misses.square().sum(-1)
    return squares.nan_to_num(torch.inf), solved.square().sum((1, 2)).sqrt()


class LeaveOutError(torch.autograd.Function):
    """The `typical` error of predicting `targets` (N, k) from `points` (N, r), with its gradient by hand.

    It is infinite where K + λI is not positive definite to rounding.
    """

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, ridge: Tensor, targets: Tensor, kind: str, groups: Groups
    ) -> Tensor:
        squares = squared_distances(points, points)
        values = radial(kind, squares)
        shifted = values.clone()
        shifted.diagonal().add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if failed:
            ctx.gradients = (torch.zeros_like(points), torch.zeros_like(ridge), torch.zeros_like(targets))
            return points.new_tensor(torch.inf)
        inverse = torch.cholesky_inverse(factor)
        solved = inverse @ targets
        error, pulls, weighted = points.new_zeros(()), torch.empty_like(solved), torch.empty_like(inverse)
        for rows in groups.stacks:
            blocks = torch.linalg.inv_ex(inverse[rows[:, :, None], rows[:, None, :]])[0]
            misses = blocks @ solved[rows]
            sizes = (misses.square().sum(-1, keepdim=True) + torch.finfo(misses.dtype).tiny).sqrt()
            error += sizes.sum() / len(points)
            pulls[rows] = blocks @ (misses / sizes) / len(points)
            weighted[rows] = pulls[rows] @ misses.mT @ inverse[rows]
        # dA = −A dK A, in both factors of the misses.
        by_targets = inverse @ pulls
        by_values = inverse @ weighted - by_targets @ solved.mT
        by_squares = (by_values + by_values.mT) * radial_slope(kind, squares, values)
        by_points = 2 * (by_squares.sum(1, keepdim=True) * points - by_squares @ points)
        ctx.gradients = (by_points, by_values.trace(), by_targets)
        return error

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        return *(outer[0] * gradient for gradient in ctx.gradients), None, None
