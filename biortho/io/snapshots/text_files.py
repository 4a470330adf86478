"""From delimited text to a table."""

import math
import re
from array import array
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from biortho.data.memory import require_room
from biortho.data.snapshots import Form
from biortho.data.wording import counted, listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names
from biortho.io.guessing.cells import is_spaced
from biortho.io.guessing.request import Request
from biortho.io.guessing.table import Table
from biortho.io.snapshots import dialect, formats, tecplot
from biortho.io.snapshots.dialect import Dialect
from biortho.io.snapshots.preamble import Layout, find_layout
from biortho.io.snapshots.text_lines import Line, TextFile

_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEWEST_LONG_LINES = 400, 200_000, 5
# The shortest exact digits of several numbers are often equally many by chance.
_FEWEST_COMPARED, _MOST_COMPARED, _EXACT_DIGITS = 6, 40, range(15, 19)
_ENDING = re.compile(r"[.,]\d*([eEdD][+-]?\d*)?$")


def read_text(path: Path | bytes, request: Request) -> Table:
    file = TextFile(path, request)
    sample = _sample(file)
    if tecplot.has_zones(sample):
        return tecplot.read_zones(file, request)
    declared = dialect.declared_delimiter(sample[0]) if sample else None
    sample = sample[1:] if declared else sample
    delimiter = request.delimiter or declared or dialect.find_delimiter(sample, request.decimal)
    layout = find_layout(sample, delimiter, request)

    def rows() -> Iterator[Line]:
        return (line for line in file if line.number >= layout.first_line and not line.is_comment)

    if 8 * file.most_cells > request.max_memory:
        count = sum(1 for _ in rows())
        require_room(f"The table ({count} × {layout.width})", 8 * count * layout.width, request.max_memory)
    body = _Body(layout, dialect.find_dialect(rows(), delimiter, request))
    last_lines: deque[Line] = deque(maxlen=_MOST_COMPARED)
    for line in file:
        if line.number >= layout.first_line:
            body.add(line)
            last_lines.append(line)
        elif line.is_comment:
            body.note_heading(line)
        elif line.number > layout.header_line and body.is_empty(line):
            body.add(line)
    if file.ends_mid_line:
        _require_whole_ending(list(last_lines))
    return body.finish(request)


def _sample(file: TextFile) -> list[Line]:
    sample, rows, characters, rows_past_limit = [], 0, 0, 0
    for line in file:
        sample.append(line)
        if not line.is_comment:
            rows, characters = rows + 1, characters + len(line.text)
            rows_past_limit += characters > _SAMPLE_CHARACTERS
        if rows == _SAMPLE_LINES or rows_past_limit == _FEWEST_LONG_LINES:
            break
    return sample


def _require_whole_ending(lines: list[Line]) -> None:
    """A copy that stops within 1.2345e-07 still ends in a number, but not in the format of those above."""
    endings = [_ENDING.search(line.text[-40:]) for line in lines]
    *usual, last = (len(ending[0]) if ending else 0 for ending in endings)
    has_format = len(lines) >= _FEWEST_COMPARED and len(set(usual)) == 1 and usual[0] > 4
    if has_format and last < usual[0] and usual[0] not in _EXACT_DIGITS and not lines[-1].is_comment:
        raise InputError(
            f"The file seems truncated: it stops without a line break in {quoted(lines[-1].text[-20:])} on "
            f"line {lines[-1].number}, short of the digits above. If it is whole, end it with a line break."
        )


class _Body:
    """Collects rows in flat arrays, which grow without holding a Python object for each number."""

    def __init__(self, layout: Layout, style: Dialect) -> None:
        self._layout, self._style = layout, style
        self._real, self._imaginary, self._lines = array("d"), array("d"), array("q")
        self._labels: dict[int, list[str]] = {column: [] for column in layout.label_columns}
        self._flaws: dict[tuple[int, int], str] = {}
        self._flawed_columns: set[int] = set()
        self._skipped: dict[str, list[int]] = {}
        self._blanks: list[int] = []
        self._last_line = 0
        self._first_spaced: str | None = None
        self._header_is_heading = False
        self._headings: dict[bool, dict[int, float]] = {True: {}, False: {}}  # Times, then steps, by row.

    def add(self, line: Line) -> None:
        if line.is_comment:
            if not self.note_heading(line):
                self._skipped.setdefault("comment", []).append(line.number)
        elif self.is_empty(line):
            self._blanks.append(len(self._lines))
            self._skipped.setdefault("empty row", []).append(line.number)
        elif line.text.strip() in self._layout.headings:
            self._skipped.setdefault("repeated heading", []).append(line.number)
        else:
            self._add_row(line)
        self._last_line = line.number

    def is_empty(self, line: Line) -> bool:
        return not line.text.strip(f' \t"{self._style.delimiter}')

    def note_heading(self, line: Line) -> bool:
        if heading := line.heading():
            self._header_is_heading |= line.number == self._layout.header_line and "@" not in line.text
            self._headings[heading[0]][len(self._lines)] = heading[1]
        return heading is not None

    def _steps(self, request: Request) -> tuple[np.ndarray | None, bool]:
        """Each row's time or step, if all rows stand below headings; and which of the two."""
        is_step = request.is_step and not self._layout.starts_with_time
        for is_time, headings in self._headings.items():
            if 0 in headings and (len(set(headings.values())) > 1 or is_step):
                return np.repeat(list(headings.values()), np.diff([*headings, len(self._lines)])), is_time
        return None, False

    def finish(self, request: Request) -> Table:
        for kind, numbers in self._skipped.items():
            if request.keep_gaps and kind in ("empty row", "gap"):
                continue
            where = f"{'line' if len(numbers) == 1 else 'lines'} {listed(map(str, numbers), most=4)}"
            request.note(f"Skipped {counted(len(numbers), kind)} among the numbers ({where}).")
        if self._first_spaced:
            request.note(f"Took {self._first_spaced} as one number; if it is two, use --delimiter space.")
        width = self._layout.width
        values = np.frombuffer(self._real, np.float64)
        if self._layout.starts_with_time:  # OpenFOAM gives this for a probe outside the mesh.
            values[values <= -1e300] = np.nan
        if self._imaginary:
            values = values.astype(np.complex128)
            values.imag[: len(self._imaginary)] = self._imaginary
        labels = {
            column: texts
            for column, texts in self._labels.items()
            if any(texts) or names.is_remarks(self._layout.names[column] if self._layout.names else "")
        }
        steps, steps_are_times = self._steps(request)
        return Table(
            values.reshape(-1, width),
            self._lines,
            range(1, width + 1),
            None if steps is not None and self._header_is_heading else self._layout.names,
            labels,
            self._flaws | {(0, column): "" for column in self._labels if column not in labels},
            blanks=self._blanks,
            steps=steps,
            steps_are_times=steps_are_times,
            starts_with_time=self._layout.starts_with_time,
            form=Form(formats.TEXT, delimiter=self._style.delimiter, decimal=self._style.decimal),
        )

    def _add_row(self, line: Line) -> None:
        cells = self._cells(line)
        if len(cells) == 1 and self._lines and line.number > self._last_line + 1:
            # In a single column, a blank line may be a missing value.
            self._skipped.setdefault("gap", []).append(self._last_line + 1)
            self._blanks += [len(self._lines)] * (line.number - self._last_line - 1)
        for column, texts in self._labels.items():
            texts.append(cells[column].strip())
            cells[column] = "nan"
        try:
            self._real.fromlist(self._plain_numbers(cells))
        except ValueError:
            for column, cell in enumerate(cells):
                self._add_cell(cell, column, line)
        self._lines.append(line.number)

    def _cells(self, line: Line) -> list[str]:
        width, delimiter = self._layout.width, self._style.delimiter
        cells = dialect.split(line.text, delimiter)
        if len(cells) < width and delimiter == dialect.SPACE:
            cells = dialect.split_touching(line.text)
        while len(cells) > width and not cells[-1].strip():
            cells.pop()
        if (
            self._layout.ends_in_remarks and len(cells) >= width - 1
        ):  # They may be absent, or hold delimiters.
            return [*cells[: width - 1], delimiter.join(cells[width - 1 :])]
        if len(cells) == width:
            return cells
        hint = "Correct it, or start it with # to skip it"
        if not self._lines:
            hint = f"If it is not data, use --skip-rows {line.number}"
        raise InputError(
            f"Line {line.number} has {counted(len(cells), 'column')} where the other rows have {width}: "
            f"{quoted(line.text.strip())}. {hint}."
        )

    def _plain_numbers(self, cells: list[str]) -> list[float]:
        """The common case, at the speed of `float`."""
        text = "\n".join(cells)
        if "_" in text or (self._style.decimal == "," and "." in text):
            raise ValueError(text)
        if self._style.decimal == "," or "D" in text:
            cells = text.replace(self._style.decimal, ".").replace("D", "e").split("\n")
        return list(map(float, cells))

    def _add_cell(self, cell: str, column: int, line: Line) -> None:
        value = self._style.to_number(cell, line)
        if value is None and column not in self._flawed_columns:
            self._flawed_columns.add(column)
            self._flaws[len(self._lines), column] = cell
        if value is not None and self._first_spaced is None and is_spaced(cell):
            self._first_spaced = f"{quoted(cell.strip())} on line {line.number}"
        if isinstance(value, complex):
            self._imaginary.frombytes(bytes(8 * (len(self._real) - len(self._imaginary))))
            self._imaginary.append(value.imag)
        self._real.append(math.nan if value is None else value.real)
