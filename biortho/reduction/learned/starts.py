"""Where the search starts: encoders from second moments, and dynamics from a regression."""

from dataclasses import replace

import numpy as np

from biortho.reduction.learned.objective import Model, ridge_solve
from biortho.reduction.learned.series import Series, Spans, rows_of
from biortho.reduction.learned.windows import sizes
from biortho.rom.latent_field import LatentField
from biortho.rom.monomials import Monomials

_MOST_PAIRS = 10_000
_ALIKE = 0.995
_LEAST_MOTION = 0.03


def encoders(series: Series, spans: Spans, latent: int) -> dict[str, np.ndarray]:
    """Matrices Ψ (d, r) by name, no two alike. Each has uncorrelated codes of norm at most 1.

    POD keeps what is large. That can be a slow shift of the mean, in place of the oscillation that drives
    it, which POD of the changes keeps. A small disturbance that grows later is kept only by prediction.
    """
    y = series.leading
    rows, later, weights = _pairs(series, spans, max(1, round(series.period / 8)))
    weights = np.minimum(weights, 1 / _LEAST_MOTION)
    futures: list[np.ndarray] = []
    lag = 1
    while lag < max(map(len, spans)) / 2 or not futures:
        now, then, relative = _pairs(series, spans, lag)
        past = np.c_[np.ones(len(now)), y[now]] * relative[:, None] / np.sqrt(len(now))
        future = y[then] * relative[:, None] / np.sqrt(len(now))
        futures.append(ridge_solve(past.T @ past, past.T @ future, 1e-4)[1:] * np.sqrt(lag))
        lag *= 2
    known = y[rows_of(spans)]
    firsts = y[[span.start for span in spans]]
    spread = np.cov(known.T).reshape(y.shape[1], -1)
    values, vectors = np.linalg.eigh(spread + firsts.T @ firsts / len(firsts))
    prediction = np.hstack(futures)
    found = {
        "POD": _leading(known - known.mean(0), latent),
        "POD of changes": _leading((y[later] - y[rows]) * weights[:, None], latent),
        "prediction": prediction @ _leading((vectors * np.sqrt(np.abs(values))).T @ prediction, latent),
    }
    kept: dict[str, np.ndarray] = {}
    codes: list[np.ndarray] = []
    for name, psi in found.items():
        basis, values, turn = np.linalg.svd(known @ psi, full_matrices=False)
        new = all(np.linalg.svd(basis.T @ other, compute_uv=False).min() < _ALIKE for other in codes)
        if new and values[-1] > 1e-9 * values[0]:
            kept[name] = psi @ turn.T / values / np.linalg.norm(basis, axis=1).max()
            codes.append(basis)
    return kept


def regressed(series: Series, spans: Spans, psi: np.ndarray, degree: int, decoder: Monomials) -> Model:
    """Polynomial dynamics from the trapezoidal rule over a few samples, which needs no noisy derivative."""
    r, drives = psi.shape[1], series.drive.shape[1]
    monomials, lag = Monomials(r, drives, degree), max(1, round(series.period / 10))
    lag = min(lag, max(map(len, spans)) - 1)
    rows, later, weights = _pairs(series, spans, lag)
    z, nodes = series.leading @ psi, np.unique(np.linspace(0, lag, 5).round().astype(int))
    values = [monomials(np.hstack([z[rows + k], series.drive[2 * (rows + k)]])) for k in nodes]
    means = np.trapezoid(values, nodes / lag, axis=0)
    outer = _regression(means, (z[later] - z[rows]) / (lag * series.dt), weights)
    field = LatentField(monomials, outer, np.zeros((0, r + drives + 1)), series.dt)
    known = rows_of(spans)
    phi = np.linalg.lstsq(z[known], series.leading[known])[0].T
    return Model(phi @ np.linalg.inv(psi.T @ phi), psi, field, decoder)


def of_degree(model: Model, degree: int, decoder: Monomials) -> Model:
    """The same polynomial, with terms dropped or with room for more."""
    monomials = replace(model.field.monomials, degree=degree)
    outer = np.pad(model.field.outer, ((0, 0), (0, len(monomials))))[:, : len(monomials)]
    return replace(model, field=replace(model.field, monomials=monomials, outer=outer), decoder=decoder)


def as_network(
    series: Series, spans: Spans, model: Model, units: int, generator: np.random.Generator
) -> Model:
    """A network with about the model's velocities on the data. Its units bend at random snapshots."""
    rows, _, weights = _pairs(series, spans, 1)
    v = np.hstack([series.leading[rows] @ model.psi, series.drive[2 * rows]])
    directions = generator.standard_normal((units, v.shape[1]))
    directions *= 1.5 / np.linalg.norm(directions, axis=1, keepdims=True)
    inner = np.c_[directions, -np.sum(directions * generator.choice(v, units), axis=1)]
    field = replace(model.field, monomials=replace(model.field.monomials, degree=1), inner=inner)
    return replace(model, field=replace(field, outer=_regression(field.features(v), model.field(v), weights)))


def damped(model: Model, horizon: float) -> Model:
    """Linear dynamics, shifted so that no mode grows over the horizon."""
    r, outer = len(model.field.outer), model.field.outer.copy()
    outer[:, 1 : r + 1] -= max(0, np.linalg.eigvals(outer[:, 1 : r + 1]).real.max() + 1 / horizon) * np.eye(r)
    return replace(model, field=replace(model.field, outer=outer))


def _pairs(series: Series, spans: Spans, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, the rows `lag` samples later, and weights that make their errors relative."""
    lag, stride = min(lag, max(map(len, spans)) - 1), 1 + sum(map(len, spans)) // _MOST_PAIRS
    begins = [np.arange(0, len(span) - lag, stride) for span in spans]
    rows = np.concatenate([span.start + own for span, own in zip(spans, begins, strict=True)])
    squares = [sizes(series, span, own, own + lag + 1) for span, own in zip(spans, begins, strict=True)]
    return rows, rows + lag, np.concatenate(squares) ** -0.5


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(matrix.T @ matrix)[1][:, : -count - 1 : -1]


def _regression(features: np.ndarray, velocities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weights = np.minimum(weights, 1 / _LEAST_MOTION)[:, None] / np.sqrt(len(weights))
    features, velocities = features * weights, velocities * weights
    gram, moments = features.T @ features, features.T @ velocities
    miss = np.square(features @ ridge_solve(gram, moments, 1e-10) - velocities).sum()
    return ridge_solve(gram, moments, 1e-10 + 1e-3 * miss).T
