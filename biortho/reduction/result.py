"""What `reduce` returns."""

import math
from dataclasses import dataclass, field
from typing import Any

from biortho.search.candidates import Candidate, Table, table, table_lines


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """A model that forecasts, and the candidates that it beat. `print(result)` gives their table.

    Attributes:
        model: the projection, on the CPU and in the data's units.
        rom: its dynamics. `rom.forecast(x0, dt=dt, steps=N, u=u)` returns a `Forecast`.
        candidates: every model that was tried, in order. An error is the mean over trajectories of
            Σ‖y − ŷ‖² / Σ‖y‖², for forecasts ŷ from the first state. Without a system, later starts count
            too, and y is the state less the model's centre.
        chosen: the candidate behind `model`.
        notes: what `reduce` decided or noticed on the way.
        orders: with `latent="auto"`, the relative validation error at each order that was tried.
        by_variable: if the state stacks variables of unlike size, each one's ‖x − x̂‖ / ‖x − mean‖ for the
            forecasts x̂ of the validation data, by its name.
    """

    model: Any
    rom: Any
    candidates: list[Candidate]
    chosen: Candidate
    notes: tuple[str, ...] = ()
    orders: dict[int, float] = field(default_factory=dict, kw_only=True)
    by_variable: dict[str, float] = field(default_factory=dict, kw_only=True)

    @property
    def relative_error(self) -> float:
        """‖y − ŷ‖ / ‖y‖ of the winner's forecasts on validation."""
        return math.sqrt(self.chosen.validation_error)

    def table(self) -> Table:
        """The header and the rows of the table of candidates, as text."""
        return table(self.candidates, self.chosen)

    def verdict(self) -> str:
        """One sentence that names the winner."""
        return f"{self.chosen.name} won, with a validation error of {self.chosen.validation_error:.3g}."

    def __str__(self) -> str:
        return "\n".join([*table_lines(self.candidates, self.chosen), "", *self.notes, self.verdict()])

    def __repr__(self) -> str:
        return f"<Reduction. {self.verdict()}>"
