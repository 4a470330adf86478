"""Measuring and refining models within one start's coordinates, each at an RK4 step that resolves it."""

import math
from dataclasses import dataclass, replace
from functools import partial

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


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate, its model within the coordinates of `search`, and the substeps it was measured with."""

    candidate: Candidate
    model: Model
    substeps: int
    search: "Search"

    @property
    def errors(self) -> tuple[float, float]:
        return self.candidate.validation_error, self.candidate.training_error


class Search:
    """The training and validation errors of models within the coordinates of one linear start."""

    def __init__(
        self,
        system: System,
        training: list[Trajectories],
        validation: list[Trajectories],
        within: LinearProjection,
        execution: Execution,
    ) -> None:
        error = partial(ForecastError, system, within=within, execution=execution)
        self.within, self._execution, self._on_training = within, execution, partial(error, training)
        self._training, self._validation = error(training), error(validation)
        self._steps, self.compiled = max(item.steps for item in training), self._training.compiled

    def measured(self, name: str, model: Model, iterations: int = 0) -> Trial:
        # Half the step that suffices for the data leaves a margin for other starts and inputs.
        substeps = self._training.substeps = self._validation.substeps = 2 * self._resolved(model)
        candidate = Candidate(name, self._training(model), self._validation(model), iterations)
        return Trial(candidate, model, substeps, self)

    def refined(self, name: str, model: Model, iterations: int) -> Trial:
        """As the error falls, the step may no longer resolve it. Training then goes on with a shorter one."""
        taken, used = 0, 0
        for _ in range(3):
            if (substeps := self._resolved(model)) <= used or not math.isfinite(self._training(model)):
                break
            used = self._validation.substeps = substeps
            run = refine(
                model,
                self._training,
                self._validation,
                iterations=iterations - taken,
                patience=_PATIENCE,
                execution=self._execution,
                label=name,
            )
            model, taken = run.model, taken + run.iterations
        return self.measured(name, model, taken)

    def tamed(self, model: Model) -> Model:
        """A start that blows up, trained on windows that grow for as long as it survives them."""
        substeps, quiet = self._resolved(model), replace(self._execution, progress=False)
        samples, window = torch.arange(self._steps + 1), 2
        while window < self._steps:
            error = self._on_training(
                time_weights=1.0 * (samples <= window), normalize=False, substeps=substeps
            )
            if not math.isfinite(error(model)):
                break
            model, window = refine(model, error, iterations=8, execution=quiet).model, math.ceil(1.5 * window)
        return model

    def _resolved(self, model: Model) -> int:
        """Give the training error the fewest substeps that resolve the model's forecasts, and return them."""
        error = self._training
        error.substeps = min(_MOST_SUBSTEPS, max(1, math.ceil(error.fastest_rate(model) * error.dt / 2.5)))
        for halvings in range(_MOST_HALVINGS):
            value = error(model)
            if math.isinf(value) and halvings >= 2:  # It is the model that blows up, not RK4.
                break
            if math.isfinite(value) and error.step_error(model) <= _STEP_SHARE * value + _NEGLIGIBLE:
                break
            error.substeps *= 2
        return error.substeps
