"""The tables, findings and records of a comparison, which both studies share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from biortho._moved import old_keywords
from biortho.experiments.report import Report
from biortho.experiments.sparse import figures
from biortho.experiments.sparse.comparison import PENALTY_NAMES, Q_DEIM, Entry, RowComparison
from biortho.fitting.accuracy import round_trip_error

# Another seed moves an error by about this much.
_TIE = 1.05


def narrowed(widths: Sequence[int], rows: int, spare: int = 8) -> tuple[int, ...]:
    """Default widths that leave some of the rows to spare, and never need more rows than there are."""
    n, *hidden, latent = widths
    widest = max(latent, min(rows, max(latent + spare, 2 * rows // 3)))
    return (n, *(min(width, widest) for width in hidden), latent)


@old_keywords(contest="comparison")
def describe(
    page: Report, comparison: RowComparison, measures: dict[str, str], states: np.ndarray
) -> dict[str, Any]:
    """Add the tables and findings, and return the records. The first of the `measures` is compared."""
    chosen, (key, label) = comparison.chosen, next(iter(measures.items()))
    assert chosen.model is not None
    n = chosen.model.widths[0]
    for measure, title in measures.items():
        rows = [
            [name, *(_cell(comparison.entries[name, count], measure) for count in comparison.counts)]
            for name in comparison.methods
        ]
        rows.append([f"dense, all {n:,} rows", *[_cell(comparison.dense, measure)] * len(comparison.counts)])
        header = ["", *(f"{count} rows" for count in comparison.counts)]
        page.table(f"Relative {title}", header, rows, printed=measure == key)
    page.text(
        "Every choice of rows is refitted from the same dense model by the same recipe, and the dense model "
        "gets those steps too. The exchange swaps the penalty's rows for ones that a regression prefers."
    )
    for entry in comparison.entries.values():
        if entry.failure:
            page.text(f"{entry.method}, {len(entry.rows)} rows: {entry.failure}.")

    with torch.no_grad():
        read, round_trip = (
            int(chosen.model.outer_layer()[1].any(1).sum()),
            round_trip_error(chosen.model, states),
        )
    error, dense = chosen.errors[key], comparison.dense.errors[key]
    ratio = error / dense if 0 < dense < math.inf else math.nan
    against_dense = f", {ratio:.2f} times the dense model's" if math.isfinite(ratio) else ""
    page.finding(
        f"The saved encoder ({chosen.method}) reads {read} of {n:,} state entries. Its {label} is "
        f"{error:.3g}{against_dense}, and encode(decode(z)) differs from z by at most {round_trip:.1e}."
    )
    page.finding(_against_q_deim(comparison, key))
    return {
        "widths": chosen.model.widths,
        "sparse": _record(chosen)
        | {"entries_read": read, "round_trip_error": round_trip, "ratio_to_dense": ratio},
        "dense": _record(comparison.dense) | {"rows": None},
        "runs": [_record(entry) for entry in comparison.entries.values()],
        "paths": comparison.paths,
    }


@old_keywords(contest="comparison")
def draw(page: Report, comparison: RowComparison, measures: dict[str, str], field: figures.Field) -> None:
    page.heading("Rows")
    page.figure(*figures.errors(comparison, measures))
    page.figure(*figures.rows(comparison, field))
    page.heading("The penalties' paths")
    page.figure(*figures.paths(comparison))
    for path in comparison.paths:
        if path.failure:
            page.text(
                f"The {PENALTY_NAMES[path.penalty]} path did not get to {comparison.counts[0]} rows: "
                f"{path.failure}. The counts that it missed have its largest rows."
            )


def _against_q_deim(comparison: RowComparison, key: str) -> str:
    verdicts = []
    for count in comparison.counts:
        pair = comparison.best_penalized(count), comparison.entries[Q_DEIM, count]
        ours, theirs = (entry.errors.get(key, math.inf) for entry in pair)
        outcome = "wins" if _TIE * ours < theirs else "loses" if _TIE * theirs < ours else "ties"
        verdicts.append(f"{outcome} at {count} rows ({ours:.3g} against {theirs:.3g})")
    return f"Against Q-DEIM, the penalty's model {', '.join(verdicts)}. Errors within {_TIE - 1:.0%} tie."


def _cell(entry: Entry, measure: str) -> float | str:
    if entry.model is None:
        return "no encoder"
    if math.isfinite(entry.errors[measure]):
        return entry.errors[measure]
    return f"{entry.errors['blew_up']} blew up" if entry.errors.get("blew_up") else "not finite"


def _record(entry: Entry) -> dict[str, Any]:
    names = ("method", "rows", "validation_loss", "errors", "failure")
    return {"count": len(entry.rows)} | {name: getattr(entry, name) for name in names}
