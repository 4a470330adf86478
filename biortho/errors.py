"""The error that bad input raises, and the way that messages name options."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

_in_shell = ContextVar("in_shell", default=False)
_NAME = r"'[^']*'|(?!(?:chooses|selects|does|and|or|takes|is|names)\b)[^\s']*[^\s.,;)']"
# The reader's flags, and what a value of each looks like. Any other word after a flag is prose.
_VALUES = {
    "date-order": "dmy|mdy|ymd",
    "decimal": "point|comma",
    "delimiter": "comma|semicolon|tab|space",
    "encoding": "utf-8",
    "header": "yes|no",
    "ignore-columns": r"\d+",
    "max-memory": r"\d+[kMGTP]?B",
    "point-columns": r"\d+",
    "sheet": _NAME,
    "skip-rows": r"\d+",
    "time-axis": r"rows|columns|arrays|\d+",
    "times": r"none|\d+",
    "trajectory-axis": r"none|\d+",
    "trajectory-column": r"none|\d+",
    "variable": _NAME,
}
_FLAG = re.compile(
    "|".join(rf"(?<![^\s(])--({flag})\b(?: ({value})(?!\w))?" for flag, value in _VALUES.items())
)
_BY_POSITION = "use --by-position", "pass them as a plain array"


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(for_caller(arg) if isinstance(arg, str) else arg for arg in args))


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")


def for_caller(message: str) -> str:
    """The message as its reader needs it: `--time-axis rows` is `time_axis='rows'` in Python."""
    return message if _in_shell.get() else _FLAG.sub(_as_keyword, message).replace(*_BY_POSITION)


def names_an_option(message: str) -> bool:
    """Whether a message points to one of the reader's options, in either spelling."""
    return any(f"--{flag}" in message or f"{flag.replace('-', '_')}=" in message for flag in _VALUES)


@contextmanager
def in_shell() -> Iterator[None]:
    """Within this, messages keep their flags."""
    token = _in_shell.set(True)
    try:
        yield
    finally:
        _in_shell.reset(token)


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Let errors begin with the argument or the file that they concern."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {str(error).strip()}") from error.__cause__


def _as_keyword(match: re.Match[str]) -> str:
    flag, *values = (part for part in match.groups() if part is not None)
    value = values[0] if values else ""
    if flag == "header" and value:
        value = str(value == "yes")
    elif value and not value.isdecimal():
        value = repr(value.strip("'"))
    return f"{flag.replace('-', '_')}={value}"
