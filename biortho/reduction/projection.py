"""`reduce` with equations: check, split, start, compress, refine, choose, lift."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from biortho.data.weights import Weights
from biortho.dynamics.integrate import Trajectories
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.reduction import full_model
from biortho.reduction.coordinates import bendable, lifted, truncated
from biortho.reduction.neighbours import neighbours
from biortho.reduction.refinement import shows_progress
from biortho.reduction.result import Candidate, Reduction
from biortho.reduction.search import Data, Search, Trial
from biortho.reduction.starts import Starts
from biortho.reduction.task import Task, spread_samples
from biortho.rom.stepped import SteppedROM
from biortho.training import ranks

_ENOUGH = 64  # Trajectories to train on. Fewer are made up to this by simulation.


@torch.no_grad()
def project(task: Task, system: System) -> Reduction:
    """The projection of `system` whose forecasts are best on whole validation trajectories."""
    # 1. Check the system against the data.
    everything = task.trajectories + (task.validation or [])
    x, u = spread_samples(everything)
    _check_sizes(system, x, u, task.latent)
    judged = _Weighted(system, task.weights) if task.weights is not None and system.observes_state else system
    training, validation = _split(task, judged)
    substeps = full_model.stable_substeps(system, x, u, task.dt)
    notes = full_model.check_match(system, everything, task.dt, substeps)

    # 2. Compress to the leading coordinates of each linear method, and start from the first of them.
    x, u = spread_samples(training, 256)
    rest = full_model.equilibrium(system, x, u)
    count = task.latent + min(max(6, task.latent), 8)
    center = x.mean(0) if rest is None else rest
    _announce("Simulating near the data", task)
    nearby = neighbours(system, training, center, _ENOUGH - len(training), substeps, task.seed)
    methods = Starts(judged, training, center, count, substeps, task.weights, task.seed)
    starts, left_out = [], []
    for name, method in (("POD", methods.pod), ("CoBRAS", methods.cobras), ("balanced", methods.balanced)):
        within = _coordinates(name, method, task)
        if isinstance(within, Candidate):
            left_out.append(within)
            continue
        search = Search(judged, Data(training, validation, nearby), within, task.execution)
        starts.append(search.measured(name, truncated(within.widths[1], task.latent)))
    if not starts:
        raise InputError(f"latent = {task.latent} is more than the data fill. POD: {left_out[0].note}.")

    # 3. Refine each as a linear pair, and the best of those as a ProjAE.
    ranked = sorted(starts, key=lambda trial: trial.errors)
    roomy = [start for start in starts if start.model.widths[0] > task.latent]
    pairs = [_linear_pair(start, brief=start in ranked[2:]) for start in roomy]
    refined, best = list(pairs), min(_reliable(pairs), key=lambda trial: trial.errors, default=None)
    if best is not None:
        assert isinstance(best.model, LinearProjection)
        network = bendable(best.model, best.search.within.encode(x), pinned=rest is not None)
        refined.append(best.search.refined(best.candidate.name.replace("linear pair", "ProjAE"), network))

    # 4. Choose, and lift to the whole state.
    eligible = _reliable(refined) if nearby else refined
    if not eligible and math.isinf(ranked[0].nearby_error):
        eligible = refined
    chosen = _winner(ranked[0], eligible)
    model = lifted(chosen.model, chosen.search.within)
    model.layout = task.layout
    rom = SteppedROM(model, system, task.dt / chosen.substeps, compiled=task.execution.backend != "torch")
    best_start = ranked[0].candidate
    notes.append(
        f"Trajectories: {len(training)} for training, {len(validation)} for validation, "
        f"{len(nearby)} simulated nearby. The ROM's longest step is {rom.max_step:.3g}."
    )
    notes.append(f"The best linear start was {best_start.name}, at {best_start.validation_error:.3g}.")
    candidates = [*left_out, *(trial.candidate for trial in starts)]
    for trial in refined:
        passed_over = trial not in eligible and trial.errors < chosen.errors
        candidates.append(
            replace(trial.candidate, note="fails near the data") if passed_over else trial.candidate
        )
    return Reduction(model, rom, candidates, chosen.candidate, tuple(notes))


def _announce(text: str, task: Task) -> None:
    if shows_progress(task.execution):
        print(text, file=sys.stderr)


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
    if latent > x.shape[1]:
        raise InputError(f"latent = {latent} is more than the state's {x.shape[1]} entries.")


def _split(task: Task, system: System) -> tuple[list[Trajectories], list[Trajectories]]:
    """Hold out every fourth trajectory in order of size. The largest stays, so training covers the range."""
    items = task.trajectories
    sizes = [float(system.g(item.x[0]).square().mean()) for item in items]
    if 0 in sizes:
        raise InputError(f"The outputs of trajectory {sizes.index(0)} are zero, so it has no relative error.")
    if task.validation is not None:
        return items, task.validation
    if len(items) < 2:
        raise InputError(
            "There are too few trajectories to validate on: with a system, reduce holds out whole ones. "
            "Give at least 2, or give validation=."
        )
    held = set(np.argsort(sizes, kind="stable")[::-1][min(2, len(items) - 1) :: 4].tolist())
    return [item for k, item in enumerate(items) if k not in held], [items[k] for k in sorted(held)]


def _coordinates(
    name: str, method: Callable[[], LinearProjection], task: Task
) -> LinearProjection | Candidate:
    """The method's projection, or why it has none. Ranks take that of the first, so that they agree."""
    shared = task.execution.distribute is not None
    _announce(f"Finding the {name} start", task)
    found: LinearProjection | Candidate = Candidate(name)
    if not shared or ranks.rank_and_size()[0] == 0:
        try:
            found = method()
            if found.widths[1] < task.latent:
                found = Candidate(name, note=f"it finds only {found.widths[1]} directions")
        except InputError as error:
            found = Candidate(name, note=str(error))
    return ranks.gather(found)[0] if shared else found


def _linear_pair(start: Trial, brief: bool) -> Trial:
    search, name = start.search, f"linear pair from {start.candidate.name}"
    model = start.model if math.isfinite(start.candidate.training_error) else search.tamed(start.model)
    return search.refined(name, model, brief)


def _reliable(trials: list[Trial]) -> list[Trial]:
    """Those that neither blow up nor do far worse than another on the nearby trajectories."""
    limit = 2 * min((trial.nearby_error for trial in trials), default=0)
    return [trial for trial in trials if trial.nearby_error <= limit < math.inf]


def _winner(best: Trial, refined: list[Trial]) -> Trial:
    """A refined model must beat all before it by 1%, since its iterations were chosen on the same data."""
    for trial in refined:
        if trial.errors[0] < 0.99 * best.errors[0] - 1e-14:
            best = trial
    if math.isinf(best.errors[0]):
        raise InputError(
            "Every candidate blows up on the validation trajectories. Try another latent size, or train on "
            "trajectories that are more like those."
        )
    return best


class _Weighted(System):
    """A system whose output is its state, in coordinates whose plain norm is the weighted one."""

    def __init__(self, system: System, weights: Weights) -> None:
        root = weights.root.tocoo()
        places, values = torch.tensor(np.stack([root.row, root.col])).long(), torch.tensor(root.data)
        self._system = system
        self._root = torch.sparse_coo_tensor(places, values, root.shape, check_invariants=True).coalesce()

    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self._system.f(x, u)

    def g(self, x: Tensor) -> Tensor:
        return (self._root @ x.mT).mT
