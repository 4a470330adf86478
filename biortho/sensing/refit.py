"""Training on fixed rows. Every choice of rows goes through the same steps from the same dense model."""

import copy
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds import SingularError
from biortho.models.losses import RVPLoss
from biortho.models.projae import ProjAE
from biortho.sensing.noise import noisy_problem
from biortho.sensing.reduced_space import fits_a_reduced_space, space_in_span, space_of_entries
from biortho.sensing.snapshots import Snapshots
from biortho.sensing.starts import Start, kinked_start, smooth_start
from biortho.training.ensemble import Member, Run, has_checkpoint, train_ensemble
from biortho.training.recipe import Execution, Recipe

# Kinks in Φ spoil a reduced model, so they must lower the loss by this factor to be taken.
_KINK_PRICE = 4.0


class BlindRowsError(InputError):
    """No encoder of these rows can undo the model's decoder."""


@dataclass(frozen=True)
class Refit:
    """The better of a run's start and end, by the validation loss on whole states."""

    model: ProjAE
    validation_loss: float
    run: Run


def refit(
    snapshots: Snapshots,
    rows: Tensor,
    recipe: Recipe,
    seed: int,
    execution: Execution,
    former: Recipe | None = None,
) -> Refit:
    """Train the model on `rows`, starting from a regression. With all rows, it simply trains on.

    A run that has a checkpoint under the `former` recipe goes on under that.
    """
    start = smooth_start(snapshots, rows)
    best = None if start is None else _trained(snapshots, rows, start, recipe, seed, execution, former)
    # Under noise both starts train with a free Φ, so neither is the smoother.
    price = _KINK_PRICE if snapshots.noise is None else 1.0
    poor = best is None or best.validation_loss > price * snapshots.dense_loss
    # The RVP loss would see the kinks through f, and a reduced space hides them from it.
    if poor and not isinstance(snapshots.problem.loss, RVPLoss) and (start := kinked_start(snapshots, rows)):
        kinked = _trained(snapshots, rows, start, recipe, seed, execution, former)
        if best is None or (kinked and price * kinked.validation_loss < best.validation_loss):
            best = kinked
    if best is None:
        raise BlindRowsError(
            f"these {len(rows)} rows do not see all {snapshots.model.widths[1]} directions of the outer "
            "layer; choose other rows, or more"
        )
    return best


def _trained(
    snapshots: Snapshots,
    rows: Tensor,
    start: Start,
    recipe: Recipe,
    seed: int,
    execution: Execution,
    former: Recipe | None,
) -> Refit | None:
    """Rows that barely see Φ need so large a Ψ that a change of coordinates may leave the pair singular."""
    problem, space = snapshots.problem, None
    noise = snapshots.noise
    # Noise needs the rows as coordinates of their own, which would hide Φ's kinks from the RVP loss.
    if fits_a_reduced_space(start.model, problem.loss) and (
        noise is None or not isinstance(problem.loss, RVPLoss)
    ):
        in_span = start.smooth and noise is None
        if in_span or len(rows) < len(snapshots.center):
            space = space_in_span(snapshots, start) if in_span else space_of_entries(snapshots, rows)
        if space is not None and space.basis.shape[1] == len(space.basis):
            space = None
    try:
        member = Member(start.model if space is None else space.reduce(start.model), recipe, seed)
    except SingularError:
        return None
    small = problem if space is None else space.problem(problem)
    if noise is not None:
        small = noisy_problem(small, rows if space is None else torch.arange(len(rows)), noise[rows], seed)
    data = small.loss, small.training, small.validation
    if former is not None and has_checkpoint([begun := Member(member.model, former, seed)], *data, execution):
        member = begun
    (run,) = train_ensemble([member], *data, execution)
    models = [copy.deepcopy(start.model)]
    with suppress(SingularError):
        models.insert(0, run.model if space is None else space.lift(run.model))
    refits = (Refit(model, snapshots.validation_loss(model), run) for model in models)
    return min(refits, key=lambda result: result.validation_loss)
