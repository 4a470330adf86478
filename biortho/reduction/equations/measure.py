"""What a forecast's error is taken of: the system's outputs, or the state in the norm of its weights."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from biortho.data.weights import Weights
from biortho.dynamics.system import System
from biortho.reduction.equations.space import Space
from biortho.reduction.outputs import AffineOutputs, Outputs, simplest_outputs


class Measure(System):
    """`system`, with outputs whose plain norm is that of the errors.

    A mass matrix's root is dear, so only `g` takes it. The other methods work with the matrix itself.
    """

    def __init__(self, system: System, weights: Weights | None) -> None:
        self._system, self._weights = system, weights

    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self._system.f(x, u)

    def g(self, x: Tensor) -> Tensor:
        if self._weights is None or not self._system.observes_state:
            return self._system.g(x)
        return (self._root @ x.mT).mT

    def observed(self, x: np.ndarray) -> np.ndarray:
        """The system's own outputs at states (N, n)."""
        return self._system.g(torch.from_numpy(x)).numpy()

    def squared(self, y: np.ndarray) -> float:
        """The sum of the squared norms of such outputs (N, p)."""
        return float(np.vdot(y, self.weighted(y.T).T if self._system.observes_state else y))

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        """The weights' matrix times states (n, any)."""
        return columns if self._weights is None else self._weights.times(columns.T).T

    def within(self, space: Space, coordinates: np.ndarray) -> Outputs:
        """The outputs as a function of a space's coordinates, about those given (N, w)."""
        if self._system.observes_state:
            return StateOutputs(self, space)
        center, basis = torch.from_numpy(space.center), torch.from_numpy(space.basis)
        points = torch.from_numpy(coordinates[:: 1 + len(coordinates) // 32])
        return simplest_outputs(lambda a: self.g(center + a @ basis.T), points)

    @cached_property
    def _root(self) -> Tensor:
        assert self._weights is not None
        root = self._weights.root.tocoo()
        places, values = torch.tensor(np.stack([root.row, root.col])).long(), torch.tensor(root.data)
        return torch.sparse_coo_tensor(places, values, root.shape, check_invariants=True).coalesce()


class StateOutputs(AffineOutputs):
    """The whole state, in an orthonormal basis of a space's modes.

    Attributes:
        matrix: (W, W), which takes the coordinates to those in that basis.
        duals: (n, W), which take a state less the center to them.
    """

    def __init__(self, measure: Measure, space: Space) -> None:
        weighted = measure.weighted(space.modes)
        self.matrix = np.linalg.cholesky(space.modes.T @ weighted).T
        self.duals = np.linalg.solve(self.matrix.T, weighted.T).T
        self._matrix, self._measure, self._center = torch.from_numpy(self.matrix), measure, space.center

    def targets(self, y: Tensor) -> tuple[Tensor, Tensor]:
        offsets = y.numpy() - self._center
        within = offsets @ self.duals
        squares = np.einsum("ij,ji->i", offsets, self._measure.weighted(offsets.T))
        return torch.from_numpy(within), torch.from_numpy(np.maximum(squares - np.square(within).sum(1), 0))
