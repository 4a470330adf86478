"""Judging a model: its decoder for whole states, its forecast errors, and its stability."""

import math
from dataclasses import dataclass, replace

import numpy as np

from biortho.reduction.learned.objective import Model, ridge_solve
from biortho.reduction.learned.refine import RIDGE
from biortho.reduction.learned.series import Series, Spans
from biortho.reduction.learned.windows import LIMIT, Windows
from biortho.rom.monomials import Monomials

_TRIALS = 48
_PERTURBATION = 0.05  # Of the largest latent state in the data.


@dataclass(frozen=True, eq=False)
class Decoder:
    """Coefficients (F, D) of monomials, which restore all coordinates and satisfy encode(decode(z)) = z.

    They were fitted to the training forecasts if `on_forecasts`, and else to the snapshots' own codes.
    """

    monomials: Monomials
    on_forecasts: bool
    coefficients: np.ndarray


class Comparison:
    """The weighted monomials of a model's forecasts of some windows, beside the weighted data."""

    def __init__(
        self, series: Series, windows: Windows, model: Model, largest: Monomials, forecast: bool = True
    ) -> None:
        rows, weights = windows.rows, windows.weights[:, None]
        z = series.leading[windows.starts if forecast else rows] @ model.psi
        z = windows.rollout(series, model.field, z)[0] if forecast else z
        self._features = largest(np.hstack([z, series.q(rows)])) * weights
        self._targets = series.y[rows] * weights
        self._beyond = series.beyond[rows] @ windows.weights**2
        self._psi = np.pad(model.psi, ((0, series.y.shape[1] - series.encoded), (0, 0)))
        self._largest, self._forecast = largest, forecast

    def error(self, decoder: Decoder) -> float:
        """The mean relative squared error, which is infinite after a blow-up."""
        states = self._features[:, : len(decoder.monomials)] @ decoder.coefficients
        miss = float(np.square(states - self._targets).sum() + self._beyond)
        return miss if math.isfinite(miss) else math.inf

    def decoders(self) -> list[Decoder]:
        """The best decoder of each degree."""
        gram, moments = self._features.T @ self._features, self._features.T @ self._targets
        if not np.isfinite(gram).all():
            return []
        found, energy, inverse = [], np.square(self._targets).sum(), np.linalg.pinv(self._psi)
        for degree in range(1, self._largest.degree + 1):
            monomials = replace(self._largest, degree=degree)
            size = len(monomials)
            own = gram[:size, :size], moments[:size]
            miss = energy - np.sum(ridge_solve(*own, 1e-12) * own[1])
            coefficients = ridge_solve(*own, 1e-12 + RIDGE * max(miss, 0))
            coefficients -= (coefficients @ self._psi - np.eye(size, len(inverse), -1)) @ inverse
            found.append(Decoder(monomials, self._forecast, coefficients))
        return found


def is_stable(series: Series, spans: Spans, model: Model, horizon: int, seed: int) -> bool:
    """Whether forecasts from perturbed snapshots stay bounded for twice `horizon` samples.

    Half start from first snapshots. Each runs under its trajectory's drives, which are then played backwards.
    """
    generator = np.random.default_rng(seed)
    z = series.leading @ model.psi
    reach = max(np.linalg.norm(z[span], axis=1).max() for span in spans)
    starts, drives = [], []
    for trial, index in enumerate(np.resize(generator.permutation(len(spans)), _TRIALS)):
        span = spans[index]
        row = span.start if 2 * trial < _TRIALS else generator.integers(span.start, span.stop)
        push = generator.standard_normal(z.shape[1])
        starts.append(z[row] + _PERTURBATION * reach * push / np.linalg.norm(push))
        own = series.drive[2 * span.start : 2 * span.stop - 1]
        places = np.pad(np.arange(len(own)), (0, 4 * horizon), "reflect")[2 * (row - span.start) :]
        drives.append(own[places[: 4 * horizon + 1]])
    trials = np.arange(_TRIALS)
    where = trials * (4 * horizon + 1), np.full(_TRIALS, 2 * horizon), np.arange(_TRIALS + 1)
    ends = model.field.rollout(np.array(starts), np.concatenate(drives), *where, series.dt, LIMIT * reach)[0]
    return bool(np.isfinite(ends).all())
