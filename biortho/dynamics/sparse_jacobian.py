"""The sparse Jacobian of a NumPy function, from its values alone.

Columns that share no row are nudged together (Curtis, Powell and Reid, 1974), so a local function takes
a few evaluations at any size.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

Function = Callable[[np.ndarray], np.ndarray]

# Quadratic elements for a velocity in three dimensions couple about 90 entries. A nonlocal term couples all.
MOST_NEIGHBOURS = 150


def find_pattern(function: Function, x: np.ndarray) -> scipy.sparse.csc_array | None:
    """Which entries of the state each row of `function` reads near x, or None if those are too many.

    Blocks of entries are halved until each is one entry. A row that did not respond to a block cannot
    respond to its halves, so more and more blocks can be nudged together.
    """
    n, random = len(x), np.random.default_rng(0)
    # A rough point, at which no product vanishes. Entries keep their signs, on which a term may depend.
    size = np.where(x < 0, -1, 1) * (0.05 * np.abs(x) + 1e-3 * (np.abs(x).max() or 1.0))
    point, nudge = x + size * random.uniform(0.5, 1, n), size * random.uniform(0.5, 1, n)
    pattern = scipy.sparse.csc_array(np.ones((n, 1), bool))
    with np.errstate(all="ignore"):
        base = np.nan_to_num(function(point))
        for level in reversed(range((n - 1).bit_length())):
            colours, halves, entries = colouring(pattern), np.arange(n) >> level, pattern.tocoo()
            groups = 2 * colours[halves // 2] + halves % 2
            nudged = (point + nudge * (groups == group) for group in range(2 * colours.max() + 2))
            responds = np.array([np.nan_to_num(function(state)) != base for state in nudged])
            half, place = np.nonzero(responds.reshape(-1, 2, n)[colours[entries.col], :, entries.row].T)
            if len(place) > MOST_NEIGHBOURS * n:
                return None
            places = entries.row[place], 2 * entries.col[place] + half
            pattern = scipy.sparse.csc_array((np.ones(len(place), bool), places), (n, halves[-1] + 1))
            if np.bincount(places[0], minlength=1).max() > 4 * MOST_NEIGHBOURS:
                return None
    return pattern


def colouring(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """A colour for each column, by the greedy rule, such that columns of one colour share no row."""
    taken = [0] * pattern.shape[0]  # Each row's colours, as bits.
    rows, bounds, colours = pattern.indices.tolist(), pattern.indptr.tolist(), []
    for column in range(pattern.shape[1]):
        own, used = rows[bounds[column] : bounds[column + 1]], 0
        for row in own:
            used |= taken[row]
        first_free = ~used & (used + 1)
        for row in own:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours)


class Differences:
    """Takes a state to the Jacobian of `function` there, by forward differences within `pattern`."""

    def __init__(self, function: Function, pattern: scipy.sparse.csc_array) -> None:
        self._function, self._entries, self._colours = function, pattern.tocoo(), colouring(pattern)

    def __call__(self, x: np.ndarray) -> scipy.sparse.csr_array:
        rows, columns, base = self._entries.row, self._entries.col, self._function(x)
        steps = 1.5e-8 * (np.abs(x) + (np.abs(x).mean() or 1.0))
        nudged = (x + steps * (self._colours == colour) for colour in range(self._colours.max() + 1))
        changes = np.array([self._function(state) - base for state in nudged])
        slopes = changes[self._colours[columns], rows] / steps[columns]
        return scipy.sparse.csr_array((slopes, (rows, columns)), self._entries.shape)
