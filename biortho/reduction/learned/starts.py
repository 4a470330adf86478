"""Where the search starts: encoders from second moments, and one kind of dynamics from another."""

from dataclasses import replace

import numpy as np

from biortho.coordinates.pod import principal_axes
from biortho.errors import InputError
from biortho.reduction.learned.inference import LEAST_SIZE, Regression, polynomial, relative_rows
from biortho.reduction.learned.model import Model, decoder_monomials
from biortho.reduction.learned.normal_form import modal_coordinates
from biortho.reduction.learned.objective import ridge_solve
from biortho.reduction.learned.series import Series, Spans, rows_of
from biortho.rom.latent_field import LatentField

START_RIDGE = 1e-6
_ALIKE = 0.995


def encoders(series: Series, spans: Spans, latent: int) -> dict[str, np.ndarray]:
    """Matrices Ψ (d, r) by name, no two alike. Each has uncorrelated codes of norm at most 1.

    POD keeps what is large. That can be a slow shift of the mean, in place of the oscillation that drives
    it, which POD of the changes keeps. A small disturbance that grows later is kept only by prediction.
    """
    y = series.leading
    rows, later, weights = _pairs(series, spans, max(1, round(series.period / 8)))
    weights = np.minimum(weights, 1 / LEAST_SIZE)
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
    if not kept:
        raise InputError(
            f"The snapshots left to train on do not move in {latent} directions. Leave out the stretch at "
            f"rest, or lower the latent size."
        )
    return kept


def as_normal_form(series: Series, spans: Spans, psi: np.ndarray, degree: int) -> Model | None:
    """A normal form in the modes of the linear dynamics of these codes, unless none of them oscillates."""
    linear = Regression(series, spans, polynomial(series, spans, psi, 1)).solve(0.0)
    modes, frequencies = modal_coordinates(linear.field.outer[:, 1 : linear.latent + 1])
    if not any(frequencies):
        return None
    psi = psi @ np.linalg.inv(modes).T
    z, rates = series.leading[rows_of(spans)] @ psi, np.abs(frequencies)
    # The two columns of an oscillation share one scale, which keeps its circles round.
    psi /= np.sqrt(np.square(z).mean(0) @ (rates[:, None] == rates))
    psi /= np.linalg.norm(series.leading[rows_of(spans)] @ psi, axis=1).max()
    model = replace(polynomial(series, spans, psi, degree), frequencies=frequencies)
    return Regression(series, spans, model).solve(START_RIDGE)


def as_network(
    series: Series, spans: Spans, model: Model, units: int, generator: np.random.Generator
) -> Model:
    """A network with about the model's velocities on the data. Its units bend at random snapshots."""
    rows, weights = relative_rows(series, spans, 1)
    v = np.hstack([series.leading[rows] @ model.psi, series.drive[2 * rows]])
    directions = generator.standard_normal((units, v.shape[1]))
    directions *= 1.5 / np.linalg.norm(directions, axis=1, keepdims=True)
    inner = np.c_[directions, -np.sum(directions * generator.choice(v, units), axis=1)]
    linear = replace(model.field.monomials, degree=1)
    field = LatentField(linear, np.zeros((model.latent, len(linear) + units)), inner, model.field.step)
    field = replace(field, outer=_regression(field.features(v), model.field(v), weights))
    decoder = max(model.decoder, decoder_monomials(series, model.latent, 3), key=len)
    return Model(model.phi, model.psi, field, decoder)


def damped(model: Model, horizon: float) -> Model:
    """Linear dynamics, shifted so that no mode grows over the horizon."""
    r, outer = len(model.field.outer), model.field.outer.copy()
    outer[:, 1 : r + 1] -= max(0, np.linalg.eigvals(outer[:, 1 : r + 1]).real.max() + 1 / horizon) * np.eye(r)
    return replace(model, field=replace(model.field, outer=outer))


def _pairs(series: Series, spans: Spans, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, the rows `lag` samples later, and weights that make their errors relative."""
    lag = min(lag, max(map(len, spans)) - 1)
    rows, weights = relative_rows(series, spans, lag)
    return rows, rows + lag, weights


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    return principal_axes(matrix.T @ matrix)[1][:, :count]


def _regression(features: np.ndarray, velocities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weights = np.minimum(weights, 1 / LEAST_SIZE)[:, None] / np.sqrt(len(weights))
    features, velocities = features * weights, velocities * weights
    gram, moments = features.T @ features, features.T @ velocities
    miss = np.square(features @ ridge_solve(gram, moments, 1e-10) - velocities).sum()
    return ridge_solve(gram, moments, 1e-10 + 1e-3 * miss).T
