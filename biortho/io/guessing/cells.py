"""The number in a cell of text."""

import re
from collections.abc import Iterable

import numpy as np

_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "－": "-", "’": "'", "∞": "inf"}
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | {"．": ".", "，": ",", "＋": "+"}
)
_MISSING = re.compile(
    r"|[+-]?(nan(\(\w*\))?|inf|infinity|1\.#\w+)|n/?a|n\.a\.|<na>|null|none|missing|[-—?.*]+|#\S*",
    re.IGNORECASE,
)
_FORTRAN_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # 1.0-100 has no room for its letter.
_POWER_OF_TEN = re.compile(r"\s*[×x*]\s*10\^|\*\^|[dDqQ](?=[+-]?\d)")
_COMPLEX = re.compile(r"\(?([-+\d.eE ]*[\d.]|[-+\d.eE ]*nan|[-+\d.eE ]*inf)[ij]m?\)?", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '])\d{3}(\1\d{3})*(,\d*)?"),
}
_SIMPLE = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ACCOUNTING = re.compile(r"\( *([.,]?\d[\d.,' ]*(?:[eE][+-]?\d+)?) *\)|([.,]?\d[\d.,' ]*(?:[eE][+-]?\d+)?)-")
_TRUTH = {"true": 1.0, "false": 0.0}


def to_number(cell: str, decimal: str) -> float | complex | None:
    """The cell's value under this decimal sign, or None. "nan" and "inf" are values here."""
    text = _plain(cell)
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if "_" in text or (decimal == "," and "." in text):
        return None
    text = _POWER_OF_TEN.sub("e", text.replace(decimal, "."))
    try:
        if bare := _FORTRAN_EXPONENT.fullmatch(text):
            return float(f"{bare[1]}e{bare[2]}")
        if imaginary := _COMPLEX.fullmatch(text):
            return complex(re.sub(r" *([+-]) *", r"\1", imaginary[1]).replace("+-", "-") + "j")
        return float(text)
    except ValueError:
        return _TRUTH.get(text.lower())


def to_floats(texts: Iterable[str]) -> np.ndarray:
    """For a header, where a comma can only be a decimal sign. NaN stands for what is no real number."""
    numbers = (to_number(text, "," if "," in text else ".") for text in texts)
    return np.array([number if isinstance(number, float) else np.nan for number in numbers])


def is_number(cell: str) -> bool:
    """Under either decimal sign."""
    if _SIMPLE.fullmatch(cell):
        return True
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_simple_number(cell: str) -> bool:
    return _SIMPLE.fullmatch(cell.replace(",", ".", 1)) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(_plain(cell)) is not None


def reads_both_ways(cell: str) -> bool:
    """As 1,234 does: a little over one, or over a thousand."""
    return _EITHER.fullmatch(_plain(cell)) is not None


def is_spaced(cell: str) -> bool:
    """As 1 234 is, which may be two numbers."""
    return re.search(r"\d \d", cell) is not None


def is_grouped(cell: str, decimal: str) -> bool:
    """Whether points or commas separate the thousands."""
    grouped = _GROUPED[decimal].fullmatch(_plain(cell))
    return grouped is not None and grouped[1] in ".,"


def _plain(cell: str) -> str:
    """In ASCII signs, and with an accountant's (1.5) or 1.5- as -1.5."""
    text = cell.translate(_PLAIN).strip()
    negative = _ACCOUNTING.fullmatch(text) if text.endswith((")", "-")) else None
    return f"-{(negative[1] or negative[2]).strip()}" if negative else text
