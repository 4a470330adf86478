"""The few directions within which a projection is trained."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from biortho.models.linear import LinearProjection


@dataclass(frozen=True, eq=False)
class Space:
    """States center + basis · a, and readings testᵀ(x − center) of them.

    A pair (φ, ψ) within it stands for Φ = basis · φ and Ψ = test · ψ.

    Attributes:
        basis: (n, w), in falling order of importance. `spare` (n, any) has more, for a curved decoder.
        test: (n, c).
        pinned: whether the center is an equilibrium, which every model then keeps.
        rows: for a sparse encoder, the entries that may be read.
    """

    center: np.ndarray
    basis: np.ndarray
    spare: np.ndarray
    test: np.ndarray
    pinned: bool
    rows: np.ndarray | None = None

    @cached_property
    def modes(self) -> np.ndarray:
        return np.hstack([self.basis, self.spare])

    @cached_property
    def cross(self) -> np.ndarray:
        """The readings (c, w) of the basis. A pair is biorthogonal if ψᵀ · cross · φ = I."""
        return self.test.T @ self.basis

    def read(self, x: np.ndarray) -> np.ndarray:
        return (x - self.center) @ self.test

    def dual(self, phi: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """The columns of ψ, recombined to be biorthogonal to φ."""
        return np.linalg.solve(psi.T @ self.cross @ phi, psi.T).T

    def reading(self, rows: np.ndarray, floor: float) -> "Space":
        """The same states, read at these entries alone.

        The entries are mixed so that the basis moves all readings alike, down to a share `floor` of the
        largest. Nearby entries say almost the same, which would slow the training.
        """
        values, axes = np.linalg.eigh(self.basis[rows] @ self.basis[rows].T)
        test = np.zeros((len(self.center), len(rows)))
        test[rows] = axes / np.sqrt(values + floor**2 * values[-1])
        return replace(self, test=test, rows=rows)

    @torch.no_grad()
    def projection(self, phi: np.ndarray, psi: np.ndarray) -> LinearProjection:
        """The pair as a model of the whole state. φ may reach into the spare modes."""
        basis, test = self.modes[:, : len(phi)] @ phi, self.test @ psi
        scale = np.sqrt(np.linalg.norm(basis) / np.linalg.norm(test))
        model = LinearProjection.from_pair(torch.from_numpy(basis / scale), torch.from_numpy(test * scale))
        model.center.copy_(torch.from_numpy(self.center))
        model.scale.fill_(scale)
        return model
