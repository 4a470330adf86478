"""A system in the coordinates of a reduced space, for the RVP loss."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from biortho._moved import old_keywords
from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.system import System
from biortho.rom.assembly import degree_of, monomial_count, project_terms

# Beyond these the whole f is faster than its tensors, and torch is faster than the kernels.
_MOST_MONOMIALS = 5_000
_MOST_TERMS = 20_000


class Coordinates(Protocol):
    """What a system needs to know of a `ReducedSpace`."""

    center: Tensor
    basis: Tensor
    rows: Tensor
    reader: Tensor
    smooth: Tensor

    @property
    def read(self) -> int: ...


class ReducedSystem(System):
    """f is right in the coordinates that the encoder reads. The loss never sees the others."""

    @old_keywords(frame="space")
    def __init__(self, system: System, polynomial: Polynomial | None, space: Coordinates) -> None:
        self._system, self._space, self._terms = system, space, None
        self._to_smooth = space.basis.mT @ space.smooth
        if polynomial is None:
            return
        self._inputs = polynomial.inputs
        if monomial_count(space.smooth.shape[1] + self._inputs, degree_of(polynomial)) <= _MOST_MONOMIALS:
            psi = space.reader.new_zeros(len(space.basis), space.read).index_copy(0, space.rows, space.reader)
            self._terms = project_terms(
                polynomial, *(a.cpu().numpy() for a in (space.smooth, psi, space.center))
            )

    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        space, smooth = self._space, x @ self._to_smooth.to(x)
        if self._terms is None:
            state = space.center.to(x) + smooth @ space.smooth.mT.to(x)
            velocity = self._system.f(state, u)[..., space.rows] @ space.reader.to(x)
        else:
            inputs = x.new_zeros(*x.shape[:-1], self._inputs) if u is None or not self._inputs else u
            v = torch.cat([smooth, inputs, torch.ones_like(x[..., :1])], -1)
            first, second, third = (
                v.index_select(-1, k) for k in torch.as_tensor(self._terms.factors.T, device=x.device)
            )
            velocity = (first * second * third) @ torch.from_numpy(self._terms.weights).to(x)
        return torch.nn.functional.pad(velocity, (0, x.shape[-1] - space.read))

    def g(self, x: Tensor) -> Tensor:
        if self.observes_state:
            return x
        return self._system.g(self._space.center.to(x) + x @ self._space.basis.mT.to(x))

    @property
    def observes_state(self) -> bool:
        return self._system.observes_state

    def polynomial(self) -> Polynomial | None:
        space = self._space
        if self._terms is None or space.smooth is not space.basis or self._terms.weights.size > _MOST_TERMS:
            return None
        factors, weights = self._terms
        rows = np.tile(np.arange(space.read), len(factors))
        return Polynomial(
            space.basis.shape[1], self._inputs, rows, weights.ravel(), factors.repeat(space.read, 0)
        )
