"""A table of numbers whose columns have no roles yet."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np

from biortho.data.memory import require_room
from biortho.data.snapshots import Form
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import cells, entries
from biortho.io.guessing.fields import packed


@dataclass
class Table:
    """`values` has NaN where a cell holds no number, and `flaws` has the text of such cells.

    `labels` has the columns of text. `lines` and `positions` are the file's numbers for rows and columns.
    `steps` has each row's time or number, if the file comes in blocks with a heading each.
    `starts_with_time` says that a comment names the first column so. `singles` are the columns that were
    float32. `blanks` has, for each empty row that was skipped, the number of rows above it.
    """

    values: np.ndarray
    lines: Sequence[int]
    positions: Sequence[int]
    names: tuple[str, ...] | None = None
    labels: dict[int, list[str]] = field(default_factory=dict)
    flaws: dict[tuple[int, int], str] = field(default_factory=dict)
    is_transposed: bool = False
    steps: np.ndarray | None = None
    steps_are_times: bool = False
    starts_with_time: bool = False
    form: Form = field(default_factory=Form)
    singles: frozenset[int] = frozenset()
    blanks: Sequence[int] = ()

    @classmethod
    def of(cls, matrix: entries.Entry, max_memory: float) -> "Table":
        dtype = np.result_type(matrix.precision, np.complex64) if matrix.is_complex else matrix.precision
        require_room(f"Reading {matrix.describe()}", matrix.size * dtype.itemsize, max_memory)
        values = np.empty(matrix.shape, dtype)
        matrix.write_to(values.real, values.imag if matrix.is_complex else None)
        rows, columns = (range(1, length + 1) for length in matrix.shape)
        return cls(values, rows, columns, matrix.column_names or None)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def column(self, column: int) -> np.ndarray:
        return self.values[:, column].real

    def is_single(self, columns: list[int]) -> bool:
        return self.singles.issuperset(columns)

    def describe(self, column: int) -> str:
        name = f" ({quoted(self.name(column))})" if self.name(column) else ""
        return f"{'row' if self.is_transposed else 'column'} {self.positions[column]}{name}"

    def find(self, wanted: str, option: str) -> int:
        """A column by its name, or else by its number."""
        names = self.names or ()
        for fold in (str, str.casefold):
            matches = [column for column, name in enumerate(names) if fold(name) == fold(wanted)]
            if len(matches) == 1:
                return matches[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        known = f" and are named {listed(map(quoted, names))}" if names else ""
        kind = "row" if self.is_transposed else "column"
        raise InputError(
            f"{option} {quoted(wanted)} names no single {kind}. They count from 1 to {self.width}{known}."
        )

    def transposed(self, columns: list[int], names: tuple[str, ...] | None) -> "Table":
        """These columns, as the rows of a new table."""
        new_row = {column: row for row, column in enumerate(columns)}
        return Table(
            self.values.T[columns],
            lines=[self.positions[column] for column in columns],
            positions=self.lines,
            names=names,
            flaws={(new_row[j], i): text for (i, j), text in self.flaws.items() if j in new_row},
            is_transposed=True,
            form=self.form,
            singles=frozenset(range(len(self.values)) if self.is_single(columns) else ()),
        )

    def require_finite(self, columns: list[int]) -> None:
        for column in columns:
            if len(rows := np.flatnonzero(~np.isfinite(self.values[:, column]))):
                raise InputError(self.gap(int(rows[0]), column, self.values[rows[0], column], len(rows)))

    def take(self, columns: list[int]) -> np.ndarray:
        """These columns, moved together in place. The table is spent afterwards."""
        return packed(self.values, columns)

    def keys(self, column: int) -> np.ndarray:
        """A copy of a column that tells rows apart, as numbers or as text."""
        if column in self.labels:
            return np.array([normalize("NFC", label) for label in self.labels[column]])
        self.require_finite([column])
        return self.column(column).astype(np.float64)

    def gap(self, row: int, column: int, value: complex, count: int = 1) -> str:
        """The message for a cell that holds no number, and is the first of `count`."""
        total = f" In all, {count:,} cells hold no finite number." if count > 1 else ""
        return self._flaw(row, column, value) + total

    def place(self, row: int, column: int) -> str:
        line, position = self.lines[row], self.positions[column]
        if self.is_transposed:
            return f"Row {position}, column {line}"
        where = f"Row {line}" if line == row + 1 else f"Line {line} (row {row + 1} of the data)"
        return f"{where}, {self.describe(column)}"

    def _flaw(self, row: int, column: int, value: complex) -> str:
        place = self.place(row, column)
        text = self.flaws.get((row, column), str(value)).strip()
        remedy = "Fill it in, or remove the snapshot."
        if not text:
            return f"{place} is empty: a value is missing. {remedy}"
        found = f"{place} holds {quoted(text)}"
        if np.isfinite(value):
            return f"{found}, a marker for no data. {remedy}"
        if (row, column) not in self.flaws or cells.is_missing(text):
            return f"{found}, a missing or non-finite value. {remedy}"
        if cells.is_number(text):
            return f"{found}, whose decimal sign is not that of the other numbers (see --decimal)."
        title = " If the row is not data, see --skip-rows and --header." if row == 0 else ""
        return f"{found}, which is not a number.{title}"
