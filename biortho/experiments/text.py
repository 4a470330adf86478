"""Turning values and users' names into text that no terminal, page or plot interprets."""

import math
import numbers
import re

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out control characters and the undecodable bytes of a file name."""
    return _CONTROL.sub(lambda match: ascii(match.group())[1:-1], text)


def literal(text: str) -> str:
    """Escape a user's text for matplotlib, which reads `$...$` as mathematics."""
    return printable(text).replace("$", r"\$")


def format_cell(value: object) -> str:
    """A table cell: three significant digits for a float, and a dash for a missing value."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        number = float(value)
        if math.isnan(number):
            return "–"
        return f"{number:,.0f}" if 100 <= abs(number) < 1e6 else f"{number:.3g}"
    return printable(str(value))
