"""The trajectories in a few POD coordinates, and what they show before any model: noise, pace and rest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from biortho.coordinates.space import Coordinates
from biortho.dynamics.integrate import Trajectories
from biortho.reduction.compression import state_coordinates
from biortho.reduction.task import Task

_STRETCH, _FLOOR = 16, 0.25
_REST = 0.1  # A stretch that moves this much less than the liveliest is near an equilibrium.

Spans = list[range]  # The rows of each trajectory.


@dataclass(frozen=True, eq=False)
class Units:
    """The coordinates of a series, and the shift and the scale of its drives."""

    coordinates: Coordinates
    drive_center: np.ndarray
    drive_scale: np.ndarray

    @property
    def center(self) -> np.ndarray:
        return self.coordinates.scaling.center

    @cached_property
    def modes(self) -> np.ndarray:
        """A state is center + y · modes."""
        return self.coordinates.basis.T * self.coordinates.scaling.unit

    @cached_property
    def duals(self) -> np.ndarray:
        """y = duals · (state − center)."""
        return self.coordinates.dual.T / self.coordinates.scaling.unit

    @property
    def size(self) -> float:
        """The norm of a typical state's distance from the centre, in the data's units."""
        return float(np.linalg.norm(self.modes[0]))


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
        firsts: the row at which each trajectory begins.
        held: whether each input is held until the next sample.
        horizon: the samples over which the data can be forecast, or None if whole trajectories can.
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
    firsts: tuple[int, ...] = (0,)
    held: bool = False
    horizon: int | None = None

    @property
    def leading(self) -> np.ndarray:
        return self.y[:, : self.encoded]

    @property
    def period(self) -> float:
        """The samples in a typical oscillation, or in six times the time of a typical change."""
        return 2 * math.pi / self.dt

    @property
    def inputs(self) -> int:
        return self.drive.shape[1] - self.parameters

    def with_horizon(self, horizon: int | None) -> "Series":
        """Motion that can be forecast only so far is measured from its mean, and not from a state of rest."""
        if horizon is None:
            return self
        mean = self.y[: (*self.firsts, len(self.y))[self.trajectories]].mean(0)
        units = replace(self.units, coordinates=self.units.coordinates.moved(mean, 1.0))
        return replace(self, y=self.y - mean, units=units, horizon=horizon)

    def q(self, rows: np.ndarray) -> np.ndarray:
        return self.drive[2 * rows, self.drive.shape[1] - self.parameters :]


def rows_of(spans: Spans) -> np.ndarray:
    return np.concatenate([np.arange(span.start, span.stop) for span in spans])


def to_series(task: Task) -> tuple[Series, Spans]:
    """The series of the task's trajectories and then its validation ones, which decide nothing in it."""
    items, known, latent = task.trajectories + (task.validation or []), len(task.trajectories), task.latent
    states = np.concatenate([item.x[0].numpy() for item in items])
    ends = np.cumsum([len(item.t) for item in items]).tolist()
    spans = [range(start, end) for start, end in pairwise([0, *ends])]
    own = spans[:known]
    space = state_coordinates(states, rows_of(own), latent, task.scaling, task.weights)
    coordinates, rank = space.compress(states), space.size
    beyond = space.distances(states, coordinates).sum(1)
    if task.compression is not None:
        beyond += task.compression.outside[task.compression.rows_of(states)] / space.scaling.unit[0] ** 2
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
        beyond / scale**2,
        (drive - middle) / reach,
        known,
        0 if items[0].q is None else items[0].q.shape[-1],
        encoded,
        noise[:encoded] / scale,
        dt,
        Units(space.moved(origin, scale), middle, reach),
    )
    return series, spans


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
