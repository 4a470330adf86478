"""Inputs and parameters in files: as columns or arrays beside the states, or in a file of their own."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from biortho.data.layout import StateLayout
from biortho.data.matching import find_names
from biortho.data.memory import memory_limit
from biortho.data.snapshots import Snapshots, StoredArray
from biortho.data.wording import dimensions, listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request
from biortho.io.snapshots import read_snapshots
from biortho.io.snapshots.contents import contents, naming
from biortho.io.snapshots.members import source_files
from biortho.io.weight_files import file_and_name

_Array = tuple[np.ndarray, tuple[str, ...]]  # With the names of its axes, if it has any.
_Axis = tuple[int, int | None]  # A length, and the place of the same axis in the states' array.


def named_values(path: Path, data: Snapshots, wanted: Sequence[str], per_run: bool = False) -> Snapshots:
    """The columns or arrays with these names, with a row for each snapshot of `data`.

    Args:
        path: what `data` was read from, with the names as `keep_columns`.
        data: the states, with any such columns still among them.
        wanted: names of columns or arrays. "u" stands for "run1/u" too, and "u[1]" for one entry of it.
        per_run: whether they are parameters, of which an array may hold one set for each trajectory.

    Returns:
        Their values with the times and runs of `data`. The entries of an array are named "u[0]", "u[1]".

    Raises:
        InputError: if a name is not there, or an array's shape does not fit the snapshots.
    """
    columns: dict[str, np.ndarray] = {}
    places = find_names(wanted, data.state_names or ())
    arrays: dict[str, np.ndarray] = {}
    for name, place in zip(wanted, places, strict=True):
        if place is not None and data.state_names and not data.is_complex:
            columns[data.state_names[place]] = data.values[:, place]
            continue
        if (array := array_name(name)) not in arrays:
            arrays[array] = _per_snapshot(path, data, array, per_run)
        entries = {f"{array}[{k}]": column for k, column in enumerate(arrays[array].T)}
        if name == array:
            columns |= entries if len(entries) > 1 else {name: arrays[array][:, 0]}
        elif name in entries:
            columns[name] = entries[name]
        else:
            raise InputError(f"There is no {quoted(name)}: {quoted(array)} has {len(entries)} entries.")
    layout = StateLayout((len(columns),), names=tuple(columns))
    values = np.column_stack(list(columns.values()))
    return Snapshots.of(values, data.trajectory_lengths, layout, times=data.times, form=data.form)


def read_schedule(source: str, wanted: Sequence[str] = (), **options: Any) -> Snapshots | None:
    """The signals in "FILE" or "FILE:A,B", with their own times and runs. None if there is no such file.

    Args:
        wanted: a name, or "", for each signal that is expected. By default all are taken.
        options: those of `read_snapshots`.
    """
    path, chosen = file_and_name(source)
    if not path.is_file():
        return None
    is_named = bool(wanted) and all(wanted)
    layout = StateLayout((len(wanted),), names=tuple(wanted) if is_named and not chosen else None)
    options |= {"state_size": len(wanted), "layout": layout} if wanted else {}
    if is_named and not chosen:
        with suppress(InputError):  # The arrays may have other names, or none.
            return read_snapshots(path, variable=list(dict.fromkeys(map(array_name, wanted))), **options)
    return read_snapshots(path, variable=chosen or None, **options)


def array_name(name: str) -> str:
    """The name without the number of an entry: "u" for "u[1]"."""
    return re.sub(r"\[\d+\]$", "", name)


def without_columns(data: Snapshots, dropped: Sequence[str]) -> Snapshots:
    """The snapshots without those of these columns that they have."""
    kept = tuple(name for name in data.state_names or () if name not in dropped)
    if len(kept) == len(data.state_names or ()):
        return data
    if not kept:
        raise InputError("The inputs and parameters leave no column for the state.")
    return data.matched(StateLayout((len(kept),), names=kept))


def constant_in_runs(parameters: Snapshots) -> np.ndarray:
    """The values (K, p) of each trajectory.

    Raises:
        InputError: if one changes within a trajectory.
    """
    runs = parameters.trajectories()
    changes = np.any([np.ptp(run, axis=0) > 0 for run in runs], axis=0)
    if changes.any():
        name = parameters.layout.label(changes.argmax())
        raise InputError(f"The parameter {quoted(name)} changes within a trajectory, so it is an input.")
    return np.array([run[0] for run in runs])


def _per_snapshot(path: Path, data: Snapshots, name: str, per_run: bool) -> np.ndarray:
    """The array `name` as (samples, m). Several of that name hold a run, a stretch of time or a step each."""
    lengths, found = data.trajectory_lengths, _arrays(path, data, name)
    if len(found) == 1:
        values = _arranged(*found[0], data, lengths, per_run)
    elif len(found) == len(data.values) and len({array.size for array, _ in found}) == 1:
        values = np.array([array.ravel() for array, _ in found])
    else:
        sizes = lengths if len(found) == len(lengths) else [len(array) for array, _ in found]
        parts = [_arranged(*each, data, (size,), per_run) for each, size in zip(found, sizes, strict=True)]
        fitting = [part for part in parts if part is not None]
        values = np.concatenate(fitting) if len({part.shape[1] for part in fitting}) == 1 else None
    if values is None or len(values) != len(data.values):
        runs = f" in {len(lengths)} trajectories" * (len(lengths) > 1)
        raise InputError(
            f"{quoted(name)} has {dimensions(found[0][0].shape)} values, which are not those of "
            f"{len(data.values):,} snapshots{runs}."
        )
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise InputError(f"{quoted(name)} must hold real numbers, with none missing.")
    return values


def _arrays(path: Path, data: Snapshots, name: str) -> list[_Array]:
    """All that fit the name, in the order of the files and of the numbers in their own names."""
    found: list[_Array] = []
    for file in source_files(path):
        with naming(file), contents(file, Request(max_memory=memory_limit(None))) as (held, _):
            if not isinstance(held, list):
                columns = listed(map(quoted, data.state_names or ())) or "no header"
                raise InputError(f"There is no column {quoted(name)}: the file has {columns}.")
            found += [
                (np.atleast_1d(entry.load()), entry.axis_labels) for entry in _fitting(held, data, name)
            ]
    return found


def _fitting(held: list[Entry], data: Snapshots, name: str) -> list[Entry]:
    numeric = {entry.name: entry for entry in held if entry.is_numeric}
    # A group's own array goes with its states, whatever order the groups were read in.
    members = data.form.arrays[0].members if data.form.arrays else ()
    beside = [re.sub(r"[^/.]*$", "", member) + name.rpartition("/")[2] for member in members]
    if name in numeric:
        return [numeric[name]]
    if beside and set(beside) <= set(numeric) and len(set(beside)) == len(beside):
        return [numeric[each] for each in beside]
    fitting = [each for each in numeric if fnmatchcase(each, name) or names.leaf(each) == name]
    if not fitting:
        raise InputError(f"There is no array {quoted(name)}: the file has {listed(map(quoted, numeric))}.")
    return [numeric[each] for each in sorted(fitting, key=names.numbers_in)]


def _arranged(
    array: np.ndarray, labels: tuple[str, ...], data: Snapshots, lengths: Sequence[int], per_run: bool
) -> np.ndarray | None:
    """One array as (samples, m) for trajectories of these lengths, or None if it does not fit them."""
    states = data.form.arrays[0] if data.form.arrays else StoredArray((), (), (), None, None)
    count, samples, is_even = len(lengths), sum(lengths), len(set(lengths)) == 1
    run, time = (count, states.trajectory), (lengths[0], states.time)

    def leading(*axes: _Axis) -> np.ndarray | None:
        places = _places(array.shape, labels, states, axes)
        if places is None:
            return None
        return np.moveaxis(array, places, range(len(axes))).reshape(math.prod(size for size, _ in axes), -1)

    if count > 1 and is_even and (values := leading(run, time)) is not None:
        return values
    if (values := leading((samples, states.time))) is not None:
        return values
    if not per_run:  # One signal may drive all the runs.
        values = leading(time) if is_even else None
        return None if values is None else np.tile(values, (count, 1))
    if count == 1 or array.size == 1:
        return np.tile(array.ravel(), (samples, 1))
    values = leading(run)
    return None if values is None else np.repeat(values, lengths, axis=0)


def _places(
    shape: tuple[int, ...], labels: tuple[str, ...], states: StoredArray, axes: Sequence[_Axis]
) -> tuple[int, ...] | None:
    """Where an array has these axes. Among equal lengths, names decide, or else the order in the states."""
    is_named = any(labels) and any(states.labels)

    def fits(place: int, size: int, own: int | None) -> bool:
        return shape[place] == size and (not is_named or own is None or labels[place] == states.labels[own])

    choices = [
        places
        for places in permutations(range(len(shape)), len(axes))
        if all(fits(place, *axis) for place, axis in zip(places, axes, strict=True))
    ]
    order = np.argsort([own or 0 for _, own in axes], kind="stable")
    alike = [places for places in choices if np.array_equal(np.argsort(places), order)] or choices
    comes_last = any(own and own == len(states.shape) - 1 for _, own in axes)  # As MATLAB users store it.
    return alike[-1 if comes_last else 0] if alike else None
