"""A text file as numbered lines, whatever its encoding and line ends."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple, cast

from biortho.errors import InputError
from biortho.io.guessing.cells import is_number, to_floats
from biortho.io.guessing.request import Request
from biortho.io.snapshots.formats import SUPPORTED

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060]")
_UNDECODED = re.compile("[\udc80-\udcff]")
# A spreadsheet's #N/A and #### are cells, not comments.
_COMMENT = re.compile(r'\s*"?(#(?!(N/A|NV|[A-Z/0]+[!?]|#{2,})([,;\t]|\s+[-\d.#]|$))|%|!|//|@|```)')
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_QUOTED_ROW = re.compile(r'"([^",;\t]*[,;\t][^"]*)"')  # A spreadsheet took the whole row for one cell.
_NUMBER = r"([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)(?![\d.]|[:/-]\d)"
_TIME = rf"(?:t|(?i:time|zeit))\s*(?:[(\[]\w+[)\]])?\s*[=:]?\s*{_NUMBER}"
_STEP = r"(?i:(?:time ?)?step|iter|iteration|frame|snapshot)\s*[=:#]?\s*(\d+)"
# What heads a block of rows. "CPU time" and "end time" do not.
_LEAD = r"(?:^|[^A-Za-z_\s]|\b(?i:at|for|solution|simulation|physical|current|output)\s)\s*"
_TIME_HEADING, _STEP_HEADING = re.compile(_LEAD + _TIME), re.compile(_LEAD + _STEP)
_BARE_HEADING = re.compile(rf"\s*(?=.*[=:]|\S+ )(?:{_STEP}[,;\s]*)?(?:{_TIME} ?[A-Za-z]{{0,7}})?[,;\s]*")
_MOST_QUOTED_LINES = 1000


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        if self.text.lstrip()[:1].isalpha():
            return _BARE_HEADING.fullmatch(self.text) is not None
        return _COMMENT.match(self.text) is not None and not self.text.startswith("#N/A")

    def heading(self) -> tuple[bool, float] | None:
        """Of a line such as "# t = 0.1" or "Step 3": whether it gives a time, and its number."""
        for pattern in (_TIME_HEADING, _STEP_HEADING):
            if len(found := pattern.findall(self.text)) == 1:
                return pattern is _TIME_HEADING, float(to_floats(found)[0])
        return None


class TextFile:
    """Yields the lines that are not blank, from the start, each time it is iterated."""

    def __init__(self, path: Path | bytes, request: Request) -> None:
        self._path, self._request = path, request
        self.ends_mid_line = False  # Known once the last line has been read.
        self._is_packed = False
        with self._open() as file:
            self._is_packed = file.read(2) == b"\x1f\x8b"
        with self._open() as file:
            self._encoding = request.encoding or _encoding(file.read(4096))

    @property
    def most_cells(self) -> float:
        if isinstance(self._path, bytes):
            return len(self._path)
        return float("inf") if self._is_packed else self._path.stat().st_size

    def __iter__(self) -> Iterator[Line]:
        lines = self._physical_lines()
        for number, text in lines:
            if '"' in text and _is_open(text) and not Line(number, text).is_comment:
                text = _closed(Line(number, text), lines)
            if (whole := _QUOTED_ROW.fullmatch(text)) and not is_number(whole[1]):
                text = whole[1]
            if text and (not text.isspace() or ("\t" in text and self._request.keep_gaps)):
                yield Line(number, text)

    def _physical_lines(self) -> Iterator[tuple[int, str]]:
        errors = "strict" if self._encoding else "surrogateescape"
        with io.TextIOWrapper(self._open(), self._encoding or "utf-8", errors) as file:
            try:
                for number, text in enumerate(file, 1):
                    self.ends_mid_line = not text.endswith(("\n", "\x1a"))
                    if number > self._request.skip_rows:
                        plain = text if text.isascii() else self._repaired(text)
                        yield number, plain.rstrip("\n\x1a")
            except UnicodeError as error:
                cause = getattr(error, "reason", error)
                raise InputError(
                    f"The file is not valid {self._encoding} ({cause}). It may be truncated; "
                    "otherwise give its --encoding."
                ) from None

    def _repaired(self, text: str) -> str:
        if _UNDECODED.search(text):
            self._request.note("The file is not UTF-8, so names were read as Windows-1252 (see --encoding).")
            text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        return _INVISIBLE.sub("", text)

    def _open(self) -> IO[bytes]:
        if isinstance(self._path, bytes):
            return io.BytesIO(self._path)
        return cast(IO[bytes], gzip.open(self._path)) if self._is_packed else self._path.open("rb")


def _encoding(head: bytes) -> str | None:
    """None stands for UTF-8 or a code page: their digits are the same."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if not re.search(rb"[\0-\x08\x0e-\x19]", head):
        return None
    for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = head.decode(name, "replace")
        if sum(" " <= sign <= "~" or sign in "\t\r\n" for sign in text) > 0.8 * len(text):
            return name
    raise InputError(f"This is a binary file of an unknown kind, or its first bytes are damaged. {SUPPORTED}")


def _is_open(text: str) -> bool:
    return text.count('"') % 2 == 1 and _OPEN_QUOTE.search(text) is not None


def _closed(first: Line, lines: Iterator[tuple[int, str]]) -> str:
    """A quoted cell may hold line breaks, as a spreadsheet's header often does."""
    text = first.text
    for number, more in lines:
        text += " " + more
        if text.count('"') % 2 == 0:
            return text
        if number > first.number + _MOST_QUOTED_LINES:
            break
    raise InputError(f"A quotation mark on line {first.number} is never closed.")
