"""Whether a table's snapshots are its rows or its columns."""

import re
from dataclasses import dataclass, field

import numpy as np

from biortho.data import dates
from biortho.data.wording import listed
from biortho.errors import InputError
from biortho.io.guessing import cells, names, timing
from biortho.io.guessing.request import NONE, Request
from biortho.io.guessing.table import Table

_TIME_IN_NAME = re.compile(r"(?<![A-Za-z])(?:t|[Tt]ime) ?[=:] ?([-+.,\deE]*\d)")
_FEWEST_COORDINATES = 4
_WIDEST_MARGIN = 3  # Such as x, y, z, or a row number, a trajectory and a time.


@dataclass(frozen=True)
class Oriented:
    """A table with a snapshot in each row, and the coordinates that stood in its margins."""

    table: Table
    ignored: set[int]
    times: np.ndarray | None = None
    grid: np.ndarray | None = None
    points: dict[str, np.ndarray] = field(default_factory=dict)
    headings: tuple[str, ...] = ()


def orient(table: Table, request: Request) -> Oriented:
    ignored = {table.find(name, "--ignore-columns") for name in request.ignore_columns}
    if request.time_axis not in (None, 0, 1, -1, -2):
        raise InputError("In a table, --time-axis takes rows or columns.")
    heading = header_numbers(table.names) if table.names else np.full(table.width, np.nan)
    days = _header_dates(table.names or ())
    heading[len(heading) - len(days) :] = days
    if request.time_axis is None and len(days) and not any(map(names.is_time, table.names or ())):
        request.note(
            "Each column is a snapshot, because the header gives dates; --time-axis rows says otherwise."
        )
        return _transposed(table, ignored, heading, request)
    if request.time_axis in (1, -1):
        return _transposed(table, ignored, heading, request)
    if request.time_axis is None and (reason := _reason_to_transpose(table, heading, request)):
        request.note(f"Each column is a snapshot, because {reason}; --time-axis rows says otherwise.")
        return _transposed(table, ignored, heading, request)
    return Oriented(table, ignored)


def header_numbers(header: tuple[str, ...]) -> np.ndarray:
    """The number that each name is, or gives as `t=0.5`; else NaN."""
    return cells.to_floats(match[1] if (match := _TIME_IN_NAME.search(name)) else name for name in header)


def _header_dates(header: tuple[str, ...]) -> np.ndarray:
    """The seconds of the dates that follow a header's margin, if their order shows."""
    for margin in range(min(_WIDEST_MARGIN + 1, len(header) - 2)):
        if not header[-1].isdecimal() and len(readings := dates.read(header[margin:])) == 1:
            return next(iter(readings.values())).seconds
    return np.empty(0)


def _transposed(table: Table, ignored: set[int], heading: np.ndarray, request: Request) -> Oriented:
    kept = [column for column in range(table.width) if column not in ignored]
    margin = [column for column in kept if _is_margin(table, column, heading)]
    columns = [column for column in kept if column not in margin]
    if not columns:
        raise InputError("No column is left to be a snapshot.")
    if margin:
        request.note(f"Took {listed(map(table.describe, margin))} to label the states.")
    elif timing.rises_evenly(table.column(columns[0])[1:]):
        request.note(
            f"Kept {table.describe(columns[0])} as a snapshot, though it rises in equal steps; "
            f"if it holds positions, use --ignore-columns {columns[0] + 1}."
        )
    labels = [tuple(table.labels[column]) for column in margin if column in table.labels]
    keys = margin_columns(table, margin)
    positions = [key for key in keys.values() if key.dtype.kind != "U" and not timing.counts_rows(key)]
    times = heading[columns]
    has_times = request.times is None and np.isfinite(times).all() and not timing.counts_rows(times)
    return Oriented(
        table.transposed(columns, labels[0] if labels else None),
        ignored=set(),
        times=times if has_times else None,
        grid=np.column_stack(positions) if len(positions) > 1 else next(iter(positions), None),
        points=keys,
        headings=tuple(map(table.name, columns)) if table.names else (),
    )


def margin_columns(table: Table, margin: list[int]) -> dict[str, np.ndarray]:
    """By name, the columns that say which point each row is."""
    whole = [column for column in margin if column in table.labels or np.isfinite(table.column(column)).all()]
    return {table.name(column) or "point": table.keys(column) for column in whole}


def _is_margin(table: Table, column: int, heading: np.ndarray) -> bool:
    if column in table.labels:
        return True
    if table.names is None or np.isfinite(heading[column]) or column > _WIDEST_MARGIN:
        return False
    name = table.name(column)
    return (
        not name
        or names.is_position(name)
        or names.is_counter(name)
        or names.is_point(name)
        or bool(np.isfinite(heading[-1]))
    )


def _reason_to_transpose(table: Table, heading: np.ndarray, request: Request) -> str | None:
    header, corner = table.names or (), names.corner_axis(table.name(0))
    if any(map(names.is_time, (corner, *header))) or request.trajectory_column not in (None, NONE):
        return None
    if any(map(names.is_time, table.labels.get(0, ()))):
        return "a row is labelled as time"
    if len(header) > 2 and all(map(_TIME_IN_NAME.search, header[-2:])):
        return "the header gives times"
    if (
        names.is_position(corner) or (names.is_point(corner) and len(corner) > 1)
    ) and _ends_in_rising_numbers(heading):
        return "the first column holds positions"
    if request.times not in (None, NONE):
        return None
    if request.expects_size:
        return "that gives the size the model takes" if _fits_across(table, request) else None
    if not corner and timing.rises(heading[1:]) and not timing.counts_rows(heading[1:]):
        raise _ambiguous("The header holds times or positions")
    if not header and _starts_with_coordinates(table):
        raise _ambiguous("The first row rises in equal steps, as times or positions do")
    return None


def _ends_in_rising_numbers(heading: np.ndarray) -> bool:
    margin = max(int(np.isfinite(heading).argmax()), 1)
    return margin <= _WIDEST_MARGIN + 1 and timing.rises(heading[margin:])


def _fits_across(table: Table, request: Request) -> bool:
    """Whether the columns have the state's size, with or without a time, and the rows do not."""
    rows, width = table.values.shape
    parts = 2 if np.iscomplexobj(table.values) else 1
    has_margin = table.names is not None or bool(table.labels) or timing.is_clock(table.column(0))
    margins = range(_WIDEST_MARGIN + 1 if has_margin else 1)
    if any(request.fits(parts * (width - margin)) for margin in margins):
        return False
    return request.fits(parts * rows) or (
        request.fits(parts * (rows - 1)) and timing.rises(table.values[0].real)
    )


def _starts_with_coordinates(table: Table) -> bool:
    if len(table.values) < 2 or table.width <= _FEWEST_COORDINATES:
        return False
    first, second = table.values[:2, 1:].real
    is_initial_state = timing.is_clock(table.column(0))
    return timing.is_clock(first) and not timing.is_clock(second) and not is_initial_state


def _ambiguous(observation: str) -> InputError:
    return InputError(
        f"{observation}. If each column is a snapshot, use --time-axis columns. If each row is, use "
        "--time-axis rows, and --header yes if the first row is not one."
    )
