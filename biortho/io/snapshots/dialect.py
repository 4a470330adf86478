"""The delimiter and the decimal sign of a text file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from biortho.data.wording import quoted
from biortho.errors import InputError
from biortho.io.guessing import cells
from biortho.io.guessing.request import Request
from biortho.io.snapshots.text_lines import Line

SPACE = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACE)  # The first wins a tie.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_REMARK = re.compile(r"\s[#!%]\s.*|\s#[A-Za-z][a-z].*")
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # A fixed-width column leaves no space before a minus.
_GROUPING_SPACE = re.compile(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d))")
_VECTOR = re.compile(r"\(([-+.\deE]+( +[-+.\deE]+)+)\)")  # As in OpenFOAM's probes.
_SNIFFED_CHARACTERS = 1000


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a line, without a remark at its end."""
    if ("#" in text or "!" in text or "%" in text) and '"' not in text:
        text = _without_remark(text, delimiter)
    if delimiter != SPACE:
        if '"' in text:
            return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        return text.split(delimiter)
    if '"' in text:
        return [inside.replace('""', '"') or bare for inside, bare in _WORD.findall(text)]
    if "(" in text and _VECTOR.search(text):
        text = text.replace("(", " ").replace(")", " ")
    return (text if text.isascii() else _GROUPING_SPACE.sub("'", text)).split()


def split_touching(text: str) -> list[str]:
    return split(text if "j" in text or "i" in text else _TOUCHING.sub(" ", text), SPACE)


def _without_remark(text: str, delimiter: str) -> str:
    remark = _REMARK.search(text)
    before = text[: remark.start()] if remark else ""
    # In a header, "flow % of max" is a name.
    return before if before.rstrip(f" \t{delimiter}")[-1:].isdigit() and not text[0].isalpha() else text


def declared_delimiter(line: Line) -> str | None:
    """Excel's `sep=;` line."""
    declaration = _DECLARATION.fullmatch(line.text)
    return declaration[1] if declaration else None


def find_delimiter(sample: list[Line], decimal: str | None) -> str:
    """Each line votes for the delimiter that puts most of its digits into cells that are numbers."""
    texts = [line.text[:_SNIFFED_CHARACTERS] for line in sample if not line.is_comment][-60:]
    marks = [
        mark for mark in _DELIMITERS if mark != "," or decimal != "," or any('"' in text for text in texts)
    ]
    votes: Counter[str] = Counter()
    for text in texts:
        digits = {mark: _digits(text, mark) for mark in marks}
        most = max(digits.values())
        winner = next(mark for mark in marks if digits[mark] == most)
        votes[winner] += most
    best = max(marks, key=lambda mark: votes[mark])
    if not votes[best] and any("," in text for text in texts):
        return ","
    return SPACE if best == "\t" and _is_aligned_with_tabs(texts) else best


def _is_aligned_with_tabs(texts: list[str]) -> bool:
    """Whether the rows differ in their number of tabs, and not in their number of numbers."""
    rows = [text for text in texts if "\t" in text and all(map(cells.is_number, text.split()))]
    return len({text.count("\t") for text in rows}) > 1 and len({len(text.split()) for text in rows}) == 1


def _digits(text: str, delimiter: str) -> int:
    if delimiter != SPACE and delimiter not in text:
        return 0
    parts = split_touching(text) if delimiter == SPACE else split(text, delimiter)
    if delimiter == ",":  # Or "1,5 200,5" would be three numbers.
        parts = [part for part in parts if '"' in text or not cells.is_spaced(part)]
    return sum(sum(map(str.isdigit, part)) for part in parts if cells.is_number(part))


@dataclass(frozen=True)
class Dialect:
    """`groups_thousands` says that 1,234 (or 1.234 beside decimal commas) is known to be over a thousand."""

    delimiter: str
    decimal: str
    groups_thousands: bool

    def to_number(self, cell: str, line: Line) -> float | complex | None:
        if not self.groups_thousands and self.decimal not in cell and cells.reads_both_ways(cell):
            raise _ambiguous(cell, line)
        return cells.to_number(cell, self.decimal)


def find_dialect(rows: Iterable[Line], delimiter: str, request: Request) -> Dialect:
    """Read on until the cells show the decimal sign, and whether the other one groups thousands."""
    if request.decimal:
        return Dialect(delimiter, request.decimal, groups_thousands=True)
    decimal, is_grouped = None, False
    doubtful: dict[str, tuple[str, Line]] = {}
    for count, line in enumerate(rows):
        if decimal and count > 50 and (is_grouped or not doubtful.keys() - {decimal}):
            break
        if delimiter == "," and '"' not in line.text:
            decimal = decimal or ("." if "." in line.text else None)
            continue
        if "," not in line.text and "." not in line.text:
            continue
        for cell in split(line.text, delimiter)[:_SNIFFED_CHARACTERS]:
            if cells.reads_both_ways(cell):
                doubtful.setdefault("," if "," in cell else ".", (cell, line))
            elif "," in cell or (decimal != "." and "." in cell):
                signs = [sign for sign in ".," if cells.to_number(cell, sign) is not None]
                if len(signs) == 1 and decimal in (None, *signs):
                    decimal = signs[0]
                    is_grouped = is_grouped or cells.is_grouped(cell, decimal)
    if decimal is None and "," in doubtful:
        raise _ambiguous(*doubtful[","])
    if decimal is None and "." in doubtful and delimiter == ";":
        example = quoted(doubtful["."][0].strip())
        request.note(f"Assumed a decimal point in {example}; if it separates thousands, use --decimal comma.")
    if decimal == ",":
        request.note("The numbers have decimal commas.")
    if is_grouped:
        request.note(f"{'Points' if decimal == ',' else 'Commas'} separate the thousands.")
    return Dialect(delimiter, decimal or ".", is_grouped)


def _ambiguous(cell: str, line: Line) -> InputError:
    text = cell.strip()
    small, large = ("comma", "point") if "," in text else ("point", "comma")
    return InputError(
        f"{quoted(text)} on line {line.number} could mean {text.replace(',', '.')} (--decimal {small}) "
        f"or {re.sub('[.,]', '', text)} (--decimal {large}). Choose one."
    )
