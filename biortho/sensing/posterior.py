"""What readings say of the state: each cell of the prior, conditioned on them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from biortho.sensing.prior import Prior

_NEGLIGIBLE = 1e-12
_CELLS_PER_COVARIANCE = 48


class Innovations(NamedTuple):
    """How readings differ from what each cell predicts.

    Attributes:
        whitened: the differences in units of their own scatter, (K, m, samples).
        misfits: their sums of squares, (K, samples). Each is χ² if the state is from that cell.
        log_densities: the density of the readings in a cell times its share, up to a constant.
    """

    whitened: np.ndarray
    misfits: np.ndarray
    log_densities: np.ndarray


class Posterior:
    """For readings `design` @ c + noise of unit variance, where c are coordinates and `design` is (m, d)."""

    def __init__(self, prior: Prior, design: np.ndarray) -> None:
        self.prior, self._range = prior, None
        if design.shape[0] > design.shape[1]:
            # All else in the readings is noise, whatever the cell.
            self._range, design = np.linalg.qr(design)
        cross = prior.covariances_times(design)
        factors = np.linalg.cholesky(cross @ design.T + np.eye(len(design)))
        self._whiteners = _inverse_of_lower(factors)
        self._gains = self._whiteners @ cross
        self._predicted = self._whiteners @ (prior.means @ design.T)[:, :, None]
        self._log_peaks = np.log(prior.shares) - np.log(np.einsum("kii->ki", factors)).sum(1)
        self.numbers_per_sample = max(self._predicted.size, _CELLS_PER_COVARIANCE * design.shape[1] ** 2 // 8)

    def innovations(self, readings: np.ndarray) -> Innovations:
        """`readings` has shape (samples, m)."""
        outside: np.ndarray | float = 0.0
        if self._range is not None:
            inside = readings @ self._range
            readings, outside = inside, np.square(readings - inside @ self._range.T).sum(1)
        cells, size, _ = self._whiteners.shape
        whitened = (self._whiteners.reshape(cells * size, size) @ readings.T).reshape(
            cells, size, len(readings)
        )
        whitened -= self._predicted
        misfits = np.einsum("kms,kms->ks", whitened, whitened)
        return Innovations(whitened, misfits + outside, self._log_peaks[:, None] - misfits / 2)

    def probabilities(self, innovations: Innovations, weights: np.ndarray) -> np.ndarray:
        """Each cell's, (K, samples), given the families' `weights`."""
        logs = innovations.log_densities + np.log(weights)[self.prior.family, None]
        return normalized_exp(logs)[0]

    def means(self, innovations: Innovations, probabilities: np.ndarray, first: int = 0) -> np.ndarray:
        """The coordinates' expected values, (samples, d). `probabilities` begin at the cell `first`."""
        likely = np.flatnonzero(probabilities.max(1) > _NEGLIGIBLE)
        cells, chances, gains = first + likely, probabilities[likely], self._gains[first + likely]
        steps = (innovations.whitened[cells] * chances[:, None]).reshape(-1, chances.shape[1])
        return chances.T @ self.prior.means[cells] + steps.T @ gains.reshape(-1, gains.shape[2])

    def covariances(
        self, innovations: Innovations, probabilities: np.ndarray, means: np.ndarray
    ) -> np.ndarray:
        """The coordinates' covariances (samples, d, d): within cells, and from the secants between them."""
        drawn, chances = _representatives(probabilities.T)
        count, size = means.shape
        samples = np.arange(count)[:, None]
        cells, places = np.unique(drawn, return_inverse=True)
        gains = self._gains[cells]
        within = self.prior.covariances(cells) - gains.mT @ gains
        blend = scipy.sparse.csr_array((chances.ravel(), (samples.repeat(drawn.shape[1]), places.ravel())))
        steps = innovations.whitened[drawn, :, samples][:, :, None] @ self._gains[drawn]
        secants = (self.prior.means[drawn] + steps[:, :, 0] - means[:, None]) * np.sqrt(chances)[:, :, None]
        return (blend @ within.reshape(len(cells), -1)).reshape(count, size, size) + secants.mT @ secants


def normalized_exp(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(logs) with columns that sum to one, and the logarithms of the sums that were divided out."""
    peaks = logs.max(0)
    # Subnormal numbers would slow all that follows.
    values = np.exp(np.maximum(logs - peaks, -100))
    sums = values.sum(0)
    return values / sums, peaks + np.log(sums)


def _representatives(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few cells for each row, with weights. Drawing by the probabilities' roots takes in rare ones."""
    roots = np.sqrt(probabilities)
    bounds = np.cumsum(roots, 1)
    marks = (np.arange(_CELLS_PER_COVARIANCE) + 0.5) / _CELLS_PER_COVARIANCE
    drawn = np.stack([np.searchsorted(row, marks * row[-1]) for row in bounds])
    chances = np.take_along_axis(roots, drawn, 1)
    return drawn, chances / chances.sum(1, keepdims=True)


def _inverse_of_lower(factors: np.ndarray) -> np.ndarray:
    """By substitution across the whole stack, which is far faster than LAPACK on each small matrix."""
    inverse = np.zeros_like(factors)
    for row in range(factors.shape[1]):
        inverse[:, row, :row] = -(factors[:, row, None, :row] @ inverse[:, :row, :row])[:, 0]
        inverse[:, row, row] = 1
        inverse[:, row] /= factors[:, row, row, None]
    return inverse
