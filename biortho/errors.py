"""The error that bad input raises."""

from numbers import Integral
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
