"""From a table to fields. Whatever its arrangement, each cell is given a snapshot and an entry."""

from dataclasses import replace

import numpy as np

from biortho.data import matching
from biortho.data.dates import Dates
from biortho.data.layout import POINTS, StateLayout, Variable
from biortho.data.snapshots import ACROSS, IN_MEMORY, Form
from biortho.data.wording import listed
from biortho.io.guessing import names, points, timing
from biortho.io.guessing.exports import read_export
from biortho.io.guessing.fields import Fields, in_parts, run_labels
from biortho.io.guessing.long_tables import gathered, point_columns, steps_without_times
from biortho.io.guessing.orientation import Oriented, header_numbers, orient
from biortho.io.guessing.request import EACH_ARRAY, NONE, Request
from biortho.io.guessing.roles import Roles
from biortho.io.guessing.table import Table


def read_table(table: Table, request: Request, wanted: tuple[str, ...] = ()) -> Fields:
    """`wanted` names the columns of the state; by default, all that have no other role."""
    request = _with_flags_applied(table, request, wanted)
    remembered = _remembered_columns(table, request)
    runs_named = [
        n for c, n in enumerate(table.names or ()) if c not in remembered and names.is_trajectory(n)
    ]
    if remembered and runs_named and request.trajectory_column is None and not request.ignore_columns:
        # A model's starts have one row for each run.
        request = replace(request, trajectory_column=runs_named[0])
    if request.layout and request.layout.names and table.names:  # Names say more than a size.
        request = replace(request, layout=None, state_size=None)
    if request.time_axis in (None, 1, -1) and (export := read_export(table, request, wanted)):
        return export
    if request.time_axis == EACH_ARRAY or _is_one_field(table, request) or _is_frame(table, request):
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
    form = _form(table, roles, dates, runs)
    steps = times if times is not None else steps_without_times(table, roles, request)
    places = None if steps is None or remembered else point_columns(table, roles, steps, runs, request)
    roles.states = chosen or [column for column in roles.states if column not in (places or ())]
    if steps is None or places is None:
        times = table.steps if table.steps_are_times and table.steps is not None else times
        return _read_rows(oriented, roles, times, runs, form, upright)
    result = gathered(table, roles, places, steps, runs, form, request)
    return result if times is not None or table.steps_are_times else replace(result, times=None)


def _form(table: Table, roles: Roles, dates: Dates | None, runs: np.ndarray | None) -> Form:
    form = table.form
    if roles.time is not None:
        form = replace(form, time_name=table.name(roles.time))
    if dates is not None and dates.origin:
        form = replace(form, origin=dates.origin, date_format=dates.format)
    if roles.trajectory is not None and runs is not None:
        form = replace(form, trajectory_name=table.name(roles.trajectory), trajectory_labels=run_labels(runs))
    return form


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


def _is_frame(table: Table, request: Request) -> bool:
    """Whether a file of a series has a row for each point and no times, though it is named like a run."""
    if not request.in_series or request.time_axis is not None or request.times or table.width < 3:
        return False
    if table.names is None:  # With the first column the slower, it could be time.
        return (
            points.is_lattice(table.column(0), table.column(1)) and table.values[0, 1] == table.values[1, 1]
        )
    places = points.point_like_columns(table, list(range(table.width)))
    return len(places) > 1 and not any(map(names.may_be_time, table.names))


def _with_flags_applied(table: Table, request: Request, wanted: tuple[str, ...]) -> Request:
    """PIV programs flag the vectors that they could not measure. Those become gaps, and the flags go."""
    remembered = [variable.name for variable in request.layout.variables] if request.layout else []
    for flag in {"CHC", "isValid"} & set(table.names or ()) - {*wanted, *remembered, *request.ignore_columns}:
        column = table.find(flag, "")
        measured = [c for c in range(table.width) if c != column and not names.is_position(table.name(c))]
        table.values[np.flatnonzero(table.column(column) <= 0)[:, None], measured] = np.nan
        request.note(
            f"Vectors that {flag} marks as invalid have no value; --ignore-columns {flag} keeps them."
        )
        request = replace(request, ignore_columns=(*request.ignore_columns, flag))
    return request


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
    if request.keep_gaps and times is None and len(lengths) == 1 and not table.is_transposed and table.blanks:
        values = np.insert(values, table.blanks, np.nan, axis=0)  # Every sensor failed there.
        lengths = [len(values)]
    header = tuple(map(table.name, columns)) if any(map(table.name, columns)) else None
    margin = {name: column for name, column in oriented.points.items() if len(column) == len(columns)}
    if table.is_transposed:
        form = replace(form, table=ACROSS, points=margin, headings=oriented.headings, heading_times=times)
    elif roles.time is not None:
        form = replace(form, time_place=sum(column < roles.time for column in columns))
    return Fields(
        in_parts(values, table.is_single(columns)),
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
