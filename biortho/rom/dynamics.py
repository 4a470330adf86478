"""What a ROM needs of its latent dynamics."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField, rk4_step
from biortho.dynamics.system import System
from biortho.rom.arithmetic import Arithmetic
from biortho.rom.tracing import UntraceableError, trace

Stages = tuple[Tensor, ...] | None  # The inputs at the start, middle and end of a step.

_MOST_PROGRAMS = 16


class Dynamics(ABC):
    """Latent dynamics. A kind needs only `field`, in torch: that is traced for the compiled paths and export.

    In the compiled methods, arrays are contiguous and float64. Absent inputs or parameters have no columns,
    and one row of them serves all K codes.

    Attributes:
        inputs: the length of u, or None for any.
        optional_inputs: whether no input means zero input.
        parameters: the length of q, or None for that of the model.
        max_step: the longest step to take.
        retries: factors by which the step is shortened, one after another, if a forecast blows up.
        period: if it is set, `field` is a map from one code to the code that much later.
        limit: a code with a larger entry has blown up.
        bounded: whether a path that ends in NaN has left a domain, in which it cannot blow up.
        compiled: if false, everything runs in torch.
        system: the user's equations, if their f is called.
        readout: the outputs as a torch function of the states, unless they are the states.
    """

    inputs: int | None = 0
    optional_inputs = False
    parameters: int | None = None
    max_step = math.inf
    retries: tuple[int, ...] = ()
    period: float | None = None
    limit = math.inf
    bounded = False
    compiled = True
    system: System | None = None
    readout: Callable[[Tensor], Tensor] | None = None

    @property
    def name(self) -> str:
        """The kind, in a few words."""
        return type(self).__name__

    @abstractmethod
    def field(self, q: Tensor | None) -> VectorField:
        """dz/dt (K, r) as a function of z (K, r) and u (K, m) or None, at parameters q (K, p) or None."""

    def step(self, f: VectorField, z: Tensor, h: float, u: Stages) -> Tensor:
        """The codes a time h later, for an `f` from `field`."""
        if self.period is not None:
            return f(z, None if u is None else u[0])
        return rk4_step(f, z, h, u)

    def outputs(self, z: Tensor, x: Tensor, u: Tensor | None, q: Tensor | None) -> Tensor:
        """y, from the codes (..., r), their states, and the inputs and parameters at the same times."""
        if self.readout is not None:
            return self.readout(x)
        return x if self.system is None else self.system.g(x)

    @property
    def observes_state(self) -> bool:
        """Whether the outputs are the states."""
        is_plain = self.readout is None and type(self).outputs is Dynamics.outputs
        return is_plain and (self.system is None or self.system.observes_state)

    def storable(self, model: Any) -> "Dynamics":
        """The same dynamics, for the ROM's model, as a kind that files can hold."""
        return self

    def plain_paths(self, z: Tensor, h: float, u: Tensor, q: Tensor) -> Tensor:
        """As `paths`, in torch."""
        f, codes = self.field(present(q.expand(len(z), -1))), []
        for stages in u.expand(len(z), -1, -1, -1).unbind(1):
            z = self.step(f, z, h, stages.unbind(1) if u.shape[3] else None)
            codes.append(z)
        return torch.stack(codes, 1)

    def plain_velocities(self, z: Tensor, u: Tensor, q: Tensor) -> Tensor:
        """As `velocities`, in torch."""
        return self.field(present(q.expand(len(z), -1)))(z, present(u.expand(len(z), -1)))

    def velocities(self, z: np.ndarray, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        """dz/dt (K, r) at z (K, r), u (K, m) and q (K, p)."""
        key = "rhs", z.shape[1], u.shape[1], q.shape[1]
        program = self._programs.get(key) or self._traced(key, self.plain_velocities, z[:1], u[:1], q[:1])
        if program is None:
            return in_torch(self.plain_velocities, z, u, q)
        return program.iterate(z, u[:, None], q)[:, 0]

    def frozen_velocities(self, q: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """`velocities` at fixed parameters, for many calls."""
        return lambda z, u: self.velocities(z, u, q)

    def paths(self, z: np.ndarray, h: float, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The codes (K, S, r) after each of S steps of length h, under the steps' inputs u (K, S, 3, m)."""
        # RK4 takes h as one more argument. Another scheme may compute matrices from it, once for each h.
        any_h = type(self).step is Dynamics.step
        key = None if any_h else h, z.shape[1], u.shape[3], q.shape[1]
        program = self._programs.get(key)
        if program is None:

            def advance(z: Tensor, u: Tensor, q: Tensor, length: Tensor) -> Tensor:
                return self.plain_paths(z, length if any_h else h, u, q)  # type: ignore[arg-type]

            program = self._traced(key, advance, z[:1], u[:1, :1], q[:1], h)
        if program is None:
            return in_torch(lambda z, u, q: self.plain_paths(z, h, u, q), z, u, q)
        fixed = np.empty((len(q), q.shape[1] + 1))
        fixed[:, :-1], fixed[:, -1] = q, h
        return program.iterate(z, u.reshape(*u.shape[:2], 3 * u.shape[3]), fixed)

    @cached_property
    def _programs(self) -> dict[tuple, Arithmetic | None]:
        return {}

    def _traced(
        self, key: tuple, function: Callable[..., Tensor], *examples: np.ndarray | float
    ) -> Arithmetic | None:
        # An empty batch has no example to trace.
        if key not in self._programs and np.size(examples[0]) and self.compiled and self.system is None:
            if len(self._programs) == _MOST_PROGRAMS:
                self._programs.clear()
            try:
                self._programs[key] = trace(function, *examples)
            except UntraceableError:
                self._programs[key] = None
        return self._programs.get(key)

    def __getstate__(self) -> dict:
        """Without what was cached for the kernels."""
        return {name: value for name, value in vars(self).items() if name not in ("_programs", "_kernel")}


def present(values: Tensor) -> Tensor | None:
    """None for inputs or parameters that have no columns."""
    return values if values.shape[-1] else None


def array_paths(f: Callable[..., np.ndarray], z: np.ndarray, h: float, u: np.ndarray) -> np.ndarray:
    """`Dynamics.paths` for a kind that has dz/dt = f(z, u) in NumPy."""
    codes = [z]
    for stages in u.transpose(1, 2, 0, 3):
        codes.append(rk4_step(f, codes[-1], h, tuple(stages)))  # type: ignore[arg-type]
    return np.stack(codes[1:], 1)


def in_torch(function: Callable[..., Tensor], *arrays: np.ndarray) -> np.ndarray:
    """A torch function's value at arrays."""
    with torch.no_grad():
        return function(*map(torch.tensor, arrays)).numpy()
