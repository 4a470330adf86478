"""The error measures of the vortex-shedding study."""

import math

import torch
from torch import Tensor

from biortho.dynamics import Trajectories, VortexShedding, simulate
from biortho.rom.projected import Reducer

MANIFOLD_GRID = 20
GOOD_ERROR = 0.007  # The largest prediction error of a good seed.
LATE = 1.0  # By this time the fast transient, which no model of two states can show, has died out.


def prediction_error(forecast_x: Tensor, trajectories: Trajectories, after: float = 0.0) -> float:
    """The mean squared distance to the true states at times t ≥ after; infinite after a blow-up."""
    late = trajectories.t >= after - 1e-6 * trajectories.dt
    difference = (forecast_x.to(trajectories.x) - trajectories.x)[:, late]
    error = float(difference.square().sum(dim=-1).mean())
    return error if math.isfinite(error) else math.inf


@torch.no_grad()
def manifold_error(model: Reducer, system: VortexShedding) -> float:
    """The mean of ‖x - P(x)‖² over the slow manifold, above a 20 by 20 grid in [-1, 1]²."""
    axis = torch.linspace(-1, 1, MANIFOLD_GRID, dtype=torch.float64)
    x = system.slow_manifold(torch.cartesian_prod(axis, axis))
    maps = model.maps(None)
    error = float((maps.decode(maps.encode(x.to(model.dtype))) - x).square().sum(dim=-1).mean())
    return error if math.isfinite(error) else math.inf


def oracle_forecast(system: VortexShedding, trajectories: Trajectories) -> Tensor:
    """The states (K, N, 3) of the true system, started on the slow manifold straight above x0.

    No two-dimensional model can show the first fast transient, so this error is about the floor.
    """
    start = system.slow_manifold(trajectories.x[:, 0, :2])
    return simulate(system, start, trajectories.dt, trajectories.steps).x
