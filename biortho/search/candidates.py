"""The table of the models that a search tried."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

HEADER = ("candidate", "training error", "validation error", "iterations", "note")

Table = tuple[tuple[str, ...], list[tuple[str, ...]]]


@dataclass(frozen=True)
class Candidate:
    """One model that was tried.

    Attributes:
        training_error, validation_error: relative squared errors, as the function that searched defines them.
            Infinite after a blow-up, and NaN for a candidate that could not be made.
        iterations: those of the optimizer behind it.
        note: why it was left out or rejected, if it was.
        seconds: the time that it took.
    """

    name: str
    training_error: float = math.nan
    validation_error: float = math.nan
    iterations: int = 0
    note: str = ""
    seconds: float = field(default=0.0, compare=False)


def table(candidates: Sequence[Candidate], chosen: Candidate | None) -> Table:
    """The header and the rows of the table of candidates, as text."""
    return HEADER, [
        (
            candidate.name,
            error_text(candidate.training_error),
            error_text(candidate.validation_error),
            str(candidate.iterations or ""),
            "chosen" if candidate is chosen else candidate.note,
        )
        for candidate in candidates
    ]


def table_lines(candidates: Sequence[Candidate], chosen: Candidate | None) -> list[str]:
    """The table, with its columns aligned."""
    header, rows = table(candidates, chosen)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<>>><", widths, strict=True))
        for row in (header, *rows)
    )
    return [line.rstrip() for line in lines]


def error_text(error: float) -> str:
    return "" if math.isnan(error) else "blew up" if math.isinf(error) else f"{error:.3g}"
