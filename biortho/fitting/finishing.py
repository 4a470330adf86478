"""What follows the choice of a model: fitting it to more snapshots, and lifting it to the data's units."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from biortho.coordinates.space import Coordinates
from biortho.data.lazy import LazyMatrix
from biortho.fitting import parametric, plan
from biortho.fitting.accuracy import Errors, errors_in_coordinates
from biortho.fitting.candidates import Candidates, Fitted
from biortho.fitting.lifting import lifted
from biortho.fitting.parametric import Examples
from biortho.fitting.predictor import Predictor
from biortho.models.projae import ProjAE
from biortho.search.candidates import Candidate
from biortho.search.search import Entry, Search, Trial

_NEGLIGIBLE = 1e-3  # A share of the squared error.


@dataclass(frozen=True, eq=False)
class Stage:
    """The chosen model and its predictor, as fitted to some snapshots in these coordinates."""

    coordinates: Coordinates
    fitted: Fitted
    predictor: Predictor | None = None


def with_predictor(candidates: Candidates, stage: Stage) -> Stage:
    """The stage with the better way from parameters to fields. Both ways join the table of candidates."""
    task, parameters = candidates.task, candidates.task.parameters
    if parameters is None:
        return stage
    training, validation = (_examples(candidates, stage.coordinates, rows) for rows in task.split[:2])

    def mean_error(predictor: Predictor, examples: Examples) -> float:
        squares = parametric.squared_misses(predictor, parameters, examples) + task.outside[examples.rows]
        return float(np.sqrt(squares).mean())

    def entry(name: str, model: ProjAE | None) -> Entry[Predictor]:
        def run() -> Trial[Predictor]:
            predictor = parametric.fitted_predictor(parameters, training, model)
            errors = [mean_error(predictor, part) for part in (training, validation)]
            return Trial(Candidate(name, errors[0], errors[1]), predictor, errors[1])

        return Entry(name, 1.0, run)

    entries = [entry("from parameters to the POD modes", None)]
    if stage.fitted.kernel is not None:
        entries.append(entry("from parameters to the code", stage.fitted.model))
    search: Search[Predictor] = Search(candidates.budget)
    search.run(entries)
    best = search.best()
    candidates.search.candidates += [
        replace(line, note="predicts") if line is best.candidate else line for line in search.candidates
    ]
    return replace(stage, predictor=best.model)


def refitted(candidates: Candidates, stage: Stage, rows: np.ndarray) -> Stage:
    """The stage fitted to these rows. It stays as it is if that fails or is interrupted."""
    task, fitted, predictor = candidates.task, stage.fitted, stage.predictor
    if (fitted.kernel is None and predictor is None) or candidates.budget.interrupted:
        return stage

    def work() -> Stage:
        coordinates, turn = stage.coordinates, None
        # The modes come from the snapshots that are not held out, and may miss a part of the others.
        is_missed = task.outside[rows].mean() > 2 * task.outside[task.split.seen].mean() + 1e-22
        is_missed &= task.outside[rows].mean() > _NEGLIGIBLE * candidates.search.best().score ** 2
        if is_missed and not isinstance(task.data, LazyMatrix):
            # Where each snapshot had a mode, each further one gets one too.
            size = coordinates.size + (len(rows) - len(task.split.seen)) * (
                coordinates.size >= len(task.split.seen)
            )
            size = max(coordinates.size, min(size, plan.most_modes(task.widths[0])))
            coordinates = Coordinates.of(task.data, rows, task.scaling, size)
            turn = candidates.on_device(coordinates.dual.T @ stage.coordinates.basis)
        examples = _examples(candidates, coordinates, rows)
        new = (
            fitted
            if fitted.kernel is None
            else candidates.refitted(fitted, examples.c, examples.labels, turn)
        )
        if predictor is None or task.parameters is None:
            return Stage(coordinates, new)
        through = None if predictor.model.closure is None else new.model
        return Stage(coordinates, new, parametric.fitted_predictor(task.parameters, examples, through))

    return candidates.search.attempt(f"refit on {len(rows):,} snapshots", work) or stage


def model_in_units(candidates: Candidates, stage: Stage) -> ProjAE:
    task, model = candidates.task, stage.fitted.model
    if model is None:
        return task.pod(task.widths if task.widths_stated else None, candidates.ensemble.method, task.dtype)
    return task.lift(model) if stage.fitted.kernel is None else _lifted(candidates, stage, model)


def errors(candidates: Candidates, stage: Stage, model: ProjAE | None) -> list[Errors]:
    """Those of the stage's `model` in the data's units, and POD's. Lazy data needs no `model`."""
    task, own = candidates.task, stage.fitted.model
    if not isinstance(task.data, LazyMatrix):
        assert model is not None
        return [task.errors(model), task.errors(task.pod())]
    space, c = Coordinates(task.scaling, task.modes), task.compressed_data
    projected = pod = c[:, : task.widths[-1]]
    if own is not None:
        with torch.no_grad():
            projected = own(torch.from_numpy(c[:, : own.widths[0]]).to(own.center)).double().numpy(force=True)
    return errors_in_coordinates([projected, pod], space, task.data, task.split)


def predictor_in_units(
    candidates: Candidates, stage: Stage, model: ProjAE | None, error_scales: tuple[float, float]
) -> Predictor | None:
    """The stage's predictor of states, if it has one. `model` is the stage's own, in the data's units."""
    if (predictor := stage.predictor) is None or model is None:
        return None
    if predictor.model.closure is None:
        model = _lifted(candidates, stage, predictor.model)
    return replace(predictor, model=model, regression=predictor.regression.cpu(), error_scales=error_scales)


def prediction_errors(candidates: Candidates, stage: Stage) -> tuple[np.ndarray | None, tuple[float, float]]:
    """The held-out snapshots' errors over their root mean square norm, and the estimate that fits them."""
    task, predictor, rows = candidates.task, stage.predictor, candidates.task.split.held_out
    if predictor is None or task.parameters is None:
        return None, (0.0, 0.0)
    examples = _examples(candidates, stage.coordinates, rows)
    squares = parametric.squared_misses(predictor, task.parameters, examples) + task.outside[rows]
    scaling, c = stage.coordinates.scaling, task.compressed_data[rows]
    mean = scaling.center / scaling.unit
    norms = (
        scaling.squares(mean).sum()
        + (c * (c + 2 * mean @ stage.coordinates.dual)).sum(1)
        + task.outside[rows]
    )
    squares /= norms.mean() or 1.0
    variances = predictor.variances(torch.from_numpy(task.parameters.values[rows]).to(examples.c))
    return np.sqrt(squares), parametric.error_scales(variances.cpu().numpy(), squares)


def _examples(candidates: Candidates, coordinates: Coordinates, rows: np.ndarray) -> Examples:
    task = candidates.task
    c = (
        task.compressed_data[rows]
        if coordinates.modes is task.modes
        else coordinates.compress(task.data, rows)
    )
    return Examples(rows, candidates.on_device(c), task.labels(rows))


def _lifted(candidates: Candidates, stage: Stage, model: ProjAE) -> ProjAE:
    task = candidates.task
    model = lifted(model, stage.coordinates.basis[:, : model.widths[0]], task.scaling, task.dtype)
    model.layout = task.layout
    return model
