"""The greedy choice of probes: next comes the one that best tells apart what the others still confuse."""

from itertools import cycle, islice
from typing import Any

import numpy as np

from biortho.coordinates.normalized import row_blocks
from biortho.sensing.posterior import Posterior
from biortho.sensing.prior import Prior, compressed
from biortho.sensing.probes import Probes

_TRIALS = 256
# Families that the data hardly needs have large errors, and would claim sensors for states that never come.
_RARE, _NEVER = 0.03, 1e-30
_POOL, _NEARBY, _DIRECTIONS = 512, 64, 12
_EXCHANGES, _FEW = 24, 6


class Ranking:
    """Scores probes on trial states from the prior. `design` (n, d) has each row in units of its noise."""

    def __init__(self, design: np.ndarray, probes: Probes, seed: int) -> None:
        self._design, self._probes, self._seed = design, probes, seed
        # A probe that costs nothing goes first, unless it tells next to nothing.
        self._costs = np.maximum(probes.costs, 1e-6 * probes.costs.max() or 1.0)

    def for_gaussian(self, covariance: np.ndarray, count: int) -> list[int]:
        """The probes for a prior that is a single Gaussian. They cost little to find."""
        chosen = self._probes.fixed.tolist()
        for step in range(count):
            if step == len(chosen):
                chosen.append(self._best(np.setdiff1d(self._probes.free, chosen), covariance[None]))
            for row in self._design[self._probes.rows([chosen[step]])[0]]:
                cross = covariance @ row
                covariance = covariance - np.outer(cross, cross) / (1 + abs(row @ cross))
        return chosen

    def for_mixture(self, prior: Prior, weights: np.ndarray, count: int, start: list[int]) -> list[int]:
        """`count` probes: chosen one by one, each exchanged for the best beside the others, and ranked.

        A few probes have poor local optima, so then the exchange also begins at those of `start`.
        """
        weights = np.where(weights > _RARE, weights, _NEVER)
        states = prior.draw(weights, _TRIALS, np.random.default_rng(self._seed))
        fixed, free = self._probes.fixed.tolist(), self._probes.free

        def best(beside: list[int], among: Any, holder: int | None = None) -> int:
            if len(left := np.setdiff1d(among, beside)) == 1:
                return int(left[0])
            return self._best(left, self._doubts(prior, weights, states, beside), holder)

        def one_by_one(among: Any) -> list[int]:
            chosen = list(fixed)
            while len(chosen) < count:
                chosen.append(best(chosen, among))
            return chosen

        def exchanged(probes: list[int]) -> list[int]:
            """An early choice cannot foresee the later ones. That matters less the more there are."""
            chosen, places, settled = list(probes), cycle(range(len(fixed), count)), 0
            for place in islice(places, _EXCHANGES if count <= _EXCHANGES else 0):
                holder, chosen[place] = (
                    chosen[place],
                    best(chosen[:place] + chosen[place + 1 :], free, chosen[place]),
                )
                if (settled := settled + 1 if chosen[place] == holder else 1) == count - len(fixed):
                    break
            return chosen

        first = one_by_one(free)
        if not 1 < count - len(fixed) < len(free):
            return first
        chosen = exchanged(first)
        if count <= min(len(start), _FEW):
            rivals = chosen, exchanged(start[:count])
            chosen = min(
                rivals, key=lambda rival: np.einsum("tii", self._doubts(prior, weights, states, rival)).sum()
            )
        return first if chosen == first else one_by_one(chosen)

    def _doubts(self, prior: Prior, weights: np.ndarray, states: np.ndarray, chosen: list[int]) -> np.ndarray:
        """The covariance that each trial state keeps after noisy readings of the chosen probes."""
        design = self._design[np.concatenate([np.zeros(0, int), *self._probes.rows(chosen)])]
        noise = np.random.default_rng([self._seed, 1]).standard_normal((len(design), len(states))).T
        posterior, readings, parts = Posterior(prior, design), states @ design.T + noise, []
        for block in row_blocks(len(states) if chosen else 1, posterior.numbers_per_sample):
            innovations = posterior.innovations(readings[block] if chosen else readings[:1])
            probabilities = posterior.probabilities(innovations, weights)
            means = posterior.means(innovations, probabilities)
            parts.append(posterior.covariances(innovations, probabilities, means))
        return np.concatenate(parts)

    def _best(self, probes: np.ndarray, covariances: np.ndarray, holder: int | None = None) -> int:
        """The `holder` of a place is always among those compared."""
        if len(probes) > 2 * _POOL and len(covariances) > 1:
            probes = np.union1d(
                self._shortlist(probes, covariances), np.array([holder] * (holder is not None), int)
            )
        return int(probes[self._worth(probes, covariances).argmax()])

    def _shortlist(self, free: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """The best of a sample of promising probes, and those that read most nearly what it reads."""
        mean = covariances.mean(0)
        worth = self._worth(free, mean[None])
        bounds = np.cumsum((worth / (worth.max() or 1.0)) ** 2)
        marks = (np.arange(_POOL) + 0.5) / _POOL * bounds[-1]
        pool = free[np.unique(np.r_[np.searchsorted(bounds, marks), worth.argmax()])]
        best = pool[self._worth(pool, covariances).argmax()]
        first_rows = self._probes.entries[self._probes.starts[:-1]]
        # Nearness in the directions of the greatest doubt.
        values, directions = np.linalg.eigh(mean)
        seen = self._design @ (directions[:, -_DIRECTIONS:] * np.sqrt(np.abs(values[-_DIRECTIONS:])))
        distances = np.square(seen - seen[first_rows[best]]).sum(1)[first_rows[free]]
        return np.union1d(free[np.argpartition(distances, _NEARBY)[:_NEARBY]], best)

    def _worth(self, probes: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """The squared error that each probe would remove by a linear update, over its cost."""
        gains, size = np.zeros(len(probes)), covariances.shape[1]
        for places, rows in self._probes.by_size(probes):
            for block in row_blocks(len(rows), 8 * rows.shape[1] * size * len(covariances)):
                gains[places[block]] = _gains(self._design[rows[block]], covariances)
        return gains / self._costs[probes]


def _gains(designs: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Σₜ trace(PₜHᵀ(HPₜHᵀ + I)⁻¹HPₜ) for each probe's H, from shapes (probes, g, d) and (trials, d, d)."""
    designs = compressed(designs)
    count, group, size = designs.shape
    cross = (designs.reshape(-1, size) @ covariances.reshape(-1, size).T).reshape(count, group, -1, size)
    gains = np.zeros(count)
    # A group's entries update the covariance one after another.
    for index in range(group):
        own, later = cross[:, index], designs[:, index:]
        seen = own @ later.mT
        scatter = 1 + np.abs(seen[:, :, 0])
        gains += (np.einsum("ptd,ptd->pt", own, own) / scatter).sum(1)
        cross[:, index + 1 :] -= (seen[:, :, 1:] / scatter[:, :, None]).mT[..., None] * own[:, None]
    return gains
