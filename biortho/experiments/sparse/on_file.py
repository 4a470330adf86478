"""The study on a user's snapshots, which measures reconstructions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from biortho.data.weights import Weights
from biortho.experiments.report import Report
from biortho.experiments.sparse import figures, sensor_summary, summary
from biortho.experiments.sparse.comparison import Settings, compare_rows
from biortho.experiments.sparse.under_noise import NoisyStudy, Placing
from biortho.experiments.study import Study
from biortho.fitting import plan
from biortho.fitting.lifting import lifted, truncation
from biortho.fitting.members import MEMBERS, EnsembleSettings
from biortho.fitting.pipeline import fit_task, prepare
from biortho.fitting.task import Task
from biortho.io.snapshots import Snapshots
from biortho.models.losses import ReconstructionLoss
from biortho.models.projae import ProjAE
from biortho.sensing import snapshots as sensing
from biortho.sensing.basis import volumes_of
from biortho.sensing.probes import Probes
from biortho.sensing.sparse_encoder import check_row_count, default_recipes, prepared
from biortho.training.recipe import Execution

_MEASURES = {"reconstruction": "held-out error"}
_NOISY_MEASURES = {"noisy": "held-out error under noise", "reconstruction": "held-out error without noise"}


def run(
    name: str,
    snapshots: Snapshots,
    options: dict[str, Any],
    settings: Settings,
    study: Study,
    placing: Placing | None = None,
) -> None:
    """`options` are those of `prepare`."""
    placing = placing or Placing()
    task = prepare(snapshots, **options, optimizer=settings.optimizer, legacy=True)
    probes = placing.checked_rows(task.widths[0], settings.rows)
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

    dense = dense_model(task, settings, study.execution)
    shared, lift = scaled_problem(task, dense, placing.noise, probes)
    noisy = (
        None
        if placing.noise is None
        else NoisyStudy(task, lift(dense), placing, options["scaling"], settings.seed)
    )
    recipe = default_recipes(noisy is not None, settings.optimizer)[0]
    comparison = compare_rows(
        shared, shared, recipe, settings, study.execution, noisy.planner if noisy else None
    )
    for entry in (comparison.dense, *comparison.entries.values()):
        entry.model = entry.model and lift(entry.model)

    def errors(model: ProjAE) -> dict[str, float]:
        return {"reconstruction": task.errors(model).held_out} | (
            noisy.encoder_errors(model) if noisy else {}
        )

    comparison.measure(errors)
    pod = task.errors(task.pod()).held_out

    page = Report(f"biortho sparse: {name}")
    page.text(" ".join([*snapshots.notes, *notes]))
    field, measures, results = figures.Field.of_snapshots(snapshots), _MEASURES, {}
    if noisy is not None:
        study.say("Placing sensors, and estimating from every choice of rows.")
        found = noisy.run(comparison, shared)
        measures, results = _NOISY_MEASURES, sensor_summary.describe(page, found, comparison, field)
        study.save_model("sensors", found.sensors)
        page.heading("Encoders that read few entries")
    results |= summary.describe(page, comparison, measures, snapshots.values[task.split.held_out])
    page.finding(
        f"POD reads all {task.widths[0]:,} entries{', without noise' * bool(noisy)}. "
        f"At this latent size its held-out error is {pod:.3g}."
    )
    summary.draw(page, comparison, measures, field)
    study.save_model("sparse", comparison.chosen.model)
    study.save_model("dense", comparison.dense.model)
    study.finish({**results, "pod_error": pod, "split": task.split._asdict()}, page)


def scaled_problem(
    task: Task, dense: ProjAE, noise: Any, probes: Probes | None = None
) -> tuple[sensing.Snapshots, Callable[[ProjAE], ProjAE]]:
    """What encoders of the scaled states train on, and the map that takes one to the data's units."""
    whole = _of_entries(task)
    if noise is not None:
        noise = noise * np.sqrt(volumes_of(task.scaling)) / task.scaling.unit
    return prepared(
        dense, ReconstructionLoss(), whole.training, whole.validation, 0, noise, probes
    ), whole.lift


def _of_entries(task: Task) -> Task:
    """Rows are entries of the scaled states. POD coordinates would mix them, and so would a mass matrix."""
    weights = task.scaling.weights and Weights(task.scaling.weights.diagonal)
    return replace(task, compressed=False, scaling=replace(task.scaling, weights=weights))


def dense_model(task: Task, settings: Settings, execution: Execution) -> ProjAE:
    """What `fit` finds, as a model of the scaled states."""
    steps = settings.scaled(plan.choose_recipe(settings.optimizer)).steps
    defaults: dict[str, Any] = {
        "optimizer": settings.optimizer,
        "count": MEMBERS,
        "rate": None,
        "batch_size": None,
    }
    result = fit_task(
        task, EnsembleSettings(method=settings.method, steps=steps, seed=settings.seed, **defaults), execution
    )
    if result.chosen is None:
        model = truncation((task.widths[1], *task.widths[1:]), settings.method, task.dtype)
    else:
        model = result.runs[result.chosen].model
    basis = task.modes.basis[:, : model.widths[0]]
    if task.scaling.weights is None:
        return lifted(model, basis)
    # A model of the states, with its entries in units of 1 / √volume.
    root = np.sqrt(task.scaling.weights.diagonal)
    return lifted(model, basis, replace(task.scaling, center=0 * root, unit=root))
