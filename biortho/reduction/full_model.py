"""What `reduce` finds out about a system from its f alone: stiffness, equilibrium, and fit to the data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from biortho.dynamics.gradients import pull_back
from biortho.dynamics.integrate import Trajectories, integrate, refined_inputs
from biortho.dynamics.system import System
from biortho.errors import InputError

MOST_DENSE = 1500  # The most states for which an n × n matrix is factorized.
_MOST_CHECK_STEPS = 10_000
_WINDOWS = 12
_FAINT = 0.005  # A gap to the data that is not worth a note.


def stable_substeps(system: System, x: Tensor, u: Tensor | None, dt: float) -> int:
    """The RK4 steps within `dt` that are stable and accurate near the states x, by power iteration."""
    vector = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    growth = []
    for _ in range(40):
        vector = pull_back(lambda x: system.f(x, u), x, vector, "f").nan_to_num(0, 0, 0)
        growth.append(vector.norm(dim=1, keepdim=True).clamp(min=1e-300))
        vector = vector / growth[-1]
    turns = dt * float(torch.stack(growth[20:]).log().mean(0).exp().max())
    return max(1, math.ceil(turns / 2.2), min(8, math.ceil(2 * turns)))


def check_match(system: System, items: list[Trajectories], dt: float, substeps: int) -> list[str]:
    """Follow short stretches of the data with the full model. Raise if it strays, or else return notes."""
    name, length = type(system).__name__, min(item.steps for item in items)
    if substeps > _MOST_CHECK_STEPS:
        return [f"{name} is too stiff to be checked against the data: a sample takes {substeps:,} steps."]
    span = max(1, min(length, max(4, length // 16), _MOST_CHECK_STEPS // substeps))
    windows = []
    for index in range(_WINDOWS):
        item = items[index * len(items) // _WINDOWS]
        first = round((index % 4 / 3) ** 2 * (item.steps - span))
        stages = item.stage_inputs()
        u = None if stages is None else stages[0, 2 * first : 2 * (first + span) + 1]
        windows.append((item.x[0, first : first + span + 1], u))
    x, inputs = torch.stack([x for x, _ in windows]), [u for _, u in windows if u is not None]
    stages = torch.stack(inputs) if inputs else None
    change = torch.linalg.vector_norm(x - x[:, :1], dim=(0, 2)).max() + 1e-9 * x.norm()

    # Neither our own step's error nor that of data from single RK4 steps should count against the system.
    gaps = torch.full((span + 1,), math.inf, dtype=x.dtype)
    for count in (substeps, 1, 4 * substeps):
        if gaps.max() > _FAINT and count * span <= _MOST_CHECK_STEPS:
            ours = integrate(system.f, x[:, 0], dt, span, refined_inputs(stages, count), count)
            own = torch.linalg.vector_norm(ours - x, dim=(0, 2)).nan_to_num(math.inf, math.inf) / change
            gaps = min(gaps, own, key=lambda shares: float(shares.max()))
    share = float(gaps.max())
    # Noise leaves the same gap at every sample, while that of wrong equations grows.
    grows = span < 4 or gaps.max() > 1.5 * gaps[1]
    guessed_inputs = stages is not None and items[0].u_midpoint is None and bool(stages.diff(dim=1).any())
    finding = f"over {span} samples, {name} strays from the data by {share:.1%} of their change"
    if share > (0.5 if not grows else 0.15 if guessed_inputs else 0.03):
        finding = (
            finding if share < 100 else f"from the data's states, {name} runs far away within {span} samples"
        )
        raise InputError(
            f"The system does not match the data: {finding}. Check its coefficients, the order of the "
            f"state's entries, the time step {dt:g}, and that the inputs are given and finely sampled."
        )
    return [f"The data are noisy or the system is inexact: {finding}."] if share > _FAINT else []


def equilibrium(system: System, x: Tensor, u: Tensor | None) -> Tensor | None:
    """A state near the states x at which the system rests without input: zero, or else by Newton's method."""
    rest = None if u is None else torch.zeros_like(u[:1])
    tolerance = 1e-11 * system.f(x, u).norm(dim=1).max()
    point, mean = torch.zeros_like(x[:1]), x.mean(0, keepdim=True)
    if not system.f(point, rest).norm() <= tolerance:
        point = mean
        for _ in range(12 if x.shape[1] <= MOST_DENSE else 0):
            slope = jacobian(lambda x: system.f(x, for_each(rest, x)), point[0])
            point = point - torch.linalg.solve_ex(slope, system.f(point, rest)[0]).result
            if not system.f(point, rest).norm() > tolerance:
                break
    near = (point - mean).norm() <= 3 * (x - mean).norm(dim=1).max()
    return point[0] if near and system.f(point, rest).norm() <= tolerance else None


def jacobian(function: Callable[[Tensor], Tensor], point: Tensor, left: Tensor | None = None) -> Tensor:
    """The Jacobian at `point` (n,) of a function that takes batches; or its product with the rows `left`."""
    rows = torch.eye(function(point[None]).shape[1]).to(point) if left is None else left
    blocks = (pull_back(function, point.repeat(len(block), 1), block, "f or g") for block in rows.split(256))
    return torch.cat(list(blocks)).nan_to_num(0, 0, 0)


def for_each(u: Tensor | None, x: Tensor) -> Tensor | None:
    """One input (1, m), for each of the states x."""
    return None if u is None else u.expand(len(x), -1)
