"""The complex Ginzburg-Landau equation: a model of a flow that amplifies what it carries downstream."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import Trajectories, simulate
from biortho.dynamics.linear import LinearSystem
from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.system import System
from biortho.errors import InputError

_HALF_LENGTH, _STATION, _WIDTH = 50.0, 8.246, 1.6


@dataclass(frozen=True)
class GinzburgLandau(System):
    """qₜ = −ν qₓ + γ qₓₓ + (μ₀ − μ₂x²) q − a|q|²q + b(x) u on [−50, 50], by differences of fourth order.

    The state is the real parts of q at the grid points and then the imaginary parts; q is zero beyond the
    ends. The optional input u and the output y = Σ c(x) q are complex too, so each has two entries. b and c
    are the Gaussians exp(−((x ± 8.246) / 1.6)²), with b upstream and of unit norm.

    Attributes:
        points: those of the grid. The state has twice as many entries.
        convection, diffusion: ν and γ.
        growth, confinement: μ₀ and μ₂.
        saturation: a.
    """

    points: int = 256
    convection: complex = 2 + 0.4j
    diffusion: complex = 1 - 1j
    growth: float = 0.34
    confinement: float = 0.005
    saturation: float = 0.1

    def __post_init__(self) -> None:
        if not isinstance(self.points, Integral) or self.points < 5:
            raise InputError(f"the grid needs a whole number of at least 5 points, got {self.points!r}")

    @cached_property
    def grid(self) -> np.ndarray:
        """The places x (points,)."""
        return np.linspace(-_HALF_LENGTH, _HALF_LENGTH, self.points)

    def f(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        stencil, rate, forcing, _ = (part.to(x) for part in self._tensors)
        q = x.unflatten(-1, (2, self.points))
        neighbours = torch.nn.functional.pad(q, (2, 2)).unfold(-1, self.points, 1).flatten(-3, -2)
        velocity = stencil @ neighbours + (rate - self.saturation * (q * q).sum(-2, keepdim=True)) * q
        return (velocity if u is None else velocity + u[..., None] * forcing).flatten(-2)

    def g(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (2, self.points)) @ self._tensors[3].to(x)

    def linearization(self) -> LinearSystem:
        """The system without its cubic term."""
        _, _, forcing, sensor = (part.numpy() for part in self._tensors)
        return LinearSystem(self._matrix, np.kron(np.eye(2), forcing).T, np.kron(np.eye(2), sensor))

    def polynomial(self) -> Polynomial | None:
        if type(self).f is not GinzburgLandau.f:
            return None
        n, matrix, forcing = 2 * self.points, self._matrix.tocoo(), self._tensors[2].tolist()
        terms = [(i, value, [j]) for i, j, value in zip(matrix.row, matrix.col, matrix.data, strict=True)]
        for i in range(n):
            part, place = divmod(i, self.points)
            terms += [(i, -self.saturation, [i, j, j]) for j in (place, place + self.points)]
            terms.append((i, forcing[place], [n + part]))
        return Polynomial.from_terms(n, 2, terms)

    def stable_substeps(self, dt: float) -> int:
        """The RK4 steps that the full model needs within `dt`, at moderate amplitudes."""
        waves = np.exp(1j * np.outer(np.linspace(-np.pi, np.pi, 65), np.arange(-2, 3))) @ self._stencil
        return math.ceil(dt * np.abs(waves + float(self._tensors[1].min())).max() / 2.6)

    def impulse_responses(self, sizes: ArrayLike, dt: float = 0.5, steps: int = 400) -> Trajectories:
        """The trajectories from q = size·b, for each of the complex `sizes` (K,), at `steps` + 1 times."""
        q = np.outer(np.asarray(sizes), self._tensors[2].numpy())
        return simulate(self, np.hstack([q.real, q.imag]), dt, steps, substeps=self.stable_substeps(dt))

    @cached_property
    def _stencil(self) -> np.ndarray:
        spacing = self.grid[1] - self.grid[0]
        first, second = np.array([1, -8, 0, 8, -1]) / spacing, np.array([-1, 16, -30, 16, -1]) / spacing**2
        return (self.diffusion * second - self.convection * first) / 12 + 0j

    @cached_property
    def _tensors(self) -> tuple[Tensor, ...]:
        """The stencil as a real matrix (2, 10), the local growth rate, b and c."""
        real, imaginary = self._stencil.real, self._stencil.imag
        forcing, sensor = (np.exp(-(((self.grid - place) / _WIDTH) ** 2)) for place in (-_STATION, _STATION))
        stencil = np.block([[real, -imaginary], [imaginary, real]])
        rate = self.growth - self.confinement * self.grid**2
        return tuple(map(torch.from_numpy, (stencil, rate, forcing / np.linalg.norm(forcing), sensor)))

    @cached_property
    def _matrix(self) -> scipy.sparse.sparray:
        bands = scipy.sparse.diags_array(self._stencil, offsets=range(-2, 3), shape=(self.points,) * 2)
        a = bands + scipy.sparse.diags_array(self._tensors[1].numpy())
        return scipy.sparse.block_array([[a.real, -a.imag], [a.imag, a.real]])
