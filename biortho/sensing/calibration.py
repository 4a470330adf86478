"""Cross-validation of an estimator: the weights of its cells, the width of its intervals, and its alarm."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
from scipy.special import chdtri, ndtri

from biortho.coordinates.normalized import row_blocks
from biortho.sensing.basis import Basis, Rebuilt
from biortho.sensing.posterior import Posterior, normalized_exp
from biortho.sensing.prior import ALONG_PATHS, FAMILIES, Prior

_COVERAGE, _NARROWER_GAPS = 0.95, 0.6
# No family is ruled out, so that readings unlike any snapshot still get a sensible estimate.
_LEAST_WEIGHT = 2e-3
_FAIR_WEIGHT = 0.3
# The share of good readings that the alarm may flag: in theory, and among the held-out snapshots.
FALSE_ALARMS, _SEEN_ALARMS = 1e-5, 0.01


@dataclass(frozen=True)
class Calibration:
    """What cross-validation sets.

    Attributes:
        weights: the probability of each family of cells.
        widening: the factor on the posterior's standard deviations.
        trusted: readings are explained if a cell of so many of the finest families fits them.
        tolerance: the factor on the χ² bound for that fit.
    """

    weights: np.ndarray
    widening: float
    trusted: int
    tolerance: float


@dataclass(frozen=True, eq=False)
class Fold:
    """A prior, and the snapshots `held_out` from it: rows of the trials' data, which may repeat."""

    prior: Prior
    held_out: np.ndarray


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Snapshots `data` (N, n) with their `coordinates`, and the folds that test on them.

    Attributes:
        volumes: each entry's share of the norm.
        unresolved, energy: the mean squared norm of what the basis misses, and of a whole state.
    """

    basis: Basis
    data: np.ndarray | Rebuilt
    coordinates: np.ndarray
    folds: list[Fold]
    volumes: np.ndarray
    unresolved: float
    energy: float
    seed: int

    @cached_property
    def cases(self) -> np.ndarray:
        return np.concatenate([fold.held_out for fold in self.folds])


class Trial:
    """Estimates of the held-out snapshots from noisy readings of `rows`, by each family of cells alone."""

    def __init__(self, held_out: HeldOut, rows: np.ndarray, noise: np.ndarray) -> None:
        basis, cases, self._held_out = held_out.basis, held_out.cases, held_out
        scatter = np.sqrt(basis.noise_variances(noise, rows))
        draws = np.random.default_rng([held_out.seed, 2]).standard_normal((len(rows), len(cases))).T
        readings = held_out.data[np.ix_(cases, rows)] - basis.center[rows] + noise * draws
        self._design = basis.modes[rows] / scatter[:, None]
        self._readings = readings / (basis.unit[rows] * scatter)

        # By family and case: the log-density of the readings, the least misfit, and the estimate's error.
        self._evidence, self._misfits = np.empty((2, len(FAMILIES), len(cases)))
        self._errors = np.empty((len(FAMILIES), len(cases), basis.modes.shape[1]))
        for posterior, block in self._blocks():
            innovations = posterior.innovations(self._readings[block])
            for family in range(len(FAMILIES)):
                cells = posterior.prior.cells_of(family)
                chances, self._evidence[family, block] = normalized_exp(innovations.log_densities[cells])
                self._errors[family, block] = posterior.means(innovations, chances, cells.start)
                self._misfits[family, block] = innovations.misfits[cells].min(0)
        self._errors -= held_out.coordinates[cases]

    @cached_property
    def weights(self) -> np.ndarray:
        """The families' weights that make the readings likely and the errors small."""
        start = np.zeros(len(FAMILIES))
        logs = scipy.optimize.minimize(self._loss, start, jac=True, method="L-BFGS-B", tol=1e-8).x
        return _floored(normalized_exp(logs)[0])

    def relative_error(self) -> float:
        squares = np.square(self._blended(self.weights)[1]).sum(1).mean()
        return float(np.sqrt((squares + self._held_out.unresolved) / self._held_out.energy))

    def calibration(self) -> Calibration:
        count = len(self._design)
        least = np.minimum.accumulate(self._misfits)[ALONG_PATHS - 1 : -1]
        excess = np.quantile(least, 1 - _SEEN_ALARMS, axis=1) / chdtri(count, _SEEN_ALARMS)
        # The finest families that fit nearly all held-out snapshots about as well as any do,
        # and that bear a fair part of the weight.
        weighty = np.cumsum(self.weights)[ALONG_PATHS - 1 : -1] >= _FAIR_WEIGHT
        level = int(np.argmax(np.r_[(weighty & (excess <= 2 * max(excess[-1], 1)))[:-1], True]))
        return Calibration(
            self.weights, self._widening(), ALONG_PATHS + level, float(max(excess[level], 1.0))
        )

    def _widening(self) -> float:
        """The factor at which the intervals cover their stated share of the held-out entries."""
        held_out, basis = self._held_out, self._held_out.basis
        entries, volumes = _sampled_entries(held_out.volumes)
        ratios = np.empty((len(held_out.cases), len(entries)))
        for posterior, block in self._blocks():
            innovations = posterior.innovations(self._readings[block])
            probabilities = posterior.probabilities(innovations, self.weights)
            means = posterior.means(innovations, probabilities)
            deviations = basis.deviations(posterior.covariances(innovations, probabilities, means), entries)
            changes = held_out.data[np.ix_(held_out.cases[block], entries)] - basis.center[entries]
            ratios[block] = (
                np.abs(means @ basis.modes[entries].T * basis.unit[entries] - changes) / deviations
            )
        shares = np.broadcast_to(volumes, ratios.shape)
        factor = float(np.quantile(ratios, _COVERAGE, weights=shares, method="inverted_cdf") / ndtri(0.975))
        # What exceeds one comes of the gaps between snapshots, which cross-validation doubles.
        return min(factor, factor**_NARROWER_GAPS) if len(held_out.folds) > 1 else factor

    def _blocks(self) -> Iterator[tuple[Posterior, np.ndarray]]:
        start = 0
        for fold, posterior in zip(self._held_out.folds, self._posteriors, strict=True):
            cases = np.arange(start, start := start + len(fold.held_out))
            yield from (
                (posterior, cases[block]) for block in row_blocks(len(cases), posterior.numbers_per_sample)
            )

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        return [Posterior(fold.prior, self._design) for fold in self._held_out.folds]

    def _blended(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each family's probability in each case, the errors of the mixture, and its log-densities."""
        chances, evidence = normalized_exp(self._evidence + np.log(weights)[:, None])
        return chances, np.einsum("fs,fsd->sd", chances, self._errors), evidence

    def _loss(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """log(mean squared error) − mean log-density, and its gradient. A slight pull keeps `logs` finite."""
        shares = normalized_exp(logs)[0]
        weights = _floored(shares)
        chances, errors, evidence = self._blended(weights)
        square = np.square(errors).sum(1).mean() + self._held_out.unresolved
        pulls = np.einsum("fsd,sd->fs", self._errors - errors, errors)
        slopes = (2 * (chances * pulls).mean(1) / square - chances.mean(1)) / weights
        gradient = (1 - len(logs) * _LEAST_WEIGHT) * shares * (slopes - shares @ slopes)
        return np.log(square) - evidence.mean() + 5e-4 * logs @ logs, gradient + 1e-3 * logs


def _floored(shares: np.ndarray) -> np.ndarray:
    return _LEAST_WEIGHT + (1 - len(shares) * _LEAST_WEIGHT) * shares


def _sampled_entries(volumes: np.ndarray, most: int = 512) -> tuple[np.ndarray, np.ndarray]:
    """Entries that stand for all, and their weights."""
    if len(entries := np.flatnonzero(volumes)) <= most:
        return entries, volumes[entries]
    # A regular sample could fall in step with the rows of a grid.
    marks = np.arange(1, most + 1) * (5**0.5 - 1) / 2 % 1
    bounds = np.cumsum(volumes)
    return np.searchsorted(bounds, marks * bounds[-1]), np.ones(most)
