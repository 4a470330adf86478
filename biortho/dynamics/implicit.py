"""Implicit time stepping of a `SparseSystem`, and of its adjoint.

Inputs are given for each interval between two samples: at its start, its middle and its end, (steps, 3, m).
They may so jump at a sample, as held inputs do.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from biortho.dynamics.rosenbrock import GAMMA, on_parabola, rosenbrock_step
from biortho.dynamics.sparse_system import Factors, Matrix, SparseSystem, checked_state

_TOLERANCE = 2e-4  # Of a step's estimated error, against how far the trajectory moves.
_FINEST = 2**20  # Steps are the interval between samples over a power of two, up to this.
_KEPT_FACTORS = 6
# After this many steps within one interval, the stiffness is sought in the nonlinear term.
_MANY_STEPS = 32
_MOST_STEPS = 100 * _MANY_STEPS


class Stepper:
    """Follows one trajectory at a time. Its factorizations serve all of them.

    Attributes:
        solves: how many it has made.
    """

    def __init__(self, system: SparseSystem, dt: float) -> None:
        self.system, self.dt, self.solves = system, dt, 0
        self._linear = _factors_by_step(system, system.A)

    @property
    def entries(self) -> int:
        """Those of a step's factors, which measure the cost of a solve."""
        return self._linear(GAMMA * self.dt).entries

    def follow(self, x: np.ndarray, inputs: np.ndarray, substeps: int = 1) -> np.ndarray:
        """The states (steps + 1, n) from x: by the user's stepper, or else to a tolerance.

        They are NaN from where the system blows up.
        """
        if self.system.step is None:
            return _path(_Adaptive(self, x, inputs, substeps).advance, x, inputs)
        return _path(partial(self._advance_by_user, substeps), x, inputs)

    def follow_by_euler(self, x: np.ndarray, inputs: np.ndarray, substeps: int) -> np.ndarray:
        """As many solvers do: by Euler steps that are implicit in A and B u, and explicit in the rest."""
        h = self.dt / substeps
        factors = self._linear(h)

        def advance(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            for step in range(substeps):
                x = x + factors.solve(self.force(x, on_parabola(u, (step + 1) / substeps)))
            self.solves += substeps
            return x

        return _path(advance, x, inputs)

    def force(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        force = self.system.A @ x + self.system.nonlinear_at(x)
        return force + self.system.B @ u if len(u) else force

    def _advance_by_user(self, substeps: int, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        assert self.system.step is not None
        h = self.dt / substeps
        for step in range(substeps):
            signal = partial(_input_at, u, step * h, self.dt) if u.shape[1] else None
            x = checked_state(self.system.step(x.copy(), h, signal), len(x), "step")
        self.solves += 4 * substeps  # Its cost is unknown, so it counts as one step of ours.
        return x


class _Adaptive:
    """The steps along one trajectory. They halve and double, so that their factorizations recur."""

    def __init__(self, stepper: Stepper, start: np.ndarray, inputs: np.ndarray, substeps: int) -> None:
        self._stepper, self._system, self._start = stepper, stepper.system, start
        self._factors = stepper._linear
        self._longest = self._ticks = max(1, _FINEST >> (substeps - 1).bit_length())
        # A trajectory from rest has not moved yet. The response to its largest input stands in.
        push = self._system.B @ np.abs(inputs).max((0, 1)) if inputs.shape[2] else 0 * start
        response = self._factors(GAMMA * stepper.dt).solve(push)
        self._reach = float(np.linalg.norm(response) + 1e-6 * np.linalg.norm(start))

    def advance(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        done = 0
        for attempts in range(1, _MOST_STEPS):
            if attempts % _MANY_STEPS == 0 and (slope := self._system.jacobian_at(x)) is not None:
                self._factors = _factors_by_step(self._system, self._system.A + slope)
            after, error = self._step(x, u, done)
            reach = max(self._reach, float(np.linalg.norm(after - self._start)))
            excess = np.linalg.norm(error) / (_TOLERANCE * reach) if error.any() else 0.0
            if excess <= 1 or (self._ticks == 1 and excess < 1 / _TOLERANCE):
                x, done, self._reach = after, done + self._ticks, reach
                # The estimate grows eightfold with a doubled step.
                if excess < 0.1 and done % (2 * self._ticks) == 0:
                    self._ticks = min(2 * self._ticks, self._longest)
            elif self._ticks == 1:
                break
            else:
                self._ticks //= 2
            if done == _FINEST:
                return x
        return np.full_like(x, np.nan)

    def _step(self, x: np.ndarray, u: np.ndarray, done: int) -> tuple[np.ndarray, np.ndarray]:
        system, h = self._system, self._stepper.dt * self._ticks / _FINEST
        factors = self._factors(GAMMA * h)
        self._stepper.solves += 4

        def inputs(share: float) -> np.ndarray:
            return on_parabola(u, (done + share * self._ticks) / _FINEST)

        return rosenbrock_step(
            lambda x, share: self._stepper.force(x, inputs(share)),
            lambda right, memory: factors.solve(right + system.E @ memory),
            x,
            h,
            system.B @ (inputs(1) - inputs(0)) if u.shape[1] else 0.0,
        )


class Adjoint:
    """Carries gradients back over a time dt, along the system's linearization at the state x."""

    def __init__(self, system: SparseSystem, x: np.ndarray, dt: float, substeps: int = 1) -> None:
        matrix = system.linearization(x)
        self._system, self._transposed, self._substeps = system, matrix.T, substeps
        self._h = dt / substeps
        self._factors = _factors_by_step(system, matrix)(GAMMA * self._h)

    def __call__(self, gradients: np.ndarray) -> np.ndarray:
        """From gradients (k, n) by the later state, those by the earlier one."""
        mass = self._system.E.T
        multipliers = self._system.mass.solve_transposed(gradients.T)
        for _ in range(self._substeps):
            multipliers, _ = rosenbrock_step(
                lambda multipliers, _: self._transposed @ multipliers,
                lambda right, memory: self._factors.solve_transposed(right + mass @ memory),
                multipliers,
                self._h,
            )
        return (mass @ multipliers).T


def _factors_by_step(system: SparseSystem, slope: Matrix) -> Callable[[float], Factors]:
    return lru_cache(_KEPT_FACTORS)(lambda h: Factors(system.E / h - slope, system.constraint))


def _input_at(u: np.ndarray, begun: float, dt: float, t: float) -> np.ndarray:
    return on_parabola(u, (begun + t) / dt)


def _path(
    advance: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, inputs: np.ndarray
) -> np.ndarray:
    states = np.full((len(inputs) + 1, len(x)), np.nan)
    states[0] = x
    with np.errstate(all="ignore"):
        for step, u in enumerate(inputs):
            if not np.isfinite(x := advance(x, u)).all():
                break
            states[step + 1] = x
    return states
