"""Kernel ridge regression, with the kernel, its length and the ridge chosen by the leave-out error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from biortho.models.leave_out import Groups, errors_by_ridge, typical
from biortho.models.radial import KERNELS, KernelSum, radial, squared_distances

# Up to so many points are all centres. Beyond that the cost grows linearly.
MOST_CENTRES = 3000
# A kernel is chosen on so many points, since each trial decomposes their matrix.
TRIAL_POINTS = 600
# So many random combinations of the targets give the size of an error to a few percent.
_TRIAL_COLUMNS = 24
_RIDGES = 10.0 ** torch.arange(-15, 3, dtype=torch.float64)
_MOST_DOUBLINGS = 10
# Large coefficients cancel, and leave rounding errors that make the sum rough. Beyond this share of the
# targets, each tenfold growth of them must buy a tenth off the error.
_HARMLESS_ROUNDING, _ROUNDING_POWER = 1e-11, 0.04


@dataclass(frozen=True, eq=False)
class Kernel:
    """κ(‖(z − z′)·metric‖²) of a `kind` in `KERNELS`, a ridge, and the leave-out error that they had."""

    kind: str
    metric: Tensor
    ridge: float
    error: float = math.nan

    def matrix(self, points: Tensor, centres: Tensor, pinned: bool = False) -> Tensor:
        """κ between points and centres. If `pinned`, it is conditioned on a zero at the origin."""
        points, centres = points @ self.metric, centres @ self.metric
        values = radial(self.kind, squared_distances(points, centres))
        if pinned:
            values -= torch.outer(*(radial(self.kind, z.square().sum(1)) for z in (points, centres)))
        return values


def choose_kernel(
    points: Tensor,
    targets: Tensor,
    groups: np.ndarray | None = None,
    *,
    metric: Tensor | None = None,
    kinds: Sequence[str] = KERNELS,
    pinned: bool = False,
    most: int = TRIAL_POINTS,
) -> Kernel:
    """The kernel that best predicts targets (N, k) from points (N, r) that it has not seen.

    Args:
        points, targets: in float64.
        groups: a label for each point. Those with one label are left out together.
        metric: (r, s). Its multiples are tried. By default it whitens the points.
        kinds: the kernels to try.
        pinned: whether the regression must be zero at the origin.
        most: the number of points to try them on.
    """
    rows, parts = trial_rows(points, groups, most)
    shape = whitening(points) if metric is None else metric
    points, targets = points[rows], sketched(targets[rows], _TRIAL_COLUMNS)
    harmless = _HARMLESS_ROUNDING * typical(targets.square().sum(1))

    def trial(kind: str, doublings: float) -> Kernel:
        scaled = shape * 2.0**doublings
        values, vectors = torch.linalg.eigh(Kernel(kind, scaled, 0.0).matrix(points, points, pinned))
        ridges = _RIDGES.to(values)
        # A smaller ridge would drown in the rounding of the matrix.
        ridges = ridges[ridges > torch.finfo(values.dtype).eps * values[-1]]
        squares, sizes = errors_by_ridge(values, vectors, targets, parts, ridges)
        rounding = torch.finfo(values.dtype).eps * sizes
        errors = (typical(squares) + rounding) * (1 + rounding / harmless) ** _ROUNDING_POWER
        return Kernel(kind, scaled, float(ridges[errors.argmin()]), float(errors.min()))

    tried: dict[tuple[str, float], Kernel] = {}

    def descend(kind: str, at: float, step: float) -> float:
        while True:
            near = [place for place in (at, at - step, at + step) if abs(place) <= _MOST_DOUBLINGS]
            tried.update({(kind, place): trial(kind, place) for place in near if (kind, place) not in tried})
            best = min(near, key=lambda place: tried[kind, place].error)
            if tried[kind, best].error >= 0.99 * tried[kind, at].error:
                return best
            at = best

    at = 0.0
    for kind in kinds:
        at = descend(kind, at, 1.0)
    descend(*min(tried, key=lambda key: tried[key].error), 0.5)
    return min(tried.values(), key=lambda kernel: kernel.error)


def regress(kernel: Kernel, points: Tensor, targets: Tensor, pinned: bool = False) -> KernelSum:
    """The ridge regression of targets (N, k) on points (N, r), which is zero at the origin if `pinned`."""
    if len(points) <= MOST_CENTRES:
        centres, matrix = points, kernel.matrix(points, points, pinned)
        matrix.diagonal().add_(kernel.ridge)
        coefficients = torch.linalg.solve(matrix, targets)
    else:
        centres = points[_farthest_points(points @ kernel.metric, MOST_CENTRES)]
        coefficients = _through_centres(kernel, points, targets, centres, pinned)
    centres = centres @ kernel.metric
    pins = torch.zeros_like(centres[:, 0])
    if pinned:
        centres, coefficients = (torch.nn.functional.pad(m, (0, 0, 1, 0)) for m in (centres, coefficients))
        pins = radial(kernel.kind, squared_distances(centres[0], centres))
    number = torch.tensor(KERNELS.index(kernel.kind), device=points.device)
    return KernelSum(number, kernel.metric, centres, pins, coefficients)


def whitening(points: Tensor) -> Tensor:
    """The matrix (r, r) after which the points vary alike in all directions, with a total variance of one."""
    centred = points - points.mean(0)
    deviations = centred.square().mean(0).sqrt()
    # What moves by rounding alone must not be magnified.
    deviations[deviations <= 1e-13 * points.abs().amax(0).maximum(deviations.max())] = torch.inf
    scaled = centred / deviations
    values, vectors = torch.linalg.eigh(scaled.mT @ scaled / len(points))
    factors = torch.where(values > 1e-12, values * len(values), torch.inf).rsqrt()
    return vectors * factors / deviations[:, None]


def trial_rows(points: Tensor, groups: np.ndarray | None, most: int) -> tuple[np.ndarray, Groups]:
    """At most so many distinct points from all over the data, and which of them are left out together.

    A copy of a point would give it away. So would nothing be left without a single group.
    """
    scaled = (points @ whitening(points)).cpu().numpy()
    rows = np.sort(np.unique(scaled.round(11), axis=0, return_index=True)[1])
    rows = rows[spread_over(len(rows), most)]
    labels = rows if groups is None or len(np.unique(groups[rows])) < 2 else groups[rows]
    return rows, Groups(labels)


def spread_over(total: int, count: int) -> np.ndarray:
    """At most `count` of so many rows, by the golden ratio, which falls in step with no period."""
    return np.sort(np.argsort(np.arange(total) * (5**0.5 - 1) / 2 % 1)[:count])


def sketched(targets: Tensor, count: int) -> Tensor:
    """At most `count` combinations of the columns, in which a row keeps about its norm."""
    if targets.shape[1] <= count:
        return targets
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((targets.shape[1], count)))[0]
    return targets @ torch.from_numpy(mixing).to(targets) * math.sqrt(targets.shape[1] / count)


def _farthest_points(points: Tensor, count: int) -> list[int]:
    chosen, gaps = [0], squared_distances(points[0], points)
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum(squared_distances(points[chosen[-1]], points))
    return chosen


def _through_centres(
    kernel: Kernel, points: Tensor, targets: Tensor, centres: Tensor, pinned: bool
) -> Tensor:
    """The subset of regressors (Rasmussen and Williams, section 8.3.1), by a QR factorization in blocks."""
    count, among = len(centres), kernel.matrix(centres, centres, pinned)
    among.diagonal().add_(100 * count * torch.finfo(among.dtype).eps)
    penalty = math.sqrt(kernel.ridge) * torch.linalg.cholesky(among).mT
    triangle = torch.nn.functional.pad(penalty, (0, targets.shape[1]))
    for block, values in zip(points.split(2 * MOST_CENTRES), targets.split(2 * MOST_CENTRES), strict=True):
        rows = torch.cat([kernel.matrix(block, centres, pinned), values], 1)
        triangle = torch.linalg.qr(torch.cat([triangle, rows]), "r").R[:count]
    return torch.linalg.solve_triangular(triangle[:, :count], triangle[:, count:], upper=True)
