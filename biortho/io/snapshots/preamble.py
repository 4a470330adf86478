"""Where a text file's numbers begin, and what stands above them."""

import re
from collections import Counter
from dataclasses import dataclass

from biortho.data.wording import counted, listed, quoted
from biortho.errors import InputError
from biortho.io.guessing.cells import is_number
from biortho.io.guessing.names import is_remarks
from biortho.io.guessing.request import Request
from biortho.io.snapshots.header import Header, find_header, is_numeric_header, is_units
from biortho.io.snapshots.rows import Row, trimmed
from biortho.io.snapshots.text_lines import Line

# As OpenFOAM heads its probes and forces, with fewer names than columns.
_TIME_FIRST = re.compile(r"\s*#\s*Time(\s+\d+)*\s*|\s*#\s*Time\s{2,}.*|\s*#\s*Time\s+\w*\(.*")


@dataclass(frozen=True)
class Layout:
    """`label_columns` hold text. `headings` are the lines above the numbers, which joined files repeat."""

    first_line: int
    width: int
    label_columns: tuple[int, ...]
    names: tuple[str, ...] | None
    headings: frozenset[str]
    starts_with_time: bool = False
    header_line: int = 0

    @property
    def ends_in_remarks(self) -> bool:
        return self.names is not None and is_remarks(self.names[-1])


def find_layout(sample: list[Line], delimiter: str, request: Request) -> Layout:
    rows = [row for line in sample if (row := Row(line, delimiter)).width]
    _cut_remarks(rows)
    width, numeric = _shape_of_body(rows)
    if not numeric:
        opening = f" It begins {quoted(sample[0].text)}." if sample else ""
        raise InputError(f"The file holds no table of numbers.{opening}")
    start = _first_data_row(rows, width, numeric)
    header = None if request.header is False else find_header(rows[:start], rows[start], width, delimiter)
    is_open = header is None or header.row.line.is_comment
    if is_open and (_is_header(rows[start:], request) if request.header is None else request.header):
        header = Header(rows[start], trimmed(rows[start].cells))
        request.note(f"Took line {header.row.line.number} as a header; if it holds data, use --header no.")
        start += 1
    above, body = rows[:start], [row for row in rows[start:] if not row.line.is_comment]
    if not body:
        raise InputError("The file has a header and no rows below it.")
    if delimiter == "," and not request.delimiter:
        _require_plain_commas(above, body, width, request)
    if skipped := [row.line.text.strip() for row in above if header is None or row is not header.row]:
        texts = listed((quoted(text, 40) for text in skipped), most=4)
        request.note(f"Skipped {counted(len(skipped), 'line')} above the numbers: {texts}.")
    width = max(width, len(header.names)) if header else width
    if request.keep_gaps and not header and width < (request.state_size or 0) <= len(body[0].cells):
        width = request.state_size or 0  # The last sensors failed.
    titles = (*header.names, *[""] * (width - len(header.names))) if header else None
    starts_with_time = any(_TIME_FIRST.fullmatch(row.line.text) for row in above[-2:])
    titles = ("Time", *titles[1:]) if titles and starts_with_time and titles[0] == "Probe" else titles
    words = set().union(*(row.words for row in body))
    # A column that is empty this far may hold remarks further down.
    blank = {c for c in range(width) if not any(c < len(row.cells) and row.cells[c] for row in body)}
    remarks = {column for column, name in enumerate(titles or ()) if is_remarks(name)}
    is_data = {column for column in remarks if all(column in row.numbers for row in body)}
    return Layout(
        body[0].line.number,
        width,
        tuple(column for column in sorted((words - numeric) | blank | (remarks - is_data)) if column < width),
        titles,
        frozenset(row.line.text.strip() for row in above),
        starts_with_time,
        header.row.line.number if header else 0,
    )


def _is_header(rows: list[Row], request: Request) -> bool:
    """Numbers name the columns if they are the names that the caller expects, or by their look."""
    first = [cell for cell in trimmed(rows[0].cells) if is_number(cell)]
    is_expected = len(set(first)) == len(first) > 1 and set(first) <= set(request.keep_columns)
    return is_expected or is_numeric_header(rows)


def _cut_remarks(rows: list[Row]) -> None:
    """Below a header that ends in remarks, rows differ in width. Count all as having one word there."""
    for index, row in enumerate(rows):
        if row.width > 2 and is_remarks(row.cells[row.width - 1]) and not row.numbers:
            last = row.width - 1 - (row.cells[0] in ("#", "%"))
            below = [
                other for other in rows[index + 1 :] if other.width >= last and not other.line.is_comment
            ]
            if not all(other.width == last + 1 and is_number(other.cells[last]) for other in below):
                for other in below:
                    other.cells, other.width = [*other.cells[:last], "remark"], last + 1
            return


def _shape_of_body(rows: list[Row]) -> tuple[int, set[int]]:
    """The usual width of the rows that are rich in numbers, and their columns of numbers."""
    counts = [len(row.numbers) for row in rows]
    most = max(counts[len(counts) // 2 :], default=0) or max(counts, default=0)
    rich = [row for row in rows if row.numbers and 2 * len(row.numbers) >= most]
    # Lines such as "dt, 0.01" may outnumber the rows of a short table, but hold fewer numbers.
    weights: Counter[int] = Counter()
    for row in rich:
        weights[row.width] += len(row.numbers)
    width = max(weights, key=lambda width: (weights[width], width), default=0)
    body = [row for row in rich if row.width == width]
    words = Counter(column for row in body for column in row.words)
    numbers = {column for row in body for column in row.numbers}
    filled = Counter(column for row in body for column in row.numbers)
    return width, {column for column in numbers if words[column] <= filled[column] or words[column] == 1}


def _first_data_row(rows: list[Row], width: int, numeric: set[int]) -> int:
    """A row that might be damaged data counts as data, so that it is reported and not skipped."""
    whole = (i for i, row in enumerate(rows) if row.width == width and numeric <= row.numbers)
    start = next(whole, max(i for i, row in enumerate(rows) if row.numbers))
    for index in range(start - 1, -1, -1):
        row = rows[index]
        if row.line.is_comment:
            continue
        if _may_be_data(row, width, numeric):
            start = index
        elif row.width >= width - 1 and not row.numbers:  # A header: all above it is a title.
            below = (i for i in range(index + 1, start) if len(rows[i].numbers) > 1 and row.width == width)
            return next(below, start)
    return start


def _may_be_data(row: Row, width: int, numeric: set[int]) -> bool:
    words, numbers = row.words & numeric, row.numbers & numeric
    if not words:
        is_rule = all(re.fullmatch(r"-{3,}|\*{3,}|", cell) for cell in row.cells)
        is_all_missing = row.width == width and not row.words and not is_rule and not is_units(row.cells)
        return bool(numbers) or is_all_missing
    if any(cell.endswith((":", "=")) for cell in row.cells):
        return False
    if min(numeric) in words and row.width != width:
        return len(row.numbers) >= max(len(numeric) - 1, 3)  # Otherwise a setting, such as "dt, 0.01".
    return len(numbers) >= len(words)


def _require_plain_commas(above: list[Row], body: list[Row], width: int, request: Request) -> None:
    """In 0,5,1,25 some of the commas may be decimal signs."""
    if any(re.search(r'[."]', row.line.text) for row in body):
        return
    named = above[-1].width if above and not above[-1].line.is_comment else 0
    has_padding = any(re.fullmatch(r"0\d+|-0", cell) for row in body for cell in row.cells)
    if named != width and (has_padding or width == 2 * named or request.decimal == ","):
        line = body[0].line
        raise InputError(
            f"The commas in {quoted(line.text)} on line {line.number} could separate columns (--delimiter "
            "comma) or be decimal signs (--decimal comma). If they do both, save the file again with "
            "semicolons between the columns."
        )
