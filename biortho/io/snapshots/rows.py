"""A line from the top of a text file, with its cells sorted into numbers, words and gaps."""

from functools import cached_property

from biortho.io.guessing import cells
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
        if self.line.is_comment or self._is_bracketed_heading():
            return set()
        return {column for column, cell in enumerate(self.cells) if cells.is_number(cell)}

    @cached_property
    def words(self) -> set[int]:
        others = set(range(self.width)) - self.numbers
        return {column for column in others if not cells.is_missing(self.cells[column])}

    def _is_bracketed_heading(self) -> bool:
        """Units such as (s), (1), and column numbers (1), (2), (3), are no accountant's negatives."""
        filled = [cell for cell in self.cells if cell]
        digits = [cell for cell in filled if cells.is_number(cell)]
        counts = digits == [f"({number + 1})" for number in range(len(filled))]
        return (
            len(filled) > 1 and all(cell[0] == "(" for cell in filled) and (counts or set(digits) == {"(1)"})
        )


def trimmed(parts: list[str]) -> list[str]:
    """Without the empty cells that trailing delimiters leave."""
    end = len(parts)
    while end and not parts[end - 1].strip():
        end -= 1
    return parts[:end]
