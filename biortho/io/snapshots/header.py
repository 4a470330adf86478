"""Which line above a table's numbers names its columns."""

import re
from typing import NamedTuple

import numpy as np

from biortho.io.guessing import cells, names, timing
from biortho.io.snapshots import dialect
from biortho.io.snapshots.rows import Row, trimmed

_COMMENT_SIGN = re.compile(r"^\s*(#+|%+|!+|//+|@)\s*(columns?\s*:\s*)?", re.IGNORECASE)
_WRAPPING = re.compile(r'^\s*variables\s*=\s*|^\((".*")\)$', re.IGNORECASE)  # Tecplot's and Fluent's.
_PROBE = re.compile(r"Probe \d+ \(")  # OpenFOAM gives each probe's position on a line of its own.
_SETTINGS = r"@ +(?:\d+: )?\S+(?:(?<=[,;]) \S+=\S+| [A-Za-z(]\S*[,;] \S+=\S+)*"  # COMSOL's "@ t=0.1, nu=2".
_NAME_WITH_UNIT = re.compile(rf"\S+(?: +{_SETTINGS}| +[\[(]\S*[\])]| +[\[(][^\])]*[\])])*")
_UNIT = re.compile(r"[\[(].*[\])]|[mµμun]?s|sec|seconds|min|h|[kcm]?m|k?Pa|K|°?C|V|.*[/^°%²³].*|-|1|")


class Header(NamedTuple):
    row: Row
    names: list[str]


def find_header(above: list[Row], first: Row, width: int, delimiter: str) -> Header | None:
    """Of the lines with a name for each column: the last, unless it holds units or is prose."""
    candidates = []
    if above and above[0].line.text.startswith("#DaVis") and "vector" in above[0].line.text and width == 4:
        return Header(above[0], ["x", "y", "u", "v"])
    for row in above:
        text = _COMMENT_SIGN.sub("", row.line.text) if row.line.is_comment else row.line.text
        text = _WRAPPING.sub(lambda match: match[1] or "", text)
        found = (
            _names(text, first, width, delimiter)
            if re.search(r"\w", text) and not _PROBE.match(text)
            else None
        )
        if found is None and row is above[-1] and not row.line.is_comment:
            found = _names_beside_row_labels(row, first, width)
        if found and not any(name.endswith(":") or name == "=" for name in found):
            candidates.append(Header(row, found))

    def merit(header: Header) -> tuple[bool, bool, bool]:
        has_time = any(map(names.is_time, header.names))
        return has_time, not is_units(header.names), not header.row.line.is_comment

    return max(reversed(candidates), key=merit, default=None)


def is_units(texts: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, texts))


def is_numeric_header(rows: list[Row]) -> bool:
    """Whether the first row is pandas' 0, 1, 2, or coordinates beside a corner that is no number."""
    if len(rows) < 2 or rows[0].width != rows[1].width:
        return False
    corner, *rest = texts = trimmed(rows[0].cells)
    if 0 in rows[1].numbers and (not corner or 0 in rows[0].words):
        while len(rest) > 3 and names.is_position(rest[0]):
            rest = rest[1:]
        steps = np.diff(cells.to_floats(rest))
        is_ordered = len(rest) > 2 and bool(np.all(steps > 0) or np.all(steps < 0))
        axis = names.corner_axis(corner)
        return _counts(rest) or names.is_time(axis) or (is_ordered and (not corner or names.is_space(axis)))
    if not corner and 0 in rows[1].words:
        return _counts(rest)
    if len(texts) < 2 or not _counts(texts):
        return False
    starts_the_clock = timing.is_clock(cells.to_floats([row.cells[0] for row in rows[:20]]))
    return not starts_the_clock and not all(re.fullmatch(r"[+-]?\d*", cell) for cell in rows[1].cells)


def _counts(texts: list[str]) -> bool:
    return any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))


def _names(text: str, first: Row, width: int, delimiter: str) -> list[str] | None:
    own = [_unquoted(name) for name in trimmed(dialect.split(text, delimiter))]
    readings = [own, [name for name in own if name]]
    if "@" in text and delimiter == ",":  # COMSOL leaves the commas between its settings unquoted.
        readings.append([name.strip() for name in re.split(r",(?! ?\w+=)", text)])
    if delimiter == dialect.SPACE or len(own) == 1:  # A header need not use the delimiter of the numbers.
        readings += [re.split(pattern, text.strip()) for pattern in (r"\s*,\s*", r"\s{2,}|\t")]
        readings.insert(0, _NAME_WITH_UNIT.findall(text) if re.search(r" [\[(@]", text) else own)
        readings.append(text.split())
    for reading in readings:
        if len(reading) == width and 2 * sum(map(bool, reading)) >= width:
            return (
                reading
                if reading is own and delimiter != dialect.SPACE
                else [_unquoted(name.strip(",")) for name in reading]
            )
    return own if width < len(own) <= len(first.cells) else None  # The last columns may be empty.


def _unquoted(name: str) -> str:
    """Without quotes around it, and without the apostrophe that keeps a spreadsheet from seeing a formula."""
    return re.sub(r"""^(["'])(.*)\1$|^'(?=\s*[-=+@＝＋－＠])""", r"\2", name.strip())


def _names_beside_row_labels(row: Row, first: Row, width: int) -> list[str] | None:
    """R and pandas print no name above the labels of the rows."""
    has_labels = 0 in first.words or first.cells[0] in ("0", "1")
    return ["", *trimmed(row.cells)] if has_labels and row.width == width - 1 > 1 else None
