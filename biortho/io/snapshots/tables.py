"""From a table to snapshots."""

from dataclasses import replace

import numpy as np

from biortho.errors import InputError
from biortho.io.snapshots import names, timing
from biortho.io.snapshots.orientation import header_numbers, orient
from biortho.io.snapshots.request import NONE, Request
from biortho.io.snapshots.result import Snapshots
from biortho.io.snapshots.roles import Roles
from biortho.io.snapshots.table import Table
from biortho.io.snapshots.wording import listed, quoted


def read_table(table: Table, request: Request, wanted: tuple[str, ...] = ()) -> Snapshots:
    """`wanted` names the columns of the state; by default, all that have no other role."""
    oriented = orient(table, request)
    table = oriented.table
    chosen = [table.find(name, "--variable") for name in wanted]
    roles = Roles(table, oriented.ignored | set(chosen), request, has_times=oriented.times is not None)
    roles.states = chosen or roles.states
    times = oriented.times if roles.time is None else roles.times()
    keys = roles.keys()
    counter = None if roles.counter is None else table.column(roles.counter).copy()
    roles.require_numbers()
    if roles.time is None and request.time_axis is None and not table.is_transposed:
        request.note(
            "Nothing marks the time axis. Assumed that each row is a snapshot; "
            "if each column is, use --time-axis columns."
        )
    state_names = tuple(map(table.name, roles.states)) if table.names else None
    values = table.take(roles.states)
    grid = _grid(oriented.grid, state_names, len(roles.states))
    rows = Snapshots(
        values, (len(values),), values.shape[1:], times=times, grid=grid, state_names=state_names
    )

    snapshots = rows if keys is None else _grouped(rows, keys, request)
    if snapshots.times is not None and _mostly_repeats(snapshots.times):
        snapshots = _from_points(snapshots, snapshots.times, request)
    elif snapshots.times is not None:
        _refuse_series_of_points(snapshots, snapshots.times)
    if keys is None:
        snapshots = replace(snapshots, trajectory_lengths=tuple(_lengths(snapshots, counter, request)))
    if np.iscomplexobj(snapshots.values):
        parts = np.hstack([snapshots.values.real, snapshots.values.imag])
        return replace(snapshots, values=parts, is_complex=True)
    return snapshots


def _grid(margin: np.ndarray | None, header: tuple[str, ...] | None, size: int) -> tuple[np.ndarray] | None:
    if margin is not None:
        return (margin,) if len(margin) == size else None
    numbers = header_numbers(header or ())
    return (numbers,) if timing.rises(numbers) and not timing.counts_rows(numbers) else None


def _grouped(rows: Snapshots, keys: np.ndarray, request: Request) -> Snapshots:
    """Bring each trajectory's rows together, in the order of first appearance."""
    _, firsts, groups, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    order = np.argsort(firsts[groups], kind="stable")
    if np.any(np.diff(order) < 0):
        request.note("The trajectories' rows were interleaved, and are now grouped.")
        rows = replace(
            rows, values=rows.values[order], times=None if rows.times is None else rows.times[order]
        )
    return replace(rows, trajectory_lengths=tuple(counts[np.argsort(firsts)].tolist()))


def _lengths(snapshots: Snapshots, counter: np.ndarray | None, request: Request) -> list[int]:
    if snapshots.times is not None:
        return timing.split_at_restarts(snapshots.times, request)
    if counter is not None and timing.is_clock(counter) and len(runs := timing.runs(counter)) > 1:
        request.note("A new trajectory starts wherever the row numbers start again.")
        return [len(run) for run in runs]
    return [len(snapshots.values)]


def _mostly_repeats(times: np.ndarray) -> bool:
    return 2 * int(np.count_nonzero(np.diff(times) == 0)) >= len(times) > 2


def _from_points(rows: Snapshots, times: np.ndarray, request: Request) -> Snapshots:
    """A long table has a row for each time and point, as in `t, x, u`. Gather each time's rows."""
    points = int(np.argmax(times != times[0])) or len(times)
    labels = rows.state_names or ("",) * rows.values.shape[1]
    is_regular = points > 1 and all(length % points == 0 for length in rows.trajectory_lengths)
    if not is_regular or np.any(times.reshape(-1, points) != times[::points, None]):
        raise _repeated_times(times)
    fields = list(rows.values.T.reshape(len(labels), -1, points))
    fixed = [i for i, name in enumerate(labels) if names.is_space(name) and np.all(fields[i] == fields[i][0])]
    free = [i for i in range(len(labels)) if i not in fixed]
    if not fixed or not free:
        raise _repeated_times(times)
    request.note(
        f"Each row is one point ({listed(quoted(labels[i]) for i in fixed)}) at one time. "
        f"A snapshot is {listed(quoted(labels[i]) for i in free)} at all {points:,} points."
    )
    return Snapshots(
        np.ascontiguousarray(np.hstack([fields[i] for i in free])),
        tuple(length // points for length in rows.trajectory_lengths),
        (points,) if len(free) == 1 else (len(free), points),
        times=times[::points].copy(),
        grid=(fields[fixed[0]][0].real.copy(),) if len(fixed) == len(free) == 1 else None,
    )


def _refuse_series_of_points(rows: Snapshots, times: np.ndarray) -> None:
    """A long table sorted by position looks like many trajectories, each with a constant x."""
    restarts = np.diff(times) < 0
    for column, name in enumerate(rows.state_names or ()):
        if names.is_space(name) and restarts.any():
            changes = np.diff(rows.values[:, column]) != 0
            if np.array_equal(changes, restarts):
                raise InputError(
                    f"Time starts again for each {quoted(name)}. If the rows are points of a field, "
                    "sort them by time. If each is a trajectory, name the column with --trajectory-column."
                )


def _repeated_times(times: np.ndarray) -> InputError:
    return InputError(
        f"Most times stand in several rows, first {times[np.argmax(np.diff(times) == 0)]:g}. If the rows "
        "belong to different trajectories, name their column with --trajectory-column. If they are points "
        "of a field, give the same points at each time, in columns named x, y, z. To take each row as a "
        f"snapshot, use --times {NONE} and leave the times out with --ignore-columns."
    )
