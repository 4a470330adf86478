"""What `reduce` returns."""

import math
from dataclasses import dataclass
from typing import Any

HEADER = ("candidate", "training error", "validation error", "iterations", "note")


@dataclass(frozen=True)
class Candidate:
    """One model that `reduce` tried.

    Attributes:
        training_error, validation_error: the mean over trajectories of Σ‖y − ŷ‖² / Σ‖y‖², for forecasts ŷ
            from the first state. Infinite after a blow-up, and NaN for a candidate that could not be made.
            Without a system, later starts count too, and y is the state less the model's centre.
        iterations: the Levenberg-Marquardt iterations behind it.
        note: why it was left out or rejected, if it was.
    """

    name: str
    training_error: float = math.nan
    validation_error: float = math.nan
    iterations: int = 0
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """A model that forecasts, and the candidates that it beat. `print(result)` gives their table.

    Attributes:
        model: the projection, on the CPU and in the data's units.
        rom: its dynamics. `rom.forecast(x0, dt=dt, steps=N, u=u)` returns a `Forecast`.
        candidates: every model that was tried, in order.
        chosen: the candidate behind `model`.
        notes: what `reduce` decided or noticed on the way.
    """

    model: Any
    rom: Any
    candidates: list[Candidate]
    chosen: Candidate
    notes: tuple[str, ...] = ()

    def table(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        """The header and the rows of the table of candidates, as text."""
        return HEADER, [
            (
                candidate.name,
                _error_text(candidate.training_error),
                _error_text(candidate.validation_error),
                str(candidate.iterations or ""),
                "chosen" if candidate is self.chosen else candidate.note,
            )
            for candidate in self.candidates
        ]

    def verdict(self) -> str:
        """One sentence that names the winner."""
        return f"{self.chosen.name} won, with a validation error of {self.chosen.validation_error:.3g}."

    def __str__(self) -> str:
        header, rows = self.table()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = [
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<>>><", widths, strict=True))
            for row in (header, *rows)
        ]
        return "\n".join([*map(str.rstrip, lines), "", *self.notes, self.verdict()])

    def __repr__(self) -> str:
        return f"<Reduction. {self.verdict()}>"


def _error_text(error: float) -> str:
    return "" if math.isnan(error) else "blew up" if math.isinf(error) else f"{error:.3g}"
