"""`sparsify` and its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds import RowSupport
from biortho.models.losses import Loss
from biortho.models.projae import ProjAE
from biortho.models.samples import Samples
from biortho.optim.proximal import PENALTIES
from biortho.sensing.path import PenaltyPath, follow_path
from biortho.sensing.refit import refit
from biortho.sensing.selection import CHOICES, candidate_rows, choose_rows, exchanged
from biortho.sensing.snapshots import Snapshots
from biortho.training.ensemble import Member, Run, make_problem
from biortho.training.recipe import Execution, Recipe

REFIT = Recipe(
    steps=5000, rate=1e-3, outer_rate=0.1, batch_size=64, warmup=0, decay=0.8, betas=(0.95, 0.99), eps=1e-12
)
PATH = Recipe(steps=2000, rate=5e-3, batch_size=32, eps=1e-12)
CANDIDATES = 256


@dataclass(frozen=True, eq=False)
class SparseResult:
    """A model whose encoder reads only `rows`.

    Attributes:
        validation_loss, dense_validation_loss: those of `model`, and of the model it was made from.
        path: that of the penalty, if one chose the rows.
        run: the refit, in the coordinates it trained in.
    """

    model: ProjAE
    rows: Tensor
    validation_loss: float
    dense_validation_loss: float
    path: PenaltyPath | None
    run: Run


def sparsify(
    model: ProjAE,
    loss: Loss,
    training: Samples,
    validation: Samples,
    rows: int | Sequence[int] | Tensor,
    *,
    choice: str = "r12",
    exchange: bool | None = None,
    recipe: Recipe = REFIT,
    path_recipe: Recipe = PATH,
    candidates: int = CANDIDATES,
    seed: int = 0,
    execution: Execution | None = None,
) -> SparseResult:
    """Choose the rows that a trained model's encoder reads, and refit a copy of it on them.

    Args:
        rows: their number, or the indices themselves, which are then only refitted.
        choice: a penalty whose path chooses them, "r12", "group-lasso" or "l1"; or "q-deim", "grid"
            or "random".
        exchange: whether to swap chosen rows for better candidates before the refit. By default for "r12".
        recipe, path_recipe: those of the refit, and of the training along the path.
        candidates: about how many rows a path starts from, if the state has more.
    """
    execution = execution or Execution()
    if choice not in (*PENALTIES, *CHOICES):
        raise InputError(f"choice must be one of {', '.join(map(repr, PENALTIES + CHOICES))}; got {choice!r}")
    if not isinstance(candidates, Integral) or candidates < 1:
        raise InputError(f"candidates must be a positive whole number, got {candidates!r}")
    if path_recipe.optimizer == "lbfgs":
        raise InputError("a path needs Adam or SGD: proximal steps would spoil the memory of L-BFGS")
    if not isinstance(model, ProjAE):
        raise InputError(f"sparsify needs a ProjAE, got {type(model).__name__}")
    given = None if isinstance(rows, Integral) else _indices(rows, model)
    count = int(rows) if given is None else len(given)
    check_row_count(
        count,
        model.widths[1],
        model.widths[0] if model.rows is None or given is not None else len(model.rows),
    )
    snapshots, path = prepared(model, loss, training, validation, seed), None

    if given is not None:
        chosen = given.to(snapshots.rows)
    else:
        pool = candidate_rows(snapshots, max(candidates, 2 * count))
        if choice in PENALTIES:
            path = follow_path(snapshots, pool, choice, [count], path_recipe, seed, execution)
        chosen = choose_rows(choice, snapshots, count, seed) if path is None else path.rows[count].to(pool)
        if choice == "r12" if exchange is None else exchange:
            chosen = exchanged(snapshots, chosen, pool)
    result = refit(snapshots, chosen, recipe, seed, execution)
    return SparseResult(
        result.model, chosen.cpu(), result.validation_loss, snapshots.dense_loss, path, result.run
    )


def prepared(model: ProjAE, loss: Loss, training: Samples, validation: Samples, seed: int = 0) -> Snapshots:
    """Check the samples against the model, and keep them where the model is."""
    return Snapshots(model, make_problem([Member(model, seed=seed)], loss, training, validation, Execution()))


def check_row_count(count: int, width: int, most: int) -> None:
    if count < width:
        raise InputError(
            f"{count} rows are fewer than the outer layer's width {width}: ΨᵀΦ = I needs at least that many. "
            "Ask for more rows, or narrow the outer layer"
        )
    if count > most:
        raise InputError(f"{count} rows are more than the {most} state entries that there are to read")


def _indices(rows: Any, model: ProjAE) -> Tensor:
    return torch.as_tensor(RowSupport(model.widths[0], rows.cpu() if isinstance(rows, Tensor) else rows).rows)
