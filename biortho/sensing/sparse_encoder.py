"""`sparsify` and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from biortho.sensing.placement import Planner
from biortho.sensing.probes import Probes, checked_probes, per_entry
from biortho.sensing.refit import BlindRowsError, refit
from biortho.sensing.selection import CHOICES, candidate_rows, choose_rows, exchanged, secant_rows
from biortho.sensing.snapshots import Snapshots
from biortho.training import reclosing
from biortho.training.ensemble import Member, Run, make_problem
from biortho.training.recipe import Execution, Recipe

REFIT = Recipe(
    steps=5000, rate=1e-3, outer_rate=0.1, batch_size=64, warmup=0, decay=0.8, betas=(0.95, 0.99), eps=1e-12
)
PATH = Recipe(steps=2000, rate=5e-3, batch_size=32, eps=1e-12)
CANDIDATES, SECANT_SURPLUS = 256, 2


def default_recipes(noisy: bool, optimizer: str = "muon") -> tuple[Recipe, Recipe]:
    """Those of the refit and of the path. Under noise there is more to learn, so the steps are longer."""
    if optimizer == "adam":
        return REFIT, PATH
    refitting = replace(REFIT, optimizer="muon", rate=3e-3 if noisy else 1e-3, outer_rate=0.5)
    return refitting, replace(PATH, optimizer="muon", steps=4000, rate=3e-3, batch_size=64) if noisy else PATH


@dataclass(frozen=True, eq=False)
class SparseResult:
    """A model whose encoder reads only `rows`.

    Attributes:
        model, rows: the refitted `ProjAE`, and the state entries that it reads, in increasing order.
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
    noise: Any = None,
    fixed: Any = None,
    forbidden: Any = None,
    exchange: bool | None = None,
    recipe: Recipe | None = None,
    path_recipe: Recipe | None = None,
    candidates: int = CANDIDATES,
    seed: int = 0,
    execution: Execution | None = None,
) -> SparseResult:
    """Choose the rows that a trained model's encoder reads, and refit a copy of it on them.

    Args:
        model, loss, training, validation: a trained `ProjAE`, which stays as it is, and what `train` took.
            The copy of a closed model is closed again.
        rows: their number, at least the outer layer's width; or the indices, which are then only refitted.
        choice: a penalty whose path chooses them, "r12", "group-lasso" or "l1"; or "secant", the rows of
            `place_sensors`; or "q-deim", "grid" or "random".
        noise: the readings' standard deviation in the data's units, one number or one for each entry. The
            path, the refit and the validation losses are then all under it. A second path starts from the
            secant rows, and the best refit is kept.
        fixed, forbidden: rows that must be read, and rows that must not, as indices or as a mask (n,).
        exchange: whether to swap chosen rows for better candidates before the refit. By default for "r12";
            under noise, both are then refitted.
        recipe, path_recipe: those of the refit, and of the training along the path. By default the
            refit takes 5,000 steps of Muon.
        candidates: about how many rows a path starts from, if the state has more.
        seed: that of the batches and the noise.
        execution: backend, device, progress bar and checkpoints.

    Raises:
        InputError: if the samples do not suit the model, or the rows are too few, break a constraint, or
            cannot see all directions of the outer layer.
    """
    execution = execution or Execution()
    if choice not in (choices := (*PENALTIES, "secant", *CHOICES)):
        raise InputError(f"choice must be one of {', '.join(map(repr, choices))}; got {choice!r}")
    if not isinstance(candidates, Integral) or candidates < 1:
        raise InputError(f"candidates must be a positive whole number, got {candidates!r}")
    defaults, former = default_recipes(noise is not None), None if recipe else REFIT
    refitting, path_recipe = recipe or defaults[0], path_recipe or defaults[1]
    if path_recipe.optimizer == "lbfgs":
        raise InputError("a path needs Muon, Adam or SGD: proximal steps would spoil the memory of L-BFGS")
    if not isinstance(model, ProjAE):
        raise InputError(f"sparsify needs a ProjAE, got {type(model).__name__}")
    given = None if isinstance(rows, Integral) else _indices(rows, model)
    count = int(rows) if given is None else len(given)
    check_row_count(
        count,
        model.widths[1],
        model.widths[0] if model.rows is None or given is not None else len(model.rows),
    )
    probes = checked_probes(model.widths[0], fixed, forbidden)
    snapshots = prepared(reclosing.opened(model), loss, training, validation, seed, noise, probes)

    def finished(result: SparseResult) -> SparseResult:
        if model.closure is None:
            return result
        sparse = reclosing.closed_again(result.model, snapshots.problem.training, snapshots.validation_loss)
        ours, dense = map(snapshots.validation_loss, (sparse, model))
        return replace(result, model=sparse, validation_loss=ours, dense_validation_loss=dense)

    def refitted(chosen: Tensor, path: PenaltyPath | None = None) -> SparseResult:
        result = refit(snapshots, chosen, refitting, seed, execution, former)
        return SparseResult(
            result.model, chosen.cpu(), result.validation_loss, snapshots.dense_loss, path, result.run
        )

    if given is not None:
        probes.check_choice(given.numpy())
        return finished(refitted(given.to(snapshots.rows)))
    snapshots.probes.check_count(count)

    def secants(wanted: int) -> Tensor:
        samples = snapshots.problem.training
        planner = Planner(
            model, samples.x, 0.0 if noise is None else noise, scaling="none", q=samples.q, seed=seed
        )
        return secant_rows(planner, snapshots, wanted)

    pools = [candidate_rows(snapshots, max(candidates, 2 * count))]
    trials: list[tuple[Tensor, PenaltyPath | None]]
    if choice in PENALTIES:
        if noise is not None:
            pools = path_starts(pools[0], secants(SECANT_SURPLUS * count))
        paths = (
            follow_path(snapshots, pool, choice, [count], path_recipe, seed, execution) for pool in pools
        )
        trials = [(path.rows[count].to(snapshots.rows), path) for path in paths]
    else:
        trials = [
            (secants(count) if choice == "secant" else choose_rows(choice, snapshots, count, seed), None)
        ]
    if exchange is None and choice == "r12" and noise is not None:
        trials.append((exchanged(snapshots, trials[0][0], pools[0]), trials[0][1]))
    elif exchange or (exchange is None and choice == "r12"):
        trials = [(exchanged(snapshots, chosen, pools[0]), path) for chosen, path in trials]

    results = []
    for number, trial in enumerate(trials, 1):
        try:
            results.append(refitted(*trial))
        except BlindRowsError:
            if number == len(trials) and not results:
                raise
    return finished(min(results, key=lambda result: result.validation_loss))


def path_starts(candidates: Tensor, secants: Tensor) -> list[Tensor]:
    """Under noise, a path starts from all candidates with the secant rows, and one from the latter alone."""
    return [torch.cat([candidates, secants]).unique(), secants]


def prepared(
    model: ProjAE,
    loss: Loss,
    training: Samples,
    validation: Samples,
    seed: int = 0,
    noise: Any = None,
    probes: Probes | None = None,
) -> Snapshots:
    """Check the samples and the noise against the model, and keep them where the model is."""
    problem = make_problem([Member(model, seed=seed)], loss, training, validation, Execution())
    if noise is not None:
        noise = torch.from_numpy(per_entry("noise", noise, model.widths[0])).to(model.center.device)
    return Snapshots(model, problem, noise, probes)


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
