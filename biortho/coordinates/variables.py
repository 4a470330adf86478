"""Finding the variables that a state stacks, from how much each entry varies.

A small entry may be a variable of its own, a field's node or tail, or noise. Magnifying the last three would
spoil a model, so entries are parted only on clear evidence.
"""

from collections.abc import Iterator

import numpy as np

from biortho.coordinates.normalized import Normalized

_GAP = 50.0  # A ratio of sizes with no entry in between.
_SMALLEST_SHARE = 0.02  # Fewer entries than this are a field's nodes or boundary.
_FIELD_GAP = 500.0  # The same for whole fields on one grid.
_MOST_FIELDS = 6
_SHORTEST_FIELD = 10


def detect_variables(standardized: Normalized, signal: np.ndarray) -> np.ndarray:
    """Each entry's variable, numbered in the order of their first entries.

    Args:
        standardized: the snapshots, with each entry at unit variance.
        signal: each entry's standard deviation, or zero if that is only rounding.
    """
    if not signal.any():
        return np.zeros(len(signal), int)
    signal = signal / signal.max()
    candidates = [*_equal_fields(signal), _parted_by_gaps(signal)]
    # The likeliest, if the entries of a variable were normal with one variance. Rounding breaks no tie.
    variables = min(candidates, key=lambda labels: round(_mean_log_size(signal, labels), 1))
    if variables.any():
        variables = _without_noise(variables, standardized, signal)
    _, first, variables = np.unique(variables, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[variables]


def norms(values: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """The norm of each variable's values, without overflow."""
    result = np.zeros(variables.max() + 1)
    np.hypot.at(result, variables, values)
    return result


def _mean_log_size(signal: np.ndarray, variables: np.ndarray) -> float:
    sizes = norms(signal, variables)[variables] / np.sqrt(np.bincount(variables)[variables])
    return float(np.log(sizes[signal > 0]).mean())


def _levels(sizes: np.ndarray, gap: float, least: float = 1) -> np.ndarray:
    """The largest size below each gap that has at least `least` sizes before the next gap."""
    ordered = np.sort(sizes[sizes > 0])[::-1]
    groups = np.split(ordered, np.flatnonzero(ordered[:-1] > gap * ordered[1:]) + 1)
    return np.array([group[0] for group in groups[1:] if len(group) >= least])


def _parted_by_gaps(signal: np.ndarray) -> np.ndarray:
    """Groups of entries, in any arrangement, whose sizes leave a wide gap between them."""
    levels = _levels(signal, _GAP, _SMALLEST_SHARE * len(signal))
    if len(levels) and len(signal) >= _SHORTEST_FIELD and _is_ragged_tail(signal, levels[0]):
        levels = levels[:0]
    variables = (signal[:, None] <= levels).sum(1)
    # A constant entry goes with the moving entry before it.
    moving = np.flatnonzero(signal)
    return variables[moving[np.maximum(np.searchsorted(moving, np.arange(len(signal)), "right") - 1, 0)]]


def _is_ragged_tail(signal: np.ndarray, level: float) -> bool:
    """On a coarse grid a pulse's tail has gaps too. But the sizes above the first one already fall far."""
    above = signal[signal > level]
    is_fading = above.min() < 0.2 and above.min() < _GAP**2 * level
    padded, small = np.pad(signal, 1), signal <= level
    keeps_falling = small.sum() > 1 and (np.maximum(padded[:-2], padded[2:]) > _GAP * signal)[small].all()
    return bool(is_fading and (keeps_falling or not signal.all()))


def _equal_fields(signal: np.ndarray) -> Iterator[np.ndarray]:
    """Fields on one grid, stacked or interleaved. A pulse has every size down to zero, and leaves no gap."""
    n = len(signal)
    for count in range(2, min(_MOST_FIELDS, n // _SHORTEST_FIELD) + 1):
        if n % count:
            continue
        for fields in (np.arange(n) // (n // count), np.arange(n) % count):
            sizes = norms(signal, fields)
            groups = (sizes[:, None] <= _levels(sizes, _FIELD_GAP)).sum(1) * (sizes > 0)
            is_stacked = fields[1] == 0
            if groups.any() and not (is_stacked and _tails(signal.reshape(count, -1))[groups > 0].any()):
                yield groups[fields]


def _tails(blocks: np.ndarray) -> np.ndarray:
    """Which blocks only carry on the decay of a neighbour."""
    energy, edge = blocks**2, 3 * blocks.shape[1] // 10
    start, end, most = energy[:, :edge].sum(1), energy[:, -edge:].sum(1), 0.9 * energy.sum(1)
    return ((start > most) & (np.roll(end, 1) > start)) | ((end > most) & (np.roll(start, -1) > end))


def _without_noise(variables: np.ndarray, standardized: Normalized, signal: np.ndarray) -> np.ndarray:
    """Merge into the largest variable any that jumps at random while the largest moves smoothly."""
    jumps = standardized.jumps()
    sizes = norms(signal, variables)
    roughness = np.bincount(variables, jumps * (signal / np.where(sizes, sizes, 1)[variables]) ** 2)
    largest = sizes.argmax()
    is_noise = (roughness > 0.7) & (roughness[largest] < 0.3)
    return np.where(is_noise[variables], largest, variables)
