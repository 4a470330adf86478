"""Choosing the steps that resolve a model's forecasts, however coarse the samples are."""

import math
from collections.abc import Callable

import numpy as np

from biortho.reduction.equations.runs import LatentModel, Runs, Scheme

# The integrator's error, as a share of the model's. Training would otherwise fit it, and fail at other steps.
_STEP_SHARE, _NEGLIGIBLE = 1e-3, 1e-11
_MOST_HALVINGS, _MOST_SUBSTEPS = 4, 4096
_RK4_REACH = 2.5  # RK4 is stable while |eigenvalue| · step stays below about this.
_STIFF = 32  # With more RK4 steps a sample than this, implicit ones are tried.


def stable_substeps(rate: float, dt: float) -> int:
    return min(_MOST_SUBSTEPS, max(1, math.ceil(rate * dt / _RK4_REACH)))


def halved(substeps: int, errors: Callable[[int], tuple[float, float]]) -> tuple[int, bool]:
    """Double `substeps` until the step's own error is negligible, and tell whether that was reached.

    Args:
        errors: takes substeps to the model's error, and to how far its forecasts move if the step is halved.
    """
    for halvings in range(_MOST_HALVINGS):
        error, moved = errors(substeps)
        if math.isinf(error) and halvings >= 2:  # It is the model that blows up, not the integrator.
            break
        if math.isfinite(error) and moved <= _STEP_SHARE * error + _NEGLIGIBLE:
            return substeps, True
        substeps *= 2
    return substeps, False


def resolving_scheme(runs: Runs, model: LatentModel) -> Scheme:
    """The fewest steps that resolve the model's forecasts: RK4's, or implicit ones if it is stiff."""

    def errors(substeps: int, implicit: bool = False) -> tuple[float, float]:
        coarse, fine = (runs.forecast_misfits(model, Scheme(k * substeps, implicit)) for k in (1, 2))
        return float(runs.errors_of(coarse).mean()), float(np.square(coarse - fine).sum() / len(runs))

    stable = stable_substeps(runs.stiffest(model)[0], runs.dt)
    if stable > _STIFF:
        substeps, resolved = halved(1, lambda substeps: errors(substeps, True))
        if resolved or stable > _STIFF * substeps:
            return Scheme(substeps, True)
    return Scheme(halved(stable, errors)[0])
