"""The trajectories in a few POD coordinates, and what they show before any model: noise, pace and rest."""

import math
from dataclasses import dataclass

import numpy as np

from biortho.coordinates.normalized import Normalized, row_blocks
from biortho.coordinates.pod import leading_modes
from biortho.data.weights import Weights
from biortho.dynamics.integrate import Trajectories
from biortho.errors import InputError

_DECODED_MODES = 64
_MOST_POD_ENTRIES, _FEWEST_POD_SNAPSHOTS = 2**24, 1000
_LEAST_SINGULAR_VALUE = 1e-7  # Beside the largest. Below it lies the rounding of float32.
_STRETCH, _FLOOR = 16, 0.25
_REST = 0.1  # A stretch that moves this much less than the liveliest is near an equilibrium.

Spans = list[range]  # The rows of each trajectory.


@dataclass(frozen=True, eq=False)
class Units:
    """A state is center + y · modes, and y = duals · (state − center). Drives are shifted and scaled."""

    center: np.ndarray
    modes: np.ndarray
    duals: np.ndarray
    drive_center: np.ndarray
    drive_scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Series:
    """All samples, one after another, in coordinates of mean square 1.

    Attributes:
        y: (T, D). The origin is an equilibrium if the data come near one, and otherwise their mean.
        beyond: (T,), each state's squared distance from the span of the modes.
        drive: (2T, m), the inputs and then the parameters. Odd rows are halfway to the next sample.
        trajectories: how many there are to learn from.
        parameters: how many of the drives are parameters.
        encoded: how many leading coordinates the encoder reads, d.
        noise: (d,), the standard deviation of white noise in each.
        dt: the time between samples, in units in which the state turns by about a radian.
    """

    y: np.ndarray
    beyond: np.ndarray
    drive: np.ndarray
    trajectories: int
    parameters: int
    encoded: int
    noise: np.ndarray
    dt: float
    units: Units

    @property
    def leading(self) -> np.ndarray:
        return self.y[:, : self.encoded]

    @property
    def period(self) -> float:
        """The samples in a typical oscillation, or in six times the time of a typical change."""
        return 2 * math.pi / self.dt

    def q(self, rows: np.ndarray) -> np.ndarray:
        return self.drive[2 * rows, self.drive.shape[1] - self.parameters :]


def rows_of(spans: Spans) -> np.ndarray:
    return np.concatenate([np.arange(span.start, span.stop) for span in spans])


def to_series(
    items: list[Trajectories], known: int, latent: int, weights: Weights | None
) -> tuple[Series, Spans]:
    """The series of all `items`. Only the first `known` decide its coordinates."""
    states = [item.x[0].numpy() for item in items]
    ends = np.cumsum([len(x) for x in states]).tolist()
    spans = [range(end - len(x), end) for x, end in zip(states, ends, strict=True)]
    mean, modes, rank = pod(states[:known], latent, weights)
    duals = modes if weights is None else weights.times(modes)
    y, beyond = [], []
    for x in states:
        for block in row_blocks(*x.shape):
            y.append((x[block] - mean) @ duals.T)
            miss = x[block] - mean - y[-1] @ modes
            beyond.append(np.square(miss).sum(1) if weights is None else weights.squared_norms(miss))
    coordinates, own = np.concatenate(y), spans[:known]
    runs = [coordinates[span.start : span.stop, : min(rank, 8 + 4 * latent, 20 + latent)] for span in own]
    noise = _noise(runs)
    encoded = max(latent, int(np.sum(np.concatenate(runs).std(0) > 1.5 * noise.min())))
    dt = _pace([run[:, :encoded] for run in runs], noise[:encoded])
    origin = _rest([coordinates[span.start : span.stop] for span in own], 2 * math.pi / dt, latent)
    coordinates -= origin
    scale = math.sqrt(np.square(coordinates[: own[-1].stop]).sum(1).mean())
    drive = np.concatenate([_drive(item) for item in items])
    low, high = drive[: 2 * own[-1].stop].min(0), drive[: 2 * own[-1].stop].max(0)
    middle = np.where((low > 0) | (high < 0), (low + high) / 2, 0.0)
    reach = np.where(high > low, np.maximum(high - middle, middle - low), 1.0)
    series = Series(
        coordinates / scale,
        np.concatenate(beyond) / scale**2,
        (drive - middle) / reach,
        known,
        0 if items[0].q is None else items[0].q.shape[-1],
        encoded,
        noise[:encoded] / scale,
        dt,
        Units(mean + origin @ modes, modes * scale, duals / scale, middle, reach),
    )
    return series, spans


def pod(states: list[np.ndarray], latent: int, weights: Weights | None) -> tuple[np.ndarray, np.ndarray, int]:
    """The mean, the modes as rows, and how many of them stand above rounding."""
    total, n = sum(map(len, states)), states[0].shape[1]
    if n < latent:
        raise InputError(_too_few(f"A snapshot has {n} {'entry' if n == 1 else 'entries'}", latent, n))
    share = max(_MOST_POD_ENTRIES / n, _FEWEST_POD_SNAPSHOTS) / total
    # Denser at the beginning, where a transient has states that never return.
    picks = (np.linspace(0, 1, math.ceil(share * len(x))) ** 1.5 * (len(x) - 1) for x in states)
    sample = np.concatenate(
        [x if share >= 1 else x[np.unique(rows.astype(int))] for x, rows in zip(states, picks, strict=True)]
    )
    mean = sample[0] + (sample - sample[0]).mean(0)
    sample -= mean
    if not sample.any():
        raise InputError("The snapshots are all the same, so there are no dynamics to learn.")
    if weights is not None:
        sample = weights.whiten(sample)
    unit = np.full(n, np.abs(sample).max())
    count = min(max(_DECODED_MODES, 4 * latent), n)
    found = leading_modes(Normalized(sample, np.arange(len(sample)), np.zeros(n), unit), count)
    rank = int(np.sum(found.values > _LEAST_SINGULAR_VALUE * found.values[0]))
    if rank < latent:
        raise InputError(_too_few(f"The snapshots span a space of dimension {rank}", latent, rank))
    modes = found.basis.T[:rank]
    return mean, modes if weights is None else weights.unwhiten(modes), rank


def _too_few(fact: str, latent: int, rank: int) -> str:
    copies = math.ceil((2 * latent + 1) / rank)
    return (
        f"{fact}, too few for {latent} latent states. Lower the latent size, or use delay coordinates: put "
        f"{copies} copies of the measurements side by side, each about an eighth of a period later than the "
        f"one before. For x of shape (N, n) and a lag in samples, that is "
        f"np.hstack([x[k * lag : len(x) - ({copies - 1} - k) * lag] for k in range({copies})])."
    )


def _drive(item: Trajectories) -> np.ndarray:
    length, stages = 2 * len(item.t), item.stage_inputs()
    inputs = np.zeros((length, 0)) if stages is None else np.pad(stages[0].numpy(), ((0, 1), (0, 0)), "edge")
    return inputs if item.q is None else np.hstack([inputs, item.q.numpy().repeat(length, 0)])


def _noise(runs: list[np.ndarray]) -> np.ndarray:
    """The floor of each coordinate's spectrum, or less if a quiet stretch shows that the floor is signal."""
    powers, deviations = [], []
    for run in (run for run in runs if len(run) >= _STRETCH):
        taper = np.hanning(len(run) + 2)[1:-1, None] ** 2
        spectrum = np.fft.rfft((run - run.mean(0)) * taper, axis=0)[len(run) // 4 :]
        powers.append(np.abs(spectrum) ** 2 / np.square(taper).sum())
        deviations.append(np.min([part.std(0) for part in np.array_split(run, len(run) // _STRETCH)], axis=0))
    if not powers:
        return np.zeros(runs[0].shape[1])
    # The power of white noise is exponentially distributed.
    floor = np.sqrt(np.quantile(np.concatenate(powers), _FLOOR, axis=0) / -math.log1p(-_FLOOR))
    return np.minimum(floor, 2.5 * np.median(deviations, axis=0))


def _pace(runs: list[np.ndarray], noise: np.ndarray) -> float:
    """The change from one sample to the next beside the data's spread, from a lag that noise cannot hide."""
    variance, lag = np.concatenate(runs).var(0).sum(), 1
    while True:
        change = np.concatenate([np.square(run[lag:] - run[:-lag]).sum(1) for run in runs]).mean()
        if change > 10 * noise @ noise or 8 * lag > max(map(len, runs)):
            return max(math.sqrt(change / variance) / lag, 1 / max(map(len, runs)))
        lag *= 2


def _rest(runs: list[np.ndarray], period: float, latent: int) -> np.ndarray:
    """The mean of the quietest stretch, if it is near an equilibrium, and else zero.

    A start near an unstable equilibrium must be placed to a small part of its distance from it. With the
    origin there, a change of the encoder hardly moves such a start.
    """
    stretches = [part for run in runs for part in np.array_split(run, max(1, int(len(run) / max(period, 4))))]
    motion = [part[:, : 2 * latent].var(0).sum() for part in stretches]
    quietest = stretches[np.argmin(motion)]
    return quietest.mean(0) * (min(motion) < _REST**2 * max(motion))
