"""Choosing the arrays that hold the snapshots."""

import re
import shlex
from fnmatch import fnmatchcase

from biortho.data.wording import counted, listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names
from biortho.io.guessing.coordinates import Coordinates
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request

_BOUNDS = re.compile(r".(_bnds?|_bounds)$")

Families = dict[str, list[Entry]]


def select(found: list[Entry], coordinates: Coordinates, request: Request) -> Families:
    """The variables to stack into one state, by name; each is one array or several numbered ones."""
    if request.variables:
        return {pattern: _matching(pattern, found, coordinates) for pattern in request.variables}
    remembered = [variable.name for variable in request.layout.variables] if request.layout else []
    if remembered and set(remembered) <= {entry.name for entry in found}:
        return {entry.name: [entry] for entry in found if entry.name in remembered}
    if len(found) == 1 and found[0].is_numeric and found[0].shape:
        return {found[0].name: found}
    usable = [entry for entry in found if entry.is_numeric and not coordinates.is_time(entry)]
    usable = [entry for entry in without_bounds(usable, found) if not _is_kept_aside(entry, request)]
    if request.is_step:
        usable = [entry for entry in usable if not names.is_space(names.leaf(entry.name))] or usable
    candidates = [entry for entry in usable if names.is_function(entry.name)]
    candidates = candidates or [entry for entry in usable if entry.is_matrix]
    if not candidates:
        vectors = [entry for entry in usable if entry.is_vector]
        candidates = [entry for entry in vectors if request.is_step or coordinates.is_one_step(entry)]
    timed = [entry for entry in candidates if coordinates.time_axes(entry)]
    timed = timed or [entry for entry in candidates if any(map(coordinates.is_time_label, entry.axis_labels))]
    named = [entry for entry in candidates if names.is_snapshots(names.leaf(entry.name))]
    if not timed and not named and _is_linear_system(found):
        raise InputError(
            f"The file holds a linear system (A, B, C) and no snapshots: {_contents(found)}. Simulate the "
            "system and save its states. If one of these arrays does hold snapshots, name it with --variable."
        )
    dense = [entry for entry in candidates if entry.kind != "sparse"]
    choices = _families(named or timed or dense or candidates) or _vectors(usable, coordinates)
    if not choices:
        raise InputError(f"The file holds no matrix of snapshots. It holds {_contents(found)}.")
    if candidates and len(choices) > 1:
        raise InputError(_ambiguity(choices))
    chosen = {entry for family in choices.values() for entry in family}
    if others := [entry for entry in candidates if entry not in chosen]:
        reason = "for its name" if named else "because it matches the times" if timed else "as it is dense"
        request.note(
            f"Chose {quoted(next(iter(choices)))} {reason}; --variable selects another of "
            f"{listed((entry.describe() for entry in others), most=8)}."
        )
    return choices


def without_bounds(arrays: list[Entry], found: list[Entry]) -> list[Entry]:
    """netCDF's bounds variables hold the edges of a coordinate's cells."""
    bounds = {entry.attributes.get(key) for entry in found for key in ("bounds", "climatology")}
    return [a for a in arrays if a.name.rpartition("/")[2] not in bounds and not _BOUNDS.search(a.name)]


def _is_kept_aside(entry: Entry, request: Request) -> bool:
    """As inputs and parameters are."""
    spellings = (entry.name, names.leaf(entry.name))
    return any(name == kept or fnmatchcase(name, kept) for name in spellings for kept in request.keep_columns)


def _matching(pattern: str, found: list[Entry], coordinates: Coordinates) -> list[Entry]:
    """An array by its name, a pattern with `*`, the members of a cell or group, or a name inside groups."""
    if series := [entry for entry in found if entry.series == pattern]:
        return _in_order(series)
    wanted = re.escape(pattern.lstrip("/")).replace(r"\*", ".*")
    for expression in (wanted, wanted + r"[/.({].*", r".*[/.]" + wanted, f".*/{wanted}/.*"):
        matches = [entry for entry in found if re.fullmatch(expression, entry.name)]
        if len(matches) > 1:
            matches = [entry for entry in matches if entry.is_numeric and not coordinates.is_time(entry)]
            matches = [entry for entry in matches if entry.is_matrix] or matches
        if len(matches) == 1 and not matches[0].is_numeric:
            raise InputError(f"{matches[0].describe()} holds no numbers.")
        if "*" not in pattern and len({names.family(entry.name) for entry in matches}) > 1:
            raise InputError(_ambiguity(_families(matches)))
        if matches:
            return _in_order(matches)
    raise InputError(f"There is no array {quoted(pattern)}. The file holds {_contents(found)}.")


def _families(candidates: list[Entry]) -> Families:
    """Numbered arrays go together if their names show runs or steps. `u1` and `u2` might be components."""
    groups: Families = {}
    for entry in candidates:
        is_member = names.numbers_runs(entry.name) or names.numbers_steps(entry.name)
        key = entry.series or (names.family(entry.name) if is_member else entry.name)
        groups.setdefault(key, []).append(entry)
    return {key if len(group) > 1 else group[0].name: _in_order(group) for key, group in groups.items()}


def _vectors(usable: list[Entry], coordinates: Coordinates) -> Families:
    """In a file without matrices: a numbered series of states, or one time series for each state."""
    vectors = [entry for entry in usable if entry.is_vector and entry not in coordinates.run_vectors]
    if series := [entry for entry in vectors if coordinates.time_axes(entry)]:
        return _families(series)
    numbered = {key: family for key, family in _families(vectors).items() if len(family) > 1}
    return numbered if len(numbered) == 1 else {}


def _in_order(members: list[Entry]) -> list[Entry]:
    spelled = dict(zip(members, names.with_points([entry.name for entry in members]), strict=True))
    return sorted(members, key=lambda entry: (names.numbers_in(spelled[entry]), entry.name))


def _is_linear_system(found: list[Entry]) -> bool:
    shapes = {names.leaf(entry.name).upper(): entry.shape for entry in found if len(entry.shape) == 2}
    if not {"A", "B"} <= shapes.keys():
        return False
    order = shapes["A"][0]
    return shapes["A"][1] == shapes["B"][0] == order and ("C" in shapes or shapes["B"][1] < order)


def _contents(found: list[Entry]) -> str:
    return listed(entry.describe() for entry in found) or "nothing"


def _ambiguity(choices: Families) -> str:
    descriptions = (
        family[0].describe() if len(family) == 1 else f"{quoted(key)} ({counted(len(family), 'array')})"
        for key, family in choices.items()
    )
    first, second = list(choices)[:2]
    message = (
        f"Several arrays could be the snapshots: {listed(descriptions)}. Choose one with "
        f"--variable {shlex.quote(first)}, or stack several into one state with "
        f"--variable {shlex.quote(f'{first},{second}')}."
    )
    pattern = names.family(first) if names.family(first) == names.family(second) else "*"
    return f"{message} If each is a trajectory, use --variable {shlex.quote(pattern)}."
