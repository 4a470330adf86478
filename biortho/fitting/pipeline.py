"""`fit`, step by step: check, split, scale, compress; then search, measure, and fit to all snapshots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

from biortho._moved import old_keywords
from biortho.coordinates.repeats import originals
from biortho.coordinates.scaling import ScalingChoice, choose_scaling
from biortho.coordinates.space import Coordinates
from biortho.coordinates.splits import Split, checked_split, split_snapshots
from biortho.data.lazy import LazyMatrix, Matrix, with_progress
from biortho.data.memory import memory_limit
from biortho.data.objects import as_snapshots
from biortho.data.weights import checked_weights
from biortho.errors import InputError
from biortho.fitting import checks, finishing, plan, runs
from biortho.fitting.accuracy import round_trip_error
from biortho.fitting.candidates import SHORT_STEPS, Candidates
from biortho.fitting.finishing import Stage
from biortho.fitting.members import EnsembleSettings, default_optimizer
from biortho.fitting.parameters import Parameters
from biortho.fitting.result import FitResult
from biortho.fitting.task import Task
from biortho.models.losses import ReconstructionLoss
from biortho.search.budget import Budget, shows_progress
from biortho.training.checkpoints import has_runs
from biortho.training.ensemble import has_checkpoint
from biortho.training.recipe import Execution

_DATA_PER_BASIS = 6  # The modes of large data, and two models made of them, then take less memory than it.


def fit(
    snapshots: Any,
    latent: int,
    *,
    widths: Sequence[int] | None = None,
    method: str = "retraction",
    optimizer: str | None = None,
    steps: int | None = None,
    members: int | None = None,
    rate: float | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    scaling: ScalingChoice = "auto",
    split: Split | None = None,
    compress: bool = True,
    dtype: torch.dtype | None = None,
    execution: Execution | None = None,
    weights: Any = None,
    q: Any = None,
    closed: bool | None = None,
    effort: str = "full",
    time_limit: float | None = None,
) -> FitResult:
    """Find a ProjAE that reconstructs `snapshots`, and measure it against POD on held-out snapshots.

    It tries POD, a kernel regression, a linear pair and networks, cheapest first, and keeps the best on the
    validation snapshots. All but POD have a decoder closed as by `biortho.models.close`. The winner is
    measured, and then fitted to all snapshots. Any of `widths`, `optimizer`, `steps`, `members`, `rate`,
    `batch_size` or `compress=False` asks for the plain networks of Otto, Macchio and Rowley (2023) instead.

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
        members: the number of networks trained, by default four. The best in validation is kept.
        rate: the learning rate. By default the members try several.
        scaling: the variables that the state stacks, each of which gets its own unit: "auto", "none",
            "entries", a number of equal blocks, or the blocks' sizes.
        split: row indices for training, validation and holding out. By default seven, one and two of
            every ten runs, or of every ten snapshots where there are few runs. Rows that are held out
            here stay unseen by the returned model.
        compress: train in the coordinates of the leading POD modes, at a cost per step that is free of n.
        dtype: the model's. By default float32 for data of that type or less, else float64.
        execution: backend, device, progress bar, checkpoints and distribution.
        weights: cell volumes (n,) or a sparse mass matrix (n, n). Training, POD and all errors then use
            the norm √(xᵀWx). One weight for each point serves for all variables on the mesh.
        q: the parameters (samples, p) of each snapshot, or (runs, p) of each run, as an array, a pandas table
            or a dict. The result can then `predict` the states for new ones.
        closed: whether to close the decoder. By default yes, unless plain networks are asked for.
        effort: "quick" tries only what takes a few seconds, and "full" all.
        time_limit: the seconds after which the best model so far is finished and returned, as on Ctrl-C.

    Returns:
        The model, in the data's units, with its errors and POD's.

    Raises:
        InputError: if the snapshots, the weights or a setting cannot be used.

    Example:
        >>> result = fit(x, latent=3, q=q)
        >>> codes, states = result.model.encode(x), result.predict(new_q)
    """
    budget = Budget(effort, time_limit, execution)
    checks.check_device(budget.execution.device)
    is_named = not compress or any(
        v is not None for v in (widths, optimizer, steps, members, rate, batch_size)
    )
    ensemble = EnsembleSettings(
        method=method,
        optimizer=default_optimizer(rate) if optimizer is None else optimizer,
        steps=steps,
        count=members,
        rate=rate,
        batch_size=batch_size,
        seed=seed,
        is_named=is_named,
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
        q=q,
        closed=not is_named if closed is None else closed,
        progress=shows_progress(budget.execution),
    )
    # An earlier release took Adam by default.
    ensembles = [ensemble, replace(ensemble, optimizer="adam")] if optimizer is None else [ensemble]
    return fit_task(*resumed(prepared, ensembles, execution), execution, budget)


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
            options = {"legacy": True, "closed": False} if legacy else {}
            if legacy and task.data.nbytes > memory_limit(None):  # No release read so much.
                continue
            other = task if is_first else prepared(optimizer=ensemble.optimizer, **options)
            samples = other.training, other.validation
            members = ensemble.members(other)
            if is_first:  # Today's search trains short networks first.
                members += replace(ensemble, steps=SHORT_STEPS).members(other)
            if has_checkpoint(members, ReconstructionLoss(), *samples, execution):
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
    q: Any = None,
    closed: bool = False,
    progress: bool = False,
) -> Task:
    """The steps before training. The arguments are those of `fit`. Held-out snapshots play no part.

    With `legacy` the split is that of earlier releases: every fifth snapshot, whatever the runs. Large
    snapshots are then read whole. Otherwise they stay where they are, and `progress` shows each pass.
    """
    # 1. Check.
    given = as_snapshots(snapshots, lazy=compress and not legacy)
    data, metric = with_progress(given.values, progress), checked_weights(weights, given.layout)
    count, n = data.shape
    checks.check_latent(latent, n)
    dtype = checks.checked_dtype(dtype, data)
    stated = None if widths is None else checks.completed_widths(widths, n, latent)
    if closed and not compress:
        raise InputError(
            "a closed decoder is fitted to POD coordinates: leave out compress=False, or closed=True"
        )
    parameters = None if q is None else Parameters.of(q, given)

    # 2. Split.
    lengths = given.trajectory_lengths
    is_one_record = len(lengths) == 1 and given.times is not None
    if len(lengths) == 1 and parameters is not None:
        lengths = runs.lengths_from_parameters(parameters.values)
    elif len(lengths) == 1 and closed and not is_one_record and isinstance(data, np.ndarray):
        lengths = runs.lengths_from_jumps(data)
    is_stated = split is not None
    if split is None:
        regular = legacy or (is_one_record and len(lengths) == 1)
        # The pass that finds the repeats also measures the snapshots that are seen if there are none.
        likely = split_snapshots(count, lengths, regular=regular).seen
        split = split_snapshots(count, lengths, originals(data, likely), regular=regular)
    split = checked_split(split, count)

    # 3. Scale.
    units = choose_scaling(data, split.seen, scaling, metric)
    units.check_range(dtype)

    # 4. Compress to the leading POD modes, whose singular values suggest the widths.
    outer_width = plan.widest_default(n, latent, optimizer) if stated is None else stated[1]
    size, needs_all = plan.mode_count(n, outer_width), closed or parameters is not None
    if needs_all and isinstance(data, LazyMatrix):  # A second POD would take three more passes.
        size = max(size, min(len(split.seen), plan.most_modes(n), data.nbytes // (_DATA_PER_BASIS * 8 * n)))
    coordinates = Coordinates.of(data, split.seen, units, size)
    chosen = stated or plan.choose_widths(coordinates.modes.errors, n, latent, optimizer)
    if needs_all:
        coordinates = _with_all_signal(coordinates, data, split.seen, chosen[1])
    return Task(
        data,
        split,
        units,
        coordinates.modes,
        chosen,
        dtype,
        compress,
        widths_stated=stated is not None,
        layout=given.layout,
        lengths=lengths,
        parameters=parameters,
        closed=closed,
        split_stated=is_stated,
    )


def _with_all_signal(coordinates: Coordinates, data: Matrix, rows: np.ndarray, least: int) -> Coordinates:
    """The modes that stand above rounding and noise, as far as memory allows, for a kernel regression."""
    most = min(len(rows), plan.most_modes(data.shape[1]))
    if (
        plan.signal_modes(coordinates.modes.values) is None
        and coordinates.size < most
        and isinstance(data, np.ndarray)
    ):
        coordinates = Coordinates.of(data, rows, coordinates.scaling, most)
    return coordinates.leading(max(least, plan.signal_modes(coordinates.modes.values) or coordinates.size))


@old_keywords(lineup="ensemble")
def fit_task(
    task: Task, ensemble: EnsembleSettings, execution: Execution | None, budget: Budget | None = None
) -> FitResult:
    """The steps from the search on."""
    budget = budget or Budget(execution=execution)

    # 5. Try the candidates, and choose on the validation snapshots.
    candidates = Candidates(task, ensemble, budget)
    best = candidates.run()
    stage = finishing.with_predictor(candidates, Stage(candidates.coordinates, best.model))

    # 6. Measure the winner, once it has seen the validation snapshots too, as POD has.
    stage = finishing.refitted(candidates, stage, task.split.seen)
    # Two models of large states may not fit in memory.
    tested = None if isinstance(task.data, LazyMatrix) else finishing.model_in_units(candidates, stage)
    errors, pod_errors = finishing.errors(candidates, stage, tested)
    misses, scales = finishing.prediction_errors(candidates, stage)
    tested_predictor = finishing.predictor_in_units(candidates, stage, tested, scales)

    # 7. Fit it to all snapshots.
    before = stage
    if not task.split_stated:
        stage = finishing.refitted(candidates, stage, np.arange(len(task.data)))
    is_tested = stage.fitted is before.fitted
    model = tested if is_tested and tested is not None else finishing.model_in_units(candidates, stage)
    return FitResult(
        model=model,
        errors=errors,
        pod_errors=pod_errors,
        pod_curve=task.held_out_pod_curve(),
        round_trip_error=round_trip_error(model, task.examples()[0]),
        split=task.split,
        scaling=task.scaling,
        runs=candidates.runs,
        chosen=best.model.run,
        tested_model=model if is_tested else tested,
        novelty=task.novelty(),
        candidates=candidates.search.candidates,
        winner=best.candidate,
        notes=budget.notes,
        predictor=finishing.predictor_in_units(candidates, stage, model, scales),
        tested_predictor=tested_predictor,
        prediction_errors=misses,
    )
