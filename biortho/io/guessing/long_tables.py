"""Tables with a row for each time and point, or a block of rows for each time."""

from dataclasses import replace

import numpy as np

from biortho.data.snapshots import LONG, Form
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names, points
from biortho.io.guessing.fields import Fields, in_parts
from biortho.io.guessing.request import Request
from biortho.io.guessing.roles import Roles
from biortho.io.guessing.table import Table


def steps_without_times(table: Table, roles: Roles, request: Request) -> np.ndarray | None:
    """For each row, a number that tells the snapshots apart, if anything does."""
    named = points.candidates(table, roles.states, request)
    if table.steps is not None:
        return table.steps
    if named and roles.time is not None:  # Dates of unknown order.
        return points.numbered(table.keys(roles.time)).astype(float)
    if request.point_columns:  # A new snapshot begins where the points come again.
        return points.occurrence(points.numbered(*map(table.keys, named))).astype(float)
    if request.is_step and len(table.values) > 1:
        return np.zeros(len(table.values))
    return table.keys(roles.counter) if named and roles.counter is not None else None


def point_columns(
    table: Table, roles: Roles, steps: np.ndarray, runs: np.ndarray | None, request: Request
) -> list[int] | None:
    """Those of a table with a row for each time and point, where [] leaves it to the rows' order."""
    counts = np.bincount(points.numbered(steps) if runs is None else points.numbered(runs, steps))
    named = [column for column in points.candidates(table, roles.states, request) if column in roles.states]
    if request.point_columns:
        return named
    if counts.max() == 1 or (2 * len(counts) > len(steps) and table.steps is None):
        return None
    # A position keeps to as many values as there are points. A state named x or y does not.
    fixed = [c for c in named if c in table.labels or len(np.unique(table.column(c))) <= counts.max()]
    if len(counts) == 1:  # Nothing changes in one snapshot, so take no more than tells its points apart.
        sure = [column for column in fixed if not names.may_be_quantity(table.name(column))]
        fixed = sure if sure and points.numbered(*map(table.keys, sure)).max() + 1 == len(steps) else fixed
        fixed = fixed[:-1] if fixed == roles.states and not request.variables else fixed
    if table.steps is not None and named and not fixed:
        raise InputError(
            f"The points in {listed(map(table.describe, named))} differ from block to block. If each is "
            "a snapshot of moving points, name the columns of the state with --variable."
        )
    if table.steps is not None or (len(counts) == 1 and request.is_step):
        return fixed
    grouped = steps if runs is None else steps[np.argsort(points.numbered(runs), kind="stable")]
    if 2 * np.count_nonzero(np.diff(grouped) == 0) >= len(steps) > 2:
        if not fixed and (table.names or len(counts) == 1):
            raise points.repeated_times(grouped)
        return fixed
    fixed = [column for column in fixed if len(np.unique(table.keys(column))) > 1 or len(fixed) > 1]
    within = [steps] if runs is None else [runs, steps]
    if not fixed or points.numbered(*within, *map(table.keys, fixed)).max() + 1 < len(steps):
        return None
    moving = [column for column in named if column not in fixed and names.is_space(table.name(column))]
    is_sure = any(not names.is_space(table.name(column)) for column in fixed)
    if not is_sure and (moving or all(names.may_be_quantity(table.name(column)) for column in fixed)):
        name = table.name(fixed[0])
        raise InputError(
            f"Time starts again for each {quoted(name)}. If the rows are points of a field, name the "
            "column with --point-columns. If each is a trajectory, name it with --trajectory-column."
        )
    return fixed


def gathered(
    table: Table,
    roles: Roles,
    places: list[int],
    steps: np.ndarray,
    runs: np.ndarray | None,
    form: Form,
    request: Request,
) -> Fields:
    """A row for each time and point, in any order."""
    keys = {table.name(column) or f"column {column + 1}": table.keys(column) for column in places}
    point = points.numbered(*keys.values()) if keys else np.zeros(len(steps), int)
    if runs is not None:
        runs = points.numbered(runs)
    elif not keys or points.numbered(steps, point).max() + 1 < len(steps):
        runs = np.r_[0, np.cumsum(np.diff(steps) < 0)]  # Time goes back, and the same points come again.
    else:
        runs = np.zeros(len(steps), int)
    roles.drop_parameters(runs)
    roles.require_numbers()
    columns = roles.states
    moment = np.unique(steps, return_inverse=True)[1]
    snapshot = np.unique(runs * len(steps) + moment, return_inverse=True)[1]
    repeat = points.occurrence(points.numbered(snapshot, point))
    # Points may coincide, as on the border of two zones, unless another column tells such rows apart.
    if repeat.any() and (not keys or snapshot.max() == 0 or not _has_settings(table, columns, repeat)):
        point = points.numbered(point, repeat)

    def describe(row: int, other: int) -> str:
        return f"{points.described(keys, other) or f'point {point[other] + 1}'} at time {steps[row]:g}"

    rows = points.pivot(snapshot, point, describe)
    count, quantities = rows.shape[1], [table.name(column) for column in columns]
    if keys:
        request.note(
            f"Each row is one point ({listed(map(quoted, keys))}) at one time. "
            f"A snapshot is {listed(map(quoted, quantities))} at all {count:,} points."
        )
    keys = {name: column[rows[0]] for name, column in keys.items()}
    return Fields(
        in_parts(
            table.values[rows[:, None, :], np.array(columns)[:, None]].reshape(len(rows), -1),
            table.is_single(columns),
        ),
        np.bincount(runs[rows[:, 0]]).tolist(),
        points.layout_on(keys, count, quantities),
        steps[rows[:, 0]],
        replace(form, table=LONG, points=keys, has_blocks=table.steps is not None),
        lambda sample, entry, *rest: table.gap(rows[sample, entry % count], columns[entry // count], *rest),
    )


def _has_settings(table: Table, columns: list[int], repeat: np.ndarray) -> bool:
    return any(1 < len(np.unique(table.column(column))) <= repeat.max() + 1 for column in columns)
