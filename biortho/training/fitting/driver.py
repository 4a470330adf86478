"""`fit` and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from biortho.errors import InputError
from biortho.models.layers import METHODS
from biortho.models.losses import ReconstructionLoss
from biortho.models.projae import ProjAE
from biortho.training.ensemble import Member, Run, train_ensemble
from biortho.training.fitting import plan
from biortho.training.fitting.accuracy import Errors
from biortho.training.fitting.checks import check_count
from biortho.training.fitting.scaling import Scaling, ScalingChoice
from biortho.training.fitting.split import Split
from biortho.training.fitting.task import Task, prepare
from biortho.training.recipe import Execution


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A model and how well it does. `print(result)` gives the verdict.

    Attributes:
        model: a ProjAE on the CPU, in the data's units.
        errors, pod_errors: those of the model, and of POD at the same latent size, centring and scaling.
        pod_curve: POD's error on the centred snapshots that are not held out, with 0, 1, 2, ... modes.
        runs: every member's run, in the coordinates it trained in. Empty where POD is exact.
        chosen: the index of the run behind `model`, or None if `model` is POD.
    """

    model: ProjAE
    errors: Errors
    pod_errors: Errors
    split: Split
    scaling: Scaling
    pod_curve: np.ndarray
    runs: list[Run] = field(default_factory=list)
    chosen: int | None = None

    def __str__(self) -> str:
        ours, pod = self.errors.held_out, self.pod_errors.held_out
        figures = (
            f"Held-out relative error at latent size {self.model.widths[-1]}: {ours:.3g}; POD's: {pod:.3g}."
        )
        return f"{figures} {self._verdict()}"

    def __repr__(self) -> str:
        return f"<FitResult, widths {list(self.model.widths)}. {self}>"

    def _verdict(self) -> str:
        ours, pod = self.errors, self.pod_errors
        if not self.runs and pod.held_out > 100 * max(pod.training, 1e-8):
            return (
                "A linear model is already exact on the training snapshots, so the model is POD. "
                "It misses the held-out ones: there are too few snapshots for this latent size."
            )
        if not self.runs:
            return "A linear model is already exact here, so nothing was trained and the model is POD."
        if all(run.failure for run in self.runs) and self.chosen is None:
            return "Every run diverged, so the model is POD."
        if self.chosen is None:
            return "No network beat POD on the validation snapshots, so the model is POD."
        if ours.held_out >= pod.held_out:
            return "The network beat POD on the validation snapshots, but not on the held-out ones."
        return f"The model is {pod.held_out / ours.held_out:.3g} times as accurate as POD."


def fit(
    snapshots: Any,
    latent: int,
    *,
    widths: Sequence[int] | None = None,
    method: str = "retraction",
    optimizer: str = "adam",
    steps: int | None = None,
    members: int = plan.MEMBERS,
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
        steps: optimizer steps of each member.
        members: the number of networks trained. The best on the validation snapshots is kept.
        scaling: the variables that the state stacks, each of which gets its own unit: "auto", "none",
            "entries", a number of equal blocks, or the blocks' sizes.
        split: row indices for training, validation and holding out. By default seven, one and two of
            every ten snapshots.
        compress: train in the coordinates of the leading POD modes, at a cost per step that is free of n.
        dtype: the model's. By default float32 for data of that type or less, else float64.
        execution: backend, device, progress bar, checkpoints and distribution.
    """
    if method not in METHODS:
        raise InputError(f"method must be 'retraction' or 'overparam', got {method!r}")
    check_count("members", members)
    check_count("seed", seed, least=0)
    recipes = [plan.choose_recipe(optimizer, steps, member) for member in range(members)]
    task = prepare(
        snapshots, latent, widths=widths, scaling=scaling, split=split, compress=compress, dtype=dtype
    )

    runs: list[Run] = []
    if not task.pod_is_exact():
        seeds = np.random.SeedSequence(seed).generate_state(members).tolist()
        ensemble = [
            Member(task.start(method, s), recipe, s) for recipe, s in zip(recipes, seeds, strict=True)
        ]
        runs = train_ensemble(ensemble, ReconstructionLoss(), task.training, task.validation, execution)
    chosen = _best_run(runs, task)
    if chosen is None:
        model = task.pod(None if widths is None else task.widths, method, task.dtype)
    else:
        model = task.lift(runs[chosen].model)
    errors, pod_errors = task.errors(model), task.errors(task.pod())
    return FitResult(model, errors, pod_errors, task.split, task.scaling, task.modes.errors, runs, chosen)


def _best_run(runs: list[Run], task: Task) -> int | None:
    """The run with the lowest validation loss, unless POD's is as low."""
    if not runs:
        return None
    best = min(range(len(runs)), key=lambda index: runs[index].validation_loss)
    return best if runs[best].validation_loss < task.pod_validation_loss() else None
