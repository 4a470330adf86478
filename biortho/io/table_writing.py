"""States as a table, arranged as the one that they came from."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from biortho.data import dates
from biortho.data.snapshots import ACROSS, LONG
from biortho.errors import InputError
from biortho.io.blockwise import each_row, pieces
from biortho.io.guessing import cells, timing
from biortho.io.output import TEXT_SUFFIXES, Namer, Output
from biortho.io.snapshots import formats

_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14


def text_cell(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would take it for a formula."""
    is_formula = name.lstrip()[:1] in set("=+-@＝＋－＠") or name[:1] in set("\t\r")
    return f"'{name}" if is_formula and not cells.is_simple_number(name) else name


def write_bare(path: Path, array: np.ndarray, suffix: str) -> None:
    with path.open("w") as file:
        for _, block in pieces(array):
            np.savetxt(file, block, "%.9g" if array.dtype == np.float32 else "%.17g", TEXT_SUFFIXES[suffix])


def write_table(path: Path, output: Output, suffix: str) -> None:
    """The file's delimiter and decimal sign are kept where the suffix allows them."""
    form, delimiter = output.form, TEXT_SUFFIXES.get(suffix)
    if delimiter is None:
        if np.iscomplexobj(output.fields):
            raise InputError(f"a {suffix} file holds no complex numbers. Let --out end in .csv or .h5.")
        (_write_parquet if suffix == ".parquet" else _write_sheet)(path, _Rows(output, None))
        return
    if form.delimiter and suffix != ".tsv" and (suffix, form.delimiter) != (".csv", " "):
        delimiter = form.delimiter
    rows = _Rows(output, form.decimal if delimiter == form.delimiter else ".")
    with path.open("w", encoding="utf-8", newline="") as file:
        if form.has_blocks and form.table == LONG and delimiter == " " and len(output.lengths) == 1:
            file.writelines(line + "\n" for line in rows.blocks())
        else:
            csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows.arranged())


def _write_parquet(path: Path, rows: "_Rows") -> None:
    import pandas as pd

    formats.require("pyarrow", "parquet")
    header, *body = rows.arranged(may_run_across=False)
    pd.DataFrame(body, columns=list(map(Namer(".parquet"), header))).to_parquet(path, index=False)


def _write_sheet(path: Path, rows: "_Rows") -> None:
    book = formats.require("openpyxl", "excel").Workbook()
    for number, row in enumerate(rows.arranged(), 1):
        if number > _SHEET_ROWS or len(row) > _SHEET_COLUMNS:
            raise InputError("these states do not fit on a sheet. Let --out end in .csv or .h5.")
        for column, value in enumerate(row, 1):
            if isinstance(value, str):  # It stays text, even if it looks like a formula.
                book.active.cell(number, column, re.sub(r"[\0-\x1f]", " ", value)).data_type = "s"
            elif value == value:
                book.active.cell(number, column, str(value) if getattr(value, "tzinfo", None) else value)
    book.save(path)


class _Rows:
    """Cells are text with this `decimal` sign. With None, numbers and dates keep their types."""

    def __init__(self, output: Output, decimal: str | None) -> None:
        self._output, self._form, self._decimal = output, output.form, decimal
        self._quantities = [variable.name for variable in output.layout.variables]
        restarts = [] if output.times is None else list(map(len, timing.runs(output.times)))
        self._times_show_runs = len(output.lengths) == 1 or (
            restarts == list(output.lengths) and min(restarts) > 1
        )

    def arranged(self, may_run_across: bool = True) -> Iterator[list[Any]]:
        if self._form.table == LONG:
            return self.long()
        return self.across() if self._form.table == ACROSS and may_run_across else self.wide()

    def wide(self) -> Iterator[list[Any]]:
        output, names = self._output, self._output.layout.names
        margin = self._margin(names or ())
        had_no_header = (
            self._form.format == formats.TEXT and not self._form.time_name and self._times_show_runs
        )
        if not names and (self._decimal is None or (margin and not had_no_header)):
            names = tuple(map(output.layout.entry_label, range(output.fields.shape[1])))
        place = self._form.time_place if names and output.times is not None else 0
        if names:
            yield self._cells([*names[:place], *margin, *names[place:]])
        for sample, field in enumerate(each_row(output.fields)):
            numbers = self._cells(field)
            yield [*numbers[:place], *(column[sample] for column in margin.values()), *numbers[place:]]

    def long(self) -> Iterator[list[Any]]:
        output, margin = self._output, self._margin([*self._form.points, *self._quantities])
        if output.times is None:
            margin["step"] = self._cells(step for length in output.lengths for step in range(length))
        points = [self._cells(column) for column in self._form.points.values()]
        quantities = [name or f"u{number}" for number, name in enumerate(self._quantities, 1)]
        yield self._cells([*margin, *self._form.points, *quantities])
        for sample, field in enumerate(each_row(output.fields)):
            values = map(self._cells, field.reshape(len(quantities), -1))
            for row in zip(*points, *values, strict=True):
                yield [*(column[sample] for column in margin.values()), *row]

    def blocks(self) -> Iterator[str]:
        """Tecplot's zones, or rows below headings such as "# t = 0.1"."""
        output, points, grid = self._output, self._form.points, self._form.zone
        if all(self._quantities):
            names = [f'"{name}"' if grid or " " in name else name for name in [*points, *self._quantities]]
            yield f"VARIABLES = {', '.join(names)}" if grid else f"# {' '.join(names)}"
        for sample, field in enumerate(each_row(output.fields)):
            columns = [*points.values(), *field.reshape(len(self._quantities), -1)]
            time = None if output.times is None else output.times[sample]
            if grid:
                is_whole = math.prod(map(int, re.findall(r"\d+", grid))) == len(columns[-1])
                sizes = grid if is_whole else f"I={len(columns[-1])}"
                yield f"ZONE {sizes}, DATAPACKING=POINT" + f", SOLUTIONTIME={time}" * (time is not None)
            else:
                yield f"\n# step {sample}" if time is None else f"\n# t = {time}"
            yield from map(" ".join, zip(*map(self._cells, columns), strict=True))

    def across(self) -> Iterator[list[Any]]:
        output, form = self._output, self._form
        names = output.layout.names if len(self._quantities) == 1 else None
        points = dict(form.points) or ({"name": np.array(names)} if names else {})
        values = np.asarray(output.fields).reshape(len(output.fields) * len(self._quantities), -1).T
        if form.time_name and output.times is not None and self._times_show_runs:
            yield [*self._cells([form.time_name] * len(points)), *self._times()]
        elif points or output.times is not None or len(output.lengths) > 1:
            yield self._cells([*points, *self._headings()])
        for *where, row in zip(*map(self._cells, points.values()), values, strict=True):
            yield [*where, *self._cells(row)]

    def _headings(self) -> list[str]:
        """The file's own if they still hold, and otherwise in COMSOL's manner."""
        output, form = self._output, self._form
        is_same = len(form.headings) == len(output.fields) * len(self._quantities)
        if is_same and (
            len(output.lengths) == 1
            if output.times is None
            else np.array_equal(output.times, form.heading_times)
        ):
            return list(form.headings)
        steps = range(len(output.fields))
        labels = (
            [f"step={k}" for k in steps]
            if output.times is None
            else [f"t={t}" for t in self._cells(output.times)]
        )
        if len(output.lengths) > 1:
            runs = np.repeat(np.arange(len(output.lengths)), output.lengths)
            labels = [f"{label}, run={run + 1}" for label, run in zip(labels, runs, strict=True)]
        return [f"{name} @ {label}" if name else label for label in labels for name in self._quantities]

    def _margin(self, others: Iterable[str]) -> dict[str, list[Any]]:
        """The columns of trajectories and of times, under names that no other column has."""
        output, form, margin, name = self._output, self._form, {}, Namer(".csv")
        for other in others:
            name(other)
        if (runs := output.runs) is not None and (form.trajectory_labels or not self._times_show_runs):
            margin[name.first_of(form.trajectory_name or "run", "trajectory")] = self._cells(runs)
        if output.times is not None:
            is_named = form.time_name.isidentifier() or (form.time_name and not form.arrays)
            margin[name.first_of(form.time_name if is_named else "time", "t")] = self._times()
        return margin

    def _times(self) -> list[Any]:
        times, form = self._output.times, self._form
        assert times is not None
        if form.origin is None:
            return self._cells(times)
        moments = form.clock.dates(times)
        return (
            moments
            if self._decimal is None and isinstance(moments[0], datetime)
            else dates.spelled(moments, form.date_format)
        )

    def _cells(self, values: Iterable) -> list[Any]:
        if self._decimal is None:
            return list(values)
        return [
            text_cell(str(value)) if isinstance(value, str) else _number(value, self._decimal)
            for value in values
        ]


def _number(value: np.number, decimal: str) -> str:
    """With the fewest digits that give it back."""
    return "NaN" if value != value else str(value).strip("()").removesuffix(".0").replace(".", decimal)
