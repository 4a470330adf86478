"""A system in the coordinates of a frame, for the RVP loss."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.system import System
from biortho.rom.assembly import degree_of, monomial_count, project_terms

if TYPE_CHECKING:
    from biortho.training.sparsifying.frames import Frame

# Beyond these the whole f is faster than its tensors, and torch is faster than the kernels.
_MOST_MONOMIALS = 5_000
_MOST_TERMS = 20_000


class SystemInFrame(System):
    """f is right in the coordinates that the encoder reads. The loss never sees the others."""

    def __init__(self, system: System, polynomial: Polynomial | None, frame: "Frame") -> None:
        self._system, self._frame, self._terms = system, frame, None
        self._to_smooth = frame.basis.mT @ frame.smooth
        if polynomial is None:
            return
        self._inputs = polynomial.inputs
        if monomial_count(frame.smooth.shape[1] + self._inputs, degree_of(polynomial)) <= _MOST_MONOMIALS:
            psi = frame.reader.new_zeros(len(frame.basis), frame.read).index_copy(0, frame.rows, frame.reader)
            self._terms = project_terms(
                polynomial, *(a.cpu().numpy() for a in (frame.smooth, psi, frame.center))
            )

    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        frame, smooth = self._frame, x @ self._to_smooth.to(x)
        if self._terms is None:
            state = frame.center.to(x) + smooth @ frame.smooth.mT.to(x)
            velocity = self._system.f(state, u)[..., frame.rows] @ frame.reader.to(x)
        else:
            inputs = x.new_zeros(*x.shape[:-1], self._inputs) if u is None or not self._inputs else u
            v = torch.cat([smooth, inputs, torch.ones_like(x[..., :1])], -1)
            first, second, third = (
                v.index_select(-1, k) for k in torch.as_tensor(self._terms.factors.T, device=x.device)
            )
            velocity = (first * second * third) @ torch.from_numpy(self._terms.weights).to(x)
        return torch.nn.functional.pad(velocity, (0, x.shape[-1] - frame.read))

    def g(self, x: Tensor) -> Tensor:
        if self.observes_state:
            return x
        return self._system.g(self._frame.center.to(x) + x @ self._frame.basis.mT.to(x))

    @property
    def observes_state(self) -> bool:
        return self._system.observes_state

    def polynomial(self) -> Polynomial | None:
        frame = self._frame
        if self._terms is None or frame.smooth is not frame.basis or self._terms.weights.size > _MOST_TERMS:
            return None
        factors, weights = self._terms
        rows = np.tile(np.arange(frame.read), len(factors))
        return Polynomial(
            frame.basis.shape[1], self._inputs, rows, weights.ravel(), factors.repeat(frame.read, 0)
        )
