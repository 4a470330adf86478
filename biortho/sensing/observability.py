"""Places sensors for tracking. A linearized filter proposes choices, and the real one judges them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from biortho.coordinates.scaling import Scaling
from biortho.data.snapshots import Snapshots
from biortho.sensing.probes import Probes
from biortho.sensing.tracking import Tracker

_WINDOWS, _STEPS = 24, 60  # Stretches of the data, along each of which a filter starts from nothing.
_LINEARIZED = 4  # Of so many windows, one serves the linearized filter.
_EXCHANGES = 3  # Each gives one more choice to judge.
_MOST_TRIED = 192  # Probes, for each place in the ranking.
_MOST_SLOPES = 2**25  # Numbers. With more, neighbouring times share the decoder's Jacobian.
_DIFFERENCE = 1e-3  # Of the codes' standard deviation, or of the inputs' range.


class _Window(NamedTuple):
    rows: slice
    z: np.ndarray  # (N, r)
    u: np.ndarray  # (N - 1, m): held inputs that explain each step.
    q: np.ndarray | None


class TrackingPlanner:
    """Chooses probes for `track`. The linearized filter works in codes that are whitened by their spread.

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
        self._rom, self._values, self._noise, errors = rom, snapshots.values, noise, rom.errors
        self._windows = [self._window(rows, q) for rows in _stretches(snapshots.trajectory_lengths)]
        values, axes = np.linalg.eigh(errors.covariance)
        root = axes * np.sqrt(values.clip(1e-12 * values[-1]))
        self._whitening, some = np.linalg.inv(root), self._windows[::_LINEARIZED]
        steps = max(len(window.z) for window in some)
        self._stride = -(-len(some) * steps * len(noise) * len(root) // _MOST_SLOPES)

        transitions, decoders = [], []
        for window in some:
            z, u = (_lengthened(part, steps) for part in (window.z, window.u))
            step = partial(rom.step, dt=errors.dt, u=u[:, None] if u.size else None, q=window.q)
            transitions.append(self._whitening @ _slopes(step, z, root))
            decoders.append(_slopes(partial(rom.decode, q=window.q), z[:: self._stride], root))
        self._transitions, decoder = np.stack(transitions, 1), np.stack(decoders, 1)  # (times, windows, ., r)
        self._metric = np.array([[_gram(scaling, matrix) for matrix in row] for row in decoder])
        self._process = self._whitening @ errors.process_noise(errors.dt) @ self._whitening.T
        # No reading counts as exact, lest the recursion divide by zero.
        floor = 1e-10 * np.square(decoder).sum(-1).mean((0, 1)) + np.finfo(float).tiny
        self._seen = decoder / np.sqrt(noise**2 + errors.unresolved(errors.dt) + floor)[:, None]

    def best(self, probes: Probes, rival: list[np.ndarray], seed: int) -> list[np.ndarray]:
        """The rows of each probe, in the choice that tracks best for its cost. `rival` is one choice."""
        chosen, fixed = probes.fixed.tolist(), len(probes.fixed)
        while len(chosen) < len(rival):
            chosen = self._extended(probes, chosen)
        choices = [rival, probes.rows(chosen)]
        for _ in range(_EXCHANGES * (len(chosen) > fixed + 1)):  # The oldest was chosen without the others.
            chosen = self._extended(probes, chosen[:fixed] + chosen[fixed + 1 :])
            choices.append(probes.rows(chosen))

        read = np.unique(np.concatenate([rows for choice in choices for rows in choice]))
        random = np.random.default_rng(seed)
        truths = (np.asarray(self._values[window.rows])[:, read] for window in self._windows)
        readings = [x + self._noise[read] * random.standard_normal(x.shape) for x in truths]
        cost = np.zeros(len(self._noise))
        cost[probes.entries[probes.starts[:-1]]] = probes.costs

        def score(choice: list[np.ndarray]) -> float:
            rows = np.concatenate(choice)
            error = self._tracking_error(rows, [y[:, np.searchsorted(read, rows)] for y in readings])
            return error * (cost[rows].sum() or 1.0)

        return min(choices, key=score)

    def _window(self, rows: slice, parameters: np.ndarray | None) -> _Window:
        """Snapshots come without their inputs, so a Gauss-Newton step from typical ones finds them."""
        rom, q = self._rom, None if parameters is None else parameters[rows.start]
        z, usual = rom.encode(np.asarray(self._values[rows]), q).astype(np.float64), rom.typical()[1]
        z = _lengthened(z, max(2, len(z)))
        u = usual.repeat(len(z) - 1, 0)
        if u.size:
            low, high = rom.region.low[: u.shape[1]], rom.region.high[: u.shape[1]]
            step, spans = partial(rom.step, z[:-1, None], rom.errors.dt, q=q), np.diag(high - low)
            misses = np.nan_to_num(z[1:, None] - step(u[:, None])).mT
            u = (u + (np.linalg.pinv(_slopes(step, u, spans)) @ misses)[..., 0] @ spans).clip(low, high)
        return _Window(rows, z, u, q)

    def _tracking_error(self, rows: np.ndarray, readings: list[np.ndarray]) -> float:
        """The filter's summed squared error over the windows."""
        metric, total, trackers = self._metric.mean((0, 1)), 0.0, {}
        for window, own in zip(self._windows, readings, strict=True):
            key = None if window.q is None else window.q.tobytes()
            if key not in trackers:
                trackers[key] = Tracker(
                    self._rom, rows, self._noise[rows], dt=self._rom.errors.dt, q=window.q
                )
            trackers[key].reset()
            inputs = [None, *(u if u.size else None for u in window.u)]
            z = np.array([trackers[key].update(y, u).z for y, u in zip(own, inputs, strict=False)])
            misses = (z - window.z[: len(z)]) @ self._whitening.T
            total += float(np.sum(misses @ metric * misses))
        return total

    def _extended(self, probes: Probes, chosen: list[int]) -> list[int]:
        """With the probe that removes the most of the linearized filter's error for its cost."""
        known = self._information(probes.rows(chosen)).sum(2, keepdims=True)
        (before,), covariance = self._errors(known)
        tried = self._promising(probes, np.setdiff1d(probes.free, chosen), covariance[:, 0])
        gains = before - self._errors(known + self._information(probes.rows(tried)))[0]
        costs = np.maximum(probes.costs[tried], 1e-12 * probes.costs.max() + np.finfo(float).tiny)
        return [*chosen, tried[np.argmax(gains / before / costs)]]

    def _information(self, rows: list[np.ndarray]) -> np.ndarray:
        """CᵀR⁻¹C (times, windows, probes, r, r) of each probe's rows."""
        times, windows, _, r = self._seen.shape
        result = np.empty((times, windows, len(rows), r, r))
        for place, own in enumerate(rows):
            result[:, :, place] = self._seen[:, :, own].mT @ self._seen[:, :, own]
        return result

    def _errors(self, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Riccati recursion: each choice's summed squared error, and its last covariances."""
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


def _stretches(lengths: tuple[int, ...]) -> list[slice]:
    """Windows from all the runs, and from their beginnings to their ends."""
    runs = np.arange(_WINDOWS) * len(lengths) // _WINDOWS
    shares = np.arange(_WINDOWS) * 0.618 % 1  # By the golden ratio, so that any few are spread too.
    firsts = [
        sum(lengths[:run]) + int(max(0, lengths[run] - _STEPS) * s)
        for run, s in zip(runs, shares, strict=True)
    ]
    return [slice(first, first + min(_STEPS, lengths[run])) for first, run in zip(firsts, runs, strict=True)]


def _lengthened(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def _slopes(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The derivatives (N, outputs, axes) at points (N, size) along the columns of `axes`, by differences."""
    ahead, behind = (function(points[:, None] + side * _DIFFERENCE * axes.T) for side in (1, -1))
    return np.nan_to_num((ahead - behind).mT / (2 * _DIFFERENCE))


def _gram(scaling: Scaling, matrix: np.ndarray) -> np.ndarray:
    """The inner products (r, r) of the columns."""
    scaled = matrix / scaling.unit[:, None]
    return scaled.T @ scaling.dual(scaled)
