"""What can be predicted, and how to judge a forecast beyond it: by its amplitude and spectrum."""

import math
from collections.abc import Callable

import numpy as np
from scipy.signal import welch

from biortho.reduction.learned.model import Model
from biortho.reduction.learned.series import Series, Spans
from biortho.reduction.learned.windows import LIMIT, dense, sizes

_SUSTAINED = 0.25  # The least share of a run's variance that its last third has, if it does not die out.
_FORGOTTEN = 0.25  # The share of the squared autocorrelation below which the start is forgotten.
_MEMORIES = 4  # A good model predicts for a few times as long as the autocorrelation lasts.
_RUNS, _HORIZONS = 12, 5
_SEGMENT_PERIODS, _FEWEST_SAMPLES = 4, 8
_COORDINATES = 16  # The leading ones, which hold nearly all the power.
_TRIALS = 48
_PERTURBATION = 0.05  # Of the radius of the data's codes.


def is_sustained(series: Series, spans: Spans) -> bool:
    """Whether all the trajectories go on moving without inputs."""
    runs = [series.leading[span[len(span) // 3 :]] for span in spans if len(span) > 3]
    halves = [[half.var(0).sum() for half in np.array_split(run, 2)] for run in runs]
    return not series.inputs and bool(halves) and all(late > _SUSTAINED * early > 0 for early, late in halves)


def horizon(series: Series, spans: Spans, latent: int) -> int | None:
    """The samples over which chaotic data can be forecast, or None if they are not chaotic.

    Chaos is sustained motion that forgets its past, as a limit cycle never does.
    """
    if not is_sustained(series, spans):
        return None
    runs = [series.leading[span[len(span) // 3 :], : max(latent, 2)] for span in spans if len(span) > 3]
    runs = [(run - run.mean(0)) / math.sqrt(run.var(0).sum()) for run in runs if np.ptp(run, axis=0).any()]

    def correlation(lag: int) -> float:
        pairs = [(run[: len(run) - lag], run[lag:]) for run in runs if len(run) > lag]
        return np.square(sum(a.T @ b for a, b in pairs) / sum(len(a) for a, _ in pairs)).sum()

    lag, level = series.period / 4, _FORGOTTEN * correlation(0)
    while 2 * _MEMORIES * lag < max(map(len, spans)):
        # An oscillation's correlation passes through zero, but it is back within a period.
        if all(correlation(round(later)) < level for later in np.linspace(lag, 4 * lag, 16)):
            return _MEMORIES * math.ceil(lag)
        lag *= 1.25
    return None


class LongRun:
    """Long forecasts, whose second halves are compared with the data by their power spectra."""

    def __init__(self, series: Series, spans: Spans) -> None:
        longest = _HORIZONS * series.horizon if series.horizon else max(map(len, spans))
        chosen = [spans[k] for k in np.linspace(0, len(spans) - 1, _RUNS).round().astype(int)]
        # Where the trajectories are few, each is also started later.
        delays = np.arange(_RUNS) % math.ceil(_RUNS / len(spans)) * len(spans) / _RUNS
        parts = [
            span[int(delay * max(len(span) - longest, len(span) / 2)) :][:longest]
            for span, delay in zip(chosen, delays, strict=True)
        ]
        self._segment = min(round(_SEGMENT_PERIODS * series.period), max(map(len, parts)) // 4)
        parts = [part for part in dict.fromkeys(parts) if len(part) >= 2 * self._segment]
        self._series, self._windows = series, dense(parts)
        self._sizes = [sizes(series, part, np.array(0), np.array(len(part))) for part in parts]
        # A finite record of chaos shows its own spectrum only this well.
        self._tolerance = self._segment / sum(map(len, spans)) if series.horizon else 0.0

    def mismatch(self, model: Model) -> Callable[[Callable[[np.ndarray], np.ndarray]], float]:
        """For a decoder of the model's forecasts, Σ(√P̂ − √P)² of the spectra, beside the data's energy.

        It is 0 for a limit cycle with a wrong phase, and 1 for one that has died out.
        """
        series, windows = self._series, self._windows
        if self._segment < _FEWEST_SAMPLES:
            return lambda decode: 0.0
        z = windows.rollout(series, model.field, series.leading[windows.starts] @ model.psi)[0]
        v, truth = np.hstack([z, series.q(windows.rows)]), self._amplitudes(series.y[windows.rows])

        def measure(decode: Callable[[np.ndarray], np.ndarray]) -> float:
            miss = float(np.square(self._amplitudes(decode(v)) - truth).sum())
            return max(miss - self._tolerance, 0.0) if math.isfinite(miss) else math.inf

        return measure

    def _amplitudes(self, y: np.ndarray) -> np.ndarray:
        runs = np.split(y[:, :_COORDINATES], self._windows.bounds[1:-1])
        powers = [
            welch(run[len(run) // 2 :], nperseg=self._segment, detrend=False, axis=0)[1] / size
            for run, size in zip(runs, self._sizes, strict=True)
        ]
        return np.sqrt(np.mean(powers, axis=0) / self._segment)


def is_stable(series: Series, spans: Spans, model: Model, seed: int) -> bool:
    """Whether forecasts from perturbed snapshots stay bounded for twice as long as the data.

    Half start from first snapshots. Each runs under its trajectory's drives, which are then played backwards.
    """
    generator, length = np.random.default_rng(seed), max(map(len, spans))
    length = min(length, _HORIZONS * series.horizon // 2) if series.horizon else length
    z = series.leading @ model.psi
    reach = max(np.linalg.norm(z[span], axis=1).max() for span in spans)
    radius = np.linalg.norm(z - z.mean(0), axis=1).max()
    starts, drives = [], []
    for trial, index in enumerate(np.resize(generator.permutation(len(spans)), _TRIALS)):
        span = spans[index]
        row = span.start if 2 * trial < _TRIALS else generator.integers(span.start, span.stop)
        push = generator.standard_normal(z.shape[1])
        starts.append(z[row] + _PERTURBATION * radius * push / np.linalg.norm(push))
        own = series.drive[2 * span.start : 2 * span.stop - 1]
        places = np.pad(np.arange(len(own)), (0, 4 * length), "reflect")[2 * (row - span.start) :]
        drives.append(own[places[: 4 * length + 1]])
    trials = np.arange(_TRIALS)
    where = trials * (4 * length + 1), np.full(_TRIALS, 2 * length), np.arange(_TRIALS + 1)
    arrays = np.array(starts), np.concatenate(drives)
    ends = model.field.rollout(*arrays, *where, series.dt, LIMIT * reach, held=series.held)[0]
    return bool(np.isfinite(ends).all())
