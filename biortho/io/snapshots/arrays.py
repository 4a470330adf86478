"""From the arrays in a file to snapshots, with one allocation."""

import math
from dataclasses import dataclass

import numpy as np

from biortho.errors import InputError
from biortho.io.snapshots import entries, names, timing
from biortho.io.snapshots.axes import Axes, find_axes
from biortho.io.snapshots.coordinates import Coordinates
from biortho.io.snapshots.entries import Entry
from biortho.io.snapshots.memory import require_room
from biortho.io.snapshots.request import EACH_ARRAY, Request
from biortho.io.snapshots.result import Snapshots
from biortho.io.snapshots.selection import Families
from biortho.io.snapshots.wording import counted, dimensions, listed, quoted


@dataclass(frozen=True)
class _Variable:
    """Arrays that follow each other down the rows and fill the same columns."""

    name: str
    members: list[Entry]
    axes: Axes

    @property
    def field_shape(self) -> tuple[int, ...]:
        return self.axes.field_shape(self.members[0])

    @property
    def lengths(self) -> list[int]:
        if self.axes.time is None and self.axes.trajectory is None:
            return [len(self.members)]
        return [length for member in self.members for length in self.axes.lengths(member)]


def read_arrays(families: Families, coordinates: Coordinates, request: Request, is_matlab: bool) -> Snapshots:
    variables = [
        _variable(name, family, coordinates, request, is_matlab) for name, family in families.items()
    ]
    first = variables[0]
    if any(variable.lengths != first.lengths for variable in variables):
        counts = listed(f"{quoted(variable.name)} has {sum(variable.lengths):,}" for variable in variables)
        raise InputError(f"Stacked arrays need the same snapshots, but {counts}. See --time-axis.")
    values = _allocate(variables, request)
    start = 0
    for variable in variables:
        end = start + math.prod(variable.field_shape)
        _fill(variable, values[:, :, start:end], request)
        start = end
    times = _times(first, coordinates, request)
    lengths = first.lengths
    if times is not None and len(lengths) == 1:
        lengths = timing.split_at_restarts(times, request)
    if len(variables) > 1:
        request.note(f"A state is {listed(map(quoted, families))}, stacked in that order.")
    elif values.shape[2] > 1 and times is None and request.times is None and first.axes.time is not None:
        _mention_time_column(first, values[:, 0, 0], request)
    return Snapshots(
        values.reshape(len(values), -1),
        tuple(lengths),
        _stacked_shape([variable.field_shape for variable in variables]),
        is_complex=values.shape[1] == 2,
        times=times,
        grid=_grid(first, coordinates, request) if len(variables) == 1 else None,
        variable=",".join(families) or None,
    )


def _variable(
    name: str, family: list[Entry], coordinates: Coordinates, request: Request, is_matlab: bool
) -> _Variable:
    first = family[0]
    _require_alike(family, [len(member.shape) for member in family])
    if request.time_axis == EACH_ARRAY or (request.time_axis is None and _are_steps(family, coordinates)):
        axes, each, other = Axes(None), "snapshot", "if each is a trajectory, give its --time-axis"
    else:
        axes = find_axes(family, coordinates, request, is_matlab)
        each = "snapshot" if axes.time is None else "trajectory"
        other = f"if each is one snapshot, use --time-axis {EACH_ARRAY}"
    _require_alike(family, [axes.field_shape(member) for member in family])
    if len(family) > 1:
        request.note(f"Took each array from {first.label} to {family[-1].label} as a {each}; {other}.")
    return _Variable(name, family, axes)


def _are_steps(family: list[Entry], coordinates: Coordinates) -> bool:
    first = family[0]
    if len(family) == 1 or coordinates.time_axes(first) or len({member.shape for member in family}) > 1:
        return False
    one_time_each = any(vector.size == len(family) for vector in coordinates.time_vectors(first))
    return first.is_vector or one_time_each or names.numbers_steps(first.name)


def _require_alike(family: list[Entry], forms: list[int] | list[tuple[int, ...]]) -> None:
    for member, form in zip(family, forms, strict=True):
        if form != forms[0]:
            raise InputError(
                f"{family[0].describe()} and {member.describe()} do not hold states of one shape. "
                "Choose arrays with --variable, or their time axis with --time-axis."
            )


def _allocate(variables: list[_Variable], request: Request) -> np.ndarray:
    """Room for (samples, real and imaginary parts, entries), if the headers show that it fits."""
    members = [member for variable in variables for member in variable.members]
    precision = np.result_type(*{member.precision for member in members})
    parts = 2 if any(member.is_complex for member in members) else 1
    shape = (sum(variables[0].lengths), parts, sum(math.prod(v.field_shape) for v in variables))
    what = f"Reading {listed((member.describe() for member in members), most=3)} as {precision}"
    require_room(what, math.prod(shape) * precision.itemsize, request.max_memory)
    for dtype in {member.dtype for member in members}:
        if dtype.kind != "c" and dtype.name != precision.name:
            request.note(f"The file's {dtype.name} values were converted to {precision}.")
    return np.empty(shape, precision)


def _fill(variable: _Variable, target: np.ndarray, request: Request) -> None:
    start = 0
    for member in variable.members:
        rows = target[start : start + sum(variable.axes.lengths(member))]
        start += len(rows)
        real, *imaginary = (_as_stored(rows[:, part], member, variable.axes) for part in range(rows.shape[1]))
        member.write_to(real, imaginary[0] if imaginary else None)
        if not all(np.isfinite(rows[index]).all() for index in entries.blocks(rows.shape, rows.itemsize)):
            raise InputError(_non_finite(member, [real, *imaginary]))
        if member.dtype.kind in "iu" and max(real.max(), -real.min()) >= 2**53:
            request.note("Integers beyond 2⁵³ were rounded.")
        if member.remark:
            request.note(member.remark)


def _as_stored(rows: np.ndarray, entry: Entry, axes: Axes) -> np.ndarray:
    """A view of the rows with the entry's own shape. Splitting axes never copies."""
    leading = [axis for axis in (axes.trajectory, axes.time) if axis is not None]
    order = leading + [axis for axis in range(len(entry.shape)) if axis not in leading]
    return rows.reshape([entry.shape[axis] for axis in order]).transpose(np.argsort(order).tolist())


def _non_finite(entry: Entry, parts: list[np.ndarray]) -> str:
    bad = ~np.isfinite(parts[0])
    for part in parts[1:]:
        bad |= ~np.isfinite(part)
    index = [int(i) for i in np.unravel_index(np.argmax(bad), bad.shape)]
    value = next(part[tuple(index)] for part in parts if not np.isfinite(part[tuple(index)]))
    place = f"index {index}, counting from 0"
    if len(index) == 2:
        place = f"row {index[0] + 1}, column {index[1] + 1} (NumPy index {index})"
    what = "a missing value (NaN)" if np.isnan(value) else f"a non-finite value ({value})"
    more = f", and {count - 1:,} more" if (count := np.count_nonzero(bad)) > 1 else ""
    return f"In {entry.describe()} there is {what} at {place}{more}. Fill or remove such values."


def _times(variable: _Variable, coordinates: Coordinates, request: Request) -> np.ndarray | None:
    members, axes = variable.members, variable.axes
    pieces = []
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
            return None
        times = coordinates.load(fitting[0])
        if not np.isfinite(times).all():
            raise InputError(_non_finite(fitting[0], [times.reshape(fitting[0].shape)]))
        if member is members[0] and len(fitting) > 1:
            request.note(
                f"The times are {fitting[0].label}; --times selects another, such as {fitting[1].label}."
            )
        pieces.append(np.tile(times, len(lengths)))
    return np.concatenate(pieces)


def _grid(variable: _Variable, coordinates: Coordinates, request: Request) -> tuple[np.ndarray, ...] | None:
    entry, shape = variable.members[0], variable.field_shape
    vectors = coordinates.space_axes(entry, variable.axes.field(entry)).values()
    if not shape or len(vectors) < len(shape):
        return None
    if len(set(shape)) < len(shape) and not any(entry.axis_labels):
        order = listed(vector.label for vector in vectors)
        request.note(f"Assumed that the axes of the {dimensions(shape)} field are {order}, in that order.")
    return tuple(coordinates.load(vector) for vector in vectors)


def _stacked_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    if len(shapes) == 1:
        return shapes[0] or (1,)
    if len(set(shapes)) == 1:
        return (len(shapes), *shapes[0])
    return (sum(math.prod(shape) for shape in shapes),)


def _mention_time_column(variable: _Variable, first_state: np.ndarray, request: Request) -> None:
    """In an array, a ramp is a state as often as it is time, so it is kept."""
    is_one_matrix = len(variable.members) == 1 and len(variable.members[0].shape) == 2
    if is_one_matrix and timing.rises_evenly(first_state):
        line = "Column" if variable.axes.time == 0 else "Row"
        request.note(f"{line} 1 rises in equal steps and was kept as a state; if it is time, use --times 1.")
