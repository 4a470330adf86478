"""The times in a MATLAB cell array such as {t, X}, which have no name to be known by."""

from dataclasses import replace

import numpy as np

from biortho.io.guessing import names, timing
from biortho.io.guessing.entries import Entry

_MOST_VECTORS = 3  # More vectors of one length side by side are snapshots.


def with_clocks(name: str, members: list[list[Entry]], rows: int) -> list[Entry]:
    """The arrays of a cell array with this many `rows`, given in MATLAB's order, each paired with its times.

    A trajectory is a row of the cell array, a column, two neighbours, or all of it.
    """
    found = [entry for member in members for entry in member]
    if len(members) < 2 or any(len(member) != 1 or member[0].clocks for member in members):
        return found
    grid = np.arange(len(found)).reshape(-1, rows).T
    groupings = [grid, grid.T, *([grid.reshape(-1, 2)] if 1 in grid.shape and grid.size % 2 == 0 else [])]
    for groups in sorted((groups for groups in groupings if groups.shape[1] > 1), key=lambda g: g.shape[1]):
        table = [[found[index] for index in group] for group in groups]
        if places := _clock_places(table):
            is_one_of_many = len(table) > 1 or name.endswith("}")
            for group, row in zip(groups, table, strict=True):
                for place, entry in enumerate(row):
                    clocks = tuple(row[p] for p in places if row[p].size in entry.shape)
                    series = f"{names.family(name)}{'{*}' * (len(table) > 1)}{{{place + 1}}}" * is_one_of_many
                    if place not in places:
                        found[group[place]] = replace(entry, clocks=clocks, series=series)
            break
    return found


def _clock_places(table: list[list[Entry]]) -> list[int]:
    """Where every trajectory has a rising vector as long as an axis of another of its arrays."""
    has_matrix = any(entry.is_matrix for entry in table[0])
    if not has_matrix and sum(entry.is_vector for entry in table[0]) > _MOST_VECTORS:
        return []
    places = [place for place in range(len(table[0])) if all(_is_clock(row[place], row) for row in table)]
    if len({table[0][place].size for place in places}) == len(places):
        return places  # Of {t, x, U}, only --time-axis can tell which vector is which.
    # A state may rise too, but less often in equal steps.
    return [
        max(places, key=lambda place: all(timing.rises_evenly(row[place].load().ravel()) for row in table))
    ]


def _is_clock(entry: Entry, row: list[Entry]) -> bool:
    fits = any(other is not entry and other.is_numeric and entry.size in other.shape for other in row)
    return (
        entry.is_vector and not entry.is_complex and fits and bool((np.diff(entry.load().ravel()) > 0).all())
    )
