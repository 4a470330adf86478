"""The viscous Burgers equation by finite differences: a large, stiff system with a moving shock."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.integrate import ODEintWarning, odeint
from torch import Tensor

from biortho.dynamics.integrate import Signal, Trajectories, as_batch, sample_inputs, time_grid
from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.system import System
from biortho.errors import InputError

AMPLITUDES = (0.7, 1.3)
DRIFTS = (-0.2, 0.2)


@dataclass(frozen=True)
class Burgers(System):
    """wₜ + (w²/2)ₓ = ν wₓₓ + u cos(πx/2) on (−1, 1), with w = 0 at both ends and one optional input u.

    The state is w at n evenly spaced inner points. The differences are central, of second order.

    Attributes:
        n: the number of grid points, at least 3.
        viscosity: ν, which sets the width of the shock.

    Raises:
        InputError: if n is too small, or the viscosity is not positive and finite.
    """

    n: int = 1024
    viscosity: float = 0.02

    def __post_init__(self) -> None:
        if not isinstance(self.n, Integral) or self.n < 3:
            raise InputError(f"the grid needs a whole number of at least 3 points, got {self.n!r}")
        if not 0 < self.viscosity < math.inf:
            raise InputError(f"the viscosity must be positive and finite, got {self.viscosity}")

    @cached_property
    def grid(self) -> np.ndarray:
        """The positions (n,) of the state's entries."""
        return np.linspace(-1, 1, self.n + 2)[1:-1]

    def f(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """dw/dt (..., n) at states x (..., n) and inputs u (..., 1). Other shapes raise `InputError`."""
        self._check_sizes(x, u)
        diffusion, advection = self._weights
        left, right = torch.nn.functional.pad(x, (1, 1)).unfold(-1, self.n, 2).unbind(-2)
        velocity = diffusion * ((left - x) + (right - x)) + advection * (left - right) * (left + right)
        return velocity if u is None else velocity + u * x.new_tensor(self._forcing)

    def polynomial(self) -> Polynomial:
        """The linear and quadratic terms of `f`."""
        diffusion, advection = self._weights
        points, one = np.arange(self.n), self.n + 1
        terms: list[tuple[Any, ...]] = [
            (points, -2 * diffusion, points, one),
            (points, self._forcing, self.n, one),
        ]
        for rows, side in ((points[1:], -1), (points[:-1], 1)):
            terms += [
                (rows, diffusion, rows + side, one),
                (rows, -side * advection, rows + side, rows + side),
            ]
        rows, coefficients, first, second = np.hstack([np.broadcast_arrays(*term) for term in terms])
        factors = np.column_stack([first, second, np.full(len(rows), one)])
        return Polynomial(self.n, 1, rows.astype(int), coefficients, factors.astype(int))

    def initial_conditions(self, amplitude: ArrayLike, drift: ArrayLike = 0.0) -> Tensor:
        """The states −amplitude·sin(πx) + drift·cos(πx/2). Each steepens to a shock that the drift moves.

        Args:
            amplitude, drift: numbers, or arrays that broadcast to one shape (...).

        Returns:
            States (..., n) in float64.
        """
        wave = np.multiply.outer(amplitude, -np.sin(np.pi * self.grid))
        return torch.from_numpy(wave + np.multiply.outer(drift, self._forcing))

    def random_initial_conditions(self, count: int, seed: int = 0) -> Tensor:
        """States (count, n) with amplitudes uniform in 0.7 to 1.3, and drifts in −0.2 to 0.2."""
        lowest, highest = np.transpose([AMPLITUDES, DRIFTS])
        draws = np.random.default_rng(seed).uniform(lowest, highest, (count, 2))
        return self.initial_conditions(*draws.T)

    def simulate(
        self, x0: Tensor | ArrayLike, dt: float, steps: int, u: Signal = None, tolerance: float = 1e-7
    ) -> Trajectories:
        """Integrate by LSODA, an adaptive solver for stiff systems. RK4 would need steps below 1 / (ν n²).

        Args:
            x0: starts (K, n), or one start (n,).
            dt: the time between snapshots.
            steps: the number of snapshots after the start.
            u: the input, as in `biortho.dynamics.simulate`. It is read at every half step, and joined by
                straight lines.
            tolerance: the solver's relative and absolute tolerance.

        Returns:
            Trajectories in float64, with x of shape (K, steps + 1, n).

        Raises:
            InputError: if a shape is wrong, or the solver fails, as on a grid too coarse for the shock.
        """
        start = as_batch(x0, "x0").double()
        times, stages = time_grid(dt, steps, start), sample_inputs(u, dt, steps, start)
        self._check_sizes(start, stages)
        signals = [None] * len(start) if stages is None else list(stages[..., 0].numpy())
        states = np.empty((len(start), steps + 1, self.n))
        for index, signal in enumerate(signals):
            states[index] = self._solve(start[index].numpy(force=True), times.numpy(), signal, tolerance)
        if stages is None:
            return Trajectories(times, torch.from_numpy(states))
        return Trajectories(times, torch.from_numpy(states), stages[:, ::2], u_midpoint=stages[:, 1::2])

    def ivp_function(self, t: float, x: np.ndarray) -> np.ndarray:
        """f (n,) at one state x (n,) without input, in NumPy, for scipy's solvers."""
        diffusion, advection = self._weights
        linear, flux = diffusion * x, advection * x * x
        velocity = -2 * linear
        velocity[1:] += (linear + flux)[:-1]
        velocity[:-1] += (linear - flux)[1:]
        return velocity

    def banded_jacobian(self, t: float, x: np.ndarray) -> np.ndarray:
        """The upper, main and lower diagonals (3, n) of df/dx, as `scipy.linalg.solve_banded` takes them."""
        diffusion, advection = self._weights
        slope = 2 * advection * x
        return np.stack([diffusion - slope, np.full(self.n, -2 * diffusion), diffusion + slope])

    @cached_property
    def _weights(self) -> tuple[float, float]:
        spacing = 2 / (self.n + 1)
        return self.viscosity / spacing**2, 1 / (4 * spacing)

    @cached_property
    def _forcing(self) -> np.ndarray:
        return np.cos(np.pi * self.grid / 2)

    def _solve(self, x0: np.ndarray, times: np.ndarray, u: np.ndarray | None, tolerance: float) -> np.ndarray:
        half_steps = np.linspace(times[0], times[-1], 2 * len(times) - 1)

        def velocity(t: float, x: np.ndarray) -> np.ndarray:
            free = self.ivp_function(t, x)
            return free if u is None else free + np.interp(t, half_steps, u) * self._forcing

        # A long step from a state at rest would jump over a short pulse of the input.
        limits = {"rtol": tolerance, "atol": tolerance, "hmax": 0 if u is None else half_steps[1]}
        states, report = None, ""
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                states = odeint(
                    velocity,
                    x0,
                    times,
                    Dfun=self.banded_jacobian,
                    ml=1,
                    mu=1,
                    tfirst=True,
                    mxstep=10**5,
                    **limits,
                )
            except ODEintWarning as failure:
                report = f" ({str(failure).split('.')[0]})"
        if states is None or not np.isfinite(states).all():
            raise InputError(f"the simulation failed{report}: {self.n} points may be too few for this shock")
        return states

    def _check_sizes(self, x: Tensor, u: Tensor | None) -> None:
        if x.shape[-1:] != (self.n,):
            raise InputError(f"a state of this system has shape (..., {self.n}), got {tuple(x.shape)}")
        if u is not None and u.shape[-1:] != (1,):
            raise InputError(f"Burgers has one input, so u needs shape (..., 1); got {tuple(u.shape)}")
