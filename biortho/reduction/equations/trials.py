"""How every candidate is judged: on the validation trajectories, on simulated ones, and on its worst case."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from biortho.dynamics.rosenbrock import on_parabola
from biortho.reduction.equations.full_model import FullModel
from biortho.reduction.equations.measure import Measure
from biortho.reduction.equations.records import Record, Records
from biortho.reduction.task import Task
from biortho.rom.base import ROM
from biortho.search.candidates import Candidate
from biortho.search.search import Trial

# The score is a mean error plus this share of the largest one: as if one run in five were the worst case.
_WORST_SHARE = 0.25
# What a blow-up counts as, other than on validation. If all candidates have some, the fewest then win.
_BLOWN_UP = 1e3


@dataclass(frozen=True, eq=False)
class Found:
    """A candidate's model.

    Attributes:
        rom: builds it for the whole state.
        trainer, pair, scheme: where and from what a later candidate may go on, if it is a linear pair.
    """

    rom: Callable[[], ROM]
    trainer: Any = None
    pair: Any = None
    scheme: Any = None


@dataclass(eq=False)
class Problem:
    """What all candidates share.

    Attributes:
        bar: the least validation error of a start so far. No refined model may do worse.
    """

    task: Task
    full: FullModel
    measure: Measure
    records: Records
    bar: float = field(default=math.inf, init=False)

    def score(self, errors: np.ndarray) -> float:
        """From the errors on `records.judged`. The given and the simulated ones count half each."""
        given, simulated = np.split(errors, [len(self.records.validation)])
        parts = [given, np.minimum(simulated, _BLOWN_UP)] if len(simulated) else [given]
        return float(np.mean([part.mean() for part in parts]) + _WORST_SHARE * max(map(max, parts)))

    def trial(
        self, name: str, found: Found, training: np.ndarray, judged: np.ndarray, iterations: int | None = None
    ) -> Trial[Found]:
        """From the errors on `records.training` and `records.judged`. A start has no iterations."""
        given, simulated = np.split(judged, [len(self.records.validation)])
        validation, score, note = float(given.mean()), self.score(judged), ""
        if math.isfinite(validation) and np.isinf(np.r_[training, simulated]).any():
            score, note = max(score, _WORST_SHARE * _BLOWN_UP), "fails near the data"
        elif math.isfinite(validation):
            note = f"worst {judged.max():.2g}"
        if iterations is None and score < _WORST_SHARE * _BLOWN_UP:
            self.bar = min(self.bar, validation)
        elif iterations is not None and math.inf > validation > self.bar:
            score, note = math.inf, "worse than a start"
        return Trial(Candidate(name, float(training.mean()), validation, iterations or 0, note), found, score)

    def trial_of(self, name: str, found: Found, iterations: int | None = None) -> Trial[Found]:
        """By forecasts of the whole state."""
        rom = found.rom()
        training, judged = (self._errors(rom, part) for part in (self.records.training, self.records.judged))
        return self.trial(name, found, training, judged, iterations)

    def _errors(self, rom: ROM, records: list[Record]) -> np.ndarray:
        errors, dt = [], self.full.dt
        for steps, group in groupby(records, lambda record: len(record.u)):
            alike = list(group)
            u = np.stack([record.u for record in alike])

            def signal(t: float, u: np.ndarray = u) -> np.ndarray:
                step = min(int(t / dt), u.shape[1] - 1)
                return on_parabola(u[:, step].swapaxes(0, 1), t / dt - step)

            inputs = np.concatenate([u[:, :, 0], u[:, -1:, 0]], 1) if self.full.held else signal
            starts = np.stack([record.x[0] for record in alike])
            forecast = rom.forecast(starts, dt, steps, inputs if u.shape[3] else None, held=self.full.held)
            for ours, record in zip(forecast.y.numpy(), alike, strict=True):
                y = self.measure.observed(record.x)
                errors.append(self.measure.squared(ours - y) / self.measure.squared(y))
        return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
