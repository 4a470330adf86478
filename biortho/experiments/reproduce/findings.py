"""Whether the paper's findings hold in our table, and which of its cells we do not reproduce."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from biortho.experiments.reproduce.evaluation import CellResult
from biortho.experiments.reproduce.protocol import LOSSES, MODELS, Cell

ORACLE_LIMITS = {"rvp": 1.1, "gap": 1.2}
RECONSTRUCTION_GAP = 5.0
# Models are chosen by prediction error, so their manifold error scatters far more.
TOLERANCES = {"prediction": 2.0, "manifold": 10.0}


@dataclass(frozen=True)
class Finding:
    claim: str
    measured: float
    holds: bool


@dataclass(frozen=True)
class Disagreement:
    """An error that is not the paper's, and how many of the cell's seeds lie on either side of that."""

    cell: Cell
    rom: str
    error: str
    ours: float
    quoted: float
    seeds_below: int
    seeds_near: int
    seeds_above: int


def findings(outcomes: Mapping[Cell, CellResult], oracle: float) -> list[Finding]:
    """The paper's claims on ProjAE with the encoder ROM, as far as these cells can test them."""
    errors = {cell: outcome.chosen["encoder"].prediction for cell, outcome in outcomes.items()}
    found = []
    for cell, error in errors.items():
        if cell.model == "standae":
            continue
        subject = f"{cell.data}, {MODELS[cell.model]}: {LOSSES[cell.loss]}"
        rivals = [errors[other] for loss in ORACLE_LIMITS if (other := cell._replace(loss=loss)) in errors]
        if limit := ORACLE_LIMITS.get(cell.loss):
            found.append(Finding(f"{subject} / oracle ≤ {limit}", error / oracle, error <= limit * oracle))
        elif rivals:
            # One blow-up would make the claim true whatever the other forecasts are like.
            error = outcomes[cell].chosen["encoder"].surviving
            ratio, claim = (
                error / max(rivals),
                f"{subject} without blow-ups / worse of GAP and RVP ≥ {RECONSTRUCTION_GAP:g}",
            )
            found.append(Finding(claim, ratio, ratio >= RECONSTRUCTION_GAP))
    return found


def disagreements(outcomes: Mapping[Cell, CellResult]) -> list[Disagreement]:
    found = []
    for cell, outcome in outcomes.items():
        for rom, choice in outcome.chosen.items():
            by_seed = {
                "prediction": [seed.validation[rom] for seed in outcome.seeds],
                "manifold": [seed.manifold for seed in outcome.seeds],
            }
            for error, factor in TOLERANCES.items():
                ours, quoted = getattr(choice, error), getattr(cell.quoted(rom), error)
                if _side(ours, quoted, factor):
                    sides = [_side(value, quoted, factor) for value in by_seed[error]]
                    found.append(Disagreement(cell, rom, error, ours, quoted, *map(sides.count, (-1, 0, 1))))
    return found


def _side(ours: float, quoted: float, factor: float) -> int:
    """0 within the factor of the quoted value, −1 below and 1 above. Only ∞ agrees with ∞."""
    if math.isinf(quoted):
        return 0 if math.isinf(ours) else -1
    return (ours > factor * quoted) - (ours < quoted / factor)
