"""The caller's options, checked, and the notes gathered while reading."""

import codecs
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral

from biortho.data.layout import StateLayout
from biortho.errors import InputError

NONE = "none"
EACH_ARRAY = "arrays"
_AXIS_WORDS = {"rows": 0, "row": 0, "first": 0, "columns": 1, "column": 1, "cols": 1, "last": -1}
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}


@dataclass
class Request:
    """The arguments of `read_snapshots`, each in one spelling. None leaves the choice to the reader."""

    variables: tuple[str, ...] = ()
    time_axis: int | str | None = None
    times: str | None = None
    trajectory_axis: int | str | None = None
    trajectory_column: str | None = None
    ignore_columns: tuple[str, ...] = ()
    header: bool | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_memory: float = math.inf
    state_size: int | None = None
    notes: list[str] = field(default_factory=list)
    point_columns: tuple[str, ...] = ()
    date_order: str | None = None
    layout: StateLayout | None = None
    keep_columns: tuple[str, ...] = ()
    keep_gaps: bool = False
    sheet: str | None = None
    lazy_above: float = math.inf  # Snapshots of more bytes stay in their file, if its format allows that.
    in_series: bool = False  # Whatever its name says, a table of points is then one snapshot.
    is_step: bool = False  # Unless the file has a time axis, it is one snapshot of a series.

    @property
    def expects_size(self) -> bool:
        return self.state_size is not None or self.layout is not None

    def fits(self, size: int) -> bool:
        """Whether a model takes snapshots of this many values, with or without those that it masks."""
        if self.layout is None:
            return size == self.state_size
        entries = math.prod(self.layout.shape)
        return size in (self.layout.size, entries, entries * self.layout.parts)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def refuse(self, options: Sequence[str], reason: str) -> None:
        """An option that cannot act is an error: the user expects something of it."""
        for option in options:
            value = getattr(self, option)
            if value not in (None, (), NONE) and (option, value) != ("skip_rows", 0):
                flag = "variable" if option == "variables" else option.replace("_", "-")
                raise InputError(f"--{flag} does not apply, because {reason}.")


def as_names(value: str | int | Sequence[str | int] | None) -> tuple[str, ...]:
    if value is None:
        return ()
    items = value if isinstance(value, Sequence) and not isinstance(value, str) else str(value).split(",")
    return tuple(name for item in items if (name := str(item).strip()))


def as_time_axis(value: int | str | None) -> int | str | None:
    if value is None or value == EACH_ARRAY:
        return value
    if str(value).lower() in _AXIS_WORDS:
        return _AXIS_WORDS[str(value).lower()]
    return _as_integer(value, "--time-axis takes rows, columns, first, last, arrays or an axis number")


def as_trajectory_axis(value: int | str | None) -> int | str | None:
    if value is None or value == NONE:
        return value
    return _as_integer(value, "--trajectory-axis takes an axis number or none")


def as_count(value: int, option: str, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{option} takes a whole number of at least {least}, got {value!r}.")
    return int(value)


def as_delimiter(value: str | None) -> str | None:
    mark = None if value is None else _DELIMITERS.get(value, value)
    if mark is not None and (len(mark) != 1 or mark.isalnum() or mark in '.+-"\r\n'):
        raise InputError(f"--delimiter takes comma, semicolon, tab, space or one sign, got {value!r}.")
    return mark


def as_decimal(value: str | None) -> str | None:
    if value is not None and value not in _DECIMALS:
        raise InputError(f"--decimal takes point or comma, got {value!r}.")
    return None if value is None else _DECIMALS[value]


def as_date_order(value: str | None) -> str | None:
    if value not in (None, "dmy", "mdy", "ymd"):
        raise InputError(f"--date-order takes dmy, mdy or ymd, got {value!r}.")
    return value


def as_encoding(value: str | None) -> str | None:
    if value is None:
        return None
    try:
        "".encode(value)  # Refuses codecs that are not for text, as well.
    except (LookupError, ValueError):
        raise InputError(f"--encoding takes a name such as utf-8 or cp1252, got {value!r}.") from None
    return codecs.lookup(value).name


def _as_integer(value: int | str, expectation: str) -> int:
    try:
        return int(str(value))
    except ValueError:
        raise InputError(f"{expectation}, got {value!r}.") from None
