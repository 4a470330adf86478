"""Operator inference: latent dynamics by a linear regression, with no forecast in the loop.

The method is that of Peherstorfer and Willcox (2016). In place of a derivative of the data it uses the
compact difference scheme of Lele (1992), which relates differences of the states to a mean of the velocities.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from biortho.reduction.learned.model import Model, decoder_monomials
from biortho.reduction.learned.series import Series, Spans, rows_of
from biortho.reduction.learned.windows import dense, sizes
from biortho.rom.latent_field import LatentField
from biortho.rom.monomials import Monomials

# Weights on the states and on the velocities at evenly spaced samples.
_COMPACT = np.array([-1 / 60, -7 / 15, 0, 7 / 15, 1 / 60]), np.array([0, 0.2, 0.6, 0.2, 0])
_TRAPEZOID = np.array([-1.0, 1.0]), np.array([0.5, 0.5])
_MOST_ROWS = 20_000
LEAST_SIZE = 0.03  # Nearer to the origin, errors stop being relative, since noise would rule them.
_CLEAR_CHANGE = 100  # Samples are skipped until the state changes by this many times the noise.
_LINEAR_SHARE = 1e-6  # Of the ridge. Linear terms need only enough to keep the equations regular.
_SIMULATIONS, _SIMULATED_STEPS, _PERTURBATION = 40, 60_000, 0.02


class Regression:
    """The least-squares problem for the weights `outer` of a model whose encoder and features are given."""

    def __init__(self, series: Series, spans: Spans, model: Model) -> None:
        self._series, self._spans, self._model = series, spans, model
        stride = int(min(_CLEAR_CHANGE * np.linalg.norm(series.noise) / series.dt, series.period / 20))
        stride = max(1, min(stride, max(map(len, spans)) // 10))
        # A held input jumps at every sample, so the states are smooth only between two.
        smooth = not series.held and max(map(len, spans)) >= 10
        (by_state, by_velocity), stride = (_COMPACT, stride) if smooth else (_TRAPEZOID, 1)
        rows, weights = relative_rows(series, spans, stride * (len(by_state) - 1))
        nodes, z = rows + stride * np.arange(len(by_state))[:, None], series.leading @ model.psi
        features = sum(
            share * model.field.features(np.hstack([z[at], series.drive[2 * (rows if series.held else at)]]))
            for share, at in zip(by_velocity, nodes, strict=True)
            if share
        )
        weights = np.minimum(weights, 1 / LEAST_SIZE)[:, None] / math.sqrt(len(rows))
        features, velocities = features * weights, np.tensordot(by_state, z[nodes], 1) * weights
        self.gram, self._moments = features.T @ features, features.T @ velocities / (stride * series.dt)

    def solve(self, ridge: float) -> Model:
        """The model whose weights fit best under a penalty of `ridge`."""
        model, gram = self._model, self.gram + np.diag(ridge * self.penalties + 1e-14 * self.gram.diagonal())
        moments, subspace = self._moments, model.subspace
        if subspace is None:
            outer = cho_solve(cho_factor(gram, check_finite=False), moments, check_finite=False).T
        else:
            within = subspace.T @ np.kron(np.eye(model.latent), gram) @ subspace
            outer = subspace @ np.linalg.lstsq(within, subspace.T @ moments.T.ravel())[0]
        field = replace(model.field, outer=outer.reshape(model.latent, -1))
        return replace(model, field=field, ridge=ridge).resolved(self._series, self._spans)

    @property
    def penalties(self) -> np.ndarray:
        """The share of the ridge on each feature. Products of small modes are penalized most."""
        field, energies = self._model.field, np.square(self._model.phi).sum(0)
        sizes = np.r_[energies / energies.max(), np.ones(field.monomials.drives)]
        shares = np.array([1.0 if len(term) > 1 else _LINEAR_SHARE for term in field.monomials.terms])
        return np.r_[shares / field.monomials(sizes[None])[0], np.ones(len(field.inner))]


def polynomial(series: Series, spans: Spans, psi: np.ndarray, degree: int) -> Model:
    """A model with this encoder and with zero weights, for `Regression` to fill."""
    r, drives, known = psi.shape[1], series.drive.shape[1], series.leading[rows_of(spans)]
    monomials, phi = Monomials(r, drives, degree), np.linalg.lstsq(known @ psi, known)[0].T
    field = LatentField(monomials, np.zeros((r, len(monomials))), np.zeros((0, r + drives + 1)), series.dt)
    return Model(phi @ np.linalg.inv(psi.T @ phi), psi, field, decoder_monomials(series, r, degree + 1))


def simulated(series: Series, spans: Spans, model: Model, seed: int) -> tuple[Series, Spans]:
    """Forecasts from perturbed snapshots, as data. Those that blow up are left out."""
    generator, length = np.random.default_rng(seed), _SIMULATED_STEPS // _SIMULATIONS
    places = [
        (span, generator.integers(span.start, span.start + max(len(span) - length, len(span) // 2)))
        for span in (spans[index] for index in generator.integers(len(spans), size=_SIMULATIONS))
    ]
    runs = dense([range(row, min(row + length, span.stop)) for span, row in places])
    starts = series.leading[runs.starts] @ model.psi
    starts *= 1 + _PERTURBATION * generator.standard_normal(starts.shape)
    y = runs.rollout(series, model.field, starts)[0] @ model.phi.T
    drive = series.drive[(2 * runs.rows[:, None] + [0, 1]).ravel()]
    found = (range(*ends) for ends in zip(runs.bounds[:-1], runs.bounds[1:], strict=True))
    data = replace(series, y=np.nan_to_num(y), beyond=np.zeros(len(y)), drive=drive, noise=0 * series.noise)
    data = replace(data, firsts=tuple(runs.bounds[:-1]))
    return data, [span for span in found if np.isfinite(y[span[-1]]).all()]


def relative_rows(series: Series, spans: Spans, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows with `lag` more samples after them, and weights that make their errors relative."""
    stride = 1 + sum(map(len, spans)) // _MOST_ROWS
    begins = [np.arange(0, len(span) - lag, stride) for span in spans]
    rows = np.concatenate([span.start + own for span, own in zip(spans, begins, strict=True)])
    squares = [sizes(series, span, own, own + lag + 1) for span, own in zip(spans, begins, strict=True)]
    return rows, np.concatenate(squares) ** -0.5
