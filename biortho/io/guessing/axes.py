"""Deciding which axis of an array is time, which counts trajectories, and which make up the field."""

import math
from dataclasses import dataclass

from biortho.data.wording import axis_name, axis_option, counted, listed
from biortho.errors import InputError
from biortho.io.guessing import names
from biortho.io.guessing.coordinates import Coordinates
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import NONE, Request


@dataclass(frozen=True)
class Axes:
    """Without a time axis, the array is a single snapshot."""

    time: int | None
    trajectory: int | None = None

    def field(self, entry: Entry) -> list[int]:
        return [axis for axis in entry.long_axes if axis not in (self.time, self.trajectory)]

    def field_shape(self, entry: Entry) -> tuple[int, ...]:
        return tuple(entry.shape[axis] for axis in self.field(entry))

    def state_size(self, entry: Entry) -> int:
        return math.prod(self.field_shape(entry)) * (2 if entry.is_complex else 1)

    def lengths(self, entry: Entry) -> list[int]:
        steps = 1 if self.time is None else entry.shape[self.time]
        return [steps] * (1 if self.trajectory is None else entry.shape[self.trajectory])


def find_axes(family: list[Entry], coordinates: Coordinates, request: Request, is_matlab: bool) -> Axes:
    """Go by the options, then by the file, then by the size of the model's state, then by convention."""
    entry = family[0]
    trajectory = None
    if isinstance(request.trajectory_axis, int):
        trajectory = _checked(request.trajectory_axis, entry, "--trajectory-axis")
    free = [axis for axis in range(len(entry.shape)) if axis != trajectory]
    if isinstance(request.time_axis, int):
        time: int | None = _checked(request.time_axis, entry, "--time-axis")
        if time == trajectory:
            raise InputError("--time-axis and --trajectory-axis name the same axis.")
    else:
        time = _time_from_file(family, free, coordinates, request)
    if time is None:
        if hinted := _from_state_size(entry, trajectory, request, is_matlab):
            return hinted
        time = _assumed_time(entry, free, coordinates, request, is_matlab)
    if request.trajectory_axis is None and time is not None:
        trajectory = _trajectory_axis(entry, time, coordinates, request, is_matlab)
    return Axes(time, trajectory)


def _checked(axis: int, entry: Entry, option: str) -> int:
    ndim = len(entry.shape)
    if not -ndim <= axis < ndim:
        raise InputError(f"There is no axis {axis} for {option} in {entry.describe()}. Axes count from 0.")
    return axis % ndim


def _time_from_file(
    family: list[Entry], free: list[int], coordinates: Coordinates, request: Request
) -> int | None:
    entry, ndim = family[0], len(family[0].shape)

    def found(axis: int, reason: str) -> int:
        request.note(f"Time runs along {axis_name(axis, ndim)} of {entry.describe()}: {reason}.")
        return axis

    labelled = [axis for axis, label in enumerate(entry.axis_labels) if coordinates.is_time_label(label)]
    labelled = [axis for axis in labelled if axis in free]
    if len(labelled) == 1:
        return found(labelled[0], "the file labels that axis so")
    matches = [coordinates.time_axes(member) for member in family]
    timed = [axis for axis in free if all(axis in match for match in matches)]
    if len(timed) == 1:
        return found(timed[0], f"{matches[0][timed[0]].label} has that length")
    if len(timed) == ndim == 2 and len(entry.clocks) == 1:
        return found(entry.clocks[0].long_axes[0], f"{entry.clocks[0].label} runs that way")
    varying = [axis for axis in free if len({member.shape[axis] for member in family}) > 1]
    if len(varying) == 1:
        return found(varying[0], "the trajectories differ in that length alone")
    long = [axis for axis in entry.long_axes if axis in free]
    spatial = coordinates.space_axes(entry, long)
    rest = [axis for axis in long if axis not in spatial]
    if spatial and len(rest) == 1:
        twins = [axis for axis in long if entry.shape[axis] == entry.shape[rest[0]]]
        if len(twins) == 1:
            vectors = listed(vector.label for vector in spatial.values())
            return found(rest[0], f"the rest is matched by the positions {vectors}")
        timed = timed or twins
    if timed and sum(request.fits(Axes(axis).state_size(entry)) for axis in timed) != 1:
        places = listed((axis_name(axis, ndim) for axis in timed), "or")
        options = listed((axis_option(axis, ndim) for axis in timed), "or")
        raise InputError(
            f"Time could run along {places} of {entry.describe()}: the lengths of the file's vectors "
            f"fit either. Choose with {options}."
        )
    return None


def _from_state_size(entry: Entry, trajectory: int | None, request: Request, is_matlab: bool) -> Axes | None:
    long = [axis for axis in entry.long_axes if axis != trajectory]
    if is_matlab and len(long) > 2:
        long.reverse()
    layouts = [Axes(time, trajectory) for time in [*long, None]]
    if request.trajectory_axis is None and len(long) > 2:
        layouts += [Axes(time, runs) for runs in long for time in long if time != runs]
    fitting = [axes for axes in layouts if request.fits(axes.state_size(entry))]
    if not fitting or (len(long) == 2 and len(fitting) > 1):
        return None
    axes, ndim = fitting[0], len(entry.shape)
    reading = (
        "The array is one snapshot" if axes.time is None else f"Time runs along {axis_name(axes.time, ndim)}"
    )
    if axes.trajectory is not None:
        reading += f", and axis {axes.trajectory} counts trajectories"
    request.note(f"{reading}: that gives the {counted(axes.state_size(entry), 'value')} the model takes.")
    return axes


def _assumed_time(
    entry: Entry, free: list[int], coordinates: Coordinates, request: Request, is_matlab: bool
) -> int | None:
    ndim = len(entry.shape)
    long = [axis for axis in entry.long_axes if axis in free]
    spatial = coordinates.space_axes(entry, long)
    choices = free if ndim == 2 else [axis for axis in long if axis not in spatial] or long or free
    if entry.axis_labels:
        choices = [axis for axis in choices if not names.is_space(entry.axis_labels[axis])] or choices
    if not choices:
        return None
    time = choices[-1] if is_matlab and ndim > 2 else choices[0]
    if ndim == 1:
        request.note("Assumed that the vector is a time series of a single state.")
    elif ndim == 2 and len(choices) == 2:
        request.note(
            f"Nothing marks the time axis of {entry.describe()}. Assumed that each row is a snapshot; "
            "if each column is, use --time-axis columns."
        )
    elif len(choices) > 1:
        request.note(
            f"Nothing marks the time axis of {entry.describe()}. Assumed axis {time}, counting from 0; "
            "--time-axis names another, and --trajectory-axis one that counts trajectories."
        )
    return time


def _trajectory_axis(
    entry: Entry, time: int, coordinates: Coordinates, request: Request, is_matlab: bool
) -> int | None:
    others = Axes(time).field(entry)
    labels = entry.axis_labels or ("",) * len(entry.shape)
    labelled = [axis for axis in others if names.is_trajectory(labels[axis])]
    if (len(others) < 2 and not labelled) or request.fits(Axes(time).state_size(entry)):
        return None
    spatial = coordinates.space_axes(entry, others)
    open_axes = [axis for axis in (others[::-1] if is_matlab else others) if axis not in spatial]
    open_axes = [
        axis for axis in open_axes if not (names.is_component(labels[axis]) or names.is_space(labels[axis]))
    ]
    hinted = [axis for axis in open_axes if request.fits(Axes(time, axis).state_size(entry))]
    # A field's axes stand together, so one that time cuts off from the others is not among them.
    cut_off = [
        axis
        for axis in open_axes
        if all((other < time) != (axis < time) for other in others if other != axis)
    ]
    for axis in labelled + hinted + cut_off:
        if axis != time:
            request.note(
                f"Took axis {axis} to count trajectories; if it belongs to the field, "
                f"use --trajectory-axis {NONE}."
            )
            return axis
    if open_axes and (spatial or coordinates.time_axes(entry)):
        request.note(
            f"Assumed that axis {open_axes[0]} belongs to the field; if it counts trajectories, "
            f"use --trajectory-axis {open_axes[0]}."
        )
    return None
