"""Where the training of a forced model starts: subspace identification, ARX, and simpler models."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from biortho.reduction.history.objective import Model
from biortho.reduction.history.records import Records, Spans, some_rows
from biortho.rom.latent_field import Expansion, LatentField
from biortho.rom.monomials import Monomials

Function = TypeVar("Function", bound=Expansion)

_ROWS = 5000
_RIDGE = 1e-8  # The samples of a smooth signal are nearly dependent.
# Decay per sample. A faster mode is gone within one, and a mode that grows would end every long forecast.
_FASTEST, _SLOWEST = 1.5, 1e-4


def regression(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """W such that known · W ≈ wanted."""
    gram = known.T @ known + _RIDGE * len(known) * np.eye(known.shape[1])
    return np.linalg.solve(gram, known.T @ wanted)


def past_and_future(
    records: Records, rows: np.ndarray, length: int, ahead: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each row: the history; all else that is known, such as the coming inputs; and the coming outputs."""
    later = records.values[rows[:, None] + np.arange(1, ahead + 1)]
    inputs = later[:, :, records.outputs : records.channels].reshape(len(rows), -1)
    others = np.hstack([inputs, records.values[rows, records.channels :], np.ones((len(rows), 1))])
    return records.histories(rows, length), others, later[:, :, : records.outputs].reshape(len(rows), -1)


def subspace_encoder(records: Records, spans: Spans, latent: int, length: int, ahead: int) -> np.ndarray:
    """The directions of the history that best predict the coming outputs, given the coming inputs.

    This is the oblique projection of N4SID (Van Overschee and De Moor, 1994).
    """
    past, others, future = past_and_future(records, some_rows(spans, _ROWS, ahead), length, ahead)
    predictor = regression(np.hstack([past, others]), future)[: past.shape[1]]
    return predictor @ np.linalg.svd(past @ predictor, full_matrices=False).Vh[:latent].T


def delay_encoder(records: Records, latent: int, length: int) -> np.ndarray:
    """The state of an ARX model: the newest outputs, and earlier ones from the newer half of the history."""
    delays = -(-latent // records.outputs)
    samples = max(1, length // (2 * delays)) * np.arange(delays)
    entries = samples[:, None] * records.channels + np.arange(records.outputs)
    return np.eye(length * records.channels)[:, entries.ravel()[:latent]]


def linear(records: Records, spans: Spans, psi: np.ndarray) -> Model:
    """Stable linear dynamics and outputs for the codes of `psi`, by regression on one step."""
    rows, r, length = some_rows(spans, _ROWS, 1), psi.shape[1], len(psi) // records.channels
    _, spreads, axes = np.linalg.svd(records.histories(rows, length) @ psi, full_matrices=False)
    psi = psi @ axes.T / np.maximum(spreads, 1e-6 * spreads[0]) * np.sqrt(len(rows))
    now, later = (records.histories(own, length) @ psi for own in (rows, rows + 1))
    v = np.hstack([np.ones((len(rows), 1)), now, records.drive[rows]])
    changes = records.drive[rows + 1] - records.drive[rows]
    step = regression(np.hstack([v, changes]), later)[: v.shape[1]].T
    multipliers, modes = np.linalg.eig(step[:, 1 : r + 1])
    # No real flow has a negative multiplier.
    rates = np.log(np.where(multipliers.imag == 0, np.abs(multipliers) + 1e-9, multipliers).astype(complex))
    rates = np.clip(rates.real, -_FASTEST, -_SLOWEST) + 1j * rates.imag
    inverse = np.linalg.pinv(modes)
    outer = (modes * (rates / np.expm1(rates)) @ inverse).real @ step
    outer[:, 1 : r + 1] = (modes * rates @ inverse).real
    dt, monomials = float(np.abs(rates).mean()), Monomials(r, records.drive.shape[1], 1)
    no_units = np.zeros((0, v.shape[1]))
    field = LatentField(monomials, outer / dt, no_units, dt / np.ceil(np.abs(rates).max()))
    readout = Expansion(monomials, regression(v, records.y[rows]).T, no_units)
    return Model(psi, field, readout, dt)


def enlarged(function: Function, degree: int, units: int, generator: np.random.Generator) -> Function:
    """The same function with at least this degree and so many tanh units. The new terms are zero."""
    monomials = replace(function.monomials, degree=max(degree, function.monomials.degree))
    old, variables = len(function.monomials), function.inner.shape[1] - 1
    inner = generator.standard_normal((max(units - len(function.inner), 0), variables + 1))
    inner[:, :-1] /= np.sqrt(variables)
    zeros = [np.zeros((len(function.outer), count)) for count in (len(monomials) - old, len(inner))]
    outer = np.hstack([function.outer[:, :old], zeros[0], function.outer[:, old:], zeros[1]])
    return replace(function, monomials=monomials, outer=outer, inner=np.vstack([function.inner, inner]))
