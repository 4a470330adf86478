"""Latent dynamics that stays stiff, and so takes implicit steps."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField
from biortho.dynamics.rosenbrock import GAMMA, on_parabola, rosenbrock_step
from biortho.errors import InputError
from biortho.rom.dynamics import Stages
from biortho.rom.learned import LearnedDynamics


@dataclass(eq=False)
class StiffDynamics(LearnedDynamics):
    """A latent field under Rosenbrock's steps, whose length its fast decays do not limit.

    Attributes:
        slope: (r, r), the field's Jacobian where it is stiffest. It is the same at every step, so a step
            takes products and no solve.
    """

    slope: np.ndarray = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slope.shape != (len(self.latent_field.outer),) * 2:
            raise InputError("its Jacobian does not fit its dynamics")

    def step(self, f: VectorField, z: Tensor, h: float, u: Stages) -> Tensor:
        return implicit_step(f, self.slope, z, h, u)


def implicit_step(f: VectorField, slope: np.ndarray, z: Tensor, h: float, u: Stages) -> Tensor:
    """The codes z (K, r) a time h later. `slope` (r, r) must hold the stiff part of f's Jacobian."""
    inverse = torch.from_numpy(np.linalg.inv(np.eye(len(slope)) / (GAMMA * h) - slope.T)).to(z)

    def force(z: Tensor, share: float) -> Tensor:
        return f(z, None if u is None else on_parabola(u, share))

    rise = 0.0 if u is None else f(z, u[2]) - f(z, u[0])
    return rosenbrock_step(force, lambda right, memory: (right + memory) @ inverse, z, h, rise)[0]
