"""Judging a model: its decoder for whole states, and the errors of its forecasts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from biortho.reduction.learned import windows
from biortho.reduction.learned.long_run import LongRun
from biortho.reduction.learned.model import Model, decoder_monomials
from biortho.reduction.learned.objective import ridge_solve
from biortho.reduction.learned.refine import RIDGE
from biortho.reduction.learned.series import Series, Spans
from biortho.reduction.learned.windows import Windows
from biortho.rom.monomials import Monomials

_ROWS = 4000  # Samples at which forecasts are compared with the data.
_MOST_MONOMIALS = 170
# With a weight of 1, a model that shrinks towards the mean would gain in its error just what it loses here.
_LONG_RUN = 2.0
_LOST = 0.5  # A share of the largest state in the window, or of _LEAST_SIZE, beside the data's 1.
_LEAST_SIZE = 0.3


@dataclass(frozen=True, eq=False)
class Decoder:
    """Coefficients (F, D) of monomials, which restore all coordinates and satisfy encode(decode(z)) = z.

    They were fitted to the training forecasts if `on_forecasts`, and else to the snapshots' own codes.
    """

    monomials: Monomials
    on_forecasts: bool
    coefficients: np.ndarray

    def __call__(self, v: np.ndarray) -> np.ndarray:
        return self.monomials(v) @ self.coefficients


@dataclass(frozen=True, eq=False)
class Verdict:
    """A model with its best decoder and its errors. `score` is what the choice goes by.

    Attributes:
        mismatch: that of the long run's spectrum.
    """

    model: Model
    decoder: Decoder
    training_error: float
    validation_error: float
    mismatch: float
    score: float


class Judge:
    """Fits decoders on `training`, and scores forecasts of `validation`."""

    def __init__(self, series: Series, training: Spans, validation: Spans, latent: int, seed: int) -> None:
        generator = np.random.default_rng(seed)
        self._series, self._largest = series, decoder_monomials(series, latent, 16, _MOST_MONOMIALS)
        self._parts = [windows.whole(series, spans, _ROWS, generator) for spans in (training, validation)]
        self._long_run = LongRun(series, sorted({*training, *validation}, key=lambda span: span.start))
        # A part of a single trajectory may show nothing of its transient, whose error then counts too.
        self._counted = slice(0 if series.trajectories == 1 else 1, None)

    def code_error(self, model: Model) -> float:
        """A quick error of the latent states alone, to compare models that share an encoder."""
        errors = []
        for part in self._parts[self._counted]:
            truth = self._series.leading[part.rows] @ model.psi
            z = part.rollout(self._series, model.field, self._series.leading[part.starts] @ model.psi)[0]
            misses, energies = (
                np.square(a @ model.phi.T).sum(1) * part.weights**2 for a in (z - truth, truth)
            )
            errors.append(_capped(part, misses, energies, _lost(self._series, part, model, z)))
        return max(errors)

    def __call__(self, model: Model, like: Decoder | None = None) -> Verdict:
        """The verdict with the best of the decoders, or with one of the same kind as `like`."""
        own, held = (Comparison(self._series, part, model, self._largest) for part in self._parts)
        codes = Comparison(self._series, self._parts[0], model, self._largest, forecast=False)
        counted, mismatch = [own, held][self._counted], self._long_run.mismatch(model)
        verdicts = []
        kinds = [codes.decoders(), own.decoders()]
        if like is not None:
            kinds = [kinds[like.on_forecasts][like.monomials.degree - 1 :][:1] or kinds[0][:1]]
        for options in filter(None, kinds):
            decoder = min(options, key=lambda option: max(part.error(option) for part in counted))
            miss = mismatch(decoder)
            score = max(part.capped_error(decoder) for part in counted) + _LONG_RUN * miss
            verdicts.append(Verdict(model, decoder, own.error(decoder), held.error(decoder), miss, score))
        return min(verdicts, key=lambda verdict: verdict.score)


class Comparison:
    """The weighted monomials of a model's forecasts of some windows, beside the weighted data."""

    def __init__(
        self, series: Series, windows: Windows, model: Model, largest: Monomials, forecast: bool = True
    ) -> None:
        rows, weights = windows.rows, windows.weights[:, None]
        z = series.leading[windows.starts if forecast else rows] @ model.psi
        z = windows.rollout(series, model.field, z)[0] if forecast else z
        self._lost = _lost(series, windows, model, z)
        self._features = largest(np.hstack([z, series.q(rows)])) * weights
        self._targets = series.y[rows] * weights
        self._beyond = series.beyond[rows] * windows.weights**2
        self._gram, self._moments = self._features.T @ self._features, self._features.T @ self._targets
        self._energy = np.square(self._targets).sum()
        self._psi = np.pad(model.psi, ((0, series.y.shape[1] - series.encoded), (0, 0)))
        self._windows, self._largest, self._forecast = windows, largest, forecast

    def error(self, decoder: Decoder) -> float:
        """The mean relative squared error, which is infinite after a blow-up."""
        size, c = len(decoder.monomials), decoder.coefficients
        miss = self._energy + np.sum(c * (self._gram[:size, :size] @ c - 2 * self._moments[:size]))
        return float(abs(miss) + self._beyond.sum()) if math.isfinite(miss) else math.inf

    def capped_error(self, decoder: Decoder) -> float:
        states = self._features[:, : len(decoder.monomials)] @ decoder.coefficients
        misses, energies = (
            np.square(a).sum(1) + self._beyond for a in (states - self._targets, self._targets)
        )
        return _capped(self._windows, misses, energies, self._lost)

    def decoders(self) -> list[Decoder]:
        """The best decoder of each degree."""
        if not np.isfinite(self._gram).all():
            return []
        found, inverse = [], np.linalg.pinv(self._psi)
        for degree in range(1, self._largest.degree + 1):
            monomials = replace(self._largest, degree=degree)
            size = len(monomials)
            own = self._gram[:size, :size], self._moments[:size]
            miss = self._energy - np.sum(ridge_solve(*own, 1e-12) * own[1])
            coefficients = ridge_solve(*own, 1e-12 + RIDGE * max(miss, 0))
            coefficients -= (coefficients @ self._psi - np.eye(size, len(inverse), -1)) @ inverse
            found.append(Decoder(monomials, self._forecast, coefficients))
        return found


def _capped(windows: Windows, misses: np.ndarray, energies: np.ndarray, lost: np.ndarray) -> float:
    """The sum of squares, in which a forecast that has lost the data does just as one that died out."""
    if not np.isfinite(misses).all():
        return math.inf
    return float(np.minimum(windows.sums(np.where(lost, energies, misses)), windows.sums(energies)).sum())


def _lost(series: Series, windows: Windows, model: Model, z: np.ndarray) -> np.ndarray:
    """The samples from which on each forecast `z` counts as lost. If it comes back into phase, that is luck.

    Inputs do bring a forecast back, so under them none is lost.
    """
    truth = series.leading[windows.rows] @ model.psi
    misses, sizes = (np.linalg.norm(codes @ model.phi.T, axis=1) for codes in (z - truth, truth))
    largest = np.maximum.reduceat(sizes, windows.bounds[:-1]).clip(_LEAST_SIZE)
    return windows.since((misses > _LOST * largest[windows.owners]) & (not series.inputs))
