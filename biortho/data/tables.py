"""From a table to fields. Whatever its arrangement, each cell is given a snapshot and an entry."""

import re
from dataclasses import replace

import numpy as np

from biortho.data import matching, names, points, timing
from biortho.data.fields import Fields
from biortho.data.layout import POINTS, StateLayout, Variable
from biortho.data.orientation import Oriented, header_numbers, margin_columns, orient
from biortho.data.request import EACH_ARRAY, NONE, Request
from biortho.data.roles import Roles
from biortho.data.snapshots import ACROSS, IN_MEMORY, LONG, Form
from biortho.data.table import Table
from biortho.data.wording import listed, quoted
from biortho.errors import InputError


def read_table(table: Table, request: Request, wanted: tuple[str, ...] = ()) -> Fields:
    """`wanted` names the columns of the state; by default, all that have no other role."""
    remembered = _remembered_columns(table, request)
    if request.layout and request.layout.names and table.names:  # Names say more than a size.
        request = replace(request, layout=None, state_size=None)
    if request.time_axis in (None, 1, -1) and (export := _read_export(table, request, wanted)):
        return export
    if request.time_axis == EACH_ARRAY or _is_one_field(table, request):
        request = replace(request, time_axis=None, is_step=True)
    if table.steps is not None and (request.time_axis is not None or _has_time_column(table, request)):
        table.steps = None
    is_upright = request.is_step or table.steps is not None or remembered
    upright = replace(request, time_axis=0) if is_upright and request.time_axis is None else request
    oriented = orient(table, upright)
    table = oriented.table
    chosen = [table.find(name, "--variable") for name in wanted]
    roles = Roles(table, oriented.ignored | set(chosen), request, has_times=oriented.times is not None)
    if remembered and not chosen:
        chosen = remembered
        roles.time = None if roles.time in chosen else roles.time
        if spare := [table.describe(column) for column in sorted(set(roles.states) - set(chosen))]:
            request.note(f"Left out {listed(spare)}, which the model does not take.")
    dates, runs = roles.times(), roles.keys()
    times = oriented.times if dates is None else dates.seconds
    form = replace(
        table.form,
        time_name="" if roles.time is None else table.name(roles.time),
        origin=dates and dates.origin,
        date_format=dates.format if dates else "",
        trajectory_name="" if roles.trajectory is None else table.name(roles.trajectory),
        trajectory_labels=()
        if runs is None
        else tuple(f"{key:g}" if isinstance(key, float) else key for key in dict.fromkeys(runs.tolist())),
    )
    steps = times if times is not None else table.steps
    if steps is None and roles.time is not None:  # Dates of unknown order still tell the times apart.
        labels = points.numbered(table.keys(roles.time)).astype(float)
        steps = labels if points.candidates(table, roles.states, request) else None
    if steps is None and request.point_columns:  # A new snapshot begins where the points come again.
        keys = map(table.keys, points.candidates(table, roles.states, request))
        steps = points.occurrence(points.numbered(*keys)).astype(float)
    if steps is None and request.is_step and len(table.values) > 1:
        steps = np.zeros(len(table.values))
    if steps is None and roles.counter is not None and points.candidates(table, roles.states, request):
        steps = table.keys(roles.counter)
    places = None if steps is None or remembered else _point_columns(table, roles, steps, runs, request)
    roles.states = chosen or [column for column in roles.states if column not in (places or ())]
    if steps is None or places is None:
        times = table.steps if table.steps_are_times and table.steps is not None else times
        return _read_rows(oriented, roles, times, runs, form, upright)
    result = _gathered(table, roles, places, steps, runs, form, request)
    return result if times is not None or table.steps_are_times else replace(result, times=None)


def _remembered_columns(table: Table, request: Request) -> list[int]:
    """The columns that a model names, if the table has all that it needs."""
    layout = request.layout
    if layout is None or not layout.names or not table.names or not all(layout.names):
        return []
    found = matching.find_names(layout.names, table.names)
    is_whole = all(found[entry] is not None and found[entry] not in table.labels for entry in layout.kept)
    return sorted(c for c in found if c is not None and c not in table.labels) if is_whole else []


def _is_one_field(table: Table, request: Request) -> bool:
    """Whether the table has a row for each of a model's points, and a column for each of its variables."""
    variables = request.layout.variables if request.layout and request.time_axis is None else ()
    return bool(variables) and all(
        variable.name in (table.names or ()) and variable.name and variable.shape == (len(table.values),)
        for variable in variables
    )


def _has_time_column(table: Table, request: Request) -> bool:
    """Then headings such as "# t = 10" only mark the progress of a time series."""
    is_series = (
        table.steps is not None and (np.diff(table.steps) == 0).any() and timing.rises(table.column(0))
    )
    is_named = request.times is not None or any(map(names.is_time, table.names or ()))
    return is_named or bool(is_series and not request.is_step)


def _read_rows(
    oriented: Oriented,
    roles: Roles,
    times: np.ndarray | None,
    runs: np.ndarray | None,
    form: Form,
    request: Request,
) -> Fields:
    """A row for each snapshot."""
    table = oriented.table
    counter = None if roles.counter is None else table.column(roles.counter)
    order = np.arange(len(table.values))
    if runs is not None:
        runs = points.numbered(runs)
        order, lengths = np.argsort(runs, kind="stable"), np.bincount(runs).tolist()
    elif times is not None:
        lengths = timing.split_at_restarts(times, request)
    elif counter is not None and timing.is_clock(counter) and len(timing.runs(counter)) > 1:
        request.note("A new trajectory starts wherever the row numbers start again.")
        lengths = [len(run) for run in timing.runs(counter)]
    else:
        lengths = [len(order)]
    if request.layout is None and request.time_axis is None:
        roles.drop_parameters(np.repeat(np.arange(len(lengths)), lengths) if runs is None else runs)
    roles.require_numbers()
    columns = roles.states
    if roles.time is None and request.time_axis is None and not table.is_transposed:
        is_known = request.fits(len(columns)) or request.times == NONE or request.variables
        if not is_known and (table.names or table.form.format != IN_MEMORY):
            points.refuse_points_as_snapshots(table, columns)
        request.note(
            "Nothing marks the time axis. Assumed that each row is a snapshot; "
            "if each column is, use --time-axis columns."
        )
    values = table.take(columns)
    if np.any(np.diff(order) < 0):
        request.note("The trajectories' rows were interleaved, and are now grouped.")
        values, times = values[order], None if times is None else times[order]
    header = tuple(map(table.name, columns)) if table.names else None
    margin = {name: column for name, column in oriented.points.items() if len(column) == len(columns)}
    if table.is_transposed:
        form = replace(form, table=ACROSS, points=margin, headings=oriented.headings, heading_times=times)
    elif roles.time is not None:
        form = replace(form, time_place=sum(column < roles.time for column in columns))
    return Fields(
        _in_parts(values),
        lengths,
        _row_layout(len(columns), header, oriented.grid),
        times,
        form,
        lambda sample, entry, value, count: table.gap(order[sample], columns[entry], value, count),
    )


def _row_layout(size: int, header: tuple[str, ...] | None, grid: np.ndarray | None) -> StateLayout:
    numbers = header_numbers(header or ())
    if grid is None and timing.rises(numbers) and not timing.counts_rows(numbers):
        grid = numbers
    if grid is None or len(grid) != size:
        return StateLayout((size,), names=header)
    axis = "x" if grid.ndim == 1 else POINTS
    return StateLayout.stacking([Variable("", (size,), (axis,))], names=header, coordinates={axis: grid})


def _point_columns(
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
        fixed = fixed[:-1] if fixed == roles.states else fixed
    if table.steps is not None or (len(counts) == 1 and request.is_step):
        return fixed
    grouped = steps if runs is None else steps[np.argsort(points.numbered(runs), kind="stable")]
    if 2 * np.count_nonzero(np.diff(grouped) == 0) >= len(steps) > 2:
        if not fixed and (table.names or len(counts) == 1):
            raise points.repeated_times(grouped)
        return fixed
    fixed = [column for column in fixed if len(np.unique(table.keys(column))) > 1 or len(fixed) > 1]
    if not fixed or points.numbered(steps, *map(table.keys, fixed)).max() + 1 < len(steps) / (
        1 if runs is None else len(set(runs))
    ):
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


def _gathered(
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
        _in_parts(table.values[rows[:, None, :], np.array(columns)[:, None]].reshape(len(rows), -1)),
        np.bincount(runs[rows[:, 0]]).tolist(),
        points.layout_on(keys, count, quantities),
        steps[rows[:, 0]],
        replace(form, table=LONG, points=keys),
        lambda sample, entry, *rest: table.gap(rows[sample, entry % count], columns[entry // count], *rest),
    )


def _has_settings(table: Table, columns: list[int], repeat: np.ndarray) -> bool:
    return any(1 < len(np.unique(table.column(column))) <= repeat.max() + 1 for column in columns)


def _read_export(table: Table, request: Request, wanted: tuple[str, ...]) -> Fields | None:
    """A row for each point, and a column for each quantity at each time or parameter, as in COMSOL."""
    ignored = {table.find(name, "--ignore-columns") for name in request.ignore_columns}
    titles = list(table.names or ())
    if titles and points.candidates(table, [0], request):  # Beside points, u_t0.5 is u at t=0.5.
        titles = [re.sub(r"_t(?=\d[\d.]*$)", " t=", title) for title in titles]
    parsed = {
        column: points.settings_in(title) for column, title in enumerate(titles) if column not in ignored
    }
    margin = [column for column, (_, settings) in parsed.items() if not settings]
    columns = [column for column, (_, settings) in parsed.items() if settings]
    parameters = list(dict.fromkeys(key for column in columns for key in parsed[column][1]))
    quantities = list(dict.fromkeys(parsed[column][0] for column in columns))
    is_placed = "t" in parameters or points.candidates(table, margin, request)
    if len(columns) < 2 or margin != list(parsed)[: len(margin)] or not is_placed:
        return None
    if any(map(names.is_space, parameters)) or any(names.is_time(table.name(column)) for column in margin):
        return None
    if parameters == ["t"] and len(quantities) == 1 and tuple(titles) == table.names:
        return None  # A plain table, to be transposed.
    if wanted:
        quantities = [_quantity(name, quantities) for name in wanted]
        columns = [column for column in columns if parsed[column][0] in quantities]
    settings = {key: np.array([parsed[c][1].get(key, np.inf) for c in columns]) for key in parameters}
    clock = request.times if request.times in settings else "t"
    others = [values for key, values in settings.items() if key != clock and clock in settings]
    runs = points.numbered(np.zeros(len(columns)), *others)
    snapshot = points.numbered(*settings.values())
    snapshot = np.unique(runs * len(columns) + snapshot, return_inverse=True)[1]
    quantity = np.array([quantities.index(parsed[column][0]) for column in columns])
    grid = points.pivot(
        snapshot,
        quantity,
        lambda i, j: f"{quoted(quantities[quantity[j]])} at {points.described(settings, i)}",
    )
    sources, count, keys = np.array(columns)[grid], len(table.values), margin_columns(table, margin)
    request.note(
        f"Each row is a point. A snapshot is {listed(map(quoted, quantities))} at all {count:,} points, "
        f"for one value of {listed(map(quoted, parameters))}."
    )
    headings = tuple(table.name(column) for column in sources.ravel())
    times = settings[clock][grid[:, 0]] if clock in settings and request.times != NONE else None
    return Fields(
        _in_parts(table.values.T[sources].reshape(len(grid), -1)),
        np.bincount(runs[grid[:, 0]]).tolist(),
        points.layout_on(keys, count, quantities),
        times,
        replace(table.form, table=ACROSS, points=keys, headings=headings, heading_times=times),
        lambda sample, entry, *rest: table.gap(entry % count, sources[sample, entry // count], *rest),
    )


def _quantity(name: str, quantities: list[str]) -> str:
    """By its name, with or without its unit."""
    fitting = [quantity for quantity in quantities if name in (quantity, quantity.rpartition(" ")[0])]
    if len(fitting) != 1:
        raise InputError(f"--variable {quoted(name)} is not one of {listed(map(quoted, quantities))}.")
    return fitting[0]


def _in_parts(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], 1) if np.iscomplexobj(values) else values[:, None]
