"""From a table to snapshots."""

from dataclasses import replace

import numpy as np

from biortho.errors import InputError
from biortho.experiments.snapshots import names, timing
from biortho.experiments.snapshots.orientation import header_numbers, orient
from biortho.experiments.snapshots.request import NONE, Request
from biortho.experiments.snapshots.result import Snapshots
from biortho.experiments.snapshots.roles import Roles
from biortho.experiments.snapshots.table import Table
from biortho.experiments.snapshots.wording import listed, quoted


def read_table(table: Table, request: Request, wanted: tuple[str, ...] = ()) -> Snapshots:
    """`wanted` names the columns of the state; by default, all that have no other role."""
    oriented = orient(table, request)
    table = oriented.table
    chosen = [table.find(name, "--variable") for name in wanted]
    roles = Roles(table, oriented.ignored | set(chosen), request, has_times=oriented.times is not None)
    roles.states = chosen or roles.states
    times = oriented.times if roles.time is None else roles.times()
    keys = roles.keys()
    roles.require_numbers()
    if times is None and request.time_axis is None and not table.is_transposed and table.names is None:
        request.note(
            "Nothing marks the time axis. Assumed that each row is a snapshot; if each column is, use --time-axis columns."
        )
    counter = None if roles.counter is None else table.column(roles.counter).copy()
    state_names = tuple(map(table.name, roles.states)) if table.names else None
    values = table.take(roles.states)

    lengths = [len(values)]
    if keys is not None:
        order, lengths = _grouped(keys)
        if np.any(np.diff(order) < 0):
            request.note("The trajectories' rows were interleaved, and are now grouped.")
            values, times = values[order], None if times is None else times[order]
    snapshots = Snapshots(values, tuple(lengths), values.shape[1:], times=times, state_names=state_names)
    if times is not None and 2 * np.count_nonzero(np.diff(times) == 0) >= len(times) > 2:
        snapshots = _from_points(snapshots, times, request)
    elif oriented.grid is not None and len(oriented.grid) == values.shape[1]:
        snapshots = replace(snapshots, grid=(oriented.grid,))
    elif state_names and timing.rises(grid := header_numbers(state_names)) and not timing.counts_rows(grid):
        snapshots = replace(snapshots, grid=(grid,))
    if keys is None and snapshots.times is not None:
        snapshots = replace(
            snapshots, trajectory_lengths=tuple(timing.split_at_restarts(snapshots.times, request))
        )
    elif (
        keys is None
        and counter is not None
        and timing.is_clock(counter)
        and len(runs := timing.runs(counter)) > 1
    ):
        request.note("A new trajectory starts wherever the row numbers start again.")
        snapshots = replace(snapshots, trajectory_lengths=tuple(map(len, runs)))
    if np.iscomplexobj(snapshots.values):
        parts = np.hstack([snapshots.values.real, snapshots.values.imag])
        return replace(snapshots, values=parts, is_complex=True)
    return snapshots


def _grouped(keys: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The order of rows that brings each trajectory together, by first appearance, and their lengths."""
    _, first_rows, groups, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(first_rows[groups], kind="stable"), counts[np.argsort(first_rows)].tolist()


def _from_points(table: Snapshots, times: np.ndarray, request: Request) -> Snapshots:
    """A long table has a row for each time and point, as in `t, x, u`. Gather each time's rows."""
    points = int(np.argmax(times != times[0])) or len(times)
    labels = table.state_names or ("",) * table.values.shape[1]
    is_regular = (
        points > 1
        and len(times) > points
        and all(length % points == 0 for length in table.trajectory_lengths)
    )
    if is_regular and np.all(times.reshape(-1, points) == times[::points, None]):
        fields = table.values.reshape(-1, points, len(labels))
        fixed = [
            i
            for i, name in enumerate(labels)
            if names.is_space(name) and np.all(fields[:, :, i] == fields[0, :, i])
        ]
        free = [i for i in range(len(labels)) if i not in fixed]
        if fixed and free:
            request.note(
                f"Each row is one point ({listed(quoted(labels[i]) for i in fixed)}) at one time. A snapshot is "
                f"{listed(quoted(labels[i]) for i in free)} at all {points:,} points."
            )
            return Snapshots(
                np.concatenate([fields[:, :, i] for i in free], axis=1),
                tuple(length // points for length in table.trajectory_lengths),
                (points,) if len(free) == 1 else (len(free), points),
                times=times[::points].copy(),
                grid=(fields[0, :, fixed[0]].real.copy(),) if len(fixed) == len(free) == 1 else None,
            )
    raise InputError(
        f"Most times stand in several rows, first {times[np.argmax(np.diff(times) == 0)]:g}. If the rows belong to "
        "different trajectories, name their column with --trajectory-column. If they are points of a field, give "
        f"the same points at each time, in columns named x, y, z. To take each row as it is, use --times {NONE}."
    )
