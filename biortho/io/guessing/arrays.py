"""From the arrays in a file to snapshots, with one allocation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from biortho.data.layout import StateLayout, Variable
from biortho.data.lazy import LazyMatrix
from biortho.data.memory import require_room
from biortho.data.snapshots import Form, StoredArray
from biortho.data.wording import counted, dimensions, listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import fields, names, timing
from biortho.io.guessing.axes import Axes, find_axes
from biortho.io.guessing.coordinates import Coordinates
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.fields import Fields, run_labels
from biortho.io.guessing.request import EACH_ARRAY, NONE, Request
from biortho.io.guessing.selection import Families


@dataclass(frozen=True)
class _Variable:
    """Arrays that follow each other down the rows and fill the same columns."""

    name: str
    members: list[Entry]
    axes: Axes

    @cached_property
    def field_shape(self) -> tuple[int, ...]:
        return self.axes.field_shape(self.members[0])

    @cached_property
    def lengths(self) -> list[int]:
        if self.axes.time is None and self.axes.trajectory is None:
            return [len(self.members)]
        return [length for member in self.members for length in self.axes.lengths(member)]

    @property
    def stored(self) -> StoredArray:
        first, members = self.members[0], tuple(member.name for member in self.members)
        return StoredArray(members, first.shape, first.axis_labels, self.axes.time, self.axes.trajectory)


def read_arrays(families: Families, coordinates: Coordinates, request: Request, is_matlab: bool) -> Fields:
    """Give the arrays' axes their roles, and read them."""
    variables = [
        _variable(name, family, coordinates, request, is_matlab) for name, family in families.items()
    ]
    first = variables[0]
    if any(variable.lengths != first.lengths for variable in variables):
        counts = listed(f"{quoted(variable.name)} has {sum(variable.lengths):,}" for variable in variables)
        raise InputError(f"Stacked arrays need the same snapshots, but {counts}. See --time-axis.")
    values, unread = _values(variables, request)
    times, clock = _times(first, coordinates, request)
    lengths, runs, labels = _runs(first, times, coordinates, request)
    if len(variables) > 1:
        request.note(f"A state is {listed(map(quoted, families))}, stacked in that order.")
    elif (
        not unread and values.shape[2] > 1 and times is request.times is None and first.axes.time is not None
    ):
        _mention_time_column(first, values[:, 0, 0], request)
    positions: dict[str, Entry] = {}
    described = [_described(variable, positions, coordinates, request) for variable in variables]
    loaded = {axis: _positions(entry, coordinates) for axis, entry in positions.items()}
    sources = {**{variable.name: variable.members[0] for variable in variables}, **positions}
    form = Form(
        arrays=tuple(variable.stored for variable in variables),
        time_name=clock.name if clock else "",
        trajectory_name=runs,
        trajectory_labels=labels,
        attributes={name: entry.attributes for name, entry in sources.items()}
        | ({clock.name: coordinates.attributes(clock)} if clock else {}),
    )
    entry_names = coordinates.state_names(values.shape[2])
    if len(described) == len(loaded) == len(described[0].shape) == 1:
        entry_names = next((tuple(x.tolist()) for x in loaded.values() if x.dtype.kind == "U"), entry_names)
    layout = StateLayout.stacking(described, names=entry_names, coordinates=loaded)
    return Fields(
        values, lengths, layout, times, form, partial(_gap, variables), ",".join(families) or None, unread
    )


def _variable(
    name: str, family: list[Entry], coordinates: Coordinates, request: Request, is_matlab: bool
) -> _Variable:
    first = family[0]
    _require_alike(family, [len(member.shape) for member in family])
    is_step = _is_step(family, coordinates, request) or _are_steps(family, coordinates)
    if request.time_axis == EACH_ARRAY or (request.time_axis is None and is_step):
        axes, each, other = Axes(None), "snapshot", "if each is a trajectory, give its --time-axis"
    else:
        axes = find_axes(family, coordinates, request, is_matlab)
        each = "snapshot" if axes.time is None else "trajectory"
        other = f"if each is one snapshot, use --time-axis {EACH_ARRAY}"
    _require_alike(family, [axes.field_shape(member) for member in family])
    if len(family) > 1:
        request.note(f"Took each array from {first.label} to {family[-1].label} as a {each}; {other}.")
    return _Variable(name, family, axes)


def _is_step(family: list[Entry], coordinates: Coordinates, request: Request) -> bool:
    has_time = coordinates.time_axes(family[0]) or any(map(coordinates.is_time_label, family[0].axis_labels))
    return request.is_step and not has_time


def _are_steps(family: list[Entry], coordinates: Coordinates) -> bool:
    first = family[0]
    if len(family) == 1 or coordinates.time_axes(first) or len({member.shape for member in family}) > 1:
        return False
    one_time_each = any(vector.size == len(family) for vector in coordinates.time_vectors(first))
    is_named = names.numbers_steps(first.name) or names.times_in([m.name for m in family]) is not None
    return first.is_vector or one_time_each or is_named


def _require_alike(family: list[Entry], forms: list[int] | list[tuple[int, ...]]) -> None:
    for member, form in zip(family, forms, strict=True):
        if form != forms[0]:
            raise InputError(
                f"{family[0].describe()} and {member.describe()} do not hold states of one shape. "
                "Choose arrays with --variable, or their time axis with --time-axis."
            )


def _values(variables: list[_Variable], request: Request) -> tuple[np.ndarray, LazyMatrix | None]:
    """The `values` of `Fields`, if the headers show that they fit in memory, or else its `unread`."""
    members = [member for variable in variables for member in variable.members]
    precision = np.result_type(*{member.precision for member in members})
    parts = 2 if any(member.is_complex for member in members) else 1
    shape = (sum(variables[0].lengths), parts, sum(math.prod(v.field_shape) for v in variables))
    size = math.prod(shape) * precision.itemsize
    if size > request.lazy_above and all(member.handle is not None for member in members):
        pieces = [_unread(variable, part) for part in range(parts) for variable in variables]
        return np.broadcast_to(precision.type(0), shape), replace(LazyMatrix.beside(pieces), dtype=precision)
    if size > request.max_memory:
        what = f"Reading {listed((member.describe() for member in members), most=3)} as {precision}"
        require_room(what, size, request.max_memory)
    for dtype in {member.dtype for member in members}:
        if dtype.kind != "c" and dtype.char != precision.char:
            request.note(f"The file's {dtype.name} values were converted to {precision}.")
    values, start = np.empty(shape, precision), 0
    for variable in variables:
        end = start + math.prod(variable.field_shape)
        _fill(variable, values[:, :, start:end], request)
        start = end
    return values, None


def _unread(variable: _Variable, part: int) -> LazyMatrix:
    pieces = (LazyMatrix.of(m.handle, variable.axes.time, variable.axes.trajectory) for m in variable.members)
    return LazyMatrix.stacked([piece.imag if part else piece for piece in pieces])


def _fill(variable: _Variable, target: np.ndarray, request: Request) -> None:
    start = 0
    for member in variable.members:
        rows = target[start : start + sum(variable.axes.lengths(member))]
        start += len(rows)
        real, *imaginary = (_as_stored(rows[:, part], member, variable.axes) for part in range(rows.shape[1]))
        member.write_to(real, imaginary[0] if imaginary else None)
        if member.dtype.kind in "iu" and max(real.max(), -real.min()) >= 2**53:
            request.note("Integers beyond 2⁵³ were rounded.")
        if member.remark:
            request.note(member.remark)


def _as_stored(rows: np.ndarray, entry: Entry, axes: Axes) -> np.ndarray:
    """A view of the rows with the entry's own shape. Splitting axes never copies."""
    leading = [axis for axis in (axes.trajectory, axes.time) if axis is not None]
    order = leading + [axis for axis in range(len(entry.shape)) if axis not in leading]
    return rows.reshape([entry.shape[axis] for axis in order]).transpose(
        [order.index(axis) for axis in range(len(order))]
    )


def _gap(variables: list[_Variable], sample: int, entry: int, value: complex, count: int) -> str:
    """Find the array and the index that a value came from."""
    for variable in variables:
        if entry < math.prod(variable.field_shape):
            break
        entry -= math.prod(variable.field_shape)
    axes = variable.axes
    for member in variable.members:
        if sample < sum(axes.lengths(member)):
            break
        sample -= sum(axes.lengths(member))
    order = [axis for axis in (axes.trajectory, axes.time) if axis is not None] + axes.field(member)
    index = np.zeros(len(member.shape), int)
    flat = sample * math.prod(variable.field_shape) + entry
    index[order] = np.unravel_index(flat, [member.shape[axis] for axis in order])
    return _gap_in(member, index.tolist(), value, count)


def _gap_in(entry: Entry, index: list[int], value: complex, count: int) -> str:
    place = f"index {index}, counting from 0"
    if len(index) == 2:
        place = f"row {index[0] + 1}, column {index[1] + 1} (NumPy index {index})"
    more = f", and {count - 1:,} more" if count > 1 else ""
    return (
        f"In {entry.describe()} there is {fields.described(value)} at {place}{more}. Fill or remove such "
        "values: only points that have none in any snapshot are left out."
    )


def _times(
    variable: _Variable, coordinates: Coordinates, request: Request
) -> tuple[np.ndarray | None, Entry | None]:
    """The time of each snapshot, and the first array that they come from."""
    members, axes = variable.members, variable.axes
    if max(variable.lengths) == 1 and (instant := coordinates.instant()):
        return coordinates.load(instant).repeat(len(variable.lengths)), instant
    named = names.times_in([member.name for member in members]) if axes.time is None else None
    if named is not None and request.times is None and not coordinates.time_vectors(members[0]):
        return named, None
    pieces, clocks = [], []
    for member in members if axes.time is not None else members[:1]:
        lengths = axes.lengths(member) if axes.time is not None else [len(members)]
        vectors = coordinates.time_vectors(member)
        fitting = [vector for vector in vectors if vector.size == lengths[0]]
        if not fitting:
            if vectors:
                mismatch = f"{vectors[0].describe()} does not fit the {counted(lengths[0], 'snapshot')}"
                if request.times is not None:
                    raise InputError(f"{mismatch} of {member.describe()}.")
                request.note(f"{mismatch}, so it was not used.")
            return None, None
        times = coordinates.load(fitting[0])
        if len(faulty := np.flatnonzero(~np.isfinite(times))):
            index = [int(i) for i in np.unravel_index(faulty[0], fitting[0].shape)]
            raise InputError(_gap_in(fitting[0], index, times[faulty[0]], len(faulty)))
        if member is members[0] and len(fitting) > 1:
            request.note(
                f"The times are {fitting[0].label}; --times selects another, such as {fitting[1].label}."
            )
        pieces += [times] * len(lengths)
        clocks.append(fitting[0])
    return np.concatenate(pieces), clocks[0]


def _runs(
    variable: _Variable, times: np.ndarray | None, coordinates: Coordinates, request: Request
) -> tuple[list[int], str, tuple[str, ...]]:
    """The lengths of the trajectories; and the vector that labels them, with their labels, if one does."""
    first, axis, lengths = variable.members[0], variable.axes.trajectory, variable.lengths
    label = first.axis_labels[axis] if axis is not None and first.axis_labels else ""
    vector = coordinates.along(label, len(lengths)) or coordinates.runs(len(lengths))
    if vector and vector.size == len(lengths) and (label or len(lengths) > 1):
        return lengths, label or vector.name, run_labels(coordinates.load(vector))
    if len(lengths) == 1 and request.trajectory_axis != NONE and (vector := coordinates.runs(lengths[0])):
        keys = coordinates.load(vector)
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        if 1 < len(starts) == len(set(keys.tolist())) < len(keys):
            request.note(f"Took {vector.label} to name the trajectories.")
            return np.diff([*starts, len(keys)]).tolist(), vector.name, run_labels(keys)
    return (
        (lengths if times is None or len(lengths) > 1 else timing.split_at_restarts(times, request)),
        "",
        (),
    )


def _described(
    variable: _Variable, positions: dict[str, Entry], coordinates: Coordinates, request: Request
) -> Variable:
    """Name the field's axes by their labels or their vectors of positions, which are added to `positions`."""
    entry, shape = variable.members[0], variable.field_shape
    field, labels = variable.axes.field(entry), entry.axis_labels or ("",) * len(entry.shape)
    matched, axes = coordinates.space_axes(entry, field), []
    for axis in field:
        vector = coordinates.along(labels[axis], entry.shape[axis]) or matched.get(axis)
        axes.append(labels[axis] or (vector.name if vector else ""))
        if vector is not None:
            positions[axes[-1]] = vector
    is_assumed = len(set(shape)) < len(shape) and not any(labels)
    if is_assumed and all(axes):
        order = listed(map(quoted, axes))
        request.note(f"Assumed that the axes of the {dimensions(shape)} field are {order}, in that order.")
    return Variable(variable.name, shape, tuple(axes), not is_assumed)


def _positions(entry: Entry, coordinates: Coordinates) -> np.ndarray:
    return (
        coordinates.load(entry)
        if entry.is_vector or entry.load_texts
        else entry.load().reshape(entry.shape[0], -1)
    )


def _mention_time_column(variable: _Variable, first_state: np.ndarray, request: Request) -> None:
    """In an array, a ramp is a state as often as it is time, so it is kept."""
    is_one_matrix = len(variable.members) == 1 and len(variable.members[0].shape) == 2
    if is_one_matrix and timing.rises_evenly(first_state):
        line = "Column" if variable.axes.time == 0 else "Row"
        request.note(f"{line} 1 rises in equal steps and was kept as a state; if it is time, use --times 1.")
