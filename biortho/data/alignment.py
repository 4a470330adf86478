"""The inputs and parameters of trajectories, found by run and by time wherever both sides have labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from biortho.data.clock import Clock
from biortho.data.matching import find_names
from biortho.data.snapshots import Snapshots
from biortho.data.timing import contradicts, samples_at, stepping_clock, usual_step
from biortho.data.wording import listed, quoted
from biortho.errors import InputError


class Timeline:
    """The times of forecasts that start from one snapshot of each trajectory.

    Args:
        data: the snapshots.
        start: which of each trajectory, counted in the order of time.
        steps, dt: the number of steps, and their length on `clock`.
        clock: the ROM's.

    Attributes:
        rows: the starts' rows in `data.values`.
    """

    def __init__(self, data: Snapshots, start: int, steps: int, dt: float, clock: Clock) -> None:
        self.data, self.steps, self.dt, self._clock = data, steps, dt, clock
        self._times, lengths = data.trajectory_times(), data.trajectory_lengths
        orders = [np.argsort(times, kind="stable") for times in self._times] or [*map(np.arange, lengths)]
        self._starts = [int(order[start]) for order in orders]
        self.rows = np.cumsum(lengths) - lengths + self._starts

    def stamps(self) -> np.ndarray | None:
        """The times of all the forecasts, one after another, on the clock of the data."""
        own, stamps = self.data.clock, []
        for times, start in zip(self._times, self._starts, strict=False):
            converted = own.convert(*self._grid(times, start, own, np.arange(self.steps + 1)))
            stamps.append(times[start] + (converted - converted[0]))  # The start keeps its digits.
        return np.concatenate(stamps) if stamps else None

    def parts(self, signals: Snapshots, shortest: float) -> int:
        """Into how many parts, none below `shortest`, to cut a step so that it skips no sample."""
        step = usual_step(signals.trajectory_times()[0]) if signals.times is not None else None
        gap = max(self._clock.duration(step, signals.clock), shortest) if step else self.dt
        parts = max(round(self.dt / gap), 1)
        return 1 if contradicts(self.dt, parts * gap, tolerance=0.1) else parts

    def future(self, signals: Snapshots, parts: int = 1, is_own: bool = False, first: int = 0) -> np.ndarray:
        """The signals (K, parts * steps + 1 - first, m), from `first` parts after the start on.

        Without times to go by, they begin at their first row, or at the start if they are the data's own.

        Raises:
            InputError: if a run or a time is missing.
        """
        return self._sample(signals, np.arange(first, parts * self.steps + 1), parts, is_own)

    def past(self, signals: Snapshots, count: int, is_own: bool = False) -> np.ndarray:
        """The signals (K, count, m) at the last `count` steps up to the start."""
        return self._sample(signals, np.arange(1 - count, 1), 1, is_own)

    def _sample(self, signals: Snapshots, counts: np.ndarray, parts: int, is_own: bool) -> np.ndarray:
        found = []
        for run, (values, times) in enumerate(signals_for(self.data, signals)):
            if times is None:
                rows = counts + (self._starts[run] if is_own else 0)
                if rows[0] < 0 or rows[-1] >= len(values):
                    raise InputError(
                        f"Rows {rows[0]} to {rows[-1]} are needed, but there are 0 to {len(values) - 1}."
                    )
                found.append(values[rows])
                continue
            if self._times:
                grid = self._grid(self._times[run], self._starts[run], self.data.clock, counts / parts)
            else:
                grid = self._grid(times, int(times.argmin()), signals.clock, counts / parts)
            found.append(values_at(*grid, values, times, signals.clock))
        return np.array(found)

    def _grid(
        self, times: np.ndarray, start: int, source: Clock, steps: np.ndarray
    ) -> tuple[np.ndarray, Clock]:
        clock = stepping_clock(times, source, self._clock)
        return clock.convert(times[start], source) + self.dt * steps, clock


def runs_for(data: Snapshots, labels: Sequence[Any], count: int) -> list[int]:
    """For each trajectory of `data`, which of `count` others with these labels, if any, belongs to it.

    A single one without a label belongs to all.

    Raises:
        InputError: if a trajectory has none.
    """
    own, names = data.form.trajectory_labels, [str(label) for label in labels]
    if own and names:
        places = find_names(own, names)
        if missing := [quoted(label) for label, place in zip(own, places, strict=True) if place is None]:
            raise InputError(f"There is no run {listed(missing)}, only {listed(map(quoted, names))}.")
        return [place for place in places if place is not None]
    wanted = len(data.trajectory_lengths)
    if count not in (1, wanted):
        raise InputError(f"There are {count} runs, but the states have {wanted}.")
    return [index % count for index in range(wanted)]


def signals_for(data: Snapshots, signals: Snapshots) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """For each trajectory of `data`, the values (N, m) of its signals and their times on `signals.clock`."""
    values, times = signals.trajectories(), signals.trajectory_times()
    runs = runs_for(data, signals.form.trajectory_labels, len(values))
    return [(values[run], times[run] if times else None) for run in runs]


def values_at(
    wanted: np.ndarray, clock: Clock, values: np.ndarray, times: np.ndarray, source: Clock
) -> np.ndarray:
    """The rows of `values`, whose `times` are on the clock `source`, at the times `wanted` on `clock`.

    Raises:
        InputError: if one is missing, or if only `times` are dates.
    """
    if source.origin is not None and clock.origin is None:
        raise InputError("Their times are dates, but those of the states are not.")
    return values[samples_at(wanted, clock.convert(times, source), clock)]
