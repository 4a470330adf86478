"""Which files and steps a folder, a pattern or an index stands for, and in which order."""

import glob
import json
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names
from biortho.io.guessing.request import EACH_ARRAY, NONE, Request
from biortho.io.snapshots import formats, vtk_files
from biortho.io.snapshots.contents import naming

_INDEXES = (".pvd", ".series")
_WITH_STEPS = (".xdmf", ".xmf", ".vtkhdf")
_WITH_PIECES = re.compile(r"\.(pvt[uirsp]|vtm|vtpc|vtpd)")
_NO_DATA = {".png", ".jpg", ".svg", ".pdf", ".log", ".json", ".xmf", ".xdmf", ".py", ".m", ".md"}
_NAMED_FILE = re.compile(r"""\b(?:Source|file|href)=["']([^"']+)|>\s*([^<>]+?):/""")


class Member(NamedTuple):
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


def members_of(path: Path, request: Request) -> list[Member]:
    """One for each file, or for each time in a file of meshes."""
    return [
        step for member in _members(path, request) for step in _steps(member, member.path != path, request)
    ]


def _members(path: Path, request: Request) -> list[Member]:
    if path.is_file():
        return _indexed(path)
    found = [path / name for name in os.listdir(path)] if path.is_dir() else map(Path, glob.glob(str(path)))
    visible = sorted(file for file in found if not file.name.startswith((".", "~$")))
    indexes = [file for file in visible if file.suffix.lower() in _INDEXES]
    if len(indexes) == 1:
        return _indexed(indexes[0])
    readable = [file for file in visible if file.is_file() or formats.is_zarr(file)]
    files = [file for file in readable if file.suffix.lower() not in _NO_DATA]
    files = files if path.is_dir() else files or readable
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
        return [Member(meshes[0])]
    if path.is_dir():
        held = listed((quoted(file.name) for file in visible), most=8)
        held = f"It holds {held}" if held else "It is empty"
        raise InputError(
            f"This is a folder, not a file. {held}, and no series of numbered files. Name one file, or "
            "several with a pattern such as 'FOLDER/*.csv' or 'FOLDER/*/u.dat'."
        )
    if not files:
        raise InputError("No file fits this pattern.")
    return [Member(file, run=file, is_step=False) for file in files]


def _ending(file: Path) -> str:
    """The suffix, unless it is the step's number."""
    return "" if file.suffix[1:].isdecimal() else file.suffix


def _numbered(files: list[Path], request: Request) -> list[Member]:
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
        return [Member(file, run=None if is_step else file, is_step=is_step) for file in files]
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
    return [Member(files[i], last[i] if has_times else None, run or None) for run, i in rows]


def _indexed(index: Path) -> list[Member]:
    """The steps that ParaView's .pvd or .series lists, in the order of their times."""
    if index.suffix.lower() not in _INDEXES:
        return [Member(index)]
    steps: dict[float, Member] = {}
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
            steps.setdefault(key, Member(file, time, item.get("run")))
            if pieces.setdefault(key, {}).setdefault(part, file) != file:
                raise InputError(
                    f"It lists two files for one part at time {time:g}. Remove one, or use a pattern."
                )
    if not steps:
        raise InputError("It lists no file.")
    return [steps[key]._replace(pieces=tuple(pieces[key].values())) for key in sorted(steps)]


def _steps(member: Member, is_one_of_many: bool, request: Request) -> list[Member]:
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
