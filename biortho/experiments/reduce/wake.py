"""Refining a trained model of the wake on its forecasts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from biortho.dynamics import System, Trajectories
from biortho.experiments.vortex_metrics import LATE
from biortho.models import ProjAE
from biortho.reduction import ForecastError, refine
from biortho.training import Execution

# The weight of the first transient, which no model of two states can follow. A heavier one lowers the total
# error, which that transient dominates, and raises the error after it.
_TRANSIENT_WEIGHT = 0.012
# RK4 is still accurate at twice the data's step. Once the error is smooth in time, one sample stands for ten.
_THINNING, _STRIDE = 2, 10
# After this share of the iterations, the starts that will do well are mostly ahead.
_TRIAL_SHARE = 1 / 8


def refined_wake_model(
    model: ProjAE,
    system: System,
    training: Trajectories,
    validation: Trajectories,
    execution: Execution | None = None,
    iterations: int = 120,
    *,
    others: Sequence[ProjAE] = (),
) -> ProjAE:
    """A copy in float64 and of the same method, with a far lower error after the first transient.

    Some starts lie in long, flat valleys. So `model` and the `others` all take the first few iterations, and
    the best on `validation` takes the rest. If all blow up on `training`, `model` is returned as it is.
    """
    objective, score = (
        ForecastError(
            system, _thinned(data), time_weights=_time_weights, normalize=False, execution=execution
        )
        for data in (training, validation)
    )

    def refined(start: ProjAE, count: int, verb: str) -> ProjAE:
        label = f"{verb} {start.method}"
        return refine(
            start,
            objective,
            score,
            iterations=count,
            tolerance=0,
            execution=execution,
            label=label,
            scaled=True,
        ).model

    starts = [start for start in (model, *others) if objective(start) < torch.inf]
    if not starts:
        return model
    trial = int(_TRIAL_SHARE * iterations) if len(starts) > 1 else 0
    if trial:
        starts = [refined(start, trial, "trying") for start in starts]
    return refined(min(starts, key=score), iterations - trial, "refining")


def _thinned(data: Trajectories) -> Trajectories:
    return Trajectories(data.t[::_THINNING], data.x[:, ::_THINNING])


def _time_weights(t: Tensor) -> Tensor:
    sparse = _STRIDE * (torch.arange(len(t)) % _STRIDE == 0)
    return torch.where(t < LATE - 1e-6, _TRANSIENT_WEIGHT, torch.where(t < 2 * LATE - 1e-6, 1.0, sparse))
