"""What `biortho fit` says, tabulates and records."""

from typing import Any

import numpy as np

from biortho.coordinates.scaling import Scaling
from biortho.experiments import fit_figures
from biortho.experiments.report import Report
from biortho.fitting import FitResult
from biortho.fitting.task import Task
from biortho.io.snapshots import Snapshots
from biortho.search.candidates import table

_PARTS = ("training", "validation", "held_out", "held_out_centred")
_LISTED_VARIABLES = 12
_FAINT_SHARE = 0.25


def describe(task: Task) -> list[str]:
    """The choices made before training."""
    notes = [task.split.describe()]
    if (count := task.scaling.variable_count) > 1:
        notes.append(f"The state stacks {count:,} variables, and each is scaled to count equally.")
    if (faint := task.scaling.faint_entries) >= _FAINT_SHARE * task.widths[0]:
        notes.append(
            f"{faint:,} of the {task.widths[0]:,} entries vary over a thousand times less than the "
            "largest, and hardly count. If they are a variable of their own, say so with --scaling."
        )
    if not (task.closed or task.pod_is_exact()):
        notes.append(f"Widths: {_listed(task.widths)}.")
    return notes


def results(result: FitResult) -> dict[str, Any]:
    """The content of results.json."""
    runs = [
        {
            "seed": run.member.seed,
            "recipe": run.member.recipe,
            "backend": run.backend,
            "validation_loss": run.validation_loss,
            "failure": run.failure,
            "history": run.history,
        }
        for run in result.runs
    ]
    return {
        "verdict": str(result),
        "widths": result.model.widths,
        "dtype": str(result.model.dtype).removeprefix("torch."),
        "errors": {name: getattr(result.errors, name) for name in _PARTS},
        "pod_errors": {name: getattr(result.pod_errors, name) for name in _PARTS},
        "pod_is_exact": not result.runs and not result.notes,
        "pod_curve": result.pod_curve,
        "constraint_error": result.model.constraint_error(),
        "round_trip_error": result.round_trip_error,
        "variables": _variables(result),
        "split": result.split._asdict(),
        "chosen": result.chosen,
        "runs": runs,
        "novelty": result.novelty,
        "candidates": result.candidates,
        "prediction_error": result.prediction_error,
        "notes": result.notes,
    }


def report(name: str, snapshots: Snapshots, task: Task, result: FitResult) -> Report:
    page = Report(f"biortho fit: {name}")
    page.text(" ".join([*snapshots.notes, *describe(task)]))
    page.table(
        "Relative error ‖X − P(X)‖ / ‖X‖",
        ["", "training", "validation", "held out", "held out, centred"],
        [
            [label, *(getattr(errors, part) for part in _PARTS)]
            for label, errors in (("biortho", result.errors), ("POD", result.pod_errors))
        ],
    )
    page.text(
        "The centred error divides by ‖X − mean‖, so a large offset cannot flatter it. POD has the same "
        "latent size, centring and scaling. It is computed from the training and validation snapshots."
    )
    if result.model is not result.tested_model:
        page.text("After these errors were measured, the model was fitted to the held-out snapshots too.")
    page.table("Candidates, by their mean centred error", *table(result.candidates, result.winner))
    if result.scaling.variable_count > 1:
        _variable_table(page, snapshots, result)
    page.finding(str(result))
    page.finding(
        f"The largest ‖ΨᵀΦ − I‖ is {result.model.constraint_error():.1e}, and encode(decode(z)) differs "
        f"from z by at most {result.round_trip_error:.1e}."
    )

    page.heading("Accuracy")
    page.figure(*fit_figures.accuracy(snapshots, result))
    page.figure(*fit_figures.worst_snapshot(snapshots, result))
    if task.parameters is not None:
        page.heading("From parameters to fields")
        page.figure(*fit_figures.errors_by_parameter(task.parameters, result))
    if task.parameters is not None and result.tested_predictor is not None:
        page.figure(*fit_figures.worst_prediction(snapshots, task.parameters, result))
    page.heading("Codes")
    page.figure(*fit_figures.codes(snapshots, result, task))
    if result.runs and not task.closed:
        page.heading("Training")
        page.figure(*fit_figures.learning_curves(result, task.pod_validation_loss()))
        _member_table(page, result)
    return page


def _variables(result: FitResult) -> list[dict[str, Any]]:
    """The variables, or of very many those that the model gets most wrong."""
    ours, pod = result.errors.by_variable, result.pod_errors.by_variable
    return [
        {
            "entries": _entries(result.scaling, index),
            "size": _typical_change(result.scaling, index),
            "held_out_centred": ours[index],
            "pod_held_out_centred": pod[index],
        }
        for index in np.sort(np.argsort(-ours, kind="stable")[:_LISTED_VARIABLES])
    ]


def _variable_table(page: Report, snapshots: Snapshots, result: FitResult) -> None:
    rows = [list(variable.values()) for variable in _variables(result)]
    if snapshots.state_names and not snapshots.is_complex:
        names = {str(number): name for number, name in enumerate(snapshots.state_names, 1)}
        rows = [[names.get(entries, entries), *figures] for entries, *figures in rows]
    which = (
        "each variable" if len(rows) == result.scaling.variable_count else f"the {len(rows)} worst variables"
    )
    page.table(f"Held-out centred error of {which}", ["entries", "varies by", "biortho", "POD"], rows)


def _member_table(page: Report, result: FitResult) -> None:
    rows = []
    for index, run in enumerate(result.runs):
        recipe, outcome = run.member.recipe, "chosen" if index == result.chosen else ""
        rate = None if recipe.optimizer == "lbfgs" else recipe.rate
        error = run.validation_loss**0.5
        rows.append([index + 1, rate, run.history.steps[-1], error, run.seconds, run.failure or outcome])
    page.table("Members", ["member", "rate", "steps", "validation error", "seconds", ""], rows, printed=False)
    if failed := sum(run.failure is not None for run in result.runs):
        page.finding(f"{failed} of {len(result.runs)} members diverged.")


def _entries(scaling: Scaling, variable: int) -> str:
    """A variable's entries, counted from 1."""
    entries = np.flatnonzero(scaling.variables == variable) + 1
    if len(entries) == 1:
        return str(entries[0])
    if entries[-1] - entries[0] + 1 == len(entries):
        return f"{entries[0]} to {entries[-1]}"
    return _listed(entries[:3]) + (f", … ({len(entries):,} in all)" if len(entries) > 3 else "")


def _typical_change(scaling: Scaling, variable: int) -> float:
    deviations = scaling.deviation[scaling.variables == variable]
    return float(np.hypot.reduce(deviations) / np.sqrt(len(deviations)))


def _listed(numbers: Any) -> str:
    return ", ".join(map(str, numbers))
