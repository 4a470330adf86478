"""The projection of a `SparseSystem` whose nonlinear term is interpolated from a few of its rows."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField
from biortho.dynamics.sparse_system import SparseSystem
from biortho.errors import InputError
from biortho.rom.dynamics import Dynamics, Stages
from biortho.rom.stiff import implicit_step


@dataclass(eq=False, kw_only=True)
class DEIMDynamics(Dynamics):
    """dz/dt = (z, u, 1) · linear + nonlinear(x)[rows] · weights, by Chaturantabut and Sorensen (2010).

    With the system's stencil it costs the same at any n. Otherwise, and for gradients, it takes all rows.

    Attributes:
        decoder: (r + 1, n), which takes (z, 1) to x.
        slope: the Jacobian (r, r) for implicit steps, or None for RK4's.
    """

    system: SparseSystem
    decoder: np.ndarray
    linear: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    max_step: float
    slope: np.ndarray | None = None

    name = "DEIM"
    optional_inputs = True
    compiled = False

    def __post_init__(self) -> None:
        self.inputs, stencil = self.system.B.shape[1], self.system.stencil
        if self.decoder.shape[1] != self.system.A.shape[0]:
            raise InputError("its decoder does not fit the system")
        if stencil is not None:
            self._near = self.decoder[:, np.asarray(stencil.neighbours(self.rows))]

    def field(self, q: Tensor | None) -> VectorField:
        decoder, linear, weights = map(torch.from_numpy, (self.decoder, self.linear, self.weights))

        def velocity(z: Tensor, u: Tensor | None) -> Tensor:
            if self.system.stencil is None or z.requires_grad:
                term = self.system.nonlinear_term(torch.addmm(decoder[-1], z, decoder[:-1]))[:, self.rows]
            else:
                term = torch.from_numpy(self.by_stencil(z.numpy()))
            rate = z @ linear[: z.shape[1]] + term @ weights + linear[-1]
            return rate if u is None else rate + u @ linear[z.shape[1] : -1]

        return velocity

    def by_stencil(self, z: np.ndarray) -> np.ndarray:
        """The nonlinear term (K, rows) at codes (K, r), from the rows' neighbours alone."""
        assert self.system.stencil is not None
        values = np.tensordot(z, self._near[:-1], 1) + self._near[-1]
        return np.array([self.system.stencil.f(own, self.rows, None) for own in values], float)

    def step(self, f: VectorField, z: Tensor, h: float, u: Stages) -> Tensor:
        return super().step(f, z, h, u) if self.slope is None else implicit_step(f, self.slope, z, h, u)
