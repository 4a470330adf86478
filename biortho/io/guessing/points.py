"""Tables whose rows are points of a field: long tables, blocks, and exports with a column for each time."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from biortho.data.layout import POINTS, StateLayout, Variable
from biortho.data.snapshots import LONG, WIDE
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import cells, names, timing
from biortho.io.guessing.fields import Fields
from biortho.io.guessing.request import NONE, Request
from biortho.io.guessing.table import Table

# As in "u (m/s) @ t=0.1, nu=2", "u @ 3: nu=2" and "u(t=0.1)".
_SETTING = re.compile(r"(?:@ *(?:\d+: )?|[,;(] *|(?<![^\W_]))([^\W\d_][\w.]*) ?= ?([-+]?[.,]?\d[-+.,\deE]*)")
_MOST_QUANTITIES, _MOST_DIMENSIONS = 12, 3
_ROUGH = 1.0  # Of the variance, the mean square step of a column that is no sampled motion.


def candidates(table: Table, columns: list[int], request: Request) -> list[int]:
    """The columns that may say which point a row is, by an option or by their names."""
    if request.point_columns:
        return [table.find(name, "--point-columns") for name in request.point_columns]
    titles = {column: table.name(column) for column in columns}
    places = [column for column, name in titles.items() if names.is_position(name)]
    is_melted = any(title.lower() in ("value", "values") for title in titles.values())  # As pandas leaves it.
    other_roles = (names.may_be_time, names.is_trajectory, names.is_remarks, names.is_counter)

    def is_label(column: int, name: str) -> bool:
        if column not in table.labels:  # A k may be an energy.
            return names.is_point(name) and not np.any(table.column(column) % 1)
        return names.is_point(name) or (is_melted and bool(name) and not any(f(name) for f in other_roles))

    return sorted({*places, *(column for column, name in titles.items() if is_label(column, name))})


def numbered(*columns: np.ndarray) -> np.ndarray:
    """For each row, the number of its combination of values, in the order of first appearance."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, inverse = np.unique(column, return_inverse=True)
        _, firsts, codes = np.unique(codes * len(values) + inverse, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes]


def pivot(snapshots: np.ndarray, points: np.ndarray, describe: Callable[[int, int], str]) -> np.ndarray:
    """The row (snapshots, points) that holds each point of each snapshot, given both numbers of each row.

    Raises:
        InputError: unless there is just one. `describe` gets a row of the snapshot and one of the point.
    """
    size = points.max() + 1
    if (short := np.bincount(snapshots) < size).any():
        snapshot = short.argmax()
        point = np.setdiff1d(np.arange(size), points[snapshots == snapshot])[0]
        place = describe(int((snapshots == snapshot).argmax()), int((points == point).argmax()))
        raise InputError(
            f"There is no value for {place}. Every snapshot needs the same points. "
            "If the rows belong to trajectories of their own, see --trajectory-column."
        )
    places = snapshots * size + points
    if (counts := np.bincount(places)).max() > 1:
        row = int((places == counts.argmax()).argmax())
        raise InputError(
            f"There are several values for {describe(row, row)}. Name the column that tells trajectories "
            "apart with --trajectory-column, or all that tell points apart with --point-columns."
        )
    return np.argsort(places).reshape(-1, size)


def occurrence(groups: np.ndarray) -> np.ndarray:
    """For each row, how many rows of its group come before it."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


def layout_on(points: Mapping[str, np.ndarray], count: int, quantities: list[str]) -> StateLayout:
    """That of quantities at `count` points, which are named by text and placed by numbers."""
    numbers = {name: column for name, column in points.items() if column.dtype.kind != "U"}
    positions = {name: column for name, column in numbers.items() if names.is_position(name)} or numbers
    axis = POINTS if len(positions) > 1 else next(iter(positions), "")
    coordinates = {axis: np.column_stack(list(positions.values())).squeeze(1)} if len(positions) == 1 else {}
    if len(positions) > 1:
        coordinates = {axis: np.column_stack(list(positions.values()))}
    labels = None
    if texts := [column for name, column in points.items() if name not in numbers]:
        if numbered(*texts).max() + 1 < count:
            texts += [np.char.mod("%g", column) for column in positions.values()]
        tags = [[quantity] * (len(quantities) > 1) for quantity in quantities]
        labels = tuple(" ".join([*tag, *row]) for tag in tags for row in zip(*texts, strict=True))
    variables = [Variable(quantity, (count,), (axis,)) for quantity in quantities]
    return StateLayout.stacking(variables, names=labels, coordinates=coordinates)


def with_positions(fields: Fields, request: Request) -> Fields:
    """Where no name marks the positions: leading columns that tell the points apart and never change."""
    layout = fields.layout
    if fields.form.table != LONG or fields.form.points:
        return fields
    quantities = [variable.name for variable in layout.variables]
    values = fields.values.reshape(*fields.values.shape[:2], len(quantities), -1)
    count, fixed = values.shape[-1], 0
    if len(values) > 1 and len(quantities) <= _MOST_QUANTITIES and count > 1:
        while (
            fixed < min(len(quantities) - 1, _MOST_DIMENSIONS)
            and not np.ptp(values[:, 0, fixed], axis=0).any()
        ):
            fixed += 1
    if fixed and numbered(*values[0, 0, :fixed]).max() + 1 == count:
        points = {quantities[i] or "xyz"[i]: values[0, 0, i].astype(np.float64) for i in range(fixed)}
        request.note(f"Took the first {'column' if fixed == 1 else f'{fixed} columns'} as the positions.")
        layout, order = (
            layout_on(points, count, quantities[fixed:]),
            np.arange(fixed * count, values[0, 0].size),
        )
        fields = replace(fields, form=replace(fields.form, points=points))
    elif not any(quantities) and len(quantities) > 1:  # A matrix, printed row by row.
        layout = StateLayout((count, len(quantities)) if count > 1 else (len(quantities),))
        order = np.arange(values[0, 0].size).reshape(-1, count).T.ravel()
        fields = replace(fields, form=replace(fields.form, table=WIDE))
    else:
        return fields
    explain = fields.explain
    return replace(
        fields,
        values=fields.values.take(order, 2),
        layout=layout,
        explain=lambda sample, entry, *rest: explain(sample, order[entry], *rest),
    )


def settings_in(name: str) -> tuple[str, dict[str, float]]:
    """The quantity in a column's name, and the values that the name gives to time and parameters."""
    found = list(_SETTING.finditer(name))
    numbers = cells.to_floats(match[2].rstrip(",") for match in found)
    settings = {"t" if names.is_time(m[1]) else m[1]: x for m, x in zip(found, numbers, strict=True)}
    return (name[: found[0].start()].strip(" _@") if found else name), settings


def point_like_columns(table: Table, columns: list[int]) -> list[int]:
    """Those that suggest that a table without times is one field, with a row for each point."""
    if table.names is None:
        places = columns[:2] if len(columns) > 2 and is_lattice(*map(table.column, columns[:2])) else []
    else:
        places = [c for c in columns if names.is_position(table.name(c)) or names.is_mesh(table.name(c))]
        places = places if _are_points(table, places, columns) else []
        is_id = (
            0 in candidates(table, [0], Request())
            and names.is_point(table.name(0))
            and len(table.name(0)) > 1
        )
        places = [0] if is_id and len(np.unique(table.keys(0))) > 1 else places
    return places


def refuse_points_as_snapshots(table: Table, columns: list[int]) -> None:
    if places := point_like_columns(table, columns):
        raise InputError(
            f"The rows seem to be points of a field, at {listed(map(table.describe, places))}, and not "
            "snapshots. If each column is a snapshot, use --time-axis columns. If a column holds times or "
            "a parameter, name it with --times. If the points come again for each snapshot, name their "
            "columns with --point-columns. If the file is one of many steps, give their folder. "
            "If each row is a snapshot, use --time-axis rows."
        )


def _are_points(table: Table, places: list[int], columns: list[int]) -> bool:
    if not places or len(table.values) < 4:
        return False
    if any(names.is_mesh(table.name(column)) for column in places):
        return True
    positions = [table.column(column) for column in places]
    if len(places) == 1:
        first, *runs = timing.runs(positions[0])
        is_repeated = bool(runs) and timing.rises(first) and all(np.array_equal(run, first) for run in runs)
        is_long = len(table.values) > 2 * len(columns) or names.family(table.name(columns[-1])).count("*")
        return is_repeated or bool(places[0] == columns[0] and timing.rises(positions[0]) and is_long)
    # x, y and z also name the states of small systems, which neither repeat nor jump about.
    repeats = sum(2 * len(np.unique(values)) <= len(values) and np.ptp(values) > 0 for values in positions)
    is_line = sum(map(timing.rises_evenly, positions)) + sum(not np.ptp(x) for x in positions) == len(places)
    jumps = any(np.mean(np.diff(values) ** 2) > _ROUGH * np.var(values) for values in positions)
    is_first = places == columns[: len(places)]
    return len(places) < len(columns) and (repeats > 1 or is_line or (jumps and is_first))


def is_lattice(first: np.ndarray, second: np.ndarray) -> bool:
    sizes = [len(np.unique(column)) for column in (first, second)]
    return min(sizes) > 2 and sizes[0] * sizes[1] == len(first) == numbered(first, second).max() + 1


def repeated_times(times: np.ndarray) -> InputError:
    return InputError(
        f"Most times stand in several rows, first {times[np.argmax(np.diff(times) == 0)]:g}. If the rows "
        "belong to different trajectories, name their column with --trajectory-column. If they are points "
        "of a field, name the columns that tell them apart with --point-columns. To take each row as a "
        f"snapshot, use --times {NONE} and leave the times out with --ignore-columns."
    )


def described(points: Mapping[str, np.ndarray], row: int) -> str:
    return listed(
        f"{name} = {quoted(str(column[row])) if column.dtype.kind == 'U' else format(column[row], 'g')}"
        for name, column in points.items()
    )
