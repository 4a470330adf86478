"""Recognising times in a sequence of numbers, and trajectories in times."""

import numpy as np

from biortho.data.wording import counted
from biortho.io.guessing.request import Request

_FEWEST_STEPS = 2


def rises(values: np.ndarray) -> bool:
    return len(values) > _FEWEST_STEPS and bool(np.all(values[1:] > values[:-1]))


def mostly_rises(values: np.ndarray) -> bool:
    """As times do that may start again or repeat, unlike a signal."""
    steps = np.diff(values)
    return bool(3 * np.count_nonzero(steps < 0) < np.count_nonzero(steps > 0))


def rises_evenly(values: np.ndarray) -> bool:
    """Whether the values lie on a rising line, but for the rounding of printed numbers."""
    if not rises(values) or not np.isfinite(values).all():
        return False
    line = np.linspace(float(values[0]), float(values[-1]), len(values))
    tolerance = 0.1 if len(values) > 20 else 0.01
    return bool(np.abs(values - line).max() <= tolerance * (line[1] - line[0]))


def runs(values: np.ndarray) -> list[np.ndarray]:
    """The values, cut wherever they fall."""
    return np.split(values, np.flatnonzero(values[1:] < values[:-1]) + 1)


def is_clock(values: np.ndarray) -> bool:
    """Whether the values rise in equal steps, perhaps starting again from the same value."""
    if np.count_nonzero(values[1:] < values[:-1]) > len(values) / 3:
        return False
    return all(rises_evenly(run) and run[0] == values[0] for run in runs(values))


def counts_rows(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..., perhaps starting again."""
    return values[0] in (0, 1) and bool(np.all((np.diff(values) == 1) | (values[1:] == values[0])))


def split_at_restarts(times: np.ndarray, request: Request) -> list[int]:
    """The lengths of the trajectories: a new one begins wherever time goes back."""
    if len(times) == 1:
        return [1]
    lengths = [len(run) for run in runs(times)]
    if len(lengths) > 1 and min(lengths) < 2:
        request.note("The times are not in rising order. The snapshots were kept in the file's order.")
        return [len(times)]
    if len(lengths) > 1:
        request.note("A new trajectory starts wherever time goes back.")
    if repeats := np.count_nonzero(times[1:] == times[:-1]):
        request.note(f"Kept {counted(int(repeats), 'snapshot')} with the same time as the one before.")
    return lengths
