"""Where sensors may go: the entries that are read together, and those that are fixed, forbidden or dear."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from biortho.data.objects import as_array
from biortho.errors import InputError

_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Probes:
    """The probes to choose from. Each reads one state entry, or a group of them.

    Attributes:
        entries, starts: probe p reads entries[starts[p] : starts[p + 1]].
        costs: each probe's.
        fixed: the probes that must be placed, in the order given.
        free: all others that may be placed.
    """

    entries: np.ndarray
    starts: np.ndarray
    costs: np.ndarray
    fixed: np.ndarray
    free: np.ndarray

    def rows(self, probes: Any) -> list[np.ndarray]:
        return [self.entries[self.starts[probe] : self.starts[probe + 1]] for probe in probes]

    def by_size(self, probes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size of probe, the places in `probes` that have it, and their rows (places, size)."""
        sizes = np.diff(self.starts)[probes]
        for size in np.unique(sizes):
            places = np.flatnonzero(sizes == size)
            yield places, self.entries[self.starts[probes[places], None] + np.arange(size)]

    def check_count(self, count: int) -> None:
        """Raise an `InputError` that names the constraint, if `count` probes cannot be placed."""
        kind = "rows" if len(self.costs) == len(self.entries) else "probes, each of which reads a group"
        if count < len(self.fixed):
            raise InputError(f"the count {count} is less than the {len(self.fixed)} fixed {kind}")
        if count > (allowed := len(self.fixed) + len(self.free)):
            barred = len(self.costs) - allowed
            cause = f"; {barred} of the {len(self.costs)} are forbidden" if barred else ""
            raise InputError(f"the count {count} is more than the {allowed} available {kind}{cause}")

    def check_choice(self, probes: np.ndarray) -> None:
        """Raise an `InputError` unless these single rows have all fixed ones, and no forbidden one."""
        if len(missing := np.setdiff1d(self.fixed, probes)):
            raise InputError(f"the rows lack the fixed rows {listed(missing)}")
        if len(barred := np.setdiff1d(probes, np.r_[self.fixed, self.free])):
            raise InputError(f"the rows include the forbidden rows {listed(barred)}")


def checked_probes(
    n: int, fixed: Any = None, forbidden: Any = None, cost: Any = None, groups: Any = None
) -> Probes:
    """The arguments are those of `place_sensors`, for a state of n entries."""
    fixed, forbidden = checked_rows("fixed", fixed, n), checked_rows("forbidden", forbidden, n)
    if len(both := np.intersect1d(fixed, forbidden)):
        raise InputError(f"fixed and forbidden share the rows {listed(both)}")
    entries, starts = _grouped(groups, n)
    probe = np.empty(n, int)
    probe[entries] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    if len(torn := fixed[np.isin(probe[fixed], probe[forbidden])]):
        partners = forbidden[np.isin(probe[forbidden], probe[torn])]
        raise InputError(f"groups tie the fixed rows {listed(torn)} to the forbidden rows {listed(partners)}")
    costs = np.ones(len(starts) - 1) if cost is None else np.bincount(probe, per_entry("cost", cost, n))
    free = np.setdiff1d(np.arange(len(costs)), probe[np.r_[fixed, forbidden]])
    return Probes(entries, starts, costs, _without_repeats(probe[fixed]), free)


def checked_rows(name: str, rows: Any, n: int) -> np.ndarray:
    """Distinct indices into a state of n entries, from indices or from a mask of booleans."""
    given = sorted(rows) if isinstance(rows, set | frozenset) else () if rows is None else rows
    values = np.atleast_1d(as_array(given, name))
    if values.dtype == bool:
        if values.size != n:
            raise InputError(f"{name}, as a mask, needs the state's {n} entries, but it has {values.size}")
        return np.flatnonzero(values)
    if values.size and (values.ndim != 1 or values.dtype.kind not in "iu"):
        raise InputError(f"{name} must list whole-numbered rows, or be a mask of booleans")
    if len(outside := values[(values < 0) | (values >= n)]):
        raise InputError(f"{name} has the rows {listed(outside)}, but the state's rows are 0 to {n - 1}")
    return _without_repeats(values.astype(int).ravel())


def per_entry(name: str, value: Any, n: int) -> np.ndarray:
    """n finite numbers that are not negative, from one or from n."""
    values = as_array(value, name)
    if values.dtype.kind not in "fiub" or values.size not in (1, n):
        raise InputError(
            f"{name} must be one real number, or one for each of the state's {n} entries; "
            f"got {values.size} of type {values.dtype}"
        )
    values = values.astype(float).ravel()
    if len(faulty := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        place = f" at row {faulty[0]}" if values.size > 1 else ""
        raise InputError(f"{name} must be finite and not negative, but it is {values[faulty[0]]}{place}")
    return np.broadcast_to(values, n).copy()


def listed(rows: np.ndarray) -> str:
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return ", ".join(map(str, rows[:_MOST_NAMED])) + more


def _grouped(groups: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries and starts of `Probes`: the groups, and then each entry that is in none."""
    try:
        parts = (
            [] if groups is None else [as_array(group, "groups").ravel() for group in groups if len(group)]
        )
    except TypeError:
        raise InputError("groups must be a list of lists of rows, such as [[0, 50], [1, 51]]") from None
    taken = np.concatenate(parts) if parts else np.zeros(0, int)
    if taken.dtype == bool or len(checked_rows("groups", taken, n)) < len(taken):
        rows, uses = np.unique(taken.astype(int), return_counts=True)
        raise InputError(f"groups must not overlap, but they repeat the rows {listed(rows[uses > 1])}")
    alone = np.setdiff1d(np.arange(n), taken)
    sizes = [0, *map(len, parts), *[1] * len(alone)]
    return np.concatenate([taken.astype(int), alone]), np.cumsum(sizes)


def _without_repeats(values: np.ndarray) -> np.ndarray:
    return values[np.sort(np.unique(values, return_index=True)[1])]
