"""More trajectories, simulated from starts between and a little beyond the given ones.

A model can fit a dozen trajectories and fail between them, which a few validation trajectories may not show.
"""

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import Trajectories, integrate, refined_inputs
from biortho.dynamics.system import System
from biortho.reduction.task import stacked

_MOST_STEPS = 20_000
# Taken in turn. A tiny start shows whether the model has made a stable equilibrium unstable.
_FAR, _NEAR, _TINY = (0.9, 1.25), (0.1, 0.9), (0.01, 0.03)
_REACH = _FAR, _TINY, _FAR, _NEAR, _FAR, _NEAR, _FAR


def neighbours(
    system: System, items: list[Trajectories], center: Tensor, count: int, substeps: int, seed: int
) -> list[Trajectories]:
    """Up to `count` trajectories of the full model; none if that is too stiff to run.

    Each start lies on the arc around `center` between two similar starts. Most are about as far
    out as those, and the rest nearer. The inputs are mixed in the same proportion.
    """
    if count < 1 or min(item.steps for item in items) * substeps > _MOST_STEPS:
        return []
    given = stacked(items)
    random, offsets = np.random.default_rng(seed), given.x[:, 0] - center
    radii = offsets.norm(dim=1, keepdim=True)
    directions = (offsets / radii).nan_to_num()
    nearest = (
        directions @ directions.mT + torch.from_numpy(1e-9 * random.random((len(items),) * 2))
    ).argsort(descending=True)
    first = torch.arange(count) % len(items)
    second = nearest[first, random.integers(len(items) // 2 + 1, size=count) % len(items)]
    share = torch.from_numpy(random.random((count, 1)))
    reach = random.uniform(*np.resize(_REACH, (count, 2)).T)

    direction = torch.nn.functional.normalize(directions[first].lerp(directions[second], share))
    radius = torch.maximum(radii[first], radii[second]) * torch.from_numpy(reach)[:, None]
    stages = given.stage_inputs()
    stages = None if stages is None else stages[first].lerp(stages[second], share[:, None])
    x = integrate(
        system.f,
        center + radius * direction,
        given.dt,
        given.steps,
        refined_inputs(stages, substeps),
        substeps,
    )

    largest = 10 * (given.x - center).norm(dim=2).max()
    found = []
    for k in range(count):
        if (x[k] - center).norm(dim=1).max() <= largest and system.g(x[k]).any():
            u, midpoints = (None if stages is None else stages[k : k + 1, half::2] for half in (0, 1))
            found.append(Trajectories(given.t, x[k : k + 1], u, u_midpoint=midpoints))
    return found
