"""Random gradients of future outputs, by the method of long trajectories."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.implicit import Adjoint
from biortho.dynamics.integrate import Trajectories, check_substeps, integrate, refined_inputs, rk4_step
from biortho.dynamics.sparse_system import SparseSystem
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError


@dataclass(frozen=True, eq=False)
class GradientSamples:
    """Gradients of future outputs at S states. They show to which changes of state the outputs respond.

    Averages are weighted: Σ weight·g gᵀ / Σ weight estimates the mean of dFᵀdF, where F maps a
    state to its outputs now and over the next `horizon` steps.

    Attributes:
        x: states (S, n).
        gradient: a gradient (S, n) at each.
        weight: their weights (S,).
        q: the parameters (S, p) of their trajectories, or None.
    """

    x: Tensor
    gradient: Tensor
    weight: Tensor
    q: Tensor | None = None


def sample_gradients(
    system: System,
    trajectories: Trajectories,
    horizon: int = 20,
    draws: int = 10,
    seed: int = 0,
    *,
    substeps: int = 1,
) -> GradientSamples:
    """Run `draws` adjoints per trajectory, each back from a random output at a random time.

    Every state that an adjoint passes gives a sample, provided that `horizon` steps of the
    trajectory follow it. The adjoint is the exact one of the RK4 step, with the same inputs. That of a
    `SparseSystem` takes implicit steps by sparse solves, along its linearization between two samples.

    Args:
        system: its `f` and `g` must be differentiable by autograd.
        trajectories: K trajectories of that system, at evenly spaced times.
        horizon: how many steps ahead the outputs are read.
        draws: adjoint runs per trajectory.
        seed: that of the random times and directions.
        substeps: RK4 steps from one time to the next.

    Returns:
        At most K·draws·(horizon + 1) samples, in the trajectories' dtype.

    Raises:
        InputError: if the horizon is longer than the trajectories, the times are uneven, or a gradient
            cannot be taken or is not finite.
    """
    x, stages = trajectories.x.detach(), trajectories.stage_inputs()
    _check_settings(trajectories, horizon, draws)
    check_substeps(substeps)
    check_system(system, x[:, 0], None if stages is None else stages[:, 0])
    generator = torch.Generator().manual_seed(seed)
    last_start = trajectories.steps - horizon
    path = torch.arange(len(x), device=x.device).repeat_interleave(draws)
    start = torch.randint(last_start + 1, path.shape, generator=generator)
    end = (start + torch.randint(horizon + 1, path.shape, generator=generator)).to(x.device)
    shape = (len(path), system.g(x[:, 0]).shape[-1])
    direction = torch.randn(shape, generator=generator, dtype=torch.float64).to(x)

    adjoints = [pull_back(system.g, x[path, end], math.sqrt(horizon + 1) * direction, "g")]
    for back in range(1, horizon + 1):
        # Adjoints that have run past t = 0 repeat the first step, and are dropped below.
        now = (end - back).clamp(min=0)
        if isinstance(system, SparseSystem):
            middle = (x[path, now] + x[path, now + 1]) / 2
            adjoints.append(_solve_back(system, middle, trajectories.dt, substeps, adjoints[-1]))
            continue
        u = None if stages is None else torch.stack([stages[path, 2 * now + k] for k in range(3)], 1)
        adjoints.append(_step_back(system, x[path, now], u, trajectories.dt, substeps, adjoints[-1]))

    times = end[:, None] - torch.arange(horizon + 1, device=x.device)
    kept = (times >= 0) & (times <= last_start)
    draw = kept.nonzero()[:, 0]
    gradient = torch.stack(adjoints, dim=1)[kept]
    if not gradient.isfinite().all():
        raise InputError("A gradient is not finite: f or g is not differentiable along the data.")
    q = None if trajectories.q is None else trajectories.q[path[draw]]
    return GradientSamples(x[path[draw], times[kept]], gradient, 1 / kept.sum(1).to(x)[draw], q)


def _step_back(
    system: System, x: Tensor, u: Tensor | None, dt: float, substeps: int, adjoint: Tensor
) -> Tensor:
    """The adjoint at the states x, from that a time dt later."""
    stages = refined_inputs(u, substeps)
    with torch.no_grad():
        states = integrate(system.f, x, dt / substeps, substeps - 1, stages)
    for k in reversed(range(substeps)):
        own = None if stages is None else stages[:, 2 * k : 2 * k + 3].unbind(1)
        adjoint = pull_back(partial(rk4_step, system.f, dt=dt / substeps, u=own), states[:, k], adjoint, "f")
    return adjoint


def _solve_back(system: SparseSystem, x: Tensor, dt: float, substeps: int, adjoint: Tensor) -> Tensor:
    """`_step_back`, along the linearizations at the states x."""
    states, gradients = (part.double().numpy(force=True) for part in (x, adjoint))
    earlier = [Adjoint(system, x, dt, substeps)(g[None]) for x, g in zip(states, gradients, strict=True)]
    return torch.from_numpy(np.concatenate(earlier)).to(adjoint)


def _check_settings(trajectories: Trajectories, horizon: int, draws: int) -> None:
    if not 0 <= horizon <= trajectories.steps:
        raise InputError(
            f"The horizon must lie between 0 and the trajectories' {trajectories.steps} steps, got {horizon}."
        )
    if draws < 1:
        raise InputError(f"draws must be at least 1, got {draws}.")
    gaps = trajectories.t.diff()
    if len(gaps) and not (gaps - trajectories.dt).abs().max() < 0.01 * trajectories.dt:
        raise InputError("Gradient samples need increasing, evenly spaced times.")


@torch.enable_grad()
def pull_back(function: Callable[[Tensor], Tensor], x: Tensor, covector: Tensor, name: str) -> Tensor:
    """The product of `covector` with the Jacobian of the system's function `name` at x."""
    x = x.detach().requires_grad_()
    try:
        (gradient,) = torch.autograd.grad(function(x), x, covector)
    except RuntimeError as error:
        raise InputError(
            f"Autograd cannot differentiate the system's {name}; write it with torch operations, "
            f"without numpy and without changing x in place. ({error})"
        ) from error
    return gradient
