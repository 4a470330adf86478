"""The steps of `reduce` without equations."""

from dataclasses import dataclass

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from biortho.dynamics.integrate import Trajectories
from biortho.errors import InputError
from biortho.reduction.learned import holdout
from biortho.reduction.learned.judge import Decoder
from biortho.reduction.learned.objective import Model
from biortho.reduction.learned.search import Search, Trial
from biortho.reduction.learned.series import Series, Spans, rows_of, to_series
from biortho.reduction.refinement import shows_progress
from biortho.reduction.result import Reduction
from biortho.reduction.task import Task
from biortho.rom.graph import GraphProjection
from biortho.rom.learned import LearnedROM
from biortho.rom.region import Region

KINDS = {"auto": ("polynomial", "network"), "polynomial": ("polynomial",), "network": ("network",)}


@dataclass(frozen=True, eq=False, repr=False)
class LearnedReduction(Reduction):
    """A `Reduction` that also keeps what its validation saw.

    Attributes:
        validated: the chosen ROM before it was trained on the held-out data.
        training, held_out: the trajectories, or the parts of one, that it was trained and validated on.
    """

    validated: LearnedROM | None = None
    training: tuple[Trajectories, ...] = ()
    held_out: tuple[Trajectories, ...] = ()


def learn(task: Task, dynamics: str = "auto") -> LearnedReduction:
    """Choose a kind of dynamics on validation, then train it on all but the caller's own validation data."""
    if not isinstance(dynamics, str) or dynamics not in KINDS:
        raise InputError(f"dynamics must be 'auto', 'polynomial' or 'network', got {dynamics!r}.")
    items, known = task.trajectories + (task.validation or []), len(task.trajectories)
    series, spans = to_series(task)
    training, held = spans[:known], spans[known:]
    if not held:
        training, held = holdout.split(series, spans, np.random.default_rng(task.seed))
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    console = Console(stderr=True)
    quiet = not (shows_progress(task.execution) and (console.is_terminal or console.is_jupyter))
    with Progress(*columns, console=console, transient=True, disable=quiet) as bar:
        line = bar.add_task("")
        search = Search(
            series,
            training,
            held,
            task.latent,
            KINDS[dynamics],
            task.seed,
            lambda name: bar.update(line, description=f"Training: {name}"),
        )
        best = search.run()
        best = search.polish(best) if task.validation else best
        refitted = None if task.validation else search.refit(best, spans)
    validated = _in_units(series, training, best.model, best.decoder, task)
    rom = validated if refitted is None else _in_units(series, spans, *refitted, task)
    notes = [] if task.validation else [_split_note(spans, held, refitted is not None)]
    return LearnedReduction(
        rom.model,
        rom,
        [trial.candidate for trial in search.trials],
        best.candidate,
        (*notes, *_warnings(search, best)),
        validated,
        *(tuple(_part(items, spans, span) for span in part) for part in (training, held)),
    )


def _in_units(series: Series, spans: Spans, model: Model, decoder: Decoder, task: Task) -> LearnedROM:
    units, rows = series.units, rows_of(spans)
    inputs = series.drive.shape[1] - series.parameters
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
    z, drives = (
        series.leading[rows] @ model.psi,
        series.drive[2 * rows] * units.drive_scale + units.drive_center,
    )
    size = float(np.linalg.norm(units.modes[0]))
    region = Region.around(z, drives, _misses(series, spans, model, decoder), size)
    field = model.field.in_units(task.dt / series.dt, units.drive_scale)
    return LearnedROM(projection, field, units.drive_center, region, task.dt)


def _misses(series: Series, spans: Spans, model: Model, decoder: Decoder) -> np.ndarray:
    """Distances from their projections, in the data's units, of the first snapshots and of many others."""
    rows, gram = rows_of(spans), series.units.modes @ series.units.modes.T
    rows = np.r_[rows[:: 1 + len(rows) // 5000], [span.start for span in spans]]
    codes = np.hstack([series.leading[rows] @ model.psi, series.q(rows)])
    misses = series.y[rows] - decoder.monomials(codes) @ decoder.coefficients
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


def _warnings(search: Search, best: Trial) -> list[str]:
    notes = []
    leader = min(search.trials, key=lambda trial: trial.score)
    if not leader.accepted and 4 * leader.score < best.score:
        notes.append(
            f"A rejected candidate ({leader.candidate.name}) follows the data far better. They may end while "
            f"still growing: longer trajectories would show where the growth stops."
        )
    if best.score > 0.25:
        notes.append("The forecasts are poor. Try more latent states, more trajectories, or closer samples.")
    return notes
