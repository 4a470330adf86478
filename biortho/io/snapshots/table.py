"""A table of numbers whose columns have no roles yet."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from biortho.errors import InputError
from biortho.io.snapshots import cells, entries
from biortho.io.snapshots.memory import require_room
from biortho.io.snapshots.wording import listed, quoted


@dataclass
class Table:
    """`values` has NaN where a cell holds no number, and `flaws` has the text of such cells.

    `labels` has the columns of text. `lines` and `positions` are the file's numbers for rows and columns.
    """

    values: np.ndarray
    lines: Sequence[int]
    positions: Sequence[int]
    names: tuple[str, ...] | None = None
    labels: dict[int, list[str]] = field(default_factory=dict)
    flaws: dict[tuple[int, int], str] = field(default_factory=dict)
    is_transposed: bool = False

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
        )

    def require_finite(self, columns: list[int]) -> None:
        first, count = None, 0
        for rows in self._row_blocks():
            bad = ~np.isfinite(self.values[rows][:, columns])
            count += int(np.count_nonzero(bad))
            if first is None and count:
                row, position = np.unravel_index(np.argmax(bad), bad.shape)
                first = rows.start + int(row), columns[int(position)]
        if first is not None:
            total = f" In all, {count:,} cells hold no finite number." if count > 1 else ""
            raise InputError(self._flaw(*first) + total)

    def take(self, columns: list[int]) -> np.ndarray:
        """These columns, moved together in place. The table is spent afterwards."""
        if columns == list(range(self.width)):
            return self.values
        packed = self.values.reshape(-1)[: len(self.values) * len(columns)].reshape(-1, len(columns))
        for rows in self._row_blocks():
            packed[rows] = self.values[rows][:, columns]
        return packed

    def place(self, row: int, column: int) -> str:
        line, position = self.lines[row], self.positions[column]
        if self.is_transposed:
            return f"Row {position}, column {line}"
        where = f"Row {line}" if line == row + 1 else f"Line {line} (row {row + 1} of the data)"
        return f"{where}, {self.describe(column)}"

    def _row_blocks(self) -> list[slice]:
        step = max(entries.BLOCK_BYTES // self.values[0].nbytes, 1)
        return [slice(start, start + step) for start in range(0, len(self.values), step)]

    def _flaw(self, row: int, column: int) -> str:
        place, value = self.place(row, column), self.values[row, column]
        text = self.flaws.get((row, column), str(value)).strip()
        remedy = "Fill it in, or remove the snapshot."
        if not text:
            return f"{place} is empty: a value is missing. {remedy}"
        found = f"{place} holds {quoted(text)}"
        if (row, column) not in self.flaws or cells.is_missing(text):
            return f"{found}, a missing or non-finite value. {remedy}"
        if cells.is_number(text):
            return f"{found}, whose decimal sign is not that of the other numbers (see --decimal)."
        title = " If the row is not data, see --skip-rows and --header." if row == 0 else ""
        return f"{found}, which is not a number.{title}"
