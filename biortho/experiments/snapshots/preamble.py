"""Where a text file's numbers begin, and which line above them names the columns."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from biortho.errors import InputError
from biortho.experiments.snapshots import cells, dialect, names, timing
from biortho.experiments.snapshots.request import Request
from biortho.experiments.snapshots.text_lines import Line
from biortho.experiments.snapshots.wording import counted, listed, quoted

_COMMENT_SIGN = re.compile(r"^\s*(#+|%+|!+|//+|@)\s*(variables\s*=|columns?\s*:)?\s*", re.IGNORECASE)
_NAME_WITH_UNIT = re.compile(r"\S+(?: @ \S+| [\[(][^\])]*[\])])*")
_UNIT = re.compile(r"[\[(].*[\])]|[mµμun]?s|sec|seconds|min|h|[kcm]?m|k?Pa|K|°?C|V|.*[/^°%²³].*|-|1|")


@dataclass(frozen=True)
class Layout:
    """`label_columns` hold text. `headings` are the lines above the numbers, which joined files repeat."""

    first_line: int
    width: int
    label_columns: tuple[int, ...]
    names: tuple[str, ...] | None
    headings: frozenset[str]


@dataclass
class _Row:
    line: Line
    cells: list[str]

    @cached_property
    def numbers(self) -> set[int]:
        if self.line.is_comment:
            return set()
        return {i for i, cell in enumerate(self.cells) if cells.is_number(cell)}

    @cached_property
    def words(self) -> set[int]:
        return {
            i for i, cell in enumerate(self.cells) if i not in self.numbers and not cells.is_missing(cell)
        }

    @cached_property
    def width(self) -> int:
        return len(_trimmed(self.cells))


def find_layout(sample: list[Line], delimiter: str, request: Request) -> Layout:
    rows = [_Row(line, _split(line.text, delimiter)) for line in sample]
    rows = [row for row in rows if row.width]
    most = max((len(row.numbers) for row in rows[len(rows) // 2 :]), default=0) or max(
        (len(row.numbers) for row in rows), default=0
    )
    if not most:
        start = f" It begins {quoted(sample[0].text)}." if sample else ""
        raise InputError(f"The file holds no rows of numbers.{start}")
    body = [row for row in rows if 2 * len(row.numbers) >= most]
    widths = Counter(row.width for row in body)
    width = max(widths, key=lambda width: (widths[width], width))
    body = [row for row in body if row.width == width]
    wordy = Counter(column for row in body for column in row.words)
    labels = {column for column, count in wordy.items() if 2 * count > len(body)}
    numeric = {column for row in body for column in row.numbers} - labels
    if not numeric:
        raise InputError(f"The file holds no columns of numbers. It begins {quoted(sample[0].text)}.")

    start = _first_data_row(rows, width, numeric)
    header = None if request.header is False else _header(rows[:start], rows[start], width, labels, delimiter)
    if (header is None or header[0].line.is_comment) and _is_numeric_header(rows[start:], request):
        header = rows[start], [cell.strip() for cell in _trimmed(rows[start].cells)]
        request.note(f"Took line {rows[start].line.number} as a header; if it holds data, use --header no.")
        start += 1
    if start == len(rows):
        raise InputError("The file has a header and no rows below it.")
    _check_commas(rows[:start], rows[start:], width, delimiter, request)
    skipped = [row.line for row in rows[:start] if header is None or row is not header[0]]
    if skipped:
        texts = listed((quoted(line.text.strip(), 40) for line in skipped), most=4)
        request.note(f"Skipped {counted(len(skipped), 'line')} above the numbers: {texts}.")
    return Layout(
        rows[start].line.number,
        max(width, len(header[1])) if header else width,
        tuple(sorted(labels)),
        tuple(header[1]) if header else None,
        frozenset(row.line.text.strip() for row in rows[:start]),
    )


def _split(text: str, delimiter: str) -> list[str]:
    return dialect.split_touching(text) if delimiter == dialect.SPACE else dialect.split(text, delimiter)


def _trimmed(parts: list[str]) -> list[str]:
    end = len(parts)
    while end and not parts[end - 1].strip():
        end -= 1
    return parts[:end]


def _first_data_row(rows: list[_Row], width: int, numeric: set[int]) -> int:
    """A row that might be damaged data counts as data, so that it is reported and not skipped."""
    whole = (
        i for i, row in enumerate(rows) if row.width == width and row.numbers and not row.words & numeric
    )
    start = first_whole = next(whole, len(rows) - 1)
    for index in range(first_whole - 1, -1, -1):
        row = rows[index]
        if row.line.is_comment:
            continue
        if _is_names(row, width, numeric):
            break
        if _may_be_data(row, width, numeric):
            start = index
    return start


def _is_names(row: _Row, width: int, numeric: set[int]) -> bool:
    return row.width >= width - 1 and len(row.words & numeric) > len(row.numbers & numeric) * 2


def _may_be_data(row: _Row, width: int, numeric: set[int]) -> bool:
    if not row.words & numeric:
        is_rule = all(re.fullmatch(r"\s*(-{3,}|\*{3,})?\s*", cell) for cell in row.cells)
        return bool(row.numbers) or (
            row.width >= width - 1 and not row.words and not is_rule and not _is_units(row)
        )
    if min(numeric) in row.words and re.match(r"\s*[^\W\d]", row.cells[min(numeric)]) and row.width != width:
        return False  # Such as "dt, 0.01".
    return len(row.numbers & numeric) >= len(row.words & numeric) and not row.cells[0].rstrip().endswith(
        (":", "=")
    )


def _is_units(row: _Row) -> bool:
    return all(_UNIT.fullmatch(cell.strip()) for cell in row.cells)


def _header(
    above: list[_Row], first: _Row, width: int, labels: set[int], delimiter: str
) -> tuple[_Row, list[str]] | None:
    """Among the lines with a name for each column: the last, but for rows of units and titles."""
    candidates = []
    for row in above:
        text = _COMMENT_SIGN.sub("", row.line.text) if row.line.is_comment else row.line.text
        if re.search(r"\w", text) and (
            found := _names(text, first, width, labels, delimiter, row is above[-1])
        ):
            candidates.append((row, found))

    def merit(candidate: tuple[_Row, list[str]]) -> tuple[bool, ...]:
        row, found = candidate
        is_prose = row.line.is_comment and any(name.endswith(":") or name == "=" for name in found)
        return not is_prose, not _is_units(row), any(map(names.is_time, found)), not row.line.is_comment

    best = max(reversed(candidates), key=merit, default=None)
    return best if best and merit(best)[0] else None


def _names(
    text: str, first: _Row, width: int, labels: set[int], delimiter: str, is_last: bool
) -> list[str] | None:
    own = [name.strip().strip("'") for name in _trimmed(dialect.split(text, delimiter))]
    readings = [own, [name for name in own if name]]
    if len(own) == 1 or delimiter == dialect.SPACE:
        readings += [
            re.split(r"\s{2,}|\t", text.strip()),
            _NAME_WITH_UNIT.findall(text),
            re.split(r"\s*,\s*", text.strip()),
        ]
    for reading in readings:
        if len(reading) == width and 2 * sum(map(bool, reading)) >= width:
            return reading
    if (
        len(own) == width - 1
        and is_last
        and (0 in labels or first.cells[0].strip() in ("0", "1"))
        and not any(map(names.is_time, own[:1]))
    ):
        return ["", *own]  # R and pandas print no name above the row labels.
    if width < len(own) <= len(first.cells):
        return own  # The last columns are named but empty.
    return None


def _is_numeric_header(rows: list[_Row], request: Request) -> bool:
    """pandas' 0, 1, 2, ..., or positions or times beside a corner that is empty or names an axis."""
    if request.header is not None:
        return request.header
    if len(rows) < 2 or rows[0].width != rows[1].width:
        return False
    corner, *rest = texts = [cell.strip() for cell in _trimmed(rows[0].cells)]
    if 0 in rows[1].numbers and (not corner or 0 in rows[0].words):
        is_counting = rest in (_counting(0, len(rest)), _counting(1, len(rest)))
        is_axis = (
            not corner or names.may_be_time(corner[0]) or names.is_space(corner[0]) or names.is_time(corner)
        )
        steps = np.diff(_values(rest))
        is_ordered = len(rest) > 2 and bool(np.all(steps > 0) or np.all(steps < 0))
        return is_counting or (is_axis and is_ordered) or names.is_time(corner)
    is_counting = len(texts) > 1 and texts in (_counting(0, len(texts)), _counting(1, len(texts)))
    if not is_counting or timing.is_clock(_values([row.cells[0] for row in rows[:20]])):
        return False
    return not all(re.fullmatch(r"\s*[+-]?\d*\s*", cell) for cell in rows[1].cells)


def _counting(first: int, count: int) -> list[str]:
    return [str(number) for number in range(first, first + count)]


def _values(texts: list[str]) -> np.ndarray:
    numbers = (cells.to_number(text, "," if "," in text else ".") for text in texts)
    return np.array([number if isinstance(number, float) else np.nan for number in numbers])


def _check_commas(above: list[_Row], body: list[_Row], width: int, delimiter: str, request: Request) -> None:
    """In 0,5,1,25 some of the commas may be decimal signs."""
    rows = [row for row in body if not row.line.is_comment]
    if delimiter != "," or request.delimiter or any(re.search(r'[."]', row.line.text) for row in rows):
        return
    named = above[-1].width if above and not above[-1].line.is_comment else None
    has_padding = any(re.fullmatch(r"0\d+|-0", cell) for row in rows for cell in row.cells)
    if named != width and (has_padding or (named and width == 2 * named) or request.decimal == ","):
        raise InputError(
            f"The commas in {quoted(rows[0].line.text)} on line {rows[0].line.number} could separate columns "
            "(--delimiter comma) or be decimal signs (--delimiter semicolon --decimal comma, for one column). "
            "If they do both, save the file again with semicolons between the columns."
        )
