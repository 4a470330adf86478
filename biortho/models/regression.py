"""Kernel ridge regression, with the kernel, its length and the ridge chosen by the leave-out error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from biortho.models.leave_out import Groups, errors_by_ridge, typical
from biortho.models.radial import KERNELS, KernelSum, radial, squared_distances, viewed

# Up to so many points are all centres. Beyond that the cost grows linearly.
MOST_CENTRES = 3000
# A kernel is chosen on so many points, since each trial decomposes their matrix.
TRIAL_POINTS = 600
# So many random combinations of the targets give the size of an error to a few percent.
_TRIAL_COLUMNS = 48
_RIDGES = 10.0 ** torch.arange(-15, 3, dtype=torch.float64)
_MOST_DOUBLINGS = 10
# Large coefficients cancel, and leave rounding errors that make the sum rough. Beyond this share of the
# targets, each tenfold growth of them must buy a tenth off the error.
_HARMLESS_ROUNDING, _ROUNDING_POWER = 1e-11, 0.04


@dataclass(frozen=True, eq=False)
class Kernel:
    """A `kind` in `KERNELS`, the homography through which it sees the points, a ridge, and their error."""

    kind: str
    homography: Tensor
    ridge: float
    error: float = math.nan

    def matrix(self, points: Tensor, centres: Tensor, pinned: bool = False) -> Tensor:
        """κ between points and centres. If `pinned`, it is conditioned on a zero at the origin."""
        values = radial(
            self.kind, squared_distances(*(viewed(z, self.homography) for z in (points, centres)))
        )
        if pinned:
            origin = torch.zeros_like(points[:1])
            values -= self.matrix(points, origin) * self.matrix(origin, centres)
        return values


@dataclass(frozen=True, eq=False)
class TrialPoints:
    """A sample of a regression's data, on which kernels are tried.

    Attributes:
        rows: its places in the data.
        points, targets: (N, r), and random combinations of the targets, in which an error keeps its size.
        groups: the points that are left out together.
    """

    rows: np.ndarray
    points: Tensor
    targets: Tensor
    groups: Groups

    @classmethod
    def of(
        cls,
        points: Tensor,
        targets: Tensor,
        labels: np.ndarray | None = None,
        most: int = TRIAL_POINTS,
        draw: int = 0,
    ) -> "TrialPoints":
        """At most so many distinct points: a copy of a point would give it away."""
        scaled = (points @ whitening(points)).cpu().numpy()
        rows = np.sort(np.unique(scaled.round(11), axis=0, return_index=True)[1])
        rows = rows[spread_over(len(rows), most, draw)]
        # Without its only group, a regression would have nothing left.
        groups = Groups(rows if labels is None or len(np.unique(labels[rows])) < 2 else labels[rows])
        return cls(rows, points[rows], targets[rows] @ mixing(targets), groups)


def choose_kernel(
    sample: TrialPoints, view: Tensor | None = None, kinds: Sequence[str] = KERNELS, pinned: bool = False
) -> Kernel:
    """The kernel, length and ridge with the least leave-out error.

    Args:
        view: a homography, whose images are tried at several sizes. By default it whitens the points.
        kinds: the kernels to try.
        pinned: whether the regression must be zero at the origin.
    """
    points, targets = sample.points, sample.targets
    shape = homography(points, whitening(points)) if view is None else view
    harmless = _HARMLESS_ROUNDING * typical(targets.square().sum(1))

    def trial(kind: str, doublings: float) -> Kernel:
        scaled = torch.cat([shape[:, :-1] * 2.0**doublings, shape[:, -1:]], 1)
        values, vectors = torch.linalg.eigh(Kernel(kind, scaled, 0.0).matrix(points, points, pinned))
        ridges = _RIDGES.to(values)
        # A smaller ridge would drown in the rounding of the matrix.
        ridges = ridges[ridges > torch.finfo(values.dtype).eps * values[-1]]
        squares, sizes = errors_by_ridge(values, vectors, targets, sample.groups, ridges)
        rounding = torch.finfo(values.dtype).eps * sizes
        errors = (typical(squares) + rounding) * (1 + rounding / harmless) ** _ROUNDING_POWER
        return Kernel(kind, scaled, float(ridges[errors.argmin()]), float(errors.min()))

    tried: dict[tuple[str, float], Kernel] = {}

    def error(kind: str, doublings: float) -> float:
        if (kind, doublings) not in tried:
            tried[kind, doublings] = trial(kind, doublings)
        return tried[kind, doublings].error

    def descend(kind: str, at: float, length: float) -> float:
        for step in (length, -length):
            while abs(at) < _MOST_DOUBLINGS and error(kind, at + step) < 0.99 * error(kind, at):
                at += step
        return at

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
        centres = points[_farthest_points(viewed(points, kernel.homography), MOST_CENTRES)]
        coefficients = _through_centres(kernel, points, targets, centres, pinned)
    pins = torch.zeros_like(centres[:, 0])
    if pinned:
        centres, coefficients = (torch.nn.functional.pad(m, (0, 0, 1, 0)) for m in (centres, coefficients))
        pins = kernel.matrix(centres[:1], centres)[0]
    number = torch.tensor(KERNELS.index(kernel.kind), device=points.device)
    return KernelSum(number, kernel.homography, viewed(centres, kernel.homography), pins, coefficients)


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


def homography(points: Tensor, matrix: Tensor) -> Tensor:
    """The one that centres the points, and multiplies them by `matrix`."""
    result = torch.block_diag(matrix, matrix.new_ones(1, 1))
    result[-1, :-1] = -points.mean(0) @ matrix
    return result


def spread_over(total: int, count: int, draw: int = 0) -> np.ndarray:
    """At most `count` of so many rows, by the golden ratio, which falls in step with no period."""
    return np.sort(np.argsort((np.arange(total) * (5**0.5 - 1) / 2 + draw * 2**0.5) % 1)[:count])


def mixing(targets: Tensor) -> Tensor:
    """A matrix that combines the targets' columns into a few, in which a row keeps about its norm."""
    size = targets.shape[1]
    columns = np.linalg.qr(np.random.default_rng(0).standard_normal((size, min(size, _TRIAL_COLUMNS))))[0]
    return torch.from_numpy(columns).to(targets) * math.sqrt(size / columns.shape[1])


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
