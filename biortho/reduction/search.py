"""Measuring and refining models within one start's coordinates, each at an RK4 step that resolves it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch

from biortho.dynamics.integrate import Trajectories
from biortho.dynamics.system import System
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.reduction.objective import ForecastError
from biortho.reduction.refinement import refine
from biortho.reduction.result import Candidate
from biortho.training.recipe import Execution

Model = LinearProjection | ProjAE

# RK4's own error, as a share of the model's. Training would otherwise fit it, and fail at other steps.
_STEP_SHARE, _NEGLIGIBLE = 1e-3, 1e-11
_MOST_HALVINGS, _MOST_SUBSTEPS = 4, 4096
_PATIENCE = 15
_PAIR_TRAJECTORIES = 24
# Iterations of one refinement. In the kernels, the work counts the entries of dz/dweights over all steps.
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _WORK = 15, 100, 4e8


class Data(NamedTuple):
    """The given trajectories, and those simulated near them."""

    training: list[Trajectories]
    validation: list[Trajectories]
    nearby: list[Trajectories]


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate, its model within the coordinates of `search`, and the substeps it was measured with."""

    candidate: Candidate
    model: Model
    substeps: int
    nearby_error: float  # Infinite also if it blows up on the training trajectories.
    search: "Search"

    @property
    def errors(self) -> tuple[float, float]:
        return self.candidate.validation_error, self.candidate.training_error


class Search:
    """The errors of models within the coordinates of one linear start."""

    def __init__(self, system: System, data: Data, within: LinearProjection, execution: Execution) -> None:
        self.within, self._data, self._execution = within, data, execution
        self._error = partial(ForecastError, system, within=within, execution=execution)
        self._training, self._validation = self._error(data.training), self._error(data.validation)
        self._nearby = self._error(data.nearby or data.training)

    def measured(self, name: str, model: Model, iterations: int = 0) -> Trial:
        # Half the step that suffices for the data leaves a margin for other starts and inputs.
        substeps, errors = 2 * _resolve(self._training, model), []
        for error in (self._training, self._validation, self._nearby):
            error.substeps = substeps
            errors.append(error(model))
        training, validation, nearby = errors
        candidate = Candidate(name, training, validation, iterations)
        return Trial(candidate, model, substeps, nearby if training < math.inf else math.inf, self)

    def refined(self, name: str, model: Model, brief: bool = False) -> Trial:
        """Every fourth nearby trajectory helps to stop early. A ProjAE trains on the rest, a pair on some."""
        items, training, validation = self._data.training, self._training, self._validation
        if nearby := self._data.nearby:
            count = len(nearby) if isinstance(model, ProjAE) else max(8, _PAIR_TRAJECTORIES - len(items))
            items = items + [item for k, item in enumerate(nearby) if k % 4][:count]
            training, validation = self._error(items), self._error(self._data.validation + nearby[::4])
        entries = (
            sum(item.steps for item in items) * model.widths[-1] * sum(p.numel() for p in model.parameters())
        )
        taken, spent, used = 0, 0, 0
        # As the error falls, the step may no longer resolve it. Training then goes on with a shorter one.
        while (substeps := _resolve(training, model)) > used and math.isfinite(training(model)):
            affordable = int(_WORK / (entries * substeps)) if training.compiled and not brief else 0
            iterations = min(max(affordable, _FEWEST_ITERATIONS), _MOST_ITERATIONS) - spent
            used = validation.substeps = substeps
            run = refine(
                model,
                training,
                validation,
                iterations=max(iterations, 3),
                patience=_PATIENCE,
                execution=self._execution,
                label=name,
            )
            model, taken, spent = run.model, taken + run.iterations, spent + len(run.history) - 1
        return self.measured(name, model, taken)

    def tamed(self, model: Model) -> Model:
        """A start that blows up, trained on windows that grow for as long as it survives them."""
        substeps, quiet = _resolve(self._training, model), replace(self._execution, progress=False)
        samples, window = torch.arange(max(len(item.t) for item in self._data.training)), 1
        while window < len(samples) - 1:
            weights = 1.0 * (samples <= window)
            error = self._error(self._data.training, time_weights=weights, normalize=False, substeps=substeps)
            if not math.isfinite(error(model)):
                break
            model, window = refine(model, error, iterations=5, execution=quiet).model, math.ceil(1.5 * window)
        return model


def _resolve(error: ForecastError, model: Model) -> int:
    """Give `error` the fewest substeps that resolve the model's forecasts, and return them."""
    error.substeps = min(_MOST_SUBSTEPS, max(1, math.ceil(error.fastest_rate(model) * error.dt / 2.5)))
    for halvings in range(_MOST_HALVINGS):
        value = error(model)
        if math.isinf(value) and halvings >= 2:  # It is the model that blows up, not RK4.
            break
        if math.isfinite(value) and error.step_error(model) <= _STEP_SHARE * value + _NEGLIGIBLE:
            break
        error.substeps *= 2
    return error.substeps
