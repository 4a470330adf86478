"""The forecast error of each variable, where a state stacks several of unlike size."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from biortho.coordinates.scaling import Scaling, choose_scaling
from biortho.dynamics.integrate import Trajectories
from biortho.reduction.result import Reduction
from biortho.reduction.task import Task
from biortho.rom.base import ROM
from biortho.rom.region import ExtrapolationWarning

Result = TypeVar("Result", bound=Reduction)

_LISTED = 8


def scaling_of(task: Task) -> Scaling:
    """The units of the whole states, as `fit` would choose them."""
    if task.compression is not None:
        return task.compression.coordinates.scaling
    states = np.concatenate([item.x[0].numpy() for item in task.trajectories])
    return choose_scaling(states, np.arange(len(states)), task.scaling, task.weights)


def with_variable_errors(result: Result, task: Task, scaling: Scaling) -> Result:
    """The result with its `by_variable` and a note of them, if the scaling has several variables."""
    items = getattr(result, "held_out", None) or task.validation
    if scaling.variable_count == 1 or not items:
        return result
    rom, horizon = getattr(result, "validated", None) or result.rom, getattr(result, "horizon", None)
    errors = _errors(rom, items, task, scaling, horizon)
    return replace(result, by_variable=errors, notes=(*result.notes, _note(errors))) if errors else result


def _errors(
    rom: ROM, items: Sequence[Trajectories], task: Task, scaling: Scaling, horizon: float | None
) -> dict[str, float]:
    """‖x − x̂‖ / ‖x − mean‖ by variable, for forecasts x̂ from the first state of each item up to `horizon`."""
    squares = 0.0
    for item in items:
        steps = item.steps if horizon is None else min(item.steps, max(1, round(horizon / task.dt)))
        u, truth = None if item.u is None else item.u[:, : steps + 1], item.x[0, : steps + 1].numpy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            found = rom.forecast(item.x[:, 0], task.dt, steps, u, q=item.q).x[0].numpy()
        squares += _squares(truth, found, task, scaling)
    misses, changes = np.nan_to_num(squares, nan=np.inf, posinf=np.inf)
    names = scaling.names(task.layout if task.compression is None else task.compression.layout)
    if len(misses) < len(names):  # A pass counts very many variables as one.
        return {}
    return {name: float(a / b) ** 0.5 for name, a, b in zip(names, misses, changes, strict=True) if b}


def _note(errors: dict[str, float]) -> str:
    worst = sorted(errors, key=errors.__getitem__, reverse=True)[:_LISTED]
    which = "each" if len(worst) == len(errors) else f"the worst {len(worst)}"
    figures = "; ".join(f"{name}, {error:.3g}" for name, error in errors.items() if name in worst)
    return f"The variables were scaled to count alike. Validation error of {which}: {figures}."


def _squares(truth: np.ndarray, found: np.ndarray, task: Task, scaling: Scaling) -> np.ndarray:
    """(2, variables): the squared distances of the states from a forecast, and from the mean."""
    if (compression := task.compression) is None:
        changes = ((truth - other) / scaling.unit for other in (found, scaling.center))
        return np.array([scaling.by_variable(scaling.squares(change)).sum(0) for change in changes])
    space, rows = compression.coordinates, compression.rows_of(truth)
    return np.array([space.distances(compression.states, c, rows).sum(0) for c in (found, 0 * truth)])
