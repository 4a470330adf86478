"""The tables, findings and records of a contest, which both studies share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from biortho.experiments.report import Report
from biortho.experiments.sparse import figures
from biortho.experiments.sparse.contest import METHODS, PENALTY_NAMES, Q_DEIM, Contest, Entry
from biortho.training.fitting.accuracy import round_trip_error

# Another seed moves an error by about this much.
_TIE = 1.05


def narrowed(widths: Sequence[int], rows: int, spare: int = 8) -> tuple[int, ...]:
    """Default widths that leave some of the rows to spare, and never need more rows than there are."""
    n, *hidden, latent = widths
    widest = max(latent, min(rows, max(latent + spare, 2 * rows // 3)))
    return (n, *(min(width, widest) for width in hidden), latent)


def describe(page: Report, contest: Contest, measures: dict[str, str], states: np.ndarray) -> dict[str, Any]:
    """Add the tables and findings, and return the records. The first of the `measures` is compared."""
    chosen, (key, label) = contest.chosen, next(iter(measures.items()))
    assert chosen.model is not None
    n = chosen.model.widths[0]
    for measure, title in measures.items():
        rows = [
            [name, *(_cell(contest.entries[name, count], measure) for count in contest.counts)]
            for name in METHODS
        ]
        rows.append([f"dense, all {n:,} rows", *[_cell(contest.dense, measure)] * len(contest.counts)])
        header = ["", *(f"{count} rows" for count in contest.counts)]
        page.table(f"Relative {title}", header, rows, printed=measure == key)
    page.text(
        "Every choice of rows is refitted from the same dense model by the same recipe, and the dense model "
        "gets those steps too. The exchange swaps the penalty's rows for ones that a regression prefers."
    )
    for entry in contest.entries.values():
        if entry.failure:
            page.text(f"{entry.method}, {len(entry.rows)} rows: {entry.failure}.")

    with torch.no_grad():
        read, round_trip = (
            int(chosen.model.outer_layer()[1].any(1).sum()),
            round_trip_error(chosen.model, states),
        )
    error, dense = chosen.errors[key], contest.dense.errors[key]
    ratio = error / dense if 0 < dense < math.inf else math.nan
    comparison = f", {ratio:.2f} times the dense model's" if math.isfinite(ratio) else ""
    page.finding(
        f"The saved encoder ({chosen.method}) reads {read} of {n:,} state entries. Its {label} is "
        f"{error:.3g}{comparison}, and encode(decode(z)) differs from z by at most {round_trip:.1e}."
    )
    page.finding(_against_q_deim(contest, key))
    return {
        "widths": chosen.model.widths,
        "sparse": _record(chosen)
        | {"entries_read": read, "round_trip_error": round_trip, "ratio_to_dense": ratio},
        "dense": _record(contest.dense) | {"rows": None},
        "runs": [_record(entry) for entry in contest.entries.values()],
        "paths": contest.paths,
    }


def draw(page: Report, contest: Contest, measures: dict[str, str], field: figures.Field) -> None:
    page.heading("Rows")
    page.figure(*figures.errors(contest, measures))
    page.figure(*figures.rows(contest, field))
    page.heading("The penalties' paths")
    page.figure(*figures.paths(contest))
    for path in contest.paths:
        if path.failure:
            page.text(
                f"The {PENALTY_NAMES[path.penalty]} path did not get to {contest.counts[0]} rows: "
                f"{path.failure}. The counts that it missed have its largest rows."
            )


def _against_q_deim(contest: Contest, key: str) -> str:
    verdicts = []
    for count in contest.counts:
        pair = contest.best_penalized(count), contest.entries[Q_DEIM, count]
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
