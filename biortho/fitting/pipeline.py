"""`fit`: set the task up, train an ensemble on it, and keep the best."""

from collections.abc import Sequence
from typing import Any

import torch

from biortho.fitting.accuracy import round_trip_error
from biortho.fitting.members import MEMBERS, EnsembleSettings
from biortho.fitting.result import FitResult
from biortho.fitting.scaling import ScalingChoice
from biortho.fitting.split import Split
from biortho.fitting.task import Task, prepare
from biortho.models.losses import ReconstructionLoss
from biortho.training.ensemble import Run, train_ensemble
from biortho.training.recipe import Execution


def fit(
    snapshots: Any,
    latent: int,
    *,
    widths: Sequence[int] | None = None,
    method: str = "retraction",
    optimizer: str = "adam",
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
) -> FitResult:
    """Train a ProjAE to reconstruct `snapshots`, and measure it against POD on snapshots held out from both.

    Args:
        snapshots: real numbers of shape (samples, n), from numpy or torch. They are left unchanged.
        latent: the size of the code.
        widths: the layers' widths; n and `latent` may be left out. By default from the singular values.
        method: "retraction" or "overparam".
        optimizer: "adam", "sgd" or "lbfgs".
        steps, batch_size: those of each member.
        members: the number of networks trained. The best on the validation snapshots is kept.
        rate: the learning rate. By default the members try several.
        scaling: the variables that the state stacks, each of which gets its own unit: "auto", "none",
            "entries", a number of equal blocks, or the blocks' sizes.
        split: row indices for training, validation and holding out. By default seven, one and two of
            every ten snapshots.
        compress: train in the coordinates of the leading POD modes, at a cost per step that is free of n.
        dtype: the model's. By default float32 for data of that type or less, else float64.
        execution: backend, device, progress bar, checkpoints and distribution.
    """
    ensemble = EnsembleSettings(
        method=method,
        optimizer=optimizer,
        steps=steps,
        count=members,
        rate=rate,
        batch_size=batch_size,
        seed=seed,
    )
    task = prepare(
        snapshots, latent, widths=widths, scaling=scaling, split=split, compress=compress, dtype=dtype
    )
    return fit_task(task, ensemble, execution)


def fit_task(task: Task, ensemble: EnsembleSettings, execution: Execution | None) -> FitResult:
    """Train the members, unless POD is exact."""
    runs: list[Run] = []
    if not task.pod_is_exact():
        members = ensemble.members(task)
        runs = train_ensemble(members, ReconstructionLoss(), task.training, task.validation, execution)
    chosen = _best_run(runs, task)
    if chosen is None:
        model = task.pod(task.widths if task.widths_stated else None, ensemble.method, task.dtype)
    else:
        model = task.lift(runs[chosen].model)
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
