"""A kernel term for the winner's decoder, where it decodes the held-out forecasts better."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from biortho.models.radial import KernelSum
from biortho.models.regression import Kernel, TrialPoints, regress
from biortho.models.tuning import FEW_POINTS, tuned_kernel
from biortho.reduction.learned import windows
from biortho.reduction.learned.judge import Verdict
from biortho.reduction.learned.series import Series, Spans, rows_of

# Every decoded state pays for every centre.
_MOST_CENTRES, _COMPARED = 600, 2000
# Forecasts stray from the snapshots' codes, so they may want a smoother term than the snapshots do.
_RIDGE_FACTORS = (1.0, 1e2, 1e4, 1e6)
# The share of the squared error that must go, for the slower decoder to be worth it.
_GAIN = 0.3


def helpful_kernel(
    series: Series, training: Spans, held: Spans, verdict: Verdict, seed: int
) -> Kernel | None:
    """The kernel with which the forecasts of `held` have the least error, unless it gains little."""
    part, model = windows.whole(series, held, _COMPARED, np.random.default_rng(seed)), verdict.model
    z = part.rollout(series, model.field, series.leading[part.starts] @ model.psi)[0]
    if not np.isfinite(z).all():
        return None
    forecasts = np.hstack([z, series.q(part.rows)])
    misses = series.y[part.rows] - verdict.decoder(forecasts)

    def error(term: np.ndarray | float) -> float:
        return float((np.square(misses - term).sum(1) + series.beyond[part.rows]) @ part.weights**2)

    def closed_error(kernel: Kernel) -> float:
        return error(kernel_term(series, training, verdict, kernel)(torch.from_numpy(forecasts)).numpy())

    runs = np.repeat(np.arange(len(training)), list(map(len, training)))
    best = tuned_kernel(*_residuals(series, training, verdict), runs, most=FEW_POINTS)
    trials = [replace(best, ridge=best.ridge * factor) for factor in _RIDGE_FACTORS]
    errors = list(map(closed_error, trials))
    return trials[int(np.argmin(errors))] if min(errors) < (1 - _GAIN) * error(0.0) else None


def kernel_term(series: Series, spans: Spans, verdict: Verdict, kernel: Kernel) -> KernelSum:
    """The regression, on the code and the parameters, of what the polynomial decoder leaves of the states."""
    points, residuals = _residuals(series, spans, verdict)
    rows = TrialPoints.of(points, residuals, most=_MOST_CENTRES).rows
    return regress(kernel, points[rows], residuals[rows])


def _residuals(series: Series, spans: Spans, verdict: Verdict) -> tuple[Tensor, Tensor]:
    rows = rows_of(spans)
    points = np.hstack([series.leading[rows] @ verdict.model.psi, series.q(rows)])
    return torch.from_numpy(points), torch.from_numpy(series.y[rows] - verdict.decoder(points))
