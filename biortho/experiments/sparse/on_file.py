"""The study on a user's snapshots, which measures reconstructions."""

from dataclasses import replace
from typing import Any

from biortho.experiments.report import Report
from biortho.experiments.sparse import figures, summary
from biortho.experiments.sparse.comparison import Settings, compare_rows
from biortho.experiments.study import Study
from biortho.fitting import plan
from biortho.fitting.lifting import lifted, truncation
from biortho.fitting.members import MEMBERS, EnsembleSettings
from biortho.fitting.pipeline import fit_task, prepare
from biortho.fitting.task import Task
from biortho.io.snapshots import Snapshots
from biortho.models.losses import ReconstructionLoss
from biortho.models.projae import ProjAE
from biortho.sensing.sparse_encoder import REFIT, check_row_count, prepared
from biortho.training.recipe import Execution

_MEASURES = {"reconstruction": "held-out error"}


def run(name: str, snapshots: Snapshots, options: dict[str, Any], settings: Settings, study: Study) -> None:
    """`options` are those of `prepare`."""
    task = prepare(snapshots.values, **options)
    outer = task.widths[1]
    if not task.widths_stated:
        task = replace(task, widths=summary.narrowed(task.widths, settings.rows))
    check_row_count(settings.rows, task.widths[1], task.widths[0])
    notes = [
        task.split.describe(),
        f"Widths: {', '.join(map(str, task.widths))}.",
    ]
    if task.widths[1] < outer:
        notes.append(f"To suit {settings.rows} rows, the dense model too is narrower than fit's {outer}.")
    study.say(" ".join(notes))

    # Rows are entries of the scaled states, not of their POD coordinates.
    whole = replace(task, compressed=False)
    dense = _dense_model(task, settings, study.execution)
    shared = prepared(dense, ReconstructionLoss(), whole.training, whole.validation)
    comparison = compare_rows(shared, shared, REFIT, settings, study.execution)
    for entry in (comparison.dense, *comparison.entries.values()):
        entry.model = entry.model and whole.lift(entry.model)
    comparison.measure(lambda model: {"reconstruction": task.errors(model).held_out})
    pod = task.errors(task.pod()).held_out

    page = Report(f"biortho sparse: {name}")
    page.text(" ".join([*snapshots.notes, *notes]))
    results = summary.describe(page, comparison, _MEASURES, snapshots.values[task.split.held_out])
    page.finding(
        f"POD reads all {task.widths[0]:,} entries. At this latent size its held-out error is {pod:.3g}."
    )
    summary.draw(page, comparison, _MEASURES, figures.Field.of_snapshots(snapshots))
    study.save_model("sparse", comparison.chosen.model)
    study.save_model("dense", comparison.dense.model)
    study.finish({**results, "pod_error": pod, "split": task.split._asdict()}, page)


def _dense_model(task: Task, settings: Settings, execution: Execution) -> ProjAE:
    """What `fit` finds, as a model of the scaled states."""
    steps = settings.scaled(plan.choose_recipe()).steps
    defaults: dict[str, Any] = {"optimizer": "adam", "count": MEMBERS, "rate": None, "batch_size": None}
    result = fit_task(
        task, EnsembleSettings(method=settings.method, steps=steps, seed=settings.seed, **defaults), execution
    )
    if result.chosen is None:
        model = truncation((task.widths[1], *task.widths[1:]), settings.method, task.dtype)
    else:
        model = result.runs[result.chosen].model
    return lifted(model, task.modes.basis[:, : model.widths[0]])
