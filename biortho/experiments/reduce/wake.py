"""Refining a trained model of the wake on its forecasts."""

from functools import partial

import torch
from torch import Tensor

from biortho.dynamics import System, Trajectories
from biortho.experiments.vortex_metrics import LATE
from biortho.models import ProjAE
from biortho.reduction import ForecastError, refine
from biortho.training import Execution

# The weight of the first transient, which no model of two states can follow. A heavier one lowers the total
# error, which that transient dominates, and raises the error after it.
_LIGHT, _HEAVY = 0.018, 0.027
_MARGIN = 0.997  # Other trajectories than those of validation should also see no rise in the total error.
_STRIDE = 5


def refined_wake_model(
    model: ProjAE,
    system: System,
    training: Trajectories,
    validation: Trajectories,
    execution: Execution | None = None,
    iterations: int = 200,
) -> ProjAE:
    """A copy in float64 and of the same method, with a far lower error after the first transient.

    The second half of the iterations gives the transient more weight if the total validation error has not
    fallen. A model that blows up on the training trajectories is returned as it is.
    """
    error = partial(ForecastError, system, normalize=False, execution=execution)
    total = error(validation)
    allowed, early = _MARGIN * total(model), _LIGHT
    for half in (1, 2):
        weights = partial(_time_weights, early=early)
        objective, score = error(training, time_weights=weights), error(validation, time_weights=weights)
        if objective(model) == torch.inf:
            break
        label = f"refining {model.method}, {half} of 2"
        model = refine(
            model, objective, score, iterations=iterations // 2, tolerance=0, execution=execution, label=label
        ).model
        early = _LIGHT if total(model) <= allowed else _HEAVY
    return model


def _time_weights(t: Tensor, early: float) -> Tensor:
    """Once the error is smooth in time, one sample stands for several."""
    thinned = _STRIDE * (torch.arange(len(t)) % _STRIDE == 0)
    return torch.where(t < LATE - 1e-6, early, torch.where(t < 2 * LATE - 1e-6, 1.0, thinned))
