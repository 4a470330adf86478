"""Finding a model's entries among a file's: columns and variables by name, points by position."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from unicodedata import normalize

import numpy as np

from biortho.data.layout import StateLayout, Variable
from biortho.data.wording import dimensions, listed, quoted
from biortho.errors import InputError

Note = Callable[[str], None]
_SAME_PLACE = 1e-4  # Of a mesh's extent. Text files round coordinates.
_BY_POSITION = "If the entries do come in the model's order, use --by-position."


def places(wanted: StateLayout, found: StateLayout, note: Note = lambda _: None) -> np.ndarray:
    """For each entry that `wanted` keeps, its index in the flattened field of `found`.

    Raises:
        InputError: naming a column, variable or point that is not there.
    """
    if wanted.names and found.names and any(wanted.names) and any(found.names):
        names = [wanted.names[entry] for entry in wanted.kept]
        return np.array(_by_name(names, found.names, "column", note))
    ours, theirs = list(wanted.blocks()), list(found.blocks())
    names, others = ([variable.name for variable in layout.variables] for layout in (wanted, found))
    if all(names) and set(names) & set(others):
        theirs = [theirs[index] for index in _by_name(names, others, "variable", note)]
    elif len(ours) != len(theirs) or len(found.shape) == 1 != len(wanted.shape) or is_bare(wanted, found):
        return _by_position(wanted, found)
    elif all(names) and all(others):
        note(f"Took {listed(map(quoted, others))} for the model's {listed(map(quoted, names))}.")
    pairs = zip(wanted.variables, theirs, strict=True)
    blocks = [_aligned(variable, other, block, wanted, found, note) for variable, (other, block) in pairs]
    return np.concatenate([block.ravel() for block in blocks])[wanted.kept]


@contextmanager
def against(owner: str) -> Iterator[None]:
    """Let errors speak of another `owner` of the wanted layout than a model."""
    try:
        yield
    except InputError as error:
        text = str(error).removesuffix(_BY_POSITION).replace("the model", owner)
        raise InputError(text.replace("The model", owner.capitalize()).strip()) from None


def is_bare(wanted: StateLayout, found: StateLayout) -> bool:
    """Whether `found` is a plain vector of the model's states, which differ from its fields."""
    is_plain = len(found.shape) == 1 and not found.is_complex and found.mask is None
    return is_plain and found.size == wanted.size != math.prod(wanted.shape)


def find_names(wanted: Sequence[str], found: Sequence[str]) -> list[int | None]:
    """Where each name stands, spelled the same or else alike. Equal names keep their order."""
    best: list[int | None] = []
    for spelling in (str, _plain):
        index = {key: place for place, key in enumerate(_numbered(found, spelling))}
        result = [index.get(key) for key in _numbered(wanted, spelling)]
        if not best or result.count(None) < best.count(None):
            best = result
    return best


def _numbered(names: Sequence[str], spelling: Callable[[str], str]) -> list[tuple[str, int]]:
    seen: Counter[str] = Counter()
    keys = []
    for name in map(spelling, names):
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys


def _plain(name: str) -> str:
    try:
        return repr(float(name.replace(",", ".")))
    except ValueError:
        return "".join(normalize("NFKC", name.lstrip("'")).casefold().split())


def _by_name(wanted: Sequence[str], found: Sequence[str], kind: str, note: Note) -> list[int]:
    result = find_names(wanted, found)
    if missing := [name for name, place in zip(wanted, result, strict=True) if place is None]:
        raise InputError(
            f"The model needs the {kind}{'s' * (len(missing) > 1)} {listed(map(quoted, missing))}, but the "
            f"data has {listed(map(quoted, found))}. {_BY_POSITION}"
        )
    order = [place for place in result if place is not None]
    if spare := sorted(set(range(len(found))) - set(order)):
        note(f"Left out {listed(quoted(found[place]) for place in spare)}, which the model does not take.")
    if order != sorted(order):
        note(f"The {kind}s were put in the model's order, by name.")
    return order


def _by_position(wanted: StateLayout, found: StateLayout) -> np.ndarray:
    if math.prod(found.shape) == math.prod(wanted.shape):
        return wanted.kept
    if is_bare(wanted, found) and not wanted.is_complex:
        return found.kept
    raise _other_shape(wanted.shape, found.shape)


def _aligned(
    ours: Variable, theirs: Variable, block: np.ndarray, wanted: StateLayout, found: StateLayout, note: Note
) -> np.ndarray:
    """The indices of their variable, with its axes and points in the order of ours."""
    axes = theirs.axes
    is_named = ours.is_ordered and theirs.is_ordered and len(set(axes) - {""}) == len(axes)
    if is_named and axes != ours.axes and sorted(axes) == sorted(ours.axes):
        note(f"The axes were put in the model's order: {listed(ours.axes)}.")
        block, axes = block.transpose([axes.index(axis) for axis in ours.axes]), ours.axes
    if block.ndim != len(ours.shape) and block.size == math.prod(ours.shape):
        return block
    for number, (axis, other) in enumerate(zip(ours.axes, axes, strict=False)):
        if axis in wanted.coordinates and other in found.coordinates:
            order = same_points(wanted.coordinates[axis], found.coordinates[other], axis)
            if not np.array_equal(order, np.arange(block.shape[number])):
                note(f"The entries along {quoted(axis)} were matched to the model's by their coordinates.")
                block = block.take(order, number)
    if block.shape != ours.shape:
        raise _other_shape(ours.shape, theirs.shape)
    return block


def same_points(wanted: np.ndarray, found: np.ndarray, axis: str) -> np.ndarray:
    if "U" in (wanted.dtype.kind, found.dtype.kind):
        return np.array(_by_name(list(map(str, wanted)), list(map(str, found)), "label", lambda _: None))
    if np.array_equal(wanted, found):
        return np.arange(len(wanted))
    from scipy.spatial import KDTree

    width = max(points[0].size for points in (wanted, found))  # A plane mesh may come with z = 0.
    ours, theirs = (
        np.pad(np.c_[points], [(0, 0), (0, width - points[0].size)]) for points in (wanted, found)
    )
    tolerance = _SAME_PLACE * np.ptp(ours, axis=0).max() + 2e-7 * np.abs(ours).max()
    is_in_place = ours.shape == theirs.shape and np.abs(ours - theirs).max() <= tolerance
    distances, order = KDTree(theirs).query(ours)
    if distances.max() <= tolerance and len(np.unique(order)) == len(order):
        return order
    if is_in_place:  # Some points coincide.
        return np.arange(len(ours))
    lost = ", ".join(f"{number:g}" for number in ours[distances.argmax()][: wanted[0].size])
    raise InputError(
        f"The data is not on the model's grid: along {quoted(axis)}, no point is the model's ({lost}). "
        f"{_BY_POSITION}"
    )


def _other_shape(wanted: tuple[int, ...], found: tuple[int, ...]) -> InputError:
    advice = _BY_POSITION if math.prod(wanted) == math.prod(found) else "See --time-axis and --variable."
    return InputError(
        f"The model's snapshots have {dimensions(wanted)} values, "
        f"but these have {dimensions(found)}. {advice}"
    )
