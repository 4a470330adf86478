"""Units in which every variable of a stacked state counts, be it 1e6 or 1e-3 in size."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.linalg import norm  # BLAS's, which unlike numpy's does not overflow

from biortho.errors import InputError
from biortho.training.fitting.checks import check_count
from biortho.training.fitting.normalized import Normalized, mean_and_deviation

ScalingChoice = str | int | Sequence[int]

_GAP = 50.0  # A ratio of sizes with no entry in between, which parts two variables.
_SMALLEST_SHARE = 0.02  # Fewer entries than this are a field's nodes or boundary, not a variable.
_BLOCK_RATIO = 1e4
_MOST_BLOCKS = 8
_ROUNDING = 1e-13  # What a float64 solver leaves where the true value is zero.


@dataclass(frozen=True)
class Scaling:
    """(x − center) / unit has mean zero and mean square norm one over the snapshots that set it.

    Attributes:
        variables: each entry's variable, numbered from 0. The entries of a variable share a unit.
    """

    center: np.ndarray
    unit: np.ndarray
    variables: np.ndarray

    @property
    def variable_count(self) -> int:
        return int(self.variables.max()) + 1

    def apply(self, data: np.ndarray, rows: np.ndarray) -> Normalized:
        return Normalized(data, rows, self.center, self.unit)


def choose_scaling(data: np.ndarray, rows: np.ndarray, choice: ScalingChoice = "auto") -> Scaling:
    """Centre on the mean of `rows`, and give each variable the same share of the variance."""
    center, deviation = mean_and_deviation(data, rows)
    # An entry that moves by rounding alone must not be magnified.
    signal = np.where(deviation > 4 * np.finfo(data.dtype).eps * np.abs(center), deviation, 0)
    if isinstance(choice, str) and choice == "auto":
        signal[signal < _ROUNDING * signal.max()] = 0
        variables = _detected_variables(
            Normalized(data, rows, center, np.where(signal, signal, np.inf)), signal
        )
    else:
        variables = _stated_variables(choice, len(center))
    sizes = _norms(signal, variables)
    unit = np.where(sizes, sizes, sizes.max() or 1.0)[variables]
    return Scaling(center, unit * (norm(deviation / unit) or 1.0), variables)


def _stated_variables(choice: ScalingChoice, n: int) -> np.ndarray:
    if isinstance(choice, str) and choice in ("none", "entries"):
        return np.arange(n) if choice == "entries" else np.zeros(n, int)
    if isinstance(choice, Integral):
        check_count("the number of variables in scaling", choice)
        if n % int(choice):
            raise InputError(f"scaling: a state of {n} entries does not divide into {choice} equal variables")
        return np.arange(n) // (n // int(choice))
    if not isinstance(choice, list | tuple | np.ndarray):
        raise InputError(
            f"scaling must be 'auto', 'none', 'entries', a number of variables or their sizes; got {choice!r}"
        )
    for size in choice:
        check_count("a variable's size in scaling", size)
    if sum(choice) != n:
        raise InputError(
            f"scaling: the variables' sizes add up to {sum(choice)}, but the state has {n} entries"
        )
    return np.repeat(np.arange(len(choice)), choice)


def _detected_variables(standardized: Normalized, signal: np.ndarray) -> np.ndarray:
    """Variables that their sizes make plain, numbered in the order of their first entries."""
    if not signal.any():
        return np.zeros(len(signal), int)
    candidates = (_equal_blocks(signal), _parted_by_gaps(signal))
    variables = max(candidates, key=lambda labels: len(np.unique(labels)))
    if variables.any():
        variables = _without_noise(variables, standardized, signal)
    _, first, variables = np.unique(variables, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[variables]


def _parted_by_gaps(signal: np.ndarray) -> np.ndarray:
    """Groups of entries, in any arrangement, whose sizes leave a wide gap between them."""
    sizes = np.sort(signal[signal > 0])[::-1]
    groups = np.split(sizes, np.flatnonzero(sizes[:-1] > _GAP * sizes[1:]) + 1)
    tops = np.array([group[0] for group in groups[1:] if len(group) >= _SMALLEST_SHARE * len(signal)])
    if len(tops) >= 2 and _falls_off_steadily(signal, tops[0]):
        tops = tops[:0]
    variables = (signal[:, None] <= tops).sum(1)
    # A constant entry goes with the moving entry before it.
    moving = np.flatnonzero(signal)
    return variables[moving[np.maximum(np.searchsorted(moving, np.arange(len(signal)), "right") - 1, 0)]]


def _falls_off_steadily(signal: np.ndarray, level: float) -> bool:
    """Whether entries below `level` are a pulse's tail on a coarse grid: it goes on down to rounding."""
    return bool(
        (signal == 0).any() and signal[signal > 0].min() < level / _GAP**2 < signal.max() / _BLOCK_RATIO
    )


def _equal_blocks(signal: np.ndarray) -> np.ndarray:
    """Stacked fields on one grid. A local pulse takes every size down to zero, and so leaves no gap."""
    best = np.zeros(len(signal), int)
    for count in range(2, _MOST_BLOCKS + 1):
        if len(signal) % count or len(signal) < 10 * count:
            continue
        energy = (signal.reshape(count, -1) / signal.max()) ** 2
        totals, edge = energy.sum(1), energy.shape[1] // 10
        is_tail = np.maximum(energy[:, :edge].sum(1), energy[:, -edge:].sum(1)) >= totals / 2
        if not is_tail.any() and np.abs(np.diff(np.log(totals))).min() > 2 * np.log(_GAP):
            if totals.max() > _BLOCK_RATIO**2 * totals.min():
                best = np.repeat(np.arange(count), energy.shape[1])
    return best


def _without_noise(variables: np.ndarray, standardized: Normalized, signal: np.ndarray) -> np.ndarray:
    """Merge into the largest variable any that jumps at random while the largest moves smoothly."""
    jumps = np.zeros(len(signal))
    for _, columns, tile in standardized.tiles():
        jumps[columns] += (np.diff(tile, axis=0) ** 2).sum(0) / (2 * standardized.shape[0])
    sizes = _norms(signal, variables)
    roughness = np.bincount(variables, jumps * (signal / np.where(sizes, sizes, 1)[variables]) ** 2)
    largest = sizes.argmax()
    is_noise = (roughness > 0.7) & (roughness[largest] < 0.3)
    return np.where(is_noise[variables], largest, variables)


def _norms(values: np.ndarray, variables: np.ndarray) -> np.ndarray:
    norms = np.zeros(variables.max() + 1)
    np.hypot.at(norms, variables, values)
    return norms
