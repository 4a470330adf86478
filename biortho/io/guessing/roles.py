"""Which of a table's columns are times, trajectories and row numbers, and which are states."""

import re
from collections import Counter

import numpy as np

from biortho.data import dates, matching
from biortho.data.dates import Dates
from biortho.data.snapshots import IN_MEMORY
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import cells, names, points, timing
from biortho.io.guessing.request import NONE, Request
from biortho.io.guessing.table import Table

_DATE = re.compile(r"\d+([-/])\w+\1\d+([T ,].*)?|\d\d?\.\d\d?\.\d\d+( .*)?|\d+ [A-Za-z]+ \d+.*|\d+:\d\d.*")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


class Roles:
    """Takes the columns that are not states out of `states`, and notes each."""

    def __init__(self, table: Table, ignored: set[int], request: Request, has_times: bool) -> None:
        self._table, self._request = table, request
        self._guesses = (
            table.steps is None
            and not (request.is_step or request.point_columns)
            and table.form.format != IN_MEMORY
        )
        self.states = [column for column in range(table.width) if column not in ignored]
        self.trajectory = self._named(request.trajectory_column, "--trajectory-column")
        self.time = self._named(request.times, "--times")
        self.counter: int | None = None
        # A lone i or k counts rows as often as points.
        self._points = [
            c for c in points.candidates(table, self.states, request) if table.name(c) not in set("ijk")
        ]
        self._refuse_summary_row()
        if not (request.keep_gaps and self._fits_with_gaps()):
            self._drop_empty_columns()
        self._drop_settings()
        if request.trajectory_column is None:
            self._find_trajectory()
        if table.form.format != IN_MEMORY or any(map(names.is_time, table.names or ())):
            self._drop_counters()
        if request.times is None and not has_times:
            self._find_time()

    def times(self) -> Dates | None:
        """The times in the column that holds them. Numbers have no origin."""
        table = self._table
        if self.time is None:
            return None
        if self.time not in table.labels:
            return Dates(table.keys(self.time))
        texts = table.labels[self.time]
        for column in [column for column in self.states if column in table.labels]:
            if all(map(dates.is_time_of_day, table.labels[column])) and ":" not in texts[0]:
                texts = [f"{day} {hour}" for day, hour in zip(texts, table.labels[column], strict=True)]
                self._take(column, "The time of day is in {}.")
        readings = dates.read(texts, self._request.date_order)
        if len(readings) > 1:
            options = listed((f"--date-order {order}" for order in readings), "or")
            self._request.note(
                f"Dates such as {quoted(texts[0])} are ambiguous, so the times are unknown; use {options}."
            )
        elif not readings:
            self._request.note("Its entries are neither numbers nor dates, so the times are unknown.")
        return next(iter(readings.values())) if len(readings) == 1 else None

    def keys(self) -> np.ndarray | None:
        """Each row's trajectory."""
        if self.trajectory is None:
            return None
        keys = self._table.keys(self.trajectory)
        if self.trajectory not in self._table.labels:
            return keys
        labels = keys.tolist()
        if "" in labels:
            raise InputError(f"{self._table.place(labels.index(''), self.trajectory)} names no trajectory.")
        counts = Counter(labels)
        lone = [row for row, label in enumerate(labels) if counts[label] == 1]
        if lone and self._request.trajectory_column is None:
            raise InputError(
                f"{self._table.place(lone[0], self.trajectory)} holds {quoted(labels[lone[0]])}, "
                f"a trajectory of one row. Correct it, or use --trajectory-column {self.trajectory + 1}."
            )
        return keys

    def drop_parameters(self, trajectories: np.ndarray) -> None:
        """Named columns that change between trajectories, and only there, are the settings of a sweep."""
        table, same = self._table, trajectories[1:] == trajectories[:-1]
        if self._request.trajectory_column == NONE or self._request.variables or self._fits_as_it_is():
            return
        if table.names is None or same.all() or 3 * np.count_nonzero(~same) > len(same):
            return
        kept = matching.find_names(self._request.keep_columns, table.names)
        for column in [column for column in self.states if column not in kept]:
            values = table.values[:, column]
            if len(self.states) > 1 and (values[1:] == values[:-1])[same].all() and np.ptp(values.real) > 0:
                sentence = (
                    f"Left out {{}}, a parameter of the trajectories; --trajectory-column {NONE} keeps it."
                )
                self._take(column, sentence)

    def require_numbers(self) -> None:
        """Leave out the columns of text, unless they may be numbers in a form that is not understood."""
        table = self._table
        for column in self.states[:]:
            if column in table.labels:
                self._require_remarks(column)
                self._take(column, "Left out {}, which holds text.")
        for (row, column), text in table.flaws.items():
            if not cells.is_missing(text) and column in self.states and np.isnan(table.column(column)).all():
                raise InputError(table.gap(row, column, np.nan, len(table.values)))
        if not self.states:
            raise InputError("No column is left to be a state. See --times and --ignore-columns.")

    def _require_remarks(self, column: int) -> None:
        table, texts = self._table, self._table.labels[column]
        filled = [row for row, text in enumerate(texts) if not cells.is_missing(text)]
        suspects = [row for row in filled if _is_like_number(texts[row])]
        is_text = names.is_remarks(table.name(column)) or 2 * len(suspects) < max(len(filled), 1)
        if is_text and not self._request.variables:
            return
        row = next((row for row in filled if not cells.is_number(texts[row])), 0)
        problem = f"holds {quoted(texts[row])}, which is not a number" if texts[row] else "is empty"
        raise InputError(
            f"{table.place(row, column)} {problem}. "
            f"Correct the column, or leave it out with --ignore-columns {column + 1}."
        )

    def _named(self, name: str | None, option: str) -> int | None:
        if name is None or name == NONE:
            return None
        column = self._table.find(name, option)
        if column not in self.states:
            raise InputError(
                f"{option} names {self._table.describe(column)}, which another option has taken."
            )
        self.states.remove(column)
        return column

    def _take(self, column: int, sentence: str) -> int:
        self.states.remove(column)
        self._request.note(sentence.format(self._table.describe(column)))
        return column

    def _refuse_summary_row(self) -> None:
        for column, texts in self._table.labels.items():
            if _SUMMARY.fullmatch(texts[-1]) and texts[-1] != texts[0]:
                place = self._table.place(len(texts) - 1, column)
                raise InputError(
                    f"{place} holds {quoted(texts[-1])}, so the row is a summary and no snapshot. "
                    "Remove it, or start its line with #."
                )

    def _drop_empty_columns(self) -> None:
        table = self._table
        for column in self.states[:]:
            is_blank = not table.name(column) and table.flaws.get((0, column), "x").strip() == ""
            if is_blank and np.isnan(table.column(column)).all():
                self._take(column, "Left out {}, which is empty.")

    def _fits_with_gaps(self) -> bool:
        """Whether the empty columns are needed for the readings, with or without a column of times."""
        has_clock = self.time is None and self._is_clock(self.states[0]) and self._request.times != NONE
        return len(self.states) - has_clock <= (self._request.state_size or 0)

    def _drop_settings(self) -> None:
        """A sampling period is given once, or again in each row."""
        for column in self.states[:]:
            name, rest = self._table.name(column), self._table.column(column)[1:]
            is_period = names.is_time(name) and not names.is_instant(name)
            if (
                is_period
                and column not in self._table.labels
                and len(rest)
                and (np.isnan(rest).all() or (not np.ptp(rest) and self._guesses))
            ):
                self._take(column, "Left out {}, which holds one value.")

    def _find_trajectory(self) -> None:
        table = self._table
        named = [column for column in self.states if names.is_trajectory(table.name(column))]
        found = [column for column in named if column in table.labels or _repeats(table.column(column))]
        if not found and self._guesses and not self._fits_as_it_is():
            found = self._constant_between_restarts()
        if found:
            sentence = "Took {} to name the trajectories (see --trajectory-column)."
            self.trajectory = self._take(found[0], sentence)

    def _constant_between_restarts(self) -> list[int]:
        """One of the first two columns, if it changes just where the other one's times start again."""
        table, pair = self._table, self.states[:2]
        for key, clock in (pair, pair[::-1]) if len(self.states) > 2 else ():
            keys = np.array(table.labels[key]) if key in table.labels else table.column(key)
            changes, times = keys[1:] != keys[:-1], table.column(clock)
            is_like_id = key in table.labels or (not table.name(key) and _repeats(keys))
            is_time = names.is_time(table.name(clock)) or timing.is_clock(times)
            if (
                key not in self._points
                and is_like_id
                and is_time
                and changes.any()
                and np.array_equal(changes, times[1:] < times[:-1])
            ):
                return [key]
        return []

    def _drop_counters(self) -> None:
        for column in self.states[:3]:
            if len(self.states) > 1 and column not in self._points and self._is_counter(column):
                self.counter = self._take(column, "Left out {}, which numbers the rows.")

    def _is_counter(self, column: int) -> bool:
        values, name = self._table.column(column), self._table.name(column)
        if not np.array_equal(values, np.round(values)):
            return False
        if names.is_counter(name):
            counts_fields = bool(self._points) and _repeats(values)
            return (
                counts_fields or names.is_index(name) or timing.is_clock(values) or timing.counts_rows(values)
            )
        if column != self.states[0]:
            return False
        if self._table.names is not None and not name:  # pandas' index.
            return True
        return timing.counts_rows(values) and self._is_time_after(column)

    def _is_time_after(self, column: int) -> bool:
        table = self._table
        if len(self.states) < 3 or names.is_time(table.name(column)) or self._fits_as_it_is():
            return False
        if table.names:
            return any(map(names.is_time, table.names))
        return self.time is not None or (
            self._is_clock(self.states[1]) and not self._is_clock(self.states[2])
        )

    def _find_time(self) -> None:
        table = self._table
        keep = f"--times {NONE} keeps it as a state"
        named = [column for column in self.states if names.is_time(table.name(column))]
        named = [c for c in named if names.is_instant(table.name(c)) or self._mostly_rises(c)]
        named = named or [
            c for c in self.states if names.may_be_time(table.name(c)) and self._is_field_clock(c)
        ]
        if named:
            self._take_named_time(named)
        elif table.starts_with_time and 0 in self.states and timing.rises(table.column(0)):
            self.time = self._take(0, "The times are in {}.")
        elif len(self.states) > 1 and self._guesses and not self._fits_as_it_is():
            first = self.states[0]
            if reason := self._looks_like_time(first):
                self.time = self._take(first, f"Took {{}} as the times, because it {reason}; {keep}.")
                if not table.name(first) and len(timing.runs(table.column(first))) > 1:
                    self._request.note(
                        f"If it holds the positions of a field, use --point-columns {first + 1}."
                    )
            elif timing.rises(table.column(first)):
                self._request.note(
                    f"Kept {table.describe(first)} as a state; if it is time, use --times {first + 1}."
                )

    def _take_named_time(self, named: list[int]) -> None:
        table = self._table
        best = min(
            named,
            key=lambda column: (column in table.labels, not self._is_clock(column), self._is_hour(column)),
        )
        steps = np.diff(table.column(best))
        falls = np.count_nonzero(steps < 0)
        is_shuffled_field = bool(self._points) and 2 * len(np.unique(table.column(best))) <= len(steps)
        if (
            self.trajectory is None
            and not is_shuffled_field
            and len(steps) > 3
            and len(steps) / 3 < falls < len(steps)
        ):
            raise InputError(
                f"By its name, {table.describe(best)} holds times, but they go up and down. Use --times "
                f"{best + 1} if the rows are out of order, or --times {NONE} if it is a state."
            )
        self.time = self._take(best, "The times are in {}.")
        for column in named:
            if column != best and self._is_clock(column):
                self._take(column, "Left out {}, which also holds times.")

    def _looks_like_time(self, column: int) -> str | None:
        table = self._table
        values, name = table.column(column), table.name(column)
        if column in table.labels:
            return "holds dates" if dates.read(table.labels[column]) else None
        if name and not name.isdecimal() and (names.is_space(names.leaf(name)) or names.is_mesh(name)):
            return None
        if column in self._points:
            return None
        if name and names.family(name) == names.family(table.name(self.states[1])) and not name.isdecimal():
            return None  # One of a1, a2, a3.
        if timing.is_clock(values):
            return None if all(map(self._is_clock, self.states[1:])) else "rises in equal steps"
        is_spare = self._request.fits(len(self.states) - 1) or (table.names is not None and not name)
        others = {names.family(table.name(other)) for other in self.states[1:]}
        is_spare |= bool(name) and len(self.states) > 3 and len(others) == 1  # As in Re, u1, u2, u3.
        from_zero = len(values) > 10 and all(timing.rises(run) and run[0] == 0 for run in timing.runs(values))
        if from_zero or (is_spare and bool(np.all(np.diff(values) > 0))):
            return "only rises"
        return None

    def _is_field_clock(self, column: int) -> bool:
        """Beside columns of points, each time stands in several rows."""
        values = self._table.column(column)
        return timing.is_clock(values[np.r_[True, np.diff(values) != 0]] if self._points else values)

    def _mostly_rises(self, column: int) -> bool:
        return column in self._table.labels or timing.mostly_rises(self._table.column(column))

    def _is_hour(self, column: int) -> bool:
        return column in self._table.labels and dates.is_time_of_day(self._table.labels[column][0])

    def _is_clock(self, column: int) -> bool:
        return timing.is_clock(self._table.column(column))

    def _fits_as_it_is(self) -> bool:
        parts = 2 if np.iscomplexobj(self._table.values) else 1
        return self._request.fits(parts * len(self.states))


def _is_like_number(text: str) -> bool:
    """Such as `1.5 m`, `(396)` or `$12`, and unlike `run1` or a date."""
    return re.match(r"\W*\d", text) is not None and not _DATE.fullmatch(text)


def _repeats(values: np.ndarray) -> bool:
    """Whether the values are whole numbers that come more than once, as a trajectory's number does."""
    return np.array_equal(values, np.round(values)) and 2 * len(np.unique(values)) <= len(values)
