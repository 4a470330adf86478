"""The inputs and parameters of trajectories, found by run and by time wherever both sides have labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from biortho.data.clock import Clock
from biortho.data.matching import find_names
from biortho.data.snapshots import Snapshots
from biortho.data.timing import samples_at
from biortho.data.wording import listed, quoted
from biortho.errors import InputError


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
