"""The three-state model of vortex shedding, and the data of Otto, Macchio and Rowley (2023)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import Trajectories, simulate
from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.system import System
from biortho.errors import InputError

TIME_STEP = 0.1
STEPS = 200
TEST_TRAJECTORIES = 1000
GRIDS = {"coarse": np.array([-1, -1 / 3, -1 / 9, 1 / 9, 1 / 3, 1]), "fine": np.linspace(-1, 1, 10)}


@dataclass(frozen=True)
class VortexShedding(System):
    """The mean-field model of a cylinder wake by Noack et al. (2003). It has no inputs.

    dx₁/dt = μx₁ - ωx₂ + ax₁x₃,  dx₂/dt = ωx₁ + μx₂ + ax₂x₃,  ε dx₃/dt = x₁² + x₂² - x₃.

    Attributes:
        mu, omega: the growth rate and the angular frequency of small oscillations.
        a: how strongly the shift x₃ of the mean flow changes that growth.
        epsilon: the time in which x₃ relaxes. The smaller, the faster states reach the slow manifold.
    """

    mu: float = 0.1
    omega: float = 1.0
    a: float = -0.1
    epsilon: float = 0.1

    def f(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """dx/dt (..., 3) at states x (..., 3). u is ignored."""
        x1, x2, x3 = x.unbind(-1)
        growth = self.mu + self.a * x3
        shift = (x1 * x1 + x2 * x2 - x3) / self.epsilon
        return torch.stack([growth * x1 - self.omega * x2, self.omega * x1 + growth * x2, shift], dim=-1)

    def polynomial(self) -> Polynomial | None:
        """The linear and quadratic terms of `f`."""
        if type(self).f is not VortexShedding.f:
            return None  # A subclass with other dynamics must not inherit these coefficients.
        rate = 1 / self.epsilon
        terms = [
            (0, self.mu, [0]),
            (0, -self.omega, [1]),
            (0, self.a, [0, 2]),
            (1, self.omega, [0]),
            (1, self.mu, [1]),
            (1, self.a, [1, 2]),
            (2, -rate, [2]),
            (2, rate, [0, 0]),
            (2, rate, [1, 1]),
        ]
        return Polynomial.from_terms(3, 0, terms)

    def slow_manifold(self, x12: Tensor, order: int = 4) -> Tensor:
        """Points of the slow manifold, the invariant surface x₃ = h(x₁, x₂) that trajectories approach.

        Args:
            x12: the coordinates x₁ and x₂, of shape (..., 2).
            order: the highest power of ε in the series for h.

        Returns:
            States (..., 3).
        """
        s = np.polynomial.Polynomial([0.0, 1.0])
        h = [s]
        for k in range(order):
            products = sum(h[i] * h[k - i].deriv() for i in range(k + 1))
            h.append(-2 * s * (self.mu * h[k].deriv() + self.a * products))
        series = sum((self.epsilon**k * term for k, term in enumerate(h)), start=0 * s)
        squared_radius = x12.square().sum(dim=-1, keepdim=True)
        height = torch.zeros_like(squared_radius)
        for coefficient in series.coef[::-1]:
            height = height * squared_radius + float(coefficient)
        return torch.cat([x12, height], dim=-1)


class DataSets(NamedTuple):
    """Trajectories to train on, to choose models with, and to report on."""

    training: Trajectories
    validation: Trajectories
    test: Trajectories


def vortex_data(name: str = "coarse", seed: int = 0) -> DataSets:
    """The trajectories of `VortexShedding` on which the paper trains, validates and tests.

    Each has 200 steps of 0.1, in float64. Training starts lie on a grid in the cube of side 2 about the
    origin. As many validation starts, and 1,000 test starts, are uniform in that cube.

    Args:
        name: "coarse" for a grid of 6³ starts, or "fine" for 10³.
        seed: that of the random starts. One seed gives both grids the same test set.

    Returns:
        The `training`, `validation` and `test` trajectories, each with x of shape (K, 201, 3).

    Raises:
        InputError: for any other name.
    """
    if name not in GRIDS:
        raise InputError(f"The data set must be 'coarse' or 'fine', got {name!r}.")
    axis = torch.from_numpy(GRIDS[name])
    grid = torch.cartesian_prod(axis, axis, axis)
    generator = torch.Generator().manual_seed(seed)
    test, validation = (
        2 * torch.rand(count, 3, generator=generator, dtype=torch.float64) - 1
        for count in (TEST_TRAJECTORIES, len(grid))
    )
    system = VortexShedding()
    return DataSets(*(simulate(system, x0, TIME_STEP, STEPS) for x0 in (grid, validation, test)))
