"""`reduce` with equations: check, split, simulate near the data, search, lift."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.coordinates.splits import validation_runs
from biortho.dynamics.integrate import Trajectories
from biortho.dynamics.sparse_system import SparseSystem
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError, check_count
from biortho.reduction.equations.deim import check_stencil
from biortho.reduction.equations.full_model import FullModel, equilibrium, matched
from biortho.reduction.equations.measure import Measure
from biortho.reduction.equations.neighbours import neighbours
from biortho.reduction.equations.plan import Plan
from biortho.reduction.equations.records import Record, Records
from biortho.reduction.equations.rows import checked_rows, rows_of
from biortho.reduction.equations.starts import Starts
from biortho.reduction.equations.trials import Problem
from biortho.reduction.result import Reduction
from biortho.reduction.task import Task, spread_samples
from biortho.rom.base import ROM
from biortho.training import ranks

_ENOUGH = 48  # Trajectories. Fewer are made up to this by simulation, as far as the seconds below allow.
_QUICK_SECONDS, _SECONDS = 1.0, 25.0
_SECONDS_PER_ENTRY = 0.008  # A large system gets longer, or it would be left with one trajectory or none.
_SIMULATION_SHARE = 0.3  # Of a time limit.
_MOST_SIMULATED_ENTRIES = 5e7
_JUDGED = 3  # One in so many simulated trajectories is kept from the training, to judge on.


@dataclass(frozen=True, eq=False, repr=False)
class ProjectedReduction(Reduction):
    """What `reduce` returns for a system.

    Attributes:
        held_out: the validation trajectories.
        rows: the entries that a sparse encoder reads, or None.
        choices: with `rows=`, the ROM of each choice of rows, by its candidate's name.
    """

    held_out: tuple[Trajectories, ...] = field(default=(), kw_only=True)
    rows: np.ndarray | None = field(default=None, kw_only=True)
    choices: dict[str, ROM] = field(default_factory=dict, kw_only=True)


@torch.no_grad()
def project(
    task: Task, system: System, dynamics: str | int = "auto", rows: Any = None, simulations: int | None = None
) -> Reduction:
    """The ROM of `system` whose forecasts are best on whole validation trajectories.

    The arguments are those of `reduce`.
    """
    if dynamics not in ("auto", "projected", "free"):
        raise InputError(f"With system=, dynamics must be 'auto', 'projected' or 'free', got {dynamics!r}.")
    if simulations is not None:
        check_count("simulations", simulations, 0)
    everything = task.trajectories + (task.validation or [])
    x, u = spread_samples(everything)
    _check_sizes(system, x, u, task.latent)
    wanted = None if rows is None else checked_rows(rows, task.latent, x.shape[1])
    measure = Measure(system, task.weights)
    training, validation = _split(task, measure)
    task.budget.announce("Checking the system against the data")
    full = matched(system, everything, task.dt, task.hold)

    x, u = spread_samples(training, 256)
    rest = equilibrium(system, x, u)
    center = (x.mean(0) if rest is None else rest).numpy()
    given = [full.record(item) for item in training]
    simulated = _simulated(task, full, given, center, simulations)
    joining = [record for k, record in enumerate(simulated) if k % _JUDGED]
    records = Records(given, [full.record(item) for item in validation], joining, simulated[::_JUDGED])

    count = task.latent + min(max(6, task.latent), 8)
    starts = Starts(full, measure, records.fitted, center, rest is not None, count, task.seed)
    free = dynamics == "free" or (dynamics == "auto" and isinstance(system, SparseSystem))
    plan = Plan(Problem(task, full, measure, records), starts, free)
    chosen = plan.dense() if wanted is None else plan.sparse(wanted)

    rom = chosen.model.rom()
    rom.model.layout, rom.held = task.layout, full.held
    rom.calibrate(training + [record.trajectory(task.dt) for record in simulated], validation)
    notes = (
        *full.notes,
        f"Trajectories: {len(training)} for training, {len(validation)} for validation, "
        f"{len(simulated)} simulated nearby. The ROM's longest step is {rom.max_step:.3g}.",
        *task.budget.notes,
    )
    return ProjectedReduction(
        rom.model,
        rom,
        plan.candidates,
        chosen.candidate,
        notes,
        held_out=tuple(validation),
        rows=None if wanted is None else rows_of(rom.model),
        choices={trial.candidate.name: trial.model.rom() for trial in plan.choices},
    )


def _simulated(
    task: Task, full: FullModel, given: list[Record], center: np.ndarray, count: int | None
) -> list[Record]:
    budget, steps = task.budget, min(len(record.u) for record in given)
    share = _SIMULATION_SHARE * (budget.time_limit or math.inf)
    usual = _QUICK_SECONDS if budget.quick else max(_SECONDS, _SECONDS_PER_ENTRY * len(center))
    seconds = share if count is not None else min(share, usual)
    if count is None:
        count = int(min(_ENOUGH - len(given), _MOST_SIMULATED_ENTRIES / (steps * len(center))))
    count = next((k for k in range(count, 0, -1) if full.seconds(k, steps) <= seconds), 0)

    def stop() -> bool:
        if budget.time_limit is None:
            return False
        late = budget.seconds + full.seconds(1, steps) > share
        return any(ranks.gather(late)) if task.execution.distribute else late

    if not count:
        return []
    budget.announce(f"Simulating {count} trajectories near the data")
    return neighbours(full, given, center, count, task.seed, stop)


def _check_sizes(system: System, x: Tensor, u: Tensor | None, latent: int) -> None:
    try:
        check_system(system, x, u)
    except InputError as error:
        inputs = "no inputs" if u is None else f"{u.shape[1]} inputs"
        raise InputError(
            f"The system does not match the data, which have {x.shape[1]} state entries and {inputs}. {error}"
        ) from error
    if not (system.f(x, u).isfinite().all() and system.g(x).isfinite().all()):
        raise InputError("The system does not match the data: its f or g is NaN or infinite at their states.")
    if isinstance(system, SparseSystem) and system.stencil is not None:
        check_stencil(system, x[x.norm(dim=1).argmax()].numpy())
    if latent > x.shape[1]:
        raise InputError(f"latent = {latent} is more than the state's {x.shape[1]} entries.")


def _split(task: Task, measure: Measure) -> tuple[list[Trajectories], list[Trajectories]]:
    """Hold out every fourth trajectory in order of size. The largest stays, so training covers the range."""
    items = task.trajectories
    sizes = [measure.squared(measure.observed(item.x[0].numpy())) / len(item.t) for item in items]
    if 0 in sizes:
        raise InputError(f"The outputs of trajectory {sizes.index(0)} are zero, so it has no relative error.")
    if task.validation is not None:
        return items, task.validation
    if len(items) < 2:
        raise InputError(
            "There are too few trajectories to validate on: with a system, reduce holds out whole ones. "
            "Give at least 2, or give validation=."
        )
    held = validation_runs(sizes)
    return [item for k, item in enumerate(items) if k not in held], [items[k] for k in held]
