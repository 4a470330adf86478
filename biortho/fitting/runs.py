"""Finding the runs in an array that joins several, so that whole runs can be held out."""

import numpy as np

from biortho.models.regression import spread_over

_FEWEST_RUNS, _SHORTEST_RUN = 5, 5
_MOST_ENTRIES = 1024
# A step is a jump if it is so many times longer than the step before or after it, whichever is shorter.
_JUMP = 2.0
_SHARE_OF_JUMPS = 0.9
# Along a path, a step is at most this share of the distance between two snapshots taken at random.
_SHORT_STEP = 0.3


def lengths_from_jumps(data: np.ndarray) -> tuple[int, ...]:
    """Runs of equal length, if the state jumps after each so many rows and hardly elsewhere; else one run."""
    count, steps = len(data), _steps(data[:, spread_over(data.shape[1], _MOST_ENTRIES)])
    jumps = np.r_[False, steps[1:-1] > _JUMP * np.minimum(steps[:-2], steps[2:]), False]
    peaks = jumps & (steps >= np.roll(steps, 1)) & (steps >= np.roll(steps, -1))
    for length in range(_SHORTEST_RUN, count // _FEWEST_RUNS + 1):
        ends = peaks[length - 1 :: length]
        if not count % length and ends.mean() >= _SHARE_OF_JUMPS and peaks.sum() < 2 * len(ends):
            return (length,) * (count // length)
    return (count,)


def lengths_from_parameters(q: np.ndarray) -> tuple[int, ...]:
    """Runs in which all parameters but one, the time, stay the same; else one run."""
    changes = np.diff(q, axis=0) != 0
    others = np.delete(changes, changes.sum(0).argmax(), 1)
    lengths = np.diff(np.r_[0, np.flatnonzero(others.any(1)) + 1, len(q)])
    return (
        tuple(lengths.tolist())
        if len(lengths) >= _FEWEST_RUNS and np.median(lengths) >= _SHORTEST_RUN
        else (len(q),)
    )


def is_path(c: np.ndarray) -> bool:
    """Whether each snapshot is near the one before, as in a trajectory and unlike in a random sample."""
    return bool(np.median(_steps(c)) < _SHORT_STEP * np.sqrt(2 * c.var(0).sum()))


def _steps(states: np.ndarray) -> np.ndarray:
    changes = np.diff(states.astype(np.float64), axis=0)
    return np.linalg.norm(changes / (np.abs(changes).max() or 1.0), axis=1) * np.abs(changes).max()
