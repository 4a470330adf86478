"""The outputs that a forecast is judged on, as a function of a few coordinates."""

from collections.abc import Callable

import torch
from torch import Tensor

from biortho.reduction.probing import as_polynomial
from biortho.rom.chain import point_jacobians


class Outputs:
    """Any differentiable g, from states (B, n) to outputs (B, p)."""

    def __init__(self, g: Callable[[Tensor], Tensor]) -> None:
        self._g = g

    def __call__(self, x: Tensor) -> Tensor:
        return self._g(x)

    def targets(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The true outputs y (B, p) as `self` gives them, and the squared size (B,) of the rest."""
        return y, y.new_zeros(len(y))

    @torch.enable_grad()
    def linearized(self, x: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """dg/dx (B, k, n) and `misfit` (B, k), in k ≤ n combinations of the outputs that lose no slope."""
        x = x.detach().requires_grad_()
        y = self._g(x)
        if y.shape[1] <= x.shape[1]:
            return point_jacobians(y, x)[0], misfit
        covector = torch.ones_like(y, requires_grad=True)
        (pulled,) = torch.autograd.grad(y, x, covector, create_graph=True)
        basis, slopes = torch.linalg.qr(point_jacobians(pulled, covector)[0].mT)
        return slopes, (misfit[:, None] @ basis)[:, 0]


class AffineOutputs(Outputs):
    """g(x) = Cx + c, within the range of C. A whole state of any size then costs no more than n outputs."""

    def __init__(self, matrix: Tensor, offset: Tensor) -> None:
        self._basis, self._matrix = torch.linalg.qr(matrix)
        self._offset = offset

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self._matrix.mT

    def targets(self, y: Tensor) -> tuple[Tensor, Tensor]:
        within = (y - self._offset) @ self._basis
        return within, (y - self._offset - within @ self._basis.mT).square().sum(1)

    def linearized(self, x: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        return self._matrix.expand(len(x), -1, -1), misfit


def simplest_outputs(g: Callable[[Tensor], Tensor], x: Tensor) -> Outputs:
    """g, as affine outputs if it is affine at and around the states x (B, n)."""
    terms = as_polynomial(g, x, 1)
    if terms is None:
        return Outputs(g)
    columns = x.new_zeros(x.shape[1] + 1, terms.weights.shape[1])
    columns[terms.factors[:, 0]] = torch.from_numpy(terms.weights)
    return AffineOutputs(columns[:-1].mT, columns[-1])
