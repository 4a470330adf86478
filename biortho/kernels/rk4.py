"""The classical Runge-Kutta step, for every kernel that integrates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from biortho.kernels.jit import template

NODES = (0.0, 0.5, 0.5, 1.0)
SHARES = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@template
def rk4_step(
    velocity: Callable[..., None], model: Any, z: np.ndarray, h: float, points: np.ndarray, rates: np.ndarray
) -> None:
    """Advance the vector z in place.

    `velocity(model, stage)` reads `points[stage]` and writes `rates[stage]`. Their rows may be longer than z.
    """
    for stage in range(4):
        for i in range(len(z)):
            points[stage, i] = z[i] + h * NODES[stage] * rates[stage - 1, i] if stage else z[i]
        velocity(model, stage)
    for i in range(len(z)):
        z[i] += h / 6 * (rates[0, i] + 2 * (rates[1, i] + rates[2, i]) + rates[3, i])
