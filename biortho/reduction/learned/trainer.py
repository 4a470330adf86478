"""The ways to train a model on some spans, and roughly what each costs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from biortho.reduction.learned import adjoint, inference, windows
from biortho.reduction.learned.judge import Judge
from biortho.reduction.learned.model import Model
from biortho.reduction.learned.refine import Refiner
from biortho.reduction.learned.series import Series, Spans
from biortho.search.budget import Budget
from biortho.training.checkpoints import Checkpoint, fingerprint

_RIDGES = [10.0**power for power in range(-12, -1)]
_ROWS, _FINAL_ROWS = 2000, 5000  # Samples at which a set of windows is compared with the data.
ITERATIONS, _TOLERANCE = 24, 0.01


class Trained(NamedTuple):
    """The models that a training offers to the judge."""

    models: list[Model]
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class Trainer:
    """Trains on `spans`.

    Attributes:
        budget: ends a training early, and names the folder of checkpoints.
        thorough: whether Levenberg-Marquardt goes on for longer, and on more samples.
    """

    series: Series
    spans: Spans
    seed: int
    budget: Budget
    thorough: bool = False

    def regressed(self, model: Model) -> Trained:
        """Operator inference, with the model's own penalty."""
        return Trained([inference.Regression(self.series, self.spans, model).solve(model.ridge)])

    def taught(self, model: Model) -> Trained:
        """Operator inference on simulations of the model's teacher, which is regressed anew."""
        assert model.teacher is not None
        return self.on_simulations(self.regressed(model.teacher).models[0]).regressed(model)

    def tuned(self, model: Model, judge: Judge) -> Model:
        """Operator inference, with the penalty that validates best."""
        regression = inference.Regression(self.series, self.spans, model)
        if model.degree == 1:
            return regression.solve(_RIDGES[0])
        errors: dict[float, tuple[float, Model]] = {}

        def error(ridge: float) -> float:
            if ridge not in errors:
                solved = regression.solve(ridge)
                errors[ridge] = judge.code_error(solved), solved
            return errors[ridge][0]

        # Every third penalty, and then the neighbours of the best. A tie goes to the larger.
        coarse = min(range(len(_RIDGES) - 1, -1, -3), key=lambda index: error(_RIDGES[index]))
        return errors[min(_RIDGES[max(coarse - 1, 0) : coarse + 2][::-1], key=error)][1]

    def by_levenberg_marquardt(self, model: Model, warm: bool = True) -> Trained:
        def train() -> Trained:
            refiner, effort = Refiner(self.series, self.budget.expired), 2 if self.thorough else 1
            start = model.resolved(self.series, self.spans)
            models = refiner.through(start, self._stages, effort * ITERATIONS, _TOLERANCE / effort**2, warm)
            return Trained(models, refiner.iterations)

        return self._checkpointed(train, model, "Levenberg-Marquardt", warm)

    def by_adjoint(self, model: Model) -> Trained:
        def train() -> Trained:
            return Trained(
                [adjoint.refined(self.series, self.spans, model, self.budget.expired)], adjoint.ITERATIONS
            )

        return self._checkpointed(train, model, "L-BFGS")

    def _checkpointed(self, train: Callable[[], Trained], start: Model, *method: object) -> Trained:
        """The result of `train`, from the checkpoint of the same start and data if there is one."""
        series, execution = self.series, replace(self.budget.execution, distribute=None)
        if execution.checkpoints is None:
            return train()
        arrays = (torch.tensor(a) for a in (series.y, series.drive, start.vector()))
        settings = self.spans, self.seed, self.thorough, series.held, start.frequencies
        checkpoint = Checkpoint(execution, fingerprint(arrays, *method, *settings))
        if (saved := checkpoint.load()) is not None:
            found = zip(saved["vectors"], saved["steps"], strict=True)
            return Trained([start.at(v.numpy()).with_step(step) for v, step in found], saved["iterations"])
        trained = train()
        if not self.budget.notes:  # A training that was cut short must not pass for a whole one.
            vectors = [torch.from_numpy(model.vector()) for model in trained.models]
            steps = [float(model.field.step) for model in trained.models]
            checkpoint.save({"vectors": vectors, "steps": steps, "iterations": trained.iterations})
        return trained

    def on_simulations(self, teacher: Model) -> "Trainer":
        """A trainer whose data are the forecasts of a larger model, which can be far more."""
        series, spans = inference.simulated(self.series, self.spans, teacher, self.seed)
        if not spans:
            raise FloatingPointError("the larger model blows up")
        return replace(self, series=series, spans=spans)

    @cached_property
    def _stages(self) -> list[windows.Windows]:
        generator = np.random.default_rng(self.seed)
        stages = windows.growing(self.series, self.spans, _ROWS, generator)
        if self.thorough:
            stages[-1] = windows.final(self.series, self.spans, _FINAL_ROWS, generator)
        return stages

    def iteration_seconds(self, latent: int, features: int) -> float:
        """Roughly those of one iteration of Levenberg-Marquardt: the sensitivities, and then JᵀJ."""
        stage, weights, d = self._stages[-1], latent * features, self.series.encoded
        steps, unknowns = stage.samples[stage.bounds[1:] - 1].sum(), weights + 2 * d * latent
        products = len(stage.samples) * unknowns * (latent * unknowns + 50 * d) + 10 * unknowns**3
        return 0.005 + 1e-9 * steps * weights * (latent + 4) * latent + 5e-11 * products

    def judging_seconds(self, latent: int, features: int) -> float:
        """Roughly those of regressing a model and judging it."""
        steps = min(10 * len(self.series.y), 40_000)
        return 0.05 + steps * (5e-9 * features * (latent + 2) + 1e-10 * features**2)
