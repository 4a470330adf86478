"""The report of `biortho reduce FILE`: held-out forecasts beside the truth and beside POD with DMD."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from biortho.dynamics.integrate import Trajectories
from biortho.experiments import learned_figures
from biortho.experiments.learned_figures import Outcome
from biortho.experiments.report import Report
from biortho.reduction.compression import state_coordinates
from biortho.reduction.learned.route import LearnedReduction
from biortho.reduction.task import Task
from biortho.rom.learned import ExtrapolationWarning, LearnedROM

OURS, BASELINE = "biortho", "POD with DMD"
_SHOWN_ENTRIES = 3

Forecaster = Callable[[Trajectories], np.ndarray]


def describe(
    name: str, notes: Sequence[str], task: Task, result: LearnedReduction
) -> tuple[dict[str, Any], Report]:
    """The content of results.json, and the page."""
    assert result.validated is not None
    methods = {OURS: _forecaster(result.validated, task.dt), BASELINE: _dmd(task, result.training)}
    states = [item.x[0].numpy() for item in task.trajectories]
    mean = np.sum([x.sum(0) for x in states], axis=0) / sum(map(len, states))
    entries = np.argsort(-result.held_out[0].x[0].numpy().var(0), kind="stable")[:_SHOWN_ENTRIES]
    outcomes = [_outcome(task, item, methods, mean, entries) for item in result.held_out]
    errors = {method: float(np.mean([own.error(method) for own in outcomes])) for method in methods}

    page = Report(f"biortho reduce: {name}")
    page.text(" ".join(notes))
    page.table("Candidates", *result.table())
    page.text(
        "These are mean squared errors of forecasts from several starts to the end of each trajectory, "
        "relative to its mean squared distance from the equilibrium, or from the mean if the data show none."
    )
    for text in (*result.notes, result.verdict()):
        page.finding(text)

    page.heading("Held-out forecasts")
    rows = [[method, task.latent, error] for method, error in errors.items()]
    page.table("Held-out error ‖X − forecast‖ / ‖X − mean‖", ["", "order", "error"], rows)
    page.text(
        "Each forecast starts from the first held-out snapshot, by a model that was not trained on these "
        "data. They did choose its kind. The baseline projects on the leading POD modes, and fits a linear "
        "map from each snapshot to the next: dynamic mode decomposition (DMD)."
    )
    labels = [task.layout.label(entry) if task.layout else f"[{entry}]" for entry in entries]
    labels = ["state" * label.startswith("[") + label for label in labels]
    page.figure(*learned_figures.forecasts(outcomes, labels))
    page.figure(*learned_figures.errors(outcomes))

    page.heading("Dynamics")
    page.figure(*learned_figures.phase_portrait(result.rom, task.trajectories))
    for line in result.rom.equations().splitlines():
        page.text(line)
    results = {
        "verdict": result.verdict(),
        "dynamics": result.rom.field.name,
        "equations": result.rom.equations(12).splitlines(),
        "dt": task.dt,
        "held_out_errors": errors,
        "candidates": [asdict(candidate) for candidate in result.candidates],
        "notes": result.notes,
        "constraint_error": result.model.constraint_error(),
    }
    return results, page


def _outcome(
    task: Task, item: Trajectories, methods: dict[str, Forecaster], mean: np.ndarray, entries: np.ndarray
) -> Outcome:
    def squares(states: np.ndarray) -> np.ndarray:
        return np.square(states).sum(1) if task.weights is None else task.weights.squared_norms(states)

    truth, shown, errors = item.x[0].numpy(), {}, {}
    for method, forecast in methods.items():
        with np.errstate(over="ignore", invalid="ignore"):  # The baseline may blow up.
            states = forecast(item)
            errors[method] = np.sqrt(squares(states - truth) / (squares(truth - mean).mean() or 1.0))
        shown[method] = states[:, entries]
    return Outcome(item.t.numpy(), truth[:, entries], shown, errors)


def _forecaster(rom: LearnedROM, dt: float) -> Forecaster:
    def forecast(item: Trajectories) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            return rom.forecast(item.x[:, 0], dt, item.steps, item.u, q=item.q).x[0].numpy()

    return forecast


def _dmd(task: Task, training: Sequence[Trajectories]) -> Forecaster:
    """An affine map on POD coordinates, with the inputs and parameters as controls."""
    states = np.concatenate([item.x[0].numpy() for item in training])
    space = state_coordinates(states, np.arange(len(states)), 1, task.scaling, task.weights).leading(
        task.latent
    )

    def controls(item: Trajectories) -> np.ndarray:
        inputs = [] if item.u is None else [item.u[0, :-1].numpy(), item.u[0, 1:].numpy()]
        parameters = [] if item.q is None else [item.q.numpy().repeat(item.steps, 0)]
        return np.hstack([np.ones((item.steps, 1)), *inputs, *parameters])

    codes = [space.compress(item.x[0].numpy()) for item in training]
    before = np.vstack([np.hstack([z[:-1], controls(item)]) for z, item in zip(codes, training, strict=True)])
    operator = np.linalg.lstsq(before, np.vstack([z[1:] for z in codes]))[0]

    def forecast(item: Trajectories) -> np.ndarray:
        z = [space.compress(item.x[:, 0].numpy())[0]]
        for push in controls(item) @ operator[space.size :]:
            z.append(z[-1] @ operator[: space.size] + push)
        return space.lift(np.array(z))

    return forecast
