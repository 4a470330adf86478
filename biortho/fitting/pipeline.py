"""`fit`, step by step: check, split, scale, compress; then train, choose, lift, measure."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import torch

from biortho._moved import old_keywords
from biortho.coordinates.repeats import originals
from biortho.coordinates.scaling import ScalingChoice, choose_scaling
from biortho.coordinates.space import Coordinates
from biortho.coordinates.splits import Split, checked_split, split_snapshots
from biortho.data.objects import as_snapshots
from biortho.data.weights import checked_weights
from biortho.fitting import checks, plan
from biortho.fitting.accuracy import round_trip_error
from biortho.fitting.members import MEMBERS, EnsembleSettings, default_optimizer
from biortho.fitting.result import FitResult
from biortho.fitting.task import Task
from biortho.models.losses import ReconstructionLoss
from biortho.training.checkpoints import has_runs
from biortho.training.ensemble import Run, has_checkpoint, train_ensemble
from biortho.training.recipe import Execution


def fit(
    snapshots: Any,
    latent: int,
    *,
    widths: Sequence[int] | None = None,
    method: str = "retraction",
    optimizer: str | None = None,
    steps: int | None = None,
    members: int = MEMBERS,
    rate: float | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    scaling: ScalingChoice = "auto",
    split: Split | None = None,
    compress: bool = True,
    dtype: torch.dtype | None = None,
    execution: Execution | None = None,
    weights: Any = None,
) -> FitResult:
    """Train a ProjAE to reconstruct `snapshots`, and measure it against POD on snapshots held out from both.

    Args:
        snapshots: real numbers of shape (samples, n) from numpy or torch, an xarray or pandas object, what
            `read_snapshots` returns, or a list of trajectories. They are left unchanged. Entries that are
            NaN in every snapshot are left out of the state, and `model.layout` says which.
        latent: the size of the code.
        widths: the layers' widths; n and `latent` may be left out. By default from the singular values.
        method: "retraction" or "overparam".
        optimizer: "muon", "adam", "sgd" or "lbfgs". The default is Muon, or Adam if a `rate` is given or the
            checkpoints of `execution` hold this fit by Adam.
        steps, batch_size: those of each member.
        members: the number of networks trained. The best on the validation snapshots is kept.
        rate: the learning rate. By default the members try several.
        scaling: the variables that the state stacks, each of which gets its own unit: "auto", "none",
            "entries", a number of equal blocks, or the blocks' sizes.
        split: row indices for training, validation and holding out. By default seven, one and two of
            every ten runs, or of every ten snapshots where there are few runs.
        compress: train in the coordinates of the leading POD modes, at a cost per step that is free of n.
        dtype: the model's. By default float32 for data of that type or less, else float64.
        execution: backend, device, progress bar, checkpoints and distribution.
        weights: cell volumes (n,) or a sparse mass matrix (n, n). Training, POD and all errors then use
            the norm √(xᵀWx). One weight for each point serves for all variables on the mesh.

    Returns:
        The model, in the data's units, with its errors and POD's.

    Raises:
        InputError: if the snapshots, the weights or a setting cannot be used.
    """
    ensemble = EnsembleSettings(
        method=method,
        optimizer=default_optimizer(rate) if optimizer is None else optimizer,
        steps=steps,
        count=members,
        rate=rate,
        batch_size=batch_size,
        seed=seed,
    )
    prepared = partial(
        prepare,
        snapshots,
        latent,
        widths=widths,
        scaling=scaling,
        split=split,
        compress=compress,
        dtype=dtype,
        weights=weights,
    )
    # An earlier release took Adam by default.
    ensembles = [ensemble, replace(ensemble, optimizer="adam")] if optimizer is None else [ensemble]
    return fit_task(*resumed(prepared, ensembles, execution), execution)


def resumed(
    prepared: Callable[..., Task], ensembles: list[EnsembleSettings], execution: Execution | None
) -> tuple[Task, EnsembleSettings]:
    """The task and the ensemble that the checkpoints hold, or else today's task and the first ensemble.

    A checkpoint is named by the bits of its samples, so a release's is found only by preparing as it did.
    """
    task = prepared(optimizer=ensembles[0].optimizer)
    if execution is not None and has_runs(execution):
        for ensemble, legacy in product(dict.fromkeys(ensembles), (False, True)):
            is_first = ensemble is ensembles[0] and not legacy
            other = task if is_first else prepared(optimizer=ensemble.optimizer, legacy=legacy)
            samples = other.training, other.validation
            if has_checkpoint(ensemble.members(other), ReconstructionLoss(), *samples, execution):
                return other, ensemble
    return task, ensembles[0]


def prepare(
    snapshots: Any,
    latent: int,
    *,
    widths: Sequence[int] | None = None,
    scaling: ScalingChoice = "auto",
    split: Split | None = None,
    compress: bool = True,
    dtype: torch.dtype | None = None,
    weights: Any = None,
    optimizer: str = "adam",
    legacy: bool = False,
) -> Task:
    """The steps before training. The arguments are those of `fit`. Held-out snapshots play no part.

    With `legacy` the split is that of earlier releases: every fifth snapshot, whatever the runs.
    """
    # 1. Check.
    given = as_snapshots(snapshots)
    data, metric = given.values, checked_weights(weights, given.layout)
    count, n = data.shape
    checks.check_latent(latent, n)
    dtype = checks.checked_dtype(dtype, data)
    stated = None if widths is None else checks.completed_widths(widths, n, latent)

    # 2. Split.
    if split is None:
        lengths = given.trajectory_lengths
        is_one_record = len(lengths) == 1 and given.times is not None
        split = split_snapshots(count, lengths, originals(data), regular=legacy or is_one_record)
    split = checked_split(split, count)

    # 3. Scale.
    units = choose_scaling(data, split.seen, scaling, metric)
    units.check_range(dtype)

    # 4. Compress to the leading POD modes, whose singular values suggest the widths.
    outer_width = plan.widest_default(n, latent, optimizer) if stated is None else stated[1]
    modes = Coordinates.of(data, split.seen, units, plan.mode_count(n, outer_width)).modes
    chosen = stated or plan.choose_widths(modes.errors, n, latent, optimizer)
    return Task(data, split, units, modes, chosen, dtype, compress, stated is not None, given.layout)


@old_keywords(lineup="ensemble")
def fit_task(task: Task, ensemble: EnsembleSettings, execution: Execution | None) -> FitResult:
    """The steps from training on."""
    # 5. Train, unless POD is exact.
    runs: list[Run] = []
    if not task.pod_is_exact():
        members = ensemble.members(task)
        runs = train_ensemble(members, ReconstructionLoss(), task.training, task.validation, execution)

    # 6. Choose on the validation snapshots.
    chosen = _best_run(runs, task)

    # 7. Lift to the data's units.
    if chosen is None:
        model = task.pod(task.widths if task.widths_stated else None, ensemble.method, task.dtype)
    else:
        model = task.lift(runs[chosen].model)

    # 8. Measure.
    return FitResult(
        model=model,
        errors=task.errors(model),
        pod_errors=task.errors(task.pod()),
        pod_curve=task.held_out_pod_curve(),
        round_trip_error=round_trip_error(model, task.data),
        split=task.split,
        scaling=task.scaling,
        runs=runs,
        chosen=chosen,
    )


def _best_run(runs: list[Run], task: Task) -> int | None:
    """The run with the lowest validation loss, unless POD's is as low."""
    if not runs:
        return None
    best = min(range(len(runs)), key=lambda index: runs[index].validation_loss)
    # A start is POD or nearly so, and rounding alone must not make it the winner.
    return best if runs[best].validation_loss < 0.999 * task.pod_validation_loss() else None
