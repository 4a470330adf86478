"""Identifying a forced system: the search, and its winner as a ROM in the data's units."""

import math
from dataclasses import replace

import numpy as np

from biortho.dynamics.integrate import Trajectories
from biortho.reduction.history.objective import Model
from biortho.reduction.history.records import FOLDS, Fold, Records, Spans, folds, some_rows, with_states
from biortho.reduction.history.search import ForcedSearch, methods_for
from biortho.reduction.learned.route import LearnedReduction
from biortho.reduction.task import Task
from biortho.rom.graph import GraphProjection
from biortho.rom.history import History
from biortho.rom.learned import LearnedROM
from biortho.rom.monomials import Monomials
from biortho.rom.region import Region

_HELD_OUT_SAMPLES = 2000  # With so many, more folds would seldom change the choice.
_QUICK_FOLDS = 2
_ROWS = 5000
_POOR = 0.25


def identify(task: Task, records: Records, form: History, dynamics: str | int) -> LearnedReduction:
    """Choose a model by cross-validation, then train it on all but the caller's own validation data."""
    spans, known = records.with_history(form.length), len(task.trajectories)
    own = spans[:known]
    count = math.ceil(_HELD_OUT_SAMPLES * FOLDS / sum(map(len, own)))
    count = min(count, _QUICK_FOLDS) if task.budget.quick else count
    parts = [Fold(own, spans[known:])] if task.validation else folds(own)[:count]
    forced = ForcedSearch(task, records, parts, form.length)
    best, linear = forced.run(methods_for(dynamics))
    search = forced.search
    finished = (
        None if task.budget.expired() else search.attempt("the winner", lambda: forced.finish(best, own))
    )
    model, advisers = finished or (forced.most_accurate(best, own), 0)

    items = [with_states(item, form) for item in task.trajectories + (task.validation or [])]
    training, held_out = (tuple(_part(items, spans, span) for span in part) for part in parts[0])
    rom = _in_units(task, records, own, form, model).calibrate(list(training), list(held_out))
    validated, baseline = (_in_units(task, records, own, form, trial.model[0]) for trial in (best, linear))
    notes = [] if task.validation else [_split_note(len(parts), len(own), finished is not None)]
    if advisers:
        notes.append(
            f"The data are few for this model, so it also learned from the median forecast of {advisers} "
            f"models that validated about as well, under other inputs."
        )
    if best.score > _POOR:
        notes.append("The forecasts are poor. Try more latent states, or a longer record.")
    return LearnedReduction(
        rom.model,
        rom,
        search.candidates,
        best.candidate,
        (*task.notes, *notes, *task.budget.notes),
        validated=validated,
        training=training,
        held_out=held_out,
        baseline=(linear.candidate.name, baseline),
    )


def _in_units(task: Task, records: Records, spans: Spans, form: History, model: Model) -> LearnedROM:
    """The decoder is the regression of the history on its code, which gives ΨᵀΦ = I by itself."""
    p, channels, r = records.outputs, records.channels, task.latent
    center, scale = (np.tile(part[:channels], form.length) for part in (records.center, records.scale))
    rows = some_rows(spans, _ROWS)
    histories, monomials = (
        records.histories(rows, form.length),
        Monomials(r, len(records.scale) - channels, 1),
    )
    z = histories @ model.psi
    features = monomials(np.hstack([z, records.values[rows, channels:]]))
    decoder = np.linalg.lstsq(features, histories)[0]
    # Codes that hardly vary in some direction leave the regression open there.
    decoder += (np.eye(len(decoder), r, -1) - decoder @ model.psi) @ np.linalg.pinv(model.psi)
    projection = GraphProjection.from_arrays(
        center=center,
        psi=model.psi / scale[:, None],
        modes=np.diag(scale),
        coefficients=decoder,
        monomials=monomials,
        q_center=records.center[channels:],
        q_scale=records.scale[channels:],
    )
    readout = model.readout.for_drives(records.scale[p:])
    outer = readout.outer * records.scale[:p, None]
    outer[:, 0] += records.center[:p]
    drives = np.vstack([records.drive[span] for span in spans]) * records.scale[p:] + records.center[p:]
    misses = np.linalg.norm((histories - features @ decoder) * scale, axis=1)
    region = Region.around(z, drives, misses, float(np.linalg.norm(scale)))
    return LearnedROM(
        projection,
        model.field.in_units(task.dt / model.dt, records.scale[p:]),
        records.center[p:],
        region,
        task.dt,
        task.drive_names,
        held=model.held,
        clock=task.clock,
        history=replace(form, readout=replace(readout, outer=outer)),
    )


def _part(items: list[Trajectories], spans: Spans, span: range) -> Trajectories:
    item, whole = next((item, own) for item, own in zip(items, spans, strict=True) if span.start in own)
    rows = slice(span.start - whole.start, span.stop - whole.start)
    assert item.u is not None
    return Trajectories(item.t[rows], item.x[:, rows], item.u[:, rows], item.q)


def _split_note(count: int, records: int, finished: bool) -> str:
    whole = "the records" if records >= FOLDS else "each record" if records > 1 else "the record"
    held = f"a quarter of {whole}" if count == 1 else f"{count} quarters of {whole} in turn"
    after = "was then trained on all the data" if finished else "is as it was validated"
    return f"Validation held out {held}. The winner {after}."
