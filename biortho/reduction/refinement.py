"""Levenberg-Marquardt on the forecast error, with validation, progress and checkpoints."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from biortho.errors import InputError
from biortho.optim.lm import RiemannianLM
from biortho.reduction.objective import ForecastError
from biortho.search.budget import shows_progress
from biortho.search.descent import descend
from biortho.training.checkpoints import Checkpoint, fingerprint
from biortho.training.recipe import Execution

_STALL_ITERATIONS = 5


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refine` returns.

    Attributes:
        model: a copy in float64, with the weights of the lowest validation error.
        iterations: the number that led to those weights. It is 0 if none improved on the start.
        history: the training and the validation error at the start and after each iteration.
    """

    model: Any
    iterations: int
    history: list[tuple[float, float]]


def refine(
    model: Any,
    training: ForecastError,
    validation: Callable[[Any], float] | None = None,
    *,
    iterations: int = 100,
    patience: int = 20,
    tolerance: float = 2e-3,
    execution: Execution | None = None,
    label: str = "refining",
    stop: Callable[[], bool] | None = None,
    scaled: bool = False,
) -> Refinement:
    """Train a copy of a ProjAE or LinearProjection, of either method, on the error of its forecasts.

    Args:
        model: the start, with up to a few thousand parameters. It is left unchanged.
        training: the objective.
        validation: scores a model, as another `ForecastError` does. By default `training`.
        iterations: the most that are taken.
        patience: the run ends after this many without a lower validation error.
        tolerance: it also ends once five iterations lower the training error by less than this share.
        execution: its progress bar and checkpoints.
        label: the progress bar's text.
        stop: is asked before each iteration, and ends the run by returning True.
        scaled: that of `RiemannianLM`. True tends to be faster from a start that is already good, and to
            end in a poor minimum from a random one.

    Raises:
        InputError: if the start's forecasts blow up on the training trajectories.
    """
    execution, score = execution or Execution(), validation or training
    model = copy.deepcopy(model).cpu().double()
    history = [(training(model), score(model))]
    if not math.isfinite(history[0][0]):
        raise InputError(
            "The model's forecasts blow up on the training trajectories, so their error has no gradient. "
            "Use more substeps or a better start."
        )
    optimizer, best = RiemannianLM(model.parameters(), scaled=scaled), _weights(model)
    checkpoint = None
    if execution.checkpoints is not None:
        # The errors at the start stand in for the data, and for the system's code.
        key = fingerprint(
            best.values(),
            "scaled" if scaled else "refine",
            history,
            training.substeps,
            iterations,
            patience,
            tolerance,
        )
        checkpoint = Checkpoint(replace(execution, distribute=execution.distribute and "data"), key)
        if (saved := checkpoint.load()) is not None:
            model.load_state_dict(saved["weights"])
            optimizer.load_state_dict(optimizer.state_dict() | {"state": {0: saved["optimizer"]}})
            history, best = [(a, b) for a, b in saved["history"]], saved["best"]

    def save() -> None:
        if checkpoint is not None:
            progress = optimizer.state_dict()["state"].get(0, {})
            checkpoint.save(
                {"weights": _weights(model), "optimizer": progress, "history": history, "best": best}
            )

    with _bar(execution) as bar:
        task = bar.add_task(label, total=iterations, errors="")
        losses = descend(
            optimizer,
            partial(training, model),
            partial(training.normal_equations, model),
            iterations + 1 - len(history),
            lambda: _stalled(history, patience, tolerance) or (stop is not None and stop()),
        )
        for loss in losses:
            history.append((loss, score(model)))
            if _best(history) == len(history) - 1:
                best = _weights(model)
            errors = "training {:.2g}, validation {:.2g}".format(*history[_best(history)])
            bar.update(task, completed=len(history) - 1, errors=errors)
            if checkpoint is not None and checkpoint.due():
                save()
        bar.update(task, completed=len(history) - 1, total=len(history) - 1)
    save()
    model.load_state_dict(best)
    return Refinement(model, _best(history), history)


def _bar(execution: Execution) -> Progress:
    name, errors = (
        TextColumn(text, markup=False) for text in ("{task.description:25}", "{task.fields[errors]}")
    )
    columns = name, BarColumn(8), MofNCompleteColumn(), errors
    return Progress(*columns, console=Console(stderr=True), disable=not shows_progress(execution))


def _weights(model: Any) -> dict[str, torch.Tensor]:
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def _best(history: list[tuple[float, float]]) -> int:
    return min(range(len(history)), key=lambda index: history[index][::-1])


def _stalled(history: list[tuple[float, float]], patience: int, tolerance: float) -> bool:
    recent = [training for training, _ in history[-_STALL_ITERATIONS - 1 :]]
    flat = len(recent) > _STALL_ITERATIONS and recent[-1] > (1 - tolerance) * recent[0]
    return flat or len(history) - 1 - _best(history) >= patience
