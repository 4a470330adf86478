"""States as delimited text, arranged as the table that they came from."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from biortho.data import dates
from biortho.data.snapshots import ACROSS, LONG
from biortho.io.guessing import cells
from biortho.io.output import TEXT_SUFFIXES, Output
from biortho.io.snapshots import formats


def text_cell(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would take it for a formula."""
    is_formula = name.lstrip()[:1] in set("=+-@＝＋－＠") or name[:1] in set("\t\r")
    return f"'{name}" if is_formula and not cells.is_simple_number(name) else name


def bare(array: np.ndarray, suffix: str) -> bytes:
    stream = io.BytesIO()
    np.savetxt(stream, array, "%.9g" if array.dtype == np.float32 else "%.17g", TEXT_SUFFIXES[suffix])
    return stream.getvalue()


def table(output: Output, suffix: str) -> bytes:
    """The file's delimiter and decimal sign are kept where the suffix allows them."""
    form, delimiter = output.form, TEXT_SUFFIXES[suffix]
    if form.delimiter and suffix != ".tsv" and (suffix, form.delimiter) != (".csv", " "):
        delimiter = form.delimiter
    rows = _Rows(output, form.decimal if delimiter == form.delimiter else ".")
    if form.has_blocks and form.table == LONG and delimiter == " " and len(output.lengths) == 1:
        return "".join(line + "\n" for line in rows.blocks()).encode()
    stream = io.StringIO()
    arrange = {LONG: rows.long, ACROSS: rows.across}.get(form.table, rows.wide)
    csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerows(arrange())
    return stream.getvalue().encode()


class _Rows:
    def __init__(self, output: Output, decimal: str) -> None:
        self._output, self._form, self._decimal = output, output.form, decimal
        self._quantities = [variable.name for variable in output.layout.variables]

    def wide(self) -> Iterator[list[str]]:
        output, names = self._output, self._output.layout.names
        margin = self._margin()
        if not names and margin and (self._form.format != formats.TEXT or self._form.time_name):
            names = tuple(map(output.layout.entry_label, range(output.fields.shape[1])))
        place = self._form.time_place if names and output.times is not None else 0
        if names:
            yield self._cells([*names[:place], *margin, *names[place:]])
        for sample, field in enumerate(output.fields):
            numbers = self._cells(field)
            yield [*numbers[:place], *(column[sample] for column in margin.values()), *numbers[place:]]

    def long(self) -> Iterator[list[str]]:
        output, margin = self._output, self._margin()
        if output.times is None:
            margin["step"] = [str(step) for length in output.lengths for step in range(length)]
        points = [self._cells(column) for column in self._form.points.values()]
        quantities = [name or f"u{number}" for number, name in enumerate(self._quantities, 1)]
        yield self._cells([*margin, *self._form.points, *quantities])
        for sample, field in enumerate(output.fields):
            values = map(self._cells, field.reshape(len(quantities), -1))
            for row in zip(*points, *values, strict=True):
                yield [*(column[sample] for column in margin.values()), *row]

    def blocks(self) -> Iterator[str]:
        """Tecplot's zones, or rows below headings such as "# t = 0.1"."""
        output, points, grid = self._output, self._form.points, self._form.zone
        if all(self._quantities):
            names = [f'"{name}"' if grid or " " in name else name for name in [*points, *self._quantities]]
            yield f"VARIABLES = {', '.join(names)}" if grid else f"# {' '.join(names)}"
        for sample, field in enumerate(output.fields):
            columns = [*points.values(), *field.reshape(len(self._quantities), -1)]
            time = None if output.times is None else output.times[sample]
            if grid:
                is_whole = math.prod(map(int, re.findall(r"\d+", grid))) == len(columns[-1])
                sizes = grid if is_whole else f"I={len(columns[-1])}"
                yield f"ZONE {sizes}, DATAPACKING=POINT" + f", SOLUTIONTIME={time}" * (time is not None)
            else:
                yield f"\n# step {sample}" if time is None else f"\n# t = {time}"
            yield from map(" ".join, zip(*map(self._cells, columns), strict=True))

    def across(self) -> Iterator[list[str]]:
        output, form = self._output, self._form
        names = output.layout.names if len(self._quantities) == 1 else None
        points = dict(form.points) or ({"name": np.array(names)} if names else {})
        values = output.fields.reshape(len(output.fields) * len(self._quantities), -1).T
        if form.time_name and output.times is not None:
            yield [*self._cells([form.time_name] * len(points)), *self._times()]
        elif points or output.times is not None:
            yield self._cells([*points, *self._headings()])
        for *where, row in zip(*map(self._cells, points.values()), values, strict=True):
            yield [*where, *self._cells(row)]

    def _headings(self) -> list[str]:
        """The file's own if they still hold, and otherwise in COMSOL's manner."""
        output, form = self._output, self._form
        is_same = len(form.headings) == len(output.fields) * len(self._quantities)
        if is_same and (output.times is None or np.array_equal(output.times, form.heading_times)):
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

    def _margin(self) -> dict[str, list[str]]:
        """The columns of trajectories and of times."""
        output, form, margin = self._output, self._form, {}
        count = len(output.lengths)
        if count > 1 and (form.trajectory_labels or output.times is None):
            labels = form.trajectory_labels if len(form.trajectory_labels) == count else range(1, count + 1)
            margin[form.trajectory_name or "run"] = self._cells(
                np.repeat(list(map(str, labels)), output.lengths)
            )
        if output.times is not None:
            is_named = form.time_name.isidentifier() or (form.time_name and not form.arrays)
            margin[form.time_name if is_named else "time"] = self._times()
        return margin

    def _times(self) -> list[str]:
        times, form = self._output.times, self._form
        assert times is not None
        return (
            self._cells(times) if form.origin is None else dates.spelled(times, form.origin, form.date_format)
        )

    def _cells(self, values: Iterable) -> list[str]:
        """Numbers get the fewest digits that give them back."""
        return [text_cell(str(value)) if isinstance(value, str) else self._number(value) for value in values]

    def _number(self, value: np.number) -> str:
        return (
            "NaN" if value != value else str(value).strip("()").removesuffix(".0").replace(".", self._decimal)
        )
