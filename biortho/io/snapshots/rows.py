"""A line from the top of a text file, with its cells sorted into numbers, words and gaps."""

from functools import cached_property

from biortho.data import cells
from biortho.io.snapshots import dialect
from biortho.io.snapshots.text_lines import Line


class Row:
    def __init__(self, line: Line, delimiter: str) -> None:
        self.line = line
        is_aligned = delimiter == dialect.SPACE
        parts = dialect.split_touching(line.text) if is_aligned else dialect.split(line.text, delimiter)
        self.cells = [part.strip() for part in parts]
        self.width = len(trimmed(self.cells))

    @cached_property
    def numbers(self) -> set[int]:
        if self.line.is_comment:
            return set()
        return {column for column, cell in enumerate(self.cells) if cells.is_number(cell)}

    @cached_property
    def words(self) -> set[int]:
        others = set(range(self.width)) - self.numbers
        return {column for column in others if not cells.is_missing(self.cells[column])}


def trimmed(parts: list[str]) -> list[str]:
    """Without the empty cells that trailing delimiters leave."""
    end = len(parts)
    while end and not parts[end - 1].strip():
        end -= 1
    return parts[:end]
