"""The vectors of times and positions that a file holds beside its snapshots."""

import numpy as np

from biortho.data.memory import require_room
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names, timing
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import NONE, Request


class Coordinates:
    """Finds the coordinate vectors that belong to an array, by their names and lengths."""

    def __init__(self, found: list[Entry], request: Request) -> None:
        self._request = request
        real = [entry for entry in found if entry.is_numeric and not entry.is_complex]
        vectors = [entry for entry in real if entry.is_vector]
        # The solution of a MATLAB ODE solver has its times in `x`.
        self._solver_times = {entry.name[:-6] + "x" for entry in found if entry.name.endswith(".solver")}
        self._space = _by_number([entry for entry in vectors if names.is_space(names.leaf(entry.name))])
        if request.times in (None, NONE):
            times = [entry for entry in vectors if self._looks_like_time(entry)]
        else:
            times = [entry for entry in vectors if request.times in (entry.name, names.leaf(entry.name))]
            if not times and not any(map(self._is_named_time, real)):
                others = (
                    f"Its vectors are {listed(entry.describe() for entry in vectors)}." if vectors else ""
                )
                raise InputError(f"The file has no vector {quoted(str(request.times))} for --times. {others}")
        self._by_name = {entry.name: entry for entry in real}
        self._texts = [entry for entry in found if entry.load_texts]
        named = [entry for entry in (*vectors, *self._texts) if names.is_trajectory(entry.name)]
        self.run_vectors = [entry for entry in named if entry.load_texts or not (self.load(entry) % 1).any()]
        self._all_times = {*times, *(clock for entry in found for clock in entry.clocks)}
        self._instants = [entry for entry in real if entry.size == 1 and self._is_named_time(entry)]
        self._times = _by_number([] if request.times == NONE else times)

    def is_time(self, entry: Entry) -> bool:
        return entry in self._all_times

    def time_vectors(self, array: Entry) -> list[Entry]:
        if array.clocks and self._request.times is None:
            return list(array.clocks)
        return _near(array, self._times)

    def instant(self) -> Entry | None:
        """The time of a file that holds one snapshot."""
        return min(self._instants, key=lambda entry: entry.name == "T", default=None)

    def is_time_label(self, label: str) -> bool:
        """Whether an axis that the file labels so is time."""
        named = self._by_name.get(label)
        return names.is_time(label) or (named is not None and _is_declared_time(named))

    def along(self, label: str, length: int) -> Entry | None:
        """The coordinates that the file gives under an axis's label, or else a name for each place on it."""
        named = self._by_name.get(label) if label else None
        if named is not None and named.shape[:1] == (length,):
            return named
        texts = [entry for entry in self._texts if entry.axis_labels == (label,) and entry.size == length]
        texts.sort(key=lambda entry: entry.name != label)
        return next((entry for entry in texts if label and len(set(self.load(entry))) == length), None)

    def state_names(self, size: int) -> tuple[str, ...] | None:
        fitting = [entry for entry in self._texts if entry.name == "names" and entry.size == size]
        return tuple(self.load(fitting[0]).tolist()) if fitting else None

    def attributes(self, vector: Entry) -> dict[str, str]:
        """Where a format has none, texts such as `time_units` stand for them."""
        keys = {f"{vector.name}_{key}": key for key in ("units", "calendar")}
        texts = {
            keys[entry.name]: str(self.load(entry)[0])
            for entry in self._texts
            if entry.name in keys and entry.size
        }
        return texts | dict(vector.attributes)

    def runs(self, samples: int) -> Entry | None:
        """A vector that names each snapshot's run."""
        return next((entry for entry in self.run_vectors if entry.size == samples), None)

    def is_one_step(self, array: Entry) -> bool:
        """Whether the file labels an axis of length one as time."""
        axes = zip(array.axis_labels, array.shape, strict=False)
        return any(length == 1 and self.is_time_label(label) for label, length in axes)

    def time_axes(self, array: Entry) -> dict[int, Entry]:
        """The axes that are as long as a vector of times, each with the closest such vector."""
        axes: dict[int, Entry] = {}
        for vector in self.time_vectors(array):
            for axis in array.long_axes:
                if array.shape[axis] == vector.size:
                    axes.setdefault(axis, vector)
        return axes

    def space_axes(self, array: Entry, among: list[int]) -> dict[int, Entry]:
        """Give each axis a vector of positions of its length, and each vector to one axis."""
        vectors = _near(array, self._space)
        axes: dict[int, Entry] = {}
        for axis in among:
            label = array.axis_labels[axis] if array.axis_labels else ""
            fitting = [v for v in vectors if v.size == array.shape[axis] and v not in axes.values()]
            if fitting := [v for v in fitting if not self.is_time(v) and self._is_ordered(v)]:
                axes[axis] = min(fitting, key=lambda vector: names.leaf(vector.name) != label)
        return axes

    def load(self, vector: Entry) -> np.ndarray:
        require_room(vector.describe(), 8 * vector.size, self._request.max_memory)
        return vector.load_texts() if vector.load_texts else vector.load().ravel()

    def _looks_like_time(self, vector: Entry) -> bool:
        name = names.leaf(vector.name)
        if names.is_instant(name) or vector.name in self._solver_times or _is_declared_time(vector):
            return True
        if names.is_time(name):  # `ts` may also be a temperature.
            return timing.mostly_rises(self.load(vector))
        return names.may_be_time(name) and self._is_ordered(vector)

    def _is_named_time(self, entry: Entry) -> bool:
        name = names.leaf(entry.name)
        if self._request.times is not None:
            return self._request.times in (entry.name, name)
        return names.is_instant(name) or _is_declared_time(entry)

    def _is_ordered(self, vector: Entry) -> bool:
        """A `y` or a `T` that goes up and down is a signal, not a coordinate."""
        steps = np.diff(self.load(vector))
        return bool(np.all(steps > 0) or (np.all(steps < 0) and names.is_space(names.leaf(vector.name))))


def _is_declared_time(entry: Entry) -> bool:
    """By the CF conventions, which netCDF files follow."""
    said = entry.attributes
    return (
        said.get("axis") == "T" or said.get("standard_name") == "time" or " since " in said.get("units", "")
    )


def _by_number(vectors: list[Entry]) -> dict[tuple[float, ...], list[Entry]]:
    groups: dict[tuple[float, ...], list[Entry]] = {}
    for vector in vectors:
        groups.setdefault(names.numbers_in(vector.name), []).append(vector)
    return groups


def _near(array: Entry, vectors: dict[tuple[float, ...], list[Entry]]) -> list[Entry]:
    """`run2/u` goes with `run2/t`, else with `t`, and never with `run1/t`."""
    numbers = names.numbers_in(array.name)
    for count in range(len(numbers), -1, -1):
        if group := [vector for vector in vectors.get(numbers[:count], ()) if vector is not array]:
            return sorted(group, key=lambda vector: -_closeness(vector, array))
    return []


def _closeness(vector: Entry, array: Entry) -> int:
    """A vector in the array's own group beats one above it, and that beats one in another group."""
    group = vector.name[: max(vector.name.rfind("/"), vector.name.rfind(".")) + 1]
    return len(group) if array.name.startswith(group) else -1
