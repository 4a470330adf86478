"""A three-state system on which linear balancing fails."""

from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import Trajectories, as_real, simulate
from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.system import System


@dataclass(frozen=True)
class ThreeStateToy(System):
    """The toy model of Otto, Padovan and Rowley (2022), with one optional input u.

    dx₁/dt = −x₁ + c x₁x₃ + u,  dx₂/dt = −2x₂ + c x₂x₃ + u,  dx₃/dt = −5x₃ + u,  y = x₁ + x₂ + x₃.

    x₃ is small and dies quickly, so POD and balanced truncation drop it. Yet it drives the others' growth.

    Attributes:
        coupling: c.
    """

    coupling: float = 20.0

    def f(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        x1, x2, x3 = x.unbind(-1)
        growth = self.coupling * x3
        velocity = torch.stack([(growth - 1) * x1, (growth - 2) * x2, -5 * x3], dim=-1)
        return velocity if u is None else velocity + u

    def g(self, x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True)

    def polynomial(self) -> Polynomial | None:
        if type(self).f is not ThreeStateToy.f:
            return None
        terms = [(i, -rate, [i]) for i, rate in enumerate((1.0, 2.0, 5.0))] + [
            (i, 1.0, [3]) for i in range(3)
        ]
        return Polynomial.from_terms(3, 1, [*terms, (0, self.coupling, [0, 2]), (1, self.coupling, [1, 2])])

    def impulse_responses(self, sizes: Tensor | ArrayLike, dt: float = 0.5, steps: int = 10) -> Trajectories:
        """The trajectories from the states size·(1, 1, 1), for each of `sizes` (K,), at `steps` + 1 times."""
        starts = as_real(sizes, "sizes").double().reshape(-1, 1).expand(-1, 3)
        return simulate(self, starts, dt, steps, substeps=max(1, round(dt / 0.005)))
