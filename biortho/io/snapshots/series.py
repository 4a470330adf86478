"""Joining files, each of which holds a step or a stretch of time."""

import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from biortho.data import matching
from biortho.data.lazy import LazyMatrix
from biortho.data.memory import require_room
from biortho.data.snapshots import LONG, Form
from biortho.data.wording import counted, dimensions, quoted
from biortho.errors import InputError
from biortho.io.guessing import timing
from biortho.io.guessing.fields import Fields
from biortho.io.guessing.request import EACH_ARRAY, Request
from biortho.io.snapshots import vtk_files
from biortho.io.snapshots.contents import naming
from biortho.io.snapshots.members import Member, members_of
from biortho.io.snapshots.reopened import ONE_READER


def read_series(path: Path, request: Request, read: Callable[..., Fields]) -> Fields:
    """Read the files one by one into one array, in the layout of the first."""
    members = members_of(path, request)
    root = os.path.commonpath([member.path.absolute().parent for member in members])
    labels = [os.path.relpath(member.path, root) for member in members]

    before = list(request.notes)

    def reader(number: int, lazy_above: float) -> Callable[[], Fields]:
        member, notes = members[number], [] if number else request.notes
        own = replace(request, is_step=member.is_step, in_series=True, notes=notes, lazy_above=lazy_above)
        return partial(read, member.path, own, member.parts)

    def one(number: int, lazy_above: float = request.lazy_above) -> Fields:
        return reader(number, lazy_above)()

    is_one_file = members[0].path == path
    with nullcontext() if is_one_file else naming(labels[0]):
        first = one(0)
        is_vector = first.values.shape[2] == 1 and first.times is None and request.time_axis is None
        if len(first.values) == 1 or is_vector:  # Whatever its name says, it is no trajectory.
            is_own_run = len({member.run for member in members}) == len(members)
            members = (
                [member._replace(run=None, is_step=True) for member in members] if is_own_run else members
            )
            request.notes[:] = before
            first = one(0)
    # The positions in a long table are found from all its values.
    may_stay = first.form.table != LONG or bool(first.form.points)
    is_lazy = may_stay and first.values.nbytes * len(members) > request.lazy_above
    values, unread, count, lengths, times = first.values[:0], [], 0, [], []
    for number, member in enumerate(members):
        with naming(f"step {number + 1}" if is_one_file else labels[number]):
            piece = one(number, 0 if is_lazy else math.inf) if number or is_lazy else first
            places = _places(piece, first, request)
            times.append(_times(piece, first.form, member.time))
            if is_lazy:
                unread.append(_unread(piece, first, places, reader(number, math.inf)))
        if not is_lazy:
            block = piece.values[:, :, places]
            values = _with_room(values, count, block, len(members) - number, request)
            values[count : count + len(block), : block.shape[1]] = block
        count += len(piece.values)
        lengths.append(piece.lengths)
    if is_lazy:
        values = np.broadcast_to(values.dtype.type(0), (count, *values.shape[1:]))
        first = replace(first, unread=LazyMatrix.stacked(unread))
    starts = np.cumsum([0, *map(sum, lengths)])

    def explain(sample: int, entry: int, value: complex, total: int) -> str:
        number = int(np.searchsorted(starts, sample, "right")) - 1
        piece = one(number)
        place = np.arange(piece.values.shape[2])[_places(piece, first, request)][entry]
        return f"{labels[number]}: {piece.explain(sample - starts[number], place, value, total)}"

    known = [vector for vector in times if vector is not None]
    clock = np.concatenate(known) if len(known) == len(members) else None
    indexed = [member.time for member in members]
    if clock is not None and not np.ptp(clock) and None not in indexed and count == len(members):
        clock = np.array(indexed)  # The files' own time was never updated.
    each = "one snapshot; if each is a trajectory, give its --time-axis"
    if count > len(members):
        each = "a stretch of time" if clock is not None else "a trajectory"
        each += f"; if each is one snapshot, use --time-axis {EACH_ARRAY}"
    if not is_one_file:
        request.note(f"Took each of {counted(len(members), 'file')}, {labels[0]} to {labels[-1]}, as {each}.")
    joined = _lengths(members, lengths, clock, request)
    runs = tuple(dict.fromkeys(member.run for member in members if isinstance(member.run, str)))
    own = first.form.trajectory_labels * (len(members) == 1)
    form = replace(first.form, trajectory_labels=runs or own)
    return replace(first, values=values[:count], lengths=joined, times=clock, form=form, explain=explain)


def _places(piece: Fields, first: Fields, request: Request) -> np.ndarray | slice:
    """Where a file has the entries of the first one."""
    ours, theirs = first.layout, piece.layout
    if ours.shape != theirs.shape:
        raise InputError(
            f"It holds {dimensions(theirs.shape)} values, and the first file {dimensions(ours.shape)}. "
            "All need the same points. If each file is a trajectory, give its --time-axis."
        )
    if (ours.names, ours.variables) == (theirs.names, theirs.variables):
        if all(
            np.array_equal(ours.coordinates[axis], theirs.coordinates.get(axis, ()))
            for axis in ours.coordinates
        ):
            return slice(None)
        if _same_cells(first.form.mesh, piece.form.mesh):
            request.note("The mesh moves. Each entry of a state follows one of its points or cells.")
            return slice(None)
    with matching.against("the first file"):
        return matching.places(ours, theirs)


def _unread(
    piece: Fields, first: Fields, places: np.ndarray | slice, read: Callable[[], Fields]
) -> LazyMatrix:
    """A file's snapshots. If its format has no way to read a part, each pass reads it whole again."""
    count, parts, size = piece.values.shape
    if parts != first.values.shape[1]:
        raise InputError("In a series of this size, the numbers of all files must be real, or all complex.")
    shape, rows = (count, parts * size), partial(_read_again, read)
    matrix = piece.unread or LazyMatrix.computed(rows, shape, piece.values.dtype, count)
    if isinstance(places, slice):
        return matrix
    return matrix.take(np.concatenate([places + part * size for part in range(parts)]))


def _read_again(read: Callable[[], Fields], rows: slice) -> np.ndarray:
    with ONE_READER:
        values = read().values[rows]
    return values.reshape(len(values), -1)


def _same_cells(ours: vtk_files.Mesh | None, theirs: vtk_files.Mesh | None) -> bool:
    """Particles have a cell each, which says nothing of their order."""
    if ours is None or theirs is None or len(ours.connectivity) <= ours.grid.GetNumberOfCells():
        return False
    return np.array_equal(ours.connectivity, theirs.connectivity)


def _times(piece: Fields, first: Form, given: float | None) -> np.ndarray | None:
    """On the clock of the first file, for each may count from a date of its own."""
    if piece.times is None:
        return np.array([given]) if given is not None and len(piece.values) == 1 else None
    if all(getattr(first, key) == getattr(piece.form, key) for key in ("time_name", "attributes", "origin")):
        return piece.times
    ours, theirs = first.clock, piece.form.clock
    said = [
        form.attributes.get(form.time_name, {}).get("units", form.clock.units) for form in (first, piece.form)
    ]
    are_known = ours.origin and theirs.origin if " since " in "".join(said) else ours.unit and theirs.unit
    if said[0] != said[1] and not are_known:
        raise InputError(f"Its times are in {quoted(said[1])}, and the first file's in {quoted(said[0])}.")
    return ours.convert(piece.times, theirs)


def _with_room(values: np.ndarray, count: int, block: np.ndarray, files: int, request: Request) -> np.ndarray:
    """Room for this block and, if the remaining `files` are like it, for theirs. Mostly there is already."""
    dtype, parts = np.result_type(values, block), max(values.shape[1], block.shape[1])
    if count + len(block) <= len(values) and (dtype, parts) == (values.dtype, values.shape[1]):
        return values
    shape = (count + len(block) * files, parts, block.shape[2])
    require_room(
        f"Reading {counted(shape[0], 'snapshot')}", math.prod(shape) * dtype.itemsize, request.max_memory
    )
    larger = np.zeros(shape, dtype)
    larger[:count, : values.shape[1]] = values[:count]
    return larger


def _lengths(
    members: list[Member], lengths: list[list[int]], times: np.ndarray | None, request: Request
) -> list[int]:
    pieces = [length for own in lengths for length in own]
    if len(pieces) == len(members) and members[0].run is not None:
        runs = groupby(zip(members, pieces, strict=True), lambda pair: pair[0].run)
        return [sum(length for _, length in run) for _, run in runs]
    if times is not None and len(pieces) == len(members):
        return timing.split_at_restarts(times, request)
    return pieces if max(pieces) > 1 else [len(pieces)]
