"""Whether a table's snapshots are its rows or its columns."""

import re
from dataclasses import dataclass

import numpy as np

from biortho.errors import InputError
from biortho.experiments.snapshots import cells, names, timing
from biortho.experiments.snapshots.request import Request
from biortho.experiments.snapshots.table import Table
from biortho.experiments.snapshots.wording import listed

_TIME_IN_NAME = re.compile(r"(?<![A-Za-z])(?:t|[Tt]ime) ?[=:] ?([-+.,\deE]*\d)")
_FEWEST_COORDINATES = 4


@dataclass(frozen=True)
class Oriented:
    """A table with a snapshot in each row, and the coordinates that stood in its margins."""

    table: Table
    ignored: set[int]
    times: np.ndarray | None = None
    grid: np.ndarray | None = None


def orient(table: Table, request: Request) -> Oriented:
    ignored = {table.find(name, "--ignore-columns") for name in request.ignore_columns}
    if request.time_axis not in (None, 0, 1, -1, -2):
        raise InputError("In a table, --time-axis takes rows or columns.")
    heading = _heading(table)
    if request.time_axis in (0, -2) or (
        request.time_axis is None and not _has_time_in_columns(table, heading, request)
    ):
        return Oriented(table, ignored)
    margin = [
        column
        for column in range(table.width)
        if column not in ignored and _is_margin(table, column, heading)
    ]
    columns = sorted(set(range(table.width)) - ignored - set(margin))
    if not columns:
        raise InputError("No column is left to be a snapshot.")
    if margin:
        request.note(
            f"{listed(map(table.describe, margin)).capitalize()} labels the states, and is no snapshot."
        )
    elif timing.rises_evenly(table.column(columns[0])):
        request.note(
            f"Kept {table.describe(columns[0])} as a snapshot, though it rises in equal steps; "
            f"if it holds positions, use --ignore-columns {columns[0] + 1}."
        )
    labels = next((tuple(table.labels[column]) for column in margin if column in table.labels), None)
    positions = [
        column
        for column in margin
        if column not in table.labels and not timing.counts_rows(table.column(column))
    ]
    has_times = (
        np.isfinite(heading[columns]).all()
        and request.times is None
        and not timing.counts_rows(heading[columns])
    )
    return Oriented(
        table.transposed(columns, labels),
        set(),
        times=heading[columns] if has_times else None,
        grid=table.column(positions[0]).copy() if len(positions) == 1 else None,
    )


def header_numbers(header: tuple[str, ...]) -> np.ndarray:
    """The number that each name is, or gives as `t=0.5`; else NaN."""
    texts = (match[1] if (match := _TIME_IN_NAME.search(name)) else name for name in header)
    numbers = (cells.to_number(text, "," if "," in text else ".") for text in texts)
    return np.array([number if isinstance(number, float) else np.nan for number in numbers])


def _heading(table: Table) -> np.ndarray:
    return header_numbers(table.names) if table.names else np.full(table.width, np.nan)


def _is_margin(table: Table, column: int, heading: np.ndarray) -> bool:
    if column in table.labels:
        return True
    if table.names is None or np.isfinite(heading[column]) or column > 3:
        return False
    name = table.name(column)
    return not name or names.is_space(name) or names.is_counter(name) or bool(np.isfinite(heading[-1]))


def _has_time_in_columns(table: Table, heading: np.ndarray, request: Request) -> bool:
    def across(reason: str) -> bool:
        request.note(f"Each column is a snapshot, because {reason}; --time-axis rows says otherwise.")
        return True

    header, corner = table.names or (), table.name(0)
    if any(map(names.is_time, header)) or request.trajectory_column:
        return False
    if any(map(names.is_time, table.labels.get(0, ()))):
        return across("a row is labelled as time")
    if len(header) > 2 and all(_TIME_IN_NAME.search(name) for name in header[-2:]):
        return across("the header gives times")
    if timing.rises(heading[1:]) and corner and names.is_space(corner[0]) and not names.is_counter(corner):
        return across("the first column holds positions")
    if request.times not in (None, "none"):
        return False
    rows, width = table.values.shape
    if request.state_size is not None:
        if width - 2 <= request.state_size <= width and request.state_size != rows:
            return False
        if request.state_size in (rows, rows - 1) and request.state_size != width:
            return across("that gives the size the model takes")
        return False
    if not corner and timing.rises(heading[1:]) and not timing.counts_rows(heading[1:]):
        raise _ambiguous("The header and the first column both hold coordinates")
    if table.names is None and _starts_with_coordinates(table):
        raise _ambiguous("The first row rises in equal steps, as times or positions do")
    return False


def _starts_with_coordinates(table: Table) -> bool:
    if len(table.values) < 2 or table.width <= _FEWEST_COORDINATES:
        return False
    first, second = table.values[:2, 1:].real
    if timing.is_clock(table.column(0)):
        return False
    return timing.is_clock(first) and not timing.is_clock(second)


def _ambiguous(observation: str) -> InputError:
    return InputError(
        f"{observation}. If each column is a snapshot, use --time-axis columns. If each row is, use "
        "--time-axis rows, and --header yes if the first row is not one."
    )
