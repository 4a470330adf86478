"""A forced model of measured outputs, and its forecast error as a problem of least squares."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from biortho.reduction.history.records import Records, Stretches
from biortho.rom.latent_field import Expansion, LatentField

LIMIT = 1e3  # The codes of the data have a spread of about 1.
# Penalties, beside that of a nonlinear term. The linear terms' only keeps the codes from shrinking.
_LINEAR_PENALTY, _INNER_PENALTY = 0.01, 0.1


@dataclass(frozen=True, eq=False)
class Model:
    """z = history · psi, dz/dt = field(z, drive) and y = readout(z, drive), in the units of `Records`.

    Attributes:
        dt: the time between samples, in a unit that makes the rates about 1.
        held: whether an input keeps its value until the next sample.
    """

    psi: np.ndarray
    field: LatentField
    readout: Expansion
    dt: float
    held: bool = False

    @property
    def _weights(self) -> list[np.ndarray]:
        return [self.psi, self.field.outer, self.field.inner, self.readout.outer, self.readout.inner]

    def vector(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self._weights])

    def at(self, vector: np.ndarray) -> "Model":
        pieces = np.split(vector, np.cumsum([part.size for part in self._weights])[:-1])
        psi, *rest = (piece.reshape(part.shape) for piece, part in zip(pieces, self._weights, strict=True))
        field = replace(self.field, outer=rest[0], inner=rest[1])
        return replace(
            self, psi=psi, field=field, readout=replace(self.readout, outer=rest[2], inner=rest[3])
        )

    def penalties(self) -> np.ndarray:
        """How much the square of each entry of `vector` counts."""
        # A finely sampled signal shows its velocity only in differences, which take a large encoder.
        parts = [np.full(self.psi.size, 1 / max(1.0, np.sum(self.psi**2) / self.psi.shape[1]))]
        for own in (self.field, self.readout):
            linear = np.arange(own.outer.shape[1]) < own.inner.shape[1]
            parts.append(np.tile(np.where(linear, _LINEAR_PENALTY, 1.0), len(own.outer)))
            parts.append(np.full(own.inner.size, _INNER_PENALTY))
        return np.concatenate(parts)


class OutputError:
    """The mean squared error E of a model's outputs along some stretches, times exp(ridge · Σ pᵢwᵢ²).

    The logarithm is that of a posterior, with a Gaussian prior on the weights w and noise of unknown size.
    So the penalty fades where the data can be fitted closely, and needs no estimate of the noise.
    """

    def __init__(self, records: Records, stretches: Stretches, model: Model, ridge: float = 0.0) -> None:
        self._records, self._stretches, self._penalties = records, stretches, ridge * model.penalties()
        self._histories = records.histories(stretches.starts, len(model.psi) // records.channels)
        self._drive, self._y = records.drive[stretches.rows], records.y[stretches.rows]

    def misses(self, model: Model) -> np.ndarray:
        """Forecast less data, (samples, p). They are NaN after a blow-up."""
        z = self._rollout(model, 0)[0]
        return model.readout(np.hstack([z, self._drive])) - self._y

    def loss(self, model: Model) -> float:
        loss = np.mean(self.misses(model) ** 2) * np.exp(self._penalties @ model.vector() ** 2)
        return float(loss) if np.isfinite(loss) else math.inf

    def normal_equations(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton approximation of half the loss's Hessian, and half its gradient."""
        misses, by_start, by_weights = self._linearized(model)
        # A miss depends on the encoder through one start alone, so those columns of J are never formed.
        by_encoder = np.kron(self._histories, np.eye(model.psi.shape[1]))
        mixed = by_encoder.T @ (by_start.T @ by_weights)
        encoder = by_encoder.T @ (by_start.T @ by_start @ by_encoder)
        gram = np.block([[encoder, mixed], [mixed.T, by_weights.T @ by_weights]]) / len(misses)
        gradient = np.r_[by_encoder.T @ (by_start.T @ misses), misses @ by_weights] / len(misses)
        vector, ridges = model.vector(), np.mean(misses**2) * self._penalties
        factor = np.exp(self._penalties @ vector**2)
        return factor * (gram + np.diag(ridges)), factor * (gradient + ridges * vector)

    def _rollout(self, model: Model, columns: int) -> tuple[np.ndarray, np.ndarray]:
        own = self._stretches
        where = 2 * own.starts, own.steps, own.bounds
        starts = self._histories @ model.psi
        return model.field.rollout(starts, self._records.stages, *where, model.dt, LIMIT, columns, model.held)

    def _linearized(self, model: Model) -> tuple[np.ndarray, csr_array, np.ndarray]:
        """All misses as a vector, and their derivatives by the starts' codes and by the weights after psi."""
        readout, r = model.readout, model.psi.shape[1]
        z, tangents = self._rollout(model, r + model.field.outer.size + model.field.inner.size)
        v = np.hstack([z, self._drive])
        features, count = readout.features(v), len(readout.monomials)
        by_unit = readout.outer[:, count:] * (1 - features[:, None, count:] ** 2)
        through_code = readout.jacobian(v) @ tangents
        blocks = (
            through_code[:, :, r:],
            np.eye(len(readout.outer))[:, :, None] * features[:, None, None, :],
            by_unit[..., None] * np.c_[v, np.ones(len(v))][:, None, None, :],
        )
        misses = (features @ readout.outer.T - self._y).ravel()
        columns = (r * self._stretches.owners.repeat(len(readout.outer))[:, None] + np.arange(r)).ravel()
        by_start = csr_array((through_code[:, :, :r].ravel(), columns, r * np.arange(len(misses) + 1)))
        return misses, by_start, np.hstack([block.reshape(len(misses), -1) for block in blocks])
