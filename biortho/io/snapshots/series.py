"""A folder, a pattern or an index of files, each of which holds a step or a stretch of time."""

import glob
import json
import math
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from biortho.data import matching
from biortho.data.lazy import LazyMatrix
from biortho.data.memory import require_room
from biortho.data.snapshots import LONG, Form
from biortho.data.wording import counted, dimensions, listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names, timing
from biortho.io.guessing.fields import Fields
from biortho.io.guessing.request import EACH_ARRAY, NONE, Request
from biortho.io.snapshots import formats, vtk_files
from biortho.io.snapshots.contents import naming
from biortho.io.snapshots.reopened import ONE_READER

_INDEXES = (".pvd", ".series")
_WITH_STEPS = (".xdmf", ".xmf", ".vtkhdf")
_WITH_PIECES = re.compile(r"\.(pvt[uirsp]|vtm|vtpc|vtpd)")
_NO_DATA = {".png", ".jpg", ".svg", ".pdf", ".log", ".json", ".xmf", ".xdmf", ".py", ".m", ".md"}
_NAMED_FILE = re.compile(r"""\b(?:Source|file|href)=["']([^"']+)|>\s*([^<>]+?):/""")


class _Member(NamedTuple):
    """`run` tells trajectories apart, or is None.

    `parts` read a mesh that is spread over several files, its `pieces`, or is one of several in a file.
    """

    path: Path
    time: float | None = None
    run: object = None
    is_step: bool = True
    pieces: tuple[Path, ...] = ()
    parts: tuple[Callable[[], Any], ...] = ()


def is_series(path: Path) -> bool:
    if path.is_dir():
        return not formats.is_zarr(path)
    if path.exists():
        return path.suffix.lower() in _INDEXES + _WITH_STEPS
    return re.search(r"[*?\[]", str(path)) is not None


def source_files(path: Path) -> list[Path]:
    """The files that hold what is read from `path`, with the pieces and arrays that they name."""
    if path.is_dir() and formats.is_zarr(path):
        return sorted(filter(Path.is_file, path.rglob("*")))
    named: list[Path] = []
    if path.is_file() and (path.suffix.lower() in (".xdmf", ".xmf") or _WITH_PIECES.fullmatch(path.suffix)):
        found = _NAMED_FILE.findall(path.read_text(errors="replace"))
        named = [path.parent / (piece or store) for piece, store in found]
    elif is_series(path):
        named = [file for member in _members(path, Request()) for file in member.pieces or [member.path]]
    own = [path] if path.is_file() else sorted(path.glob("*.pvd")) if path.is_dir() else []
    return own + [file for each in dict.fromkeys(named) if each != path for file in source_files(each)]


def read_series(path: Path, request: Request, read: Callable[..., Fields]) -> Fields:
    """Read the files one by one into one array, in the layout of the first."""
    members = [
        step for member in _members(path, request) for step in _steps(member, member.path != path, request)
    ]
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
    members: list[_Member], lengths: list[list[int]], times: np.ndarray | None, request: Request
) -> list[int]:
    pieces = [length for own in lengths for length in own]
    if len(pieces) == len(members) and members[0].run is not None:
        runs = groupby(zip(members, pieces, strict=True), lambda pair: pair[0].run)
        return [sum(length for _, length in run) for _, run in runs]
    if times is not None and len(pieces) == len(members):
        return timing.split_at_restarts(times, request)
    return pieces if max(pieces) > 1 else [len(pieces)]


def _members(path: Path, request: Request) -> list[_Member]:
    if path.is_file():
        return _indexed(path)
    found = [path / name for name in os.listdir(path)] if path.is_dir() else map(Path, glob.glob(str(path)))
    visible = sorted(file for file in found if not file.name.startswith((".", "~$")))
    indexes = [file for file in visible if file.suffix.lower() in _INDEXES]
    if len(indexes) == 1:
        return _indexed(indexes[0])
    readable = [file for file in visible if file.is_file() or formats.is_zarr(file)]
    files = [file for file in readable if file.suffix.lower() not in _NO_DATA] or readable * (
        not path.is_dir()
    )
    files = [file for file in files if _WITH_PIECES.fullmatch(file.suffix)] or files
    families: dict[str, list[Path]] = {}
    for file in files:
        own = str(file.relative_to(path) if path.is_dir() else file).removesuffix(_ending(file))
        pattern = names.family(own) + _ending(file)
        families.setdefault(str(path / pattern) if path.is_dir() else pattern, []).append(file)
    series = [family for family in families.values() if len(family) > 1]
    if len(series) > 1:
        patterns = [quoted(key, 200) for key, family in families.items() if len(family) > 1]
        raise InputError(
            f"There are several series of files. Choose one with a pattern: {listed(patterns, 'or')}."
        )
    if series:
        if others := [quoted(family[0].name) for family in families.values() if len(family) == 1]:
            request.note(f"Left out {listed(others, most=5)}: the names are not those of the series.")
        return _numbered(series[0], request)
    if len(meshes := [file for file in visible if file.suffix.lower() in _WITH_STEPS]) == 1 and path.is_dir():
        return [_Member(meshes[0])]
    if path.is_dir():
        held = (
            f"It holds {listed((quoted(file.name) for file in visible), most=8)}"
            if visible
            else "It is empty"
        )
        raise InputError(
            f"This is a folder, not a file. {held}, and no series of numbered files. Name one file, or "
            "several with a pattern such as 'FOLDER/*.csv' or 'FOLDER/*/u.dat'."
        )
    if not files:
        raise InputError("No file fits this pattern.")
    return [_Member(file, run=file, is_step=False) for file in files]


def _ending(file: Path) -> str:
    """The suffix, unless it is the step's number."""
    return "" if file.suffix[1:].isdecimal() else file.suffix


def _numbered(files: list[Path], request: Request) -> list[_Member]:
    """In natural order. The word before a number says whether it counts runs, steps or time."""
    texts = names.with_points(list(map(str, files)))
    for pattern in (names.NUMBER, r"\d+"):  # ParaView's u0.1.csv comes before its u0.10.csv.
        keys = [tuple(float(n.replace("p", ".")) for n in re.findall(pattern, text)) for text in texts]
        if len(set(keys)) == len(files) and len(set(map(len, keys))) == 1:
            break
    else:
        twins = [quoted(file.name) for file, key in zip(files, keys, strict=True) if keys.count(key) > 1]
        raise InputError(f"The numbers in the names do not give one order: {listed(twins, most=4)}.")
    order = sorted(range(len(files)), key=keys.__getitem__)
    files, numbers = [files[i] for i in order], np.array(keys)[order]
    words = re.split(pattern, texts[order[0]])
    varying = np.flatnonzero(np.ptp(numbers, axis=0)).tolist()
    runs = [i for i in varying if names.numbers_runs(re.split(r"[/\\]", words[i])[-1] + "0")]
    steps = [i for i in varying if i not in runs]
    if not steps:
        is_step = request.time_axis == EACH_ARRAY
        return [_Member(file, run=None if is_step else file, is_step=is_step) for file in files]
    is_repeated = len(np.unique(numbers[:, runs + steps[-1:]], axis=0)) < len(files)
    # Several numbers that no letter parts are a date.
    if any(re.search(r"[^\W\dT_]", words[i]) for i in steps[1:]) and is_repeated:
        raise InputError(
            f"Several numbers change in names such as {quoted(files[0].name)}, and it is not clear "
            "which counts the steps. Choose files with a pattern, or name trajectories run1, run2, …"
        )
    last = numbers[:, steps[-1]]
    is_folder = (
        words[steps[-1]][-1:] in ("/", "\\", "") and words[steps[-1] + 1][:1] in "/\\"
    )  # As OpenFOAM's.
    is_named = names.is_time(re.split(r"[\W_]+", words[steps[-1]].rstrip("_=- "))[-1]) and (last % 1).any()
    has_times = (is_folder or is_named) and request.times != NONE
    if not has_times and len(varying) == 1 and np.ptp(np.diff(last)) > 1e-9 * np.ptp(last):
        request.note(
            f"The files' numbers are unevenly spaced, as after {files[np.diff(last).argmax()].name}."
        )
    rows = sorted(zip(map(tuple, numbers[:, runs]), range(len(files)), strict=True))
    return [_Member(files[i], last[i] if has_times else None, run or None) for run, i in rows]


def _indexed(index: Path) -> list[_Member]:
    """The steps that ParaView's .pvd or .series lists, in the order of their times."""
    if index.suffix.lower() not in _INDEXES:
        return [_Member(index)]
    steps: dict[float, _Member] = {}
    pieces: dict[float, dict[object, Path]] = {}
    with formats.damage_as(index.suffix):
        if index.suffix.lower() == ".pvd":
            items = [item.attrib for item in ElementTree.parse(index).iter("DataSet")]
        else:
            files = json.loads(index.read_bytes())["files"]
            items = [{"file": item["name"], "timestep": item.get("time")} for item in files]
        for number, item in enumerate(items):
            file = index.parent / item["file"].replace("\\", "/")
            time = None if item.get("timestep") is None else float(item["timestep"])
            key, part = number if time is None else time, tuple(map(item.get, ("part", "group", "name")))
            steps.setdefault(key, _Member(file, time, item.get("run")))
            if pieces.setdefault(key, {}).setdefault(part, file) != file:
                raise InputError(
                    f"It lists two files for one part at time {time:g}. Remove one, or use a pattern."
                )
    if not steps:
        raise InputError("It lists no file.")
    return [steps[key]._replace(pieces=tuple(pieces[key].values())) for key in sorted(steps)]


def _steps(member: _Member, is_one_of_many: bool, request: Request) -> list[_Member]:
    """The member with its `parts`, and once for each time that its file holds."""

    def read(file: Path) -> Any:
        with naming(file.name):
            return vtk_files.steps(file, request)[0][1]()

    if len(member.pieces) > 1:
        return [member._replace(parts=tuple(partial(read, file) for file in member.pieces))]
    if member.path.suffix.lower() not in _WITH_STEPS:
        return [member]
    with naming(member.path.name) if is_one_of_many else nullcontext():
        found = vtk_files.steps(member.path, request)
    return [
        member._replace(time=member.time if time is None else time, parts=(read,)) for time, read in found
    ]
