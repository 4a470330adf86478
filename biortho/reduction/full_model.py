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
_STRETCHES = 12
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
    span = min(length, max(4, length // 16), _MOST_CHECK_STEPS // substeps)
    x, stages = _stretches(items, span)
    change = _largest_gap(x, x[:, :1]) + 1e-9 * float(x.norm())

    def follow(start: Tensor, count: int) -> Tensor:
        return integrate(system.f, start, dt, span, refined_inputs(stages, count), count)

    # Neither our own step's error nor that of data from single RK4 steps should count against the system.
    ours, used = follow(x[:, 0], substeps), substeps
    for count in (1, 4 * substeps):
        if _largest_gap(ours, x) > _FAINT * change and count * span <= _MOST_CHECK_STEPS:
            ours, used = min(
                (ours, used), (follow(x[:, 0], count), count), key=lambda p: _largest_gap(p[0], x)
            )
    share = _largest_gap(ours, x) / change
    if share <= _FAINT:
        return []

    # Noise shows after one sample in every stretch, and grows as any small change of the start does.
    level = (ours - x)[:, 1].square().mean(1).quantile(0.25).sqrt()
    noise = level * torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    from_noise = _largest_gap(follow(x[:, 0] + noise[:, 0], used) + noise, ours) / change if span >= 4 else 0
    guessed_inputs = stages is not None and items[0].u_midpoint is None and bool(stages.diff(dim=1).any())
    amount = f"{share:.1%} of" if share < 10 else "far more than"
    finding = f"over {span} samples, {name} strays from the data by {amount} their change"
    if share > 0.5 or share > max(2 * from_noise, 0.15 if guessed_inputs else 0.03):
        raise InputError(
            f"The system does not match the data: {finding}. Check its coefficients, the order of the "
            f"state's entries, the time step {dt:g}, and that the inputs are given and finely sampled."
        )
    return [f"The data are noisy or the system is inexact: {finding}."]


def _stretches(items: list[Trajectories], span: int) -> tuple[Tensor, Tensor | None]:
    """The states and the inputs of `span` steps each, from early and late in the trajectories."""
    states, inputs = [], []
    for index in range(_STRETCHES):
        item = items[index * len(items) // _STRETCHES]
        first = round((index % 4 / 3) ** 2 * (item.steps - span))
        states.append(item.x[0, first : first + span + 1])
        if (stages := item.stage_inputs()) is not None:
            inputs.append(stages[0, 2 * first : 2 * (first + span) + 1])
    return torch.stack(states), torch.stack(inputs) if inputs else None


def _largest_gap(first: Tensor, second: Tensor) -> float:
    return float(torch.linalg.vector_norm(first - second, dim=(0, 2)).nan_to_num(math.inf, math.inf).max())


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
