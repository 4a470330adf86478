"""Linear time-invariant systems."""

from typing import Any

import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import Trajectories, as_numbers, as_real, simulate
from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.system import System
from biortho.errors import InputError

# Beyond this many entries, torch's matrix product beats the kernels' list of terms.
_MOST_TERMS = 10_000


class LinearSystem(System):
    """dx/dt = Ax + Bu, y = Cx. The matrices may be sparse, and are kept dense in double precision.

    A complex system serves the linear baselines and the frequency response. Simulation needs a real one.

    Args:
        a: A, of shape (n, n).
        b: B, of shape (n, m), or its one column (n,). Without it there are no inputs.
        c: C, of shape (outputs, n), or its one row (n,). Without it the output is the state.

    Raises:
        InputError: if the shapes do not agree, or an entry is not finite.
    """

    def __init__(self, a: Any, b: Any = None, c: Any = None) -> None:
        self.a = _dense(a, "A")
        if self.a.ndim != 2 or not 0 < len(self.a) == self.a.shape[1]:
            raise InputError(f"A must be a square matrix, got shape {tuple(self.a.shape)}.")
        n = len(self.a)
        self.b = self.a.new_zeros(n, 0) if b is None else _dense(b, "B")
        self.c = torch.eye(n).to(self.a) if c is None else _dense(c, "C")
        self.b = self.b[:, None] if self.b.ndim == 1 else self.b
        self.c = self.c[None] if self.c.ndim == 1 else self.c
        if self.b.ndim != 2 or len(self.b) != n:
            raise InputError(f"B must have {n} rows, as A does; got shape {tuple(self.b.shape)}.")
        if self.c.ndim != 2 or self.c.shape[1] != n:
            raise InputError(f"C must have {n} columns, as A does; got shape {tuple(self.c.shape)}.")
        self.a, self.b, self.c = _alike(self.a, self.b, self.c)
        self._observes_state = c is None

    def f(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Ax + Bu at states x (..., n) and inputs u (..., m). No input means zero input."""
        drift = x @ _like(self.a, x).mT
        return drift if u is None else drift + u @ _like(self.b, x).mT

    def g(self, x: Tensor) -> Tensor:
        """The outputs Cx (..., outputs) at states x (..., n)."""
        return x if self._observes_state else x @ _like(self.c, x).mT

    @property
    def observes_state(self) -> bool:
        return self._observes_state and type(self).g is LinearSystem.g

    def polynomial(self) -> Polynomial | None:
        """The nonzero entries of A and B as terms, or None if a matrix product is faster."""
        matrix = torch.cat([self.a, self.b], dim=1)
        if type(self).f is not LinearSystem.f or matrix.is_complex() or matrix.count_nonzero() > _MOST_TERMS:
            return None
        terms = ((i, float(matrix[i, j]), [j]) for i, j in matrix.nonzero().tolist())
        return Polynomial.from_terms(len(self.a), self.b.shape[1], terms)

    def impulse_response(self, dt: float, steps: int) -> Trajectories:
        """One trajectory per input, each from its column of B.

        Args:
            dt, steps: the length and the number of RK4's steps.

        Returns:
            Trajectories with x of shape (m, steps + 1, n).

        Raises:
            InputError: if the system has no B, or the states stop being finite.
        """
        if not self.b.numel():
            raise InputError("An impulse response needs inputs, and this system has no B.")
        return simulate(self, self.b.mT, dt, steps)

    def frequency_response(self, omega: Tensor | ArrayLike) -> Tensor:
        """The transfer function C(iωI - A)⁻¹B.

        Args:
            omega: angular frequencies, of any shape. They are flattened.

        Returns:
            A complex tensor (frequencies, outputs, m).
        """
        a, b, c = (matrix.to(torch.complex128) for matrix in (self.a, self.b, self.c))
        identity = torch.eye(len(a)).to(a)
        frequencies = as_real(omega, "omega").flatten().tolist()
        return torch.stack([c @ torch.linalg.solve(1j * w * identity - a, b) for w in frequencies])

    def projected(self, phi: Tensor, psi: Tensor) -> "LinearSystem":
        """The Petrov-Galerkin model (ΨᵀAΦ, ΨᵀB, CΦ).

        Args:
            phi, psi: matrices (n, r) with ΨᵀΦ = I. For complex ones, ᵀ is the conjugate transpose.

        Returns:
            A system with r states, and the same inputs and outputs.

        Raises:
            InputError: if either has another shape.
        """
        phi, psi = _dense(phi, "Φ"), _dense(psi, "Ψ")
        if phi.ndim != 2 or phi.shape != psi.shape or len(phi) != len(self.a):
            raise InputError(
                f"Φ and Ψ need shape ({len(self.a)}, r), got {tuple(phi.shape)} and {tuple(psi.shape)}."
            )
        a, b, c, phi, psi = _alike(self.a, self.b, self.c, phi, psi)
        return LinearSystem(psi.mH @ a @ phi, psi.mH @ b, c @ phi)


def _dense(matrix: Any, name: str) -> Tensor:
    if scipy.sparse.issparse(matrix):
        matrix = matrix.toarray()
    elif isinstance(matrix, Tensor):
        matrix = matrix.detach().to_dense()
    tensor = as_numbers(matrix, name)
    return tensor.to("cpu", torch.promote_types(tensor.dtype, torch.float64), copy=True)


def _alike(*matrices: Tensor) -> list[Tensor]:
    """All complex, if one is."""
    dtype = torch.complex128 if any(matrix.is_complex() for matrix in matrices) else torch.float64
    return [matrix.to(dtype) for matrix in matrices]


def _like(matrix: Tensor, x: Tensor) -> Tensor:
    if matrix.is_complex() and not x.is_complex():
        raise InputError(
            "The system is complex and the state real; put real and imaginary parts side by side."
        )
    return matrix.to(x)
