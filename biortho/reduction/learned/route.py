"""The steps of `reduce` without equations."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from biortho.dynamics.integrate import Trajectories
from biortho.errors import InputError
from biortho.models.regression import Kernel
from biortho.reduction.learned import choice, closing, holdout, long_run, normal_form
from biortho.reduction.learned.judge import Judge, Verdict
from biortho.reduction.learned.methods import INFERENCE, NORMAL_FORM, Methods, check_dynamics, is_of_kind
from biortho.reduction.learned.normal_form import Backbone
from biortho.reduction.learned.series import Series, Spans, rows_of, to_series
from biortho.reduction.learned.standings import EXACT, Fitted, Standings
from biortho.reduction.learned.trainer import Trainer
from biortho.reduction.result import Reduction
from biortho.reduction.task import Task
from biortho.rom.graph import GraphProjection
from biortho.rom.learned import LearnedROM
from biortho.rom.region import Region
from biortho.search.search import Search, Trial
from biortho.training.recipe import Execution

_MARGIN = 0.02  # By this share a costlier model must beat a cheaper one.
_ADVICE = "Try other dynamics, another latent size, or more trajectories."


@dataclass(frozen=True, eq=False, repr=False)
class LearnedReduction(Reduction):
    """A `Reduction` that also keeps what its validation saw.

    Attributes:
        validated: the chosen ROM before it was trained on the held-out data.
        training, held_out: the trajectories, or the parts of one, that it was trained and validated on.
        baseline: the name and the ROM of the best operator inference, the cheap rival.
        backbones: frequency and damping against amplitude, for each mode of a normal form that fits the data.
        horizon: the time over which forecasts were judged, or None for whole trajectories.
        whole_error: the least error on whole trajectories, if that was what called for a horizon.
    """

    validated: LearnedROM | None = None
    training: tuple[Trajectories, ...] = ()
    held_out: tuple[Trajectories, ...] = ()
    baseline: tuple[str, LearnedROM] | None = None
    backbones: tuple[Backbone, ...] = ()
    horizon: float | None = None
    whole_error: float = 0.0

    @property
    def relative_error(self) -> float:
        return max(super().relative_error, math.sqrt(self.whole_error))


def learn(task: Task, dynamics: str | int = "auto") -> LearnedReduction:
    """Choose a kind of dynamics on validation, then train it on all but the caller's own validation data."""
    check_dynamics(dynamics)
    check_execution(task.execution)
    items, known = task.trajectories + (task.validation or []), len(task.trajectories)
    series, spans = to_series(task)
    series = replace(series, firsts=tuple(span.start for span in spans))
    series = series.with_horizon(long_run.horizon(series, spans[:known], task.latent))
    training, held = spans[:known], spans[known:]
    if not held:
        training, held = holdout.split(series, spans, np.random.default_rng(task.seed))
    trainer = Trainer(series, training, task.seed, task.budget)
    if series.inputs:
        is_held = choice.inputs_are_held(trainer, held, task.latent) if task.hold is None else task.hold
        trainer = replace(trainer, series=replace(series, held=is_held))

    search, whole_error = _searched(trainer, held, task, dynamics), 0.0
    if horizon := choice.shorter_horizon(trainer, search.best(_ADVICE)):
        task.budget.announce("No candidate follows whole trajectories. Searching again, on a shorter horizon")
        shorter = replace(trainer, series=series.with_horizon(horizon))
        again = search.attempt("a shorter horizon", partial(_searched, shorter, held, task, dynamics))
        if again is not None and again.leader is not None and not task.budget.notes:
            whole_error, search, trainer = search.best().candidate.validation_error, again, shorter
    series, best = trainer.series, search.best()
    if task.validation:
        notes, refitted = list[str](), None
    else:
        best, notes = choice.across_folds(search, trainer, holdout.more_folds(spans, held))
        refitted = choice.on_all_data(search, best, replace(trainer, spans=spans))
        notes.insert(0, _split_note(spans, held, refitted is not None))

    kernel = None
    if not (task.budget.quick or task.budget.expired() or series.horizon or best.score <= EXACT):
        work = partial(closing.helpful_kernel, series, training, held, best.model.verdict, task.seed)
        if kernel := search.attempt("kernel term of the decoder", work):
            notes.append("The decoder has a kernel term, with which the held-out forecasts were better.")

    validated = _in_units(series, training, best.model.verdict, task, kernel)
    rom = validated if refitted is None else _in_units(series, spans, refitted, task, kernel)
    own, unseen = ([_part(items, spans, span) for span in part] for part in (training, held))
    rom.calibrate(own, unseen)
    validated.errors = rom.errors
    cheap, modal = (_best_of(search, method) for method in (INFERENCE, NORMAL_FORM))
    fits = modal is not None and modal.score < max(10 * best.score, 0.01)
    return LearnedReduction(
        rom.model,
        rom,
        search.candidates,
        best.candidate,
        (
            *task.notes,
            *_setting_notes(series, task, whole_error),
            *notes,
            *choice.warnings(search, best, bool(series.horizon) and not whole_error),
            *task.budget.notes,
        ),
        validated=validated,
        training=tuple(own),
        held_out=tuple(unseen),
        baseline=(cheap.candidate.name, _in_units(series, training, cheap.model.verdict, task))
        if cheap
        else None,
        backbones=_backbones(series, training, modal.model.verdict, task) if modal and fits else (),
        horizon=series.horizon and series.horizon * task.dt,
        whole_error=whole_error,
    )


def _searched(trainer: Trainer, held: Spans, task: Task, dynamics: str | int) -> Search[Fitted]:
    search: Search[Fitted] = Search(task.budget, _MARGIN, EXACT)
    judge = Judge(trainer.series, trainer.spans, held, task.latent, task.seed)
    methods = Methods(Standings(search, trainer, judge, partial(is_of_kind, dynamics)), task.latent, dynamics)
    search.run(methods.entries())
    if task.validation:  # Otherwise the winner is trained longer on all the data.
        search.run(methods.longer())
    return search


def check_execution(execution: Execution) -> None:
    if execution.backend == "torch":
        raise InputError("Without a system, reduce trains in its kernels, so not with backend='torch'.")


def _setting_notes(series: Series, task: Task, whole_error: float) -> list[str]:
    notes = []
    if series.inputs and task.hold is None:
        way = "held until the next sample" if series.held else "joined by straight lines"
        notes.append(f"The inputs are {way}, as validation chose.")
    if series.horizon:
        cause = (
            f"No candidate followed whole trajectories (the best had an error of {whole_error:.2g}). "
            f"Either noise sets their phase, or they need more latent states."
            if whole_error
            else "The data look chaotic."
        )
        notes.append(
            f"{cause} Forecasts are judged over a time of {series.horizon * task.dt:.3g}, and beyond it "
            f"by their amplitude and spectrum."
        )
    if task.execution.distribute:
        notes.append("Without a system, distribute shares out no work: every rank ran the whole search.")
    return notes


def _best_of(search: Search[Fitted], method: str) -> Trial[Fitted] | None:
    trials = [trial for trial in search.trials if trial.model.method == method]
    finite = [trial for trial in trials if math.isfinite(trial.model.verdict.score)]
    return min(finite, key=lambda trial: (trial.score, trial.model.verdict.score), default=None)


def _backbones(series: Series, spans: Spans, verdict: Verdict, task: Task) -> tuple[Backbone, ...]:
    model, found = verdict.model, []
    field = model.field.in_units(task.dt / series.dt, series.units.drive_scale)
    for mode in np.flatnonzero(np.array(model.frequencies) > 0).tolist():
        circles = normal_form.circles(series.leading[rows_of(spans)] @ model.psi, mode)
        swings = (verdict.decoder(np.pad(z, ((0, 0), (0, series.parameters)))) for z in circles)
        changes = (y @ series.units.modes for y in swings)
        amplitude = [
            task.compression.largest_swing(x) if task.compression else np.ptp(x, axis=0).max()
            for x in changes
        ]
        found.append(normal_form.backbone(field, circles, mode, np.array(amplitude) / 2))
    return tuple(found)


def _in_units(
    series: Series, spans: Spans, verdict: Verdict, task: Task, kernel: Kernel | None = None
) -> LearnedROM:
    units, rows, inputs = series.units, rows_of(spans), series.inputs
    model, decoder = verdict.model, verdict.decoder
    projection = GraphProjection.from_arrays(
        center=units.center,
        psi=units.duals[: series.encoded].T @ model.psi,
        modes=units.modes,
        coefficients=decoder.coefficients,
        monomials=decoder.monomials,
        q_center=units.drive_center[inputs:],
        q_scale=units.drive_scale[inputs:],
    )
    projection.layout = task.layout
    if kernel is not None:
        projection.kernel_sum = closing.kernel_term(series, spans, verdict, kernel)
    z, drives = (
        series.leading[rows] @ model.psi,
        series.drive[2 * rows] * units.drive_scale + units.drive_center,
    )
    size = float(np.linalg.norm(units.modes[0]))
    region = Region.around(z, drives, _misses(series, spans, verdict), size)
    field = model.field.in_units(task.dt / series.dt, units.drive_scale)
    settings = {"held": series.held, "clock": task.clock}
    return LearnedROM(projection, field, units.drive_center, region, task.dt, task.drive_names, **settings)


def _misses(series: Series, spans: Spans, verdict: Verdict) -> np.ndarray:
    """Distances from their projections, in the data's units, of the first snapshots and of many others."""
    rows, gram = rows_of(spans), series.units.modes @ series.units.modes.T
    rows = np.r_[rows[:: 1 + len(rows) // 5000], [span.start for span in spans]]
    codes = np.hstack([series.leading[rows] @ verdict.model.psi, series.q(rows)])
    misses = series.y[rows] - verdict.decoder(codes)
    return np.sqrt(np.sum(misses @ gram * misses, axis=1) + series.beyond[rows] * gram[0, 0])


def _part(items: list[Trajectories], spans: Spans, span: range) -> Trajectories:
    """The trajectory, or the part of one, in the rows `span`."""
    item, whole = next((item, own) for item, own in zip(items, spans, strict=True) if span.start in own)
    begin, end = span.start - whole.start, span.stop - whole.start

    def cut(values: torch.Tensor | None, last: int) -> torch.Tensor | None:
        return None if values is None else values[:, begin:last]

    return Trajectories(
        item.t[begin:end], item.x[:, begin:end], cut(item.u, end), item.q, cut(item.u_midpoint, end - 1)
    )


def _split_note(spans: Spans, held: Spans, refitted: bool) -> str:
    if len(spans) == 1:
        part = f"the last {len(held[0]):,} of the {len(spans[0]):,} snapshots"
    else:
        numbers = ", ".join(str(spans.index(span)) for span in held[:10]) + ", …" * (len(held) > 10)
        part = f"{len(held)} of the {len(spans)} trajectories ({numbers}, counted from 0)"
    after = (
        "The winner was then trained on all the data."
        if refitted
        else "Training the winner on them too gave no better stable model, so it is as it was validated."
    )
    return f"Validation held out {part}. {after}"
