"""Classical Runge-Kutta integration of batches of trajectories."""

import cmath
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.implicit import Stepper
from biortho.dynamics.rosenbrock import on_parabola
from biortho.dynamics.sparse_system import SparseSystem
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError

VectorField = Callable[[Tensor, Tensor | None], Tensor]
Signal = Tensor | ArrayLike | Callable[[float], Any] | None


@dataclass(frozen=True, eq=False)
class Trajectories:
    """K trajectories at the same N evenly spaced times.

    Attributes:
        t: times (N,).
        x: states (K, N, n).
        u: inputs (K, N, m), or None.
        q: each trajectory's parameters (K, p) for a parameter-dependent model, or None.
        u_midpoint: the inputs (K, N - 1, m) halfway through each step. Without it they are interpolated.

    Raises:
        InputError: if the shapes do not agree.
    """

    t: Tensor
    x: Tensor
    u: Tensor | None = None
    q: Tensor | None = None
    u_midpoint: Tensor | None = None

    def __post_init__(self) -> None:
        if self.x.ndim != 3 or self.t.shape != self.x.shape[1:2]:
            raise InputError(
                "Trajectories need t of shape (N,) and x of shape (K, N, n), "
                f"got {tuple(self.t.shape)} and {tuple(self.x.shape)}."
            )
        count, length = self.x.shape[:2]
        leading = {"u": (count, length), "q": (count,), "u_midpoint": (count, length - 1)}
        for name, shape in leading.items():
            array = getattr(self, name)
            if array is not None and array.shape[:-1] != shape:
                raise InputError(
                    f"{name} has shape {tuple(array.shape)}; with x of shape "
                    f"{tuple(self.x.shape)} it needs the axes {shape} and one more."
                )

    @property
    def dt(self) -> float:
        """The time step."""
        return float(self.t[-1] - self.t[0]) / self.steps

    @property
    def steps(self) -> int:
        """The number of steps, N - 1."""
        return len(self.t) - 1

    def stage_inputs(self) -> Tensor | None:
        """The inputs at every half step, (K, 2N - 1, m): all that RK4 reads."""
        return None if self.u is None else _interleave(self.u, self.u_midpoint)


def rk4_step(f: VectorField, x: Tensor, dt: float, u: Tensor | tuple[Tensor, ...] | None = None) -> Tensor:
    """One step of the classical Runge-Kutta method for dx/dt = f(x, u). Differentiable.

    Args:
        f: the right-hand side, such as a system's `f`.
        x: states (..., n).
        dt: the length of the step.
        u: inputs (..., m) that are held, or a tuple of those at the step's start, midpoint and end.

    Returns:
        The states (..., n) after the step.
    """
    start, midpoint, end = u if isinstance(u, tuple) else (u, u, u)
    k1 = f(x, start)
    k2 = f(_plus(x, dt / 2, k1), midpoint)
    k3 = f(_plus(x, dt / 2, k2), midpoint)
    k4 = f(_plus(x, dt, k3), end)
    return _plus(x, dt / 6, _plus(k1 + k4, 2, k2 + k3))


def _plus(x: Any, factor: Any, y: Any) -> Any:
    """x + factor · y, for arrays too. torch does it in one operation, unless the factor is a tensor."""
    is_fused = isinstance(x, Tensor) and not isinstance(factor, Tensor)
    return x.add(y, alpha=factor) if is_fused else x + factor * y


def integrate(
    f: VectorField, x0: Tensor, dt: float, steps: int, stages: Tensor | None, substeps: int = 1
) -> Tensor:
    """The states (K, steps + 1, n) from x0 (K, n), under the inputs from `sample_inputs`."""
    x, states = x0, [x0]
    for step in range(steps * substeps):
        u = None if stages is None else stages[:, 2 * step : 2 * step + 3].unbind(1)
        x = rk4_step(f, x, dt / substeps, u)
        if (step + 1) % substeps == 0:
            states.append(x)
    return torch.stack(states, dim=1)


@torch.no_grad()
def simulate(
    system: System,
    x0: Tensor | ArrayLike,
    dt: float,
    steps: int,
    u: Signal = None,
    q: Tensor | ArrayLike | None = None,
    *,
    substeps: int = 1,
) -> Trajectories:
    """Integrate a system with fixed steps of the classical Runge-Kutta method (RK4).

    A `SparseSystem` is stepped by its own stepper, or else implicitly, in steps that adapt to a tolerance.

    Args:
        system: the equations.
        x0: starts (K, n), or one start (n,). Their dtype and device are kept; integers become float64.
        dt: the time step.
        steps: the number of steps.
        u: a function of t that returns (m,) or (K, m), which is evaluated at RK4's own stage times;
            or samples (steps + 1, m) or (K, steps + 1, m), which are joined by straight lines;
            or a constant (m,) or (K, 1, m).
        q: parameters (p,) or (K, p), which label the trajectories for a parameter-dependent model.
            `f` sees only u: pass parameters to it as constant inputs.
        substeps: RK4 steps within each `dt`, for a system whose stable step is shorter.

    Returns:
        Trajectories with x of shape (K, steps + 1, n), from t = 0.

    Raises:
        InputError: if an argument has a wrong shape or is not finite, if `f` or `g` fails on a batch,
            or if the states stop being finite.
    """
    start = as_batch(x0, "x0")
    times = time_grid(dt, steps, start)
    stages = sample_inputs(u, dt, steps, start, substeps)
    check_system(system, start, None if stages is None else stages[:, 0])
    labels = None if q is None else as_batch(q, "q").to(start)
    if labels is not None and len(labels) == 1:
        labels = labels.repeat(len(start), 1)
    if isinstance(system, SparseSystem):
        x = _step_implicitly(system, start, dt, steps, stages, substeps)
    else:
        x = integrate(system.f, start, dt, steps, stages, substeps)
    finite = x.isfinite().all(dim=2).all(dim=0)
    if not finite.all():
        method = "its stepper" if isinstance(system, SparseSystem) else "RK4"
        raise InputError(
            f"The simulation is no longer finite at t = {float(times[~finite][0]):g}: the system "
            f"blows up, or dt = {dt / substeps:g} is too long for {method}."
        )
    if stages is None:
        return Trajectories(times, x, q=labels)
    stages = stages[:, ::substeps]
    return Trajectories(times, x, stages[:, ::2].clone(), labels, stages[:, 1::2].clone())


def _step_implicitly(
    system: SparseSystem, x0: Tensor, dt: float, steps: int, stages: Tensor | None, substeps: int
) -> Tensor:
    stepper = Stepper(system, dt / substeps)
    stages = x0.new_zeros(len(x0), 2 * steps * substeps + 1, 0) if stages is None else stages
    starts, inputs = (part.double().numpy(force=True) for part in (x0, by_interval(stages)))
    paths = [stepper.follow(start, u)[::substeps].copy() for start, u in zip(starts, inputs, strict=True)]
    return torch.from_numpy(np.stack(paths)).to(x0)


def by_interval(stages: Tensor) -> Tensor:
    """The inputs (K, steps, 3, m) at each step's start, middle and end, from those at every half step."""
    return torch.stack([stages[:, :-1:2], stages[:, 1::2], stages[:, 2::2]], 2)


def as_numbers(values: Any, name: str) -> Tensor:
    """A finite floating-point or complex tensor. Python numbers and integers become float64."""
    try:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    # A finite sum is much the quicker test, but large numbers may overflow in it.
    if not (cmath.isfinite(tensor.detach().sum().item()) or tensor.isfinite().all()):
        raise InputError(f"{name} contains NaN or infinity.")
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def as_real(values: Any, name: str) -> Tensor:
    """`as_numbers`, for values that must not be complex."""
    tensor = as_numbers(values, name)
    if tensor.is_complex():
        raise InputError(f"{name} is complex; put real and imaginary parts side by side.")
    return tensor


def as_batch(values: Tensor | ArrayLike, name: str) -> Tensor:
    """One vector or a batch of them, as a (K, size) tensor."""
    tensor = as_real(values, name)
    if tensor.ndim not in (1, 2) or tensor.numel() == 0:
        raise InputError(f"{name} must be one vector or a batch of rows, got shape {tuple(tensor.shape)}.")
    return torch.atleast_2d(tensor)


def time_grid(dt: float, steps: int, like: Tensor) -> Tensor:
    """The times 0, dt, ..., steps * dt."""
    if not 0 < dt < math.inf:
        raise InputError(f"dt must be positive and finite, got {dt}.")
    if not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"steps must be a positive integer, got {steps}.")
    return torch.from_numpy(float(dt) * np.arange(steps + 1)).to(like)


def check_substeps(substeps: int) -> None:
    if not isinstance(substeps, Integral) or substeps < 1:
        raise InputError(f"substeps must be a positive integer, got {substeps}.")


def sample_inputs(u: Signal, dt: float, steps: int, x0: Tensor, substeps: int = 1) -> Tensor | None:
    """The inputs at every half step of RK4, (K, 2 * steps * substeps + 1, m), for the starts x0 (K, n)."""
    check_substeps(substeps)
    if u is None:
        return None
    count = len(x0)
    if callable(u):
        times = (k * dt / (2 * substeps) for k in range(2 * steps * substeps + 1))
        return read_inputs(u, times, count).to(x0).expand(count, -1, -1)
    samples = input_samples(u, steps, count).to(x0)
    return refined_inputs(_interleave(samples.expand(count, -1, -1), None), substeps)


def read_inputs(u: Callable[[float], Any], times: Iterable[float], count: int) -> Tensor:
    """An input function's values (count or 1, times, m)."""
    values = [u(t) for t in times]
    with suppress(TypeError, ValueError, RuntimeError):  # Most functions give numbers, which convert at once.
        if not isinstance(values[0], Tensor) and (array := np.array(values)).ndim <= 2:
            return as_real(array.reshape(1, len(array), -1), "u(t)")
    parts = [torch.atleast_1d(as_real(_stacked(value), "u(t)")) for value in values]
    shapes = {tuple(part.shape) for part in parts}
    if len(shapes) > 1 or parts[0].shape[:-1] not in ((), (1,), (count,)):
        raise InputError(f"u(t) must always have shape (m,) or ({count}, m), got {shapes}.")
    return torch.stack([torch.atleast_2d(part) for part in parts], dim=1)


def input_samples(u: Tensor | ArrayLike, steps: int, count: int) -> Tensor:
    """Samples or constants, as samples (count or 1, steps + 1, m)."""
    samples, length = torch.atleast_1d(as_real(u, "u")), steps + 1
    allowed = [(), (length,), (1, 1), (1, length), (count, 1), (count, length)]
    # A vector with one entry per time could be one signal or that many constants.
    if samples.shape[:-1] not in allowed or samples.shape == (length,):
        raise InputError(
            f"u has shape {tuple(samples.shape)}; expected samples ({length}, m) or "
            f"({count}, {length}, m), or constants (m,) or ({count}, 1, m)."
        )
    return samples.expand(len(samples) if samples.ndim == 3 else 1, length, -1)


def _stacked(value: Any) -> Any:
    """A list that holds tensors as one tensor, so that their gradients are kept."""
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return torch.stack([as_real(item, "u(t)") for item in value])
    return value


def refined_inputs(stages: Tensor | None, substeps: int) -> Tensor | None:
    """The inputs for `substeps` times as many steps, on a parabola through each step's three values."""
    if stages is None or substeps == 1:
        return stages
    s = torch.arange(2 * substeps).to(stages)[:, None] / (2 * substeps)
    within = on_parabola(by_interval(stages).split(1, 2), s)
    return torch.cat([within.flatten(1, 2), stages[:, -1:]], 1)


def _interleave(u: Tensor, midpoints: Tensor | None) -> Tensor:
    stages = u.new_empty(len(u), 2 * u.shape[1] - 1, u.shape[2])
    stages[:, ::2] = u
    stages[:, 1::2] = (u[:, :-1] + u[:, 1:]) / 2 if midpoints is None else midpoints
    return stages
