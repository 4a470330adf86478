"""Ranks sensors for tracking, by the error that a linearized Kalman filter would have along the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from biortho.coordinates.scaling import Scaling
from biortho.data.snapshots import Snapshots
from biortho.sensing.probes import Probes

_WINDOWS, _STEPS = 6, 80  # Stretches of the data, along each of which the filter starts from nothing.
_MOST_TRIED = 192  # Probes, for each place in the ranking.
_MOST_SLOPES = 2**25  # Numbers. With more, neighbouring times share the decoder's Jacobian.
_DIFFERENCE = 1e-3  # Of the codes' standard deviation.


class TrackingRanking:
    """The Riccati recursion of an extended Kalman filter, in codes that are whitened by the data's spread.

    Args:
        rom: one that knows its errors.
        snapshots: runs like those that it was calibrated on.
        q: the parameters of each snapshot, if it has any.
        noise: the standard deviation (n,) of each entry's readings.
        scaling: gives the norm in which the state's error is made small.
    """

    def __init__(
        self, rom: Any, snapshots: Snapshots, q: np.ndarray | None, noise: np.ndarray, scaling: Scaling
    ) -> None:
        errors, r, n = rom.errors, rom.latent_size, len(noise)
        lengths = snapshots.trajectory_lengths
        values, axes = np.linalg.eigh(errors.covariance)
        root = axes * np.sqrt(values.clip(1e-12 * values[-1]))
        whitening, offsets = np.linalg.inv(root), _DIFFERENCE * root.T
        steps, u = min(_STEPS, max(lengths)), rom.typical()[1][0]
        self._stride = -(-_WINDOWS * steps * n * r // _MOST_SLOPES)

        def slopes(function: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
            ahead, behind = (function(z[:, None] + side * offsets) for side in (1, -1))
            return np.nan_to_num((ahead - behind).mT / (2 * _DIFFERENCE))

        transitions, decoders = [], []
        for window in range(_WINDOWS):
            run = window * len(lengths) // _WINDOWS
            first = sum(lengths[:run]) + max(0, lengths[run] - steps) * window // (_WINDOWS - 1)
            own = None if q is None else q[first]
            z = rom.encode(np.asarray(snapshots.values[first : first + min(steps, lengths[run])]), own)
            z = np.pad(z.astype(np.float64), ((0, steps - len(z)), (0, 0)), "edge")
            transitions.append(
                whitening @ slopes(partial(rom.step, dt=errors.dt, u=u if len(u) else None, q=own), z)
            )
            decoders.append(slopes(partial(rom.decode, q=own), z[:: self._stride]))
        self._transitions, decoder = np.stack(transitions, 1), np.stack(decoders, 1)  # (times, windows, ., r)
        self._metric = np.array([[_gram(scaling, matrix) for matrix in row] for row in decoder])
        self._process = whitening @ errors.process_noise(errors.dt) @ whitening.T
        # No reading counts as exact, lest the recursion divide by zero.
        floor = 1e-10 * np.square(decoder).sum(-1).mean((0, 1)) + np.finfo(float).tiny
        self._seen = decoder / np.sqrt(noise**2 + errors.unresolved(errors.dt) + floor)[:, None]

    def ranked(self, probes: Probes, count: int) -> list[np.ndarray]:
        """The rows of `count` probes. Each next one removes the most error for its cost."""
        chosen = probes.fixed.tolist()
        while len(chosen) < count:
            known = self._information(probes.rows(chosen)).sum(2, keepdims=True)
            (before,), covariance = self._errors(known)
            tried = self._promising(probes, np.setdiff1d(probes.free, chosen), covariance[:, 0])
            gains = before - self._errors(known + self._information(probes.rows(tried)))[0]
            costs = np.maximum(probes.costs[tried], 1e-12 * probes.costs.max() + np.finfo(float).tiny)
            chosen.append(tried[np.argmax(gains / before / costs)])
        return probes.rows(chosen)

    def _information(self, rows: list[np.ndarray]) -> np.ndarray:
        """CᵀR⁻¹C (times, windows, probes, r, r) of each probe's rows."""
        times, windows, _, r = self._seen.shape
        result = np.empty((times, windows, len(rows), r, r))
        for place, own in enumerate(rows):
            result[:, :, place] = self._seen[:, :, own].mT @ self._seen[:, :, own]
        return result

    def _errors(self, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each choice's summed squared error, and its last covariances (windows, choices, r, r)."""
        identity = np.eye(information.shape[-1])
        covariance, total = np.broadcast_to(identity, information.shape[1:]), np.zeros(information.shape[2])
        for k, transition in enumerate(self._transitions[:, :, None]):
            # The state stays among the data. This faint knowledge keeps an unseen unstable mode finite.
            gained = information[k // self._stride] + identity / len(self._transitions)
            updated = np.linalg.solve(identity + covariance @ gained, covariance)
            total += np.einsum("wij,wpij->p", self._metric[k // self._stride], updated)
            covariance = transition @ updated @ transition.mT + self._process
        return total, updated

    def _promising(self, probes: Probes, free: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Of many probes, those that one reading would gain most from, and others from all over."""
        if len(free) <= _MOST_TRIED:
            return free
        pulled = self._seen[-1] @ covariance
        gains = ((pulled @ self._metric[-1] * pulled).sum(2) / (1 + (pulled * self._seen[-1]).sum(2))).sum(0)
        by_probe = np.add.reduceat(gains[probes.entries], probes.starts[:-1])
        order = free[np.argsort(-by_probe[free] / np.maximum(probes.costs[free], 1e-12))]
        # The ranks grow geometrically, since the best few of a fine mesh all lie in one place.
        ranks = np.geomspace(1, len(free), _MOST_TRIED // 2).astype(int) - 1
        return np.union1d(order[ranks], free[np.linspace(0, len(free) - 1, _MOST_TRIED // 2).astype(int)])


def _gram(scaling: Scaling, matrix: np.ndarray) -> np.ndarray:
    """The inner products (r, r) of the columns."""
    scaled = matrix / scaling.unit[:, None]
    return scaled.T @ scaling.dual(scaled)
