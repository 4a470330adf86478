"""What the names of arrays and columns say about their contents."""

import os
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

_REMEMBERED = 256  # Each file of a series asks about the same names again.
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*|\sin\s.*|\s([cmuµ]?m|px|pixels?))$")
_TIME = re.compile(
    r"(t|tt|ts|time|times|zeit|temps|tiempo|tempo|timestamps?|date|datetime|date_time|seconds|elapsed)"
    r"|(t|time)_?(s|ms|us|ns|secs?|seconds|min|h|hours|days|span|out|vec|vector|vals|values|eval|star|grid"
    r"|points|data|train|test|coordinate|array|domain|stamps?)"
    r"|(elapsed|sim|simulation|flow|physical|solution)_?time"
)
_SPACE = re.compile(
    r"(x|xx|y|yy|z|zz|r|theta)(_?(s|star|grid|vec|vals|coords?|coordinates?|mesh))?"
    r"|space|grid|mesh|nodes|coords?|coordinates|lat|latitude|lon|longitude|depth|level|position"
)
# As ParaView, Fluent and their like head the columns of a mesh's points.
_MESH = re.compile(
    r"(points?|coords?|coordinates?|pos|position|centroid|cell_?cent(er|re)s?)[:_]?[012xyz]|arc_length"
    r"|[xyz]_?(coordinate|pos|position)|(node|cell)_?number"
)
_POINT = re.compile(
    r"(node|point|cell|element|vertex|sensor|probe|gauge|station|site|location|channel|variable|quantity"
    r"|field|component|species|dof)(_?(id|index|idx|no|number|name|label))?|[ijk]|i[xyz]"
)
_REMARKS = re.compile(r"(remark|comment|note|annotation|event|commentaire)s?|(bemerkung|kommentar)(en|e)?")
_COMPONENT = re.compile(r"(variable|var|component|comp|channel|field|quantity|species)s?")
NUMBER = r"(?:(?<![^_=/\\])-)?\d+(?:[.p]\d+)?(?:[eE][-+]\d+)?"
_UNDERSCORED = re.compile(r"[_=-]*\d+(?:_(\d+))?(?:e[-+]\d+)?(?:\.[A-Za-z]\w*|\D*)")
_BEFORE_TIME = re.compile(r"((?<![A-Za-z])(t|[Tt]ime)|^Function/.*/)[_= ]*$")
_FUNCTION = re.compile(r"(Function/.+|VisualisationVector)/-?\d[\d._e+-]*")
_INDEX = re.compile(r"index|idx|unnamed:_0(\.\d)?")
_COUNTER = re.compile(rf"{_INDEX.pattern}|#|no\.?|nr\.?|row|step|time_?step|iter|iteration|frame|sample")
_RUN_WORDS = "trajectory|trajectories|traj|run|case|sim|simulation|episode|trial|experiment|realization|seed"
_TRAJECTORY = re.compile(rf"({_RUN_WORDS}|member|ensemble)s?(_?(id|index|idx|no|number|name))?")
_NUMBERED_RUN = re.compile(rf"(?<![a-z])({_RUN_WORDS})s?[_ -]?\d")
_NUMBERED_STEP = re.compile(r"(?<![a-z])(step|timestep|time|frame|snap|snapshot|iter|iteration)[_ =-]?\d")
_SNAPSHOTS = re.compile(r"snapshots?|snapshot_matrix|states")


@lru_cache(_REMEMBERED)
def is_time(name: str) -> bool:
    """A capital T is a temperature as often as a time: see `may_be_time`."""
    return _TIME.fullmatch(_word(name)) is not None and not re.match(r"T(?![A-Za-z])", name.strip())


def is_instant(name: str) -> bool:
    """Of a single number. `Ts` is a sampling period."""
    return is_time(name) and _word(name) != "ts"


def may_be_time(name: str) -> bool:
    return _TIME.fullmatch(_word(name)) is not None


def is_space(name: str) -> bool:
    return _SPACE.fullmatch(_word(name)) is not None


def is_mesh(name: str) -> bool:
    """A name that only a mesh's coordinates or numbering have, unlike `x`."""
    return _MESH.fullmatch(_word(name)) is not None


def is_position(name: str) -> bool:
    return is_space(name) or (is_mesh(name) and not is_point(name))


def may_be_quantity(name: str) -> bool:
    """Of a position's name that fields have too."""
    return _word(name) in ("r", "theta", "level", "depth")


def is_point(name: str) -> bool:
    """Of a column that says which point or quantity a row is about."""
    return _POINT.fullmatch(_word(name)) is not None


def is_remarks(name: str) -> bool:
    return _REMARKS.fullmatch(_word(name)) is not None


def is_component(name: str) -> bool:
    return _COMPONENT.fullmatch(_word(name)) is not None


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(_word(name)) is not None


def is_counter(name: str) -> bool:
    return _COUNTER.fullmatch(_word(name)) is not None


def is_trajectory(name: str) -> bool:
    return _TRAJECTORY.fullmatch(_word(name)) is not None


def is_snapshots(name: str) -> bool:
    return _SNAPSHOTS.fullmatch(_word(name)) is not None


def numbers_runs(path: str) -> bool:
    """As in `run_3`, `runs{3}`, `data(3).u` and `0003/u`."""
    return bool(_NUMBERED_RUN.search(path.lower()) or re.search(r"\d[})]|\d/", path))


def numbers_steps(path: str) -> bool:
    """As in `step_0040/u`."""
    return _NUMBERED_STEP.search(path.lower()) is not None or is_function(path)


def is_function(path: str) -> bool:
    """As FEniCS and DOLFINx name a field at one time, beside their mesh."""
    return _FUNCTION.fullmatch(path) is not None


def corner_axis(corner: str) -> str:
    """A corner such as `t\\x` names the first column and then the first row."""
    return re.split(r"[\\/|]", corner)[0]


@lru_cache(_REMEMBERED)
def leaf(path: str) -> str:
    """The array's own name, without its groups, structs and number."""
    return re.split(r"[/.]", re.sub(r"(\{\d+\})+$|_?\d+$|^run\d+_", "", path))[-1]


@lru_cache(_REMEMBERED)
def numbers_in(path: str) -> tuple[float, ...]:
    return tuple(float(digits.replace("p", ".")) for digits in re.findall(NUMBER, path))


def family(path: str) -> str:
    """The pattern that this name shares with those that differ from it in their numbers."""
    return re.sub(rf"{NUMBER}(_{NUMBER})?", "*", path)


def with_points(paths: Sequence[str]) -> list[str]:
    """Names with 0_25 spelled 0.25, if they are times or then evenly spaced. Else it is a run and a step."""
    stem = _stem(paths)
    matches = [match for path in paths if (match := _UNDERSCORED.fullmatch(path, len(stem)))]
    if (
        len(matches) < max(len(paths), 2)
        or not any(match[1] for match in matches)
        or _NUMBERED_RUN.search(stem[-12:].lower() + "0")
    ):
        return list(paths)
    pointed = [stem + re.sub(r"(?<=\d)_(?=\d)", ".", match[0]) for match in matches]
    steps = np.diff(sorted(numbers_in(path[len(stem) :])[0] for path in pointed))
    is_decimal = (
        _BEFORE_TIME.search(stem)
        or not all(match[1] for match in matches)
        or np.ptp(steps) <= 1e-6 * steps.max()
    )
    return pointed if is_decimal and steps.all() else list(paths)


def times_in(paths: Sequence[str]) -> np.ndarray | None:
    """Those in names such as `u_t0.25`. Whole numbers may only count the steps."""
    stem = _stem(paths)
    numbers = [numbers_in(path[len(stem) :]) for path in with_points(paths)]
    if not _BEFORE_TIME.search(stem) or not all(numbers):
        return None
    times = np.array([each[0] for each in numbers])
    return times if (times % 1).any() or is_function(paths[0]) else None


def _stem(paths: Sequence[str]) -> str:
    """What stands before the first number that differs."""
    return re.sub(r"[\d._=-]*$", "", os.path.commonprefix(list(paths)))  # noqa: RUF071 (by letters)


@lru_cache(_REMEMBERED)
def _word(name: str) -> str:
    return re.sub(r"[\s-]+", "_", _UNIT.sub("", name.strip()).lower())
