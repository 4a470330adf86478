"""Entries without a value: those that never have one make a mask, and any other is a fault."""

from collections.abc import Callable
from functools import reduce
from typing import Literal

import numpy as np

from biortho.data.layout import StateLayout
from biortho.data.wording import counted, listed, quoted
from biortho.errors import InputError

_BLOCK_BYTES = 2**18  # Stays in the processor's cache.

# The message for a gap, from its sample, its entry, its value, and the number of gaps in all.
Explain = Callable[[int, int, complex, int], str]


def fixed_gaps(
    values: np.ndarray, markers: np.ndarray, explain: Explain, by_entry: bool = False
) -> np.ndarray:
    """Which entries of `values` (samples, parts, entries) are NaN or a marker in every snapshot.

    Raises:
        InputError: for any other gap. It is the earliest, or `by_entry` that in the first entry.
    """

    def gaps(block: np.ndarray) -> np.ndarray:
        return (np.isnan(block) | np.isin(block, markers) if len(markers) else np.isnan(block)).any(1)

    def faults(block: np.ndarray) -> np.ndarray:
        return (gaps(block) | np.isinf(block).any(1)) & ~mask

    if not len(markers) and np.isfinite([values.min(), values.max()]).all():  # NaN reaches both.
        return np.zeros(values.shape[2], bool)
    blocks = [values[rows] for rows in row_blocks(values)]
    mask = reduce(np.logical_and, (gaps(block).all(0) for block in blocks))
    mask &= not mask.all()
    if any(faults(block).any() for block in blocks):
        faulty = np.concatenate([faults(block) for block in blocks])
        order: Literal["F", "C"] = "F" if by_entry else "C"
        sample, entry = np.unravel_index(faulty.ravel(order).argmax(), faulty.shape, order)
        parts = values[sample, :, entry]
        raise InputError(explain(int(sample), int(entry), parts[np.isfinite(parts).argmin()], faulty.sum()))
    return np.asarray(mask)


def left_out(layout: StateLayout) -> str:
    """The note on a layout's mask."""
    masked = [] if layout.mask is None else np.flatnonzero(layout.mask).tolist()
    which = counted(len(masked), "point")
    if layout.names:
        which = f"{listed(quoted(layout.entry_label(entry)) for entry in masked)}: {which}"
    return f"Left out {which} that {'has' if len(masked) == 1 else 'have'} no value in any snapshot."


def row_blocks(array: np.ndarray) -> list[slice]:
    step = max(_BLOCK_BYTES // max(array[0].nbytes, 1), 1)
    return [slice(start, start + step) for start in range(0, len(array), step)]
