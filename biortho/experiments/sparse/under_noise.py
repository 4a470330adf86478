"""The study under sensor noise: every choice of rows under one estimator, and the encoders beside it."""

import math
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from biortho.coordinates.normalized import row_blocks
from biortho.coordinates.scaling import ScalingChoice
from biortho.experiments.sparse.comparison import SECANTS, RowComparison, untrained_choices
from biortho.fitting.task import Task
from biortho.models.projae import ProjAE
from biortho.sensing.placement import Planner, cases_among
from biortho.sensing.probes import Probes, checked_probes
from biortho.sensing.sensors import Sensors
from biortho.sensing.snapshots import Snapshots

Estimator = Callable[[np.ndarray], np.ndarray]
NOISE_FACTORS = (0.1, 0.3, 1.0, 3.0, 10.0)
# So many noisy readings measure an error to about 1%. A large state gets fewer.
_MOST_CASES, _LEAST_CASES, _NUMBERS = 4000, 200, 8_000_000


@dataclass(frozen=True, eq=False)
class Placing:
    """The arguments of `place_sensors` that the command was given. Without `noise` no sensors are placed."""

    noise: np.ndarray | None = None
    fixed: np.ndarray | None = None
    forbidden: np.ndarray | None = None
    cost: np.ndarray | None = None
    groups: np.ndarray | None = None

    def checked_rows(self, n: int, count: int) -> Probes:
        """The single entries that the comparison chooses among, once all constraints are known to fit."""
        rows = checked_probes(n, self.fixed, self.forbidden)
        # Without constraints, the check of the encoder's rows has the better message.
        if count <= n:
            rows.check_count(count)
            self.probes(n).check_count(count)
        return rows

    def probes(self, n: int) -> Probes:
        return checked_probes(n, self.fixed, self.forbidden, self.cost, self.groups)


@dataclass(frozen=True)
class SensorResults:
    """All on held-out snapshots.

    Attributes:
        by_count, by_noise: each method's errors under the one estimator: at the `counts`, with None where it
            has no rows, and at the chosen count for the `NOISE_FACTORS`.
        error, coverage, flagged: of the `sensors`: the relative error, the share of entries within their 95%
            intervals, and the share of readings that raise the alarm.
        seconds: for one state within a batch, by the estimator and by the saved encoder.
    """

    sensors: Sensors
    counts: list[int]
    by_count: dict[str, list[float | None]]
    by_noise: dict[str, list[float]]
    error: float
    coverage: float
    flagged: float
    seconds: dict[str, float]


class NoisyStudy:
    """The estimator knows the snapshots that are not held out. Errors are measured on the others."""

    def __init__(
        self, task: Task, model: ProjAE, placing: Placing, scaling: ScalingChoice, seed: int
    ) -> None:
        seen, weights = task.data[task.split.seen], task.scaling.weights
        self.planner = Planner(model, seen, placing.noise, weights=weights, scaling=scaling, seed=seed)
        cases = min(max(_NUMBERS // task.data.shape[1], _LEAST_CASES), _MOST_CASES)
        self._data, self._cases = task.data, cases_among(task.split.held_out, cases)
        self._placing, self._seed = placing, seed

    def run(self, comparison: RowComparison, snapshots: Snapshots) -> SensorResults:
        planner, count = self.planner, comparison.rows
        fewer = {max(count // part, len(snapshots.fixed), 1) for part in (2, 4)}
        counts = sorted({*fewer, *comparison.counts})
        rows = {key: entry.rows for key, entry in comparison.entries.items()}
        for few in fewer - set(comparison.counts):
            choices = untrained_choices(snapshots, few, self._seed, planner)
            rows |= {(method, few): chosen for method, chosen in choices.items()}

        def error(method: str, count: int, factor: float = 1.0) -> float:
            return self.posterior_error(rows[method, count].cpu().numpy(), factor)

        methods = sorted(comparison.methods, key=lambda method: method != SECANTS)
        by_count = {m: [error(m, c) if (m, c) in rows else None for c in counts] for m in methods}
        by_noise = {m: [error(m, count, factor) for factor in NOISE_FACTORS] for m in methods}

        sensors = planner.sensors(planner.ranked(self._placing.probes(self._data.shape[1]), count))
        encoder = comparison.chosen.model
        assert encoder is not None
        seconds = {
            "estimator": self._seconds(lambda x: sensors.estimate(x[:, sensors.rows], return_flags=True)),
            "encoder": self._seconds(torch.no_grad()(encoder)),
        }
        return SensorResults(sensors, counts, by_count, by_noise, *self.quality(sensors), seconds)

    def posterior_error(self, rows: np.ndarray, factor: float = 1.0) -> float:
        return self.error(self.planner.estimator(rows, factor * self.planner.noise[rows]), rows, factor)

    def encoder_errors(self, model: ProjAE) -> dict[str, float]:
        rows = np.arange(model.widths[0]) if model.rows is None else model.rows.numpy()

        @torch.no_grad()
        def estimate(readings: np.ndarray) -> np.ndarray:
            states = np.zeros((len(readings), model.widths[0]))
            states[:, rows] = readings
            return model(states).numpy()

        return {"noisy": self.error(estimate, rows)}

    def quality(self, sensors: Sensors) -> tuple[float, float, float]:
        """The error, the coverage and the share of alarms."""
        covered, flagged = [], []
        # Intervals cost more, and their share settles sooner.
        for x, readings in self._readings(sensors.rows, 1.0, stride=max(1, len(self._cases) // 500)):
            states, deviations, flags = sensors.estimate(readings, return_std=True, return_flags=True)
            covered += (np.abs(states - x) <= 1.96 * deviations).mean(1).tolist()
            flagged += flags.tolist()
        error = self.error(lambda readings: sensors.estimate(readings, return_flags=True)[0], sensors.rows)
        return error, float(np.mean(covered)), float(np.mean(flagged))

    def error(self, estimate: Estimator, rows: np.ndarray, factor: float = 1.0) -> float:
        """The relative error of estimates from readings of `rows`, with `factor` times the noise."""
        missed = energy = 0.0
        for x, readings in self._readings(rows, factor):
            missed += self.planner.squared_norm(x - estimate(readings))
            energy += self.planner.squared_norm(x)
        return math.sqrt(missed / (energy or 1.0))

    def _readings(
        self, rows: np.ndarray, factor: float, stride: int = 1
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of held-out states with their readings. All choices of so many rows get the same draws."""
        random, noise = np.random.default_rng([self._seed, 3]), factor * self.planner.noise[rows]
        cases = self._cases[::stride]
        for block in row_blocks(len(cases), self._data.shape[1]):
            x = self._data[cases[block]]
            yield x, x[:, rows] + noise * random.standard_normal((len(x), len(rows)))

    def _seconds(self, function: Callable[[np.ndarray], object]) -> float:
        x, _ = next(self._readings(np.zeros(0, int), 0.0))
        x = x[:_LEAST_CASES]
        return min(timeit.repeat(lambda: function(x), number=1, repeat=3)) / len(x)
