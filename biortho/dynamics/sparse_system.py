"""A solver's own model, E dx/dt = A x + nonlinear(x) + B u, in SciPy's sparse matrices."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from biortho.dynamics.sparse_jacobian import MOST_NEIGHBOURS, Differences, Function, find_pattern
from biortho.dynamics.stencil import Stencil
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.manifolds.operators import sparse_matrix

Matrix: TypeAlias = scipy.sparse.csr_array
Step = Callable[[np.ndarray, float, Callable[[float], np.ndarray] | None], np.ndarray]

# Relaxing the constraint by this share lets its rows be redundant, as those of an enclosed flow are.
_SLACK = 1e-13
_MOST_DENSE_OUTPUTS = 10**6  # Entries of the columns of C that are not zero.


class SparseSystem(System):
    """E dx/dt = A x + nonlinear(x) + B u, with outputs y = C x. No matrix is ever made dense.

    `simulate` and `reduce` step it implicitly, so it may be stiff.

    Args:
        A: a sparse or dense matrix (n, n).
        B: (n, m), or its one column (n,). Without it there are no inputs.
        C: (outputs, n), or its one row (n,). Without it the output is the state.
        E: the mass matrix (n, n), which must be invertible. By default the identity.
        nonlinear: takes a NumPy state (n,) to (n,). It may include a constant source.
        jacobian: takes a state to the sparse Jacobian of `nonlinear`. By default it is found by differences.
        stencil: `nonlinear` at single rows, with which POD-DEIM costs the same at any n.
        step: your own time stepper. `step(x, dt, u)` returns the state a time dt later, where `u(t)` gives
            the inputs (m,) for t from 0 to dt. Without inputs, u is None.
        constraint: a matrix D (k, n). A force Dᵀp, such as a pressure's, then keeps D x constant.

    Raises:
        InputError: if a matrix has a wrong shape or is not finite, or E is singular.

    Example:
        >>> A = 100.0 * scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9))
        >>> SparseSystem(A, B=np.ones(9), nonlinear=np.expm1).f(torch.zeros(9), torch.ones(1)).sum()
        tensor(9.)
    """

    def __init__(
        self,
        A: Any,
        B: Any = None,
        C: Any = None,
        *,
        E: Any = None,
        nonlinear: Function | None = None,
        jacobian: Callable[[np.ndarray], Any] | None = None,
        stencil: Stencil | None = None,
        step: Step | None = None,
        constraint: Any = None,
    ) -> None:
        self.A = _matrix(A, "A")
        n = self.A.shape[0]
        if self.A.shape != (n, n):
            raise InputError(f"A must be square, got shape {self.A.shape}.")
        if B is not None and np.ndim(B) == 1:
            B = _matrix(B, "B").T
        self.B = Matrix((n, 0)) if B is None else _matrix(B, "B", rows=n)
        self.C = None if C is None else _matrix(C, "C", columns=n)
        self.E = scipy.sparse.eye_array(n, format="csr") if E is None else _matrix(E, "E", n, n)
        self.constraint = None if constraint is None else _matrix(constraint, "constraint", columns=n)
        for name, function in {"nonlinear": nonlinear, "jacobian": jacobian, "step": step}.items():
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function, got {type(function).__name__}.")
        if stencil is not None and not isinstance(stencil, Stencil):
            raise InputError(f"stencil must be an instance of a Stencil, got {type(stencil).__name__}.")
        if nonlinear is None and (jacobian is not None or stencil is not None):
            raise InputError("jacobian= and stencil= describe the nonlinear term, so they need nonlinear=.")
        self.nonlinear, self.jacobian, self.stencil, self.step = nonlinear, jacobian, stencil, step
        self._differences: list[Differences | None] = []
        self.mass = _factorized_mass(self.E, self.constraint)

    @staticmethod
    def from_pymor(model: Any, mu: Any = None) -> "SparseSystem":
        """The system of pyMOR's `LTIModel` or `InstationaryModel`, at the parameter values `mu`.

        The model's parameter "input" becomes u. Its vectors must be NumPy's.

        Raises:
            InputError: if the model is of another kind, or depends on time other than through its input.
        """
        from biortho.dynamics.pymor_models import arguments_of

        return SparseSystem(**arguments_of(model, mu))

    def f(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """E⁻¹(A x + nonlinear(x) + B u), by a sparse solve. No input means zero input."""
        n, m = self.B.shape
        if x.shape[-1] != n:
            raise InputError(f"A has {n} rows, but the state has {x.shape[-1]} entries")
        if u is not None and u.shape[-1] != m:
            raise InputError(f"B has {m} columns, but u has {u.shape[-1]} entries")
        force = _Linear.apply(x, self.A.dot, self.A.T.dot)
        if self.nonlinear is not None:
            force = force + self.nonlinear_term(x)
        if u is not None and m:
            force = force + _Linear.apply(u.to(x), self.B.dot, self.B.T.dot)
        return _Linear.apply(force, self.mass.solve, self.mass.solve_transposed)

    def g(self, x: Tensor) -> Tensor:
        """The outputs C x (..., outputs) at states x (..., n)."""
        if self.C is None:
            return x
        read = np.unique(self.C.indices)
        if self.C.shape[0] * len(read) > _MOST_DENSE_OUTPUTS + self.C.nnz:
            return _Linear.apply(x, self.C.dot, self.C.T.dot)
        # In plain torch, a ROM's file and its exports can hold the outputs.
        return x[..., read] @ torch.from_numpy(self.C[:, read].T.toarray()).to(x)

    @property
    def observes_state(self) -> bool:
        return self.C is None and type(self).g is SparseSystem.g

    def nonlinear_term(self, x: Tensor) -> Tensor:
        """The nonlinear term at states x (..., n). Autograd differentiates it once."""
        return _Nonlinear.apply(x, self)

    def nonlinear_at(self, x: np.ndarray) -> np.ndarray:
        """The nonlinear term at one state, checked. The user's function may write to its argument."""
        if self.nonlinear is None:
            return np.zeros_like(x)
        if not np.isfinite(x).all():
            return np.full_like(x, np.nan)
        try:
            return checked_state(self.nonlinear(x.copy()), len(x), "nonlinear")
        except InputError:
            raise
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"nonlinear failed for a NumPy state of shape {x.shape}: {error}") from error

    def linearization(self, x: np.ndarray) -> Matrix:
        """A plus the nonlinear term's Jacobian at one state. A alone stands in if that cannot be had."""
        slope = self.jacobian_at(x)
        return self.A if slope is None else self.A + slope

    def jacobian_at(self, x: np.ndarray) -> Matrix | None:
        """The nonlinear term's Jacobian at one state, or None if it is neither given nor sparse."""
        if self.nonlinear is None:
            return Matrix(self.A.shape)
        if self.jacobian is not None:
            return _matrix(self.jacobian(x.copy()), "The result of jacobian", *self.A.shape)
        if not self._differences:
            pattern = find_pattern(self.nonlinear_at, x)
            self._differences.append(None if pattern is None else Differences(self.nonlinear_at, pattern))
        return None if self._differences[0] is None else self._differences[0](x)


class Factors:
    """The sparse LU factors of a matrix M. With a constraint D, a solve gives M x + Dᵀp = b and D x = 0.

    Attributes:
        entries: those of the factors, which measure the cost of a solve.

    Raises:
        numpy.linalg.LinAlgError: if the matrix is singular.
    """

    def __init__(self, matrix: Matrix, constraint: Matrix | None) -> None:
        self._arguments = matrix, constraint
        # Meshes give patterns that are about symmetric, and for those this order halves the fill.
        options: dict[str, Any] = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
        if constraint is not None:
            size = abs(matrix).max()
            border = constraint * (size / abs(constraint).max())
            slack = -_SLACK * size * scipy.sparse.eye_array(border.shape[0])
            matrix, options = scipy.sparse.block_array([[matrix, border.T], [border, slack]]), {}
        try:
            self._lu = splu(scipy.sparse.csc_array(matrix), **options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        self.entries = int(self._lu.nnz)

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        """For a vector (n,) or columns (n, k)."""
        padding = np.zeros((self._lu.shape[0] - len(right), *right.shape[1:]))
        return self._lu.solve(np.concatenate([right, padding]), trans)[: len(right)]

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        return self.solve(right, "T")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments  # SciPy's factors cannot be copied.


def checked_state(values: Any, n: int, name: str) -> np.ndarray:
    """What the user's function `name` returned, as a new array (n,) in float64."""
    array = np.asarray(values)
    if array.shape != (n,) or array.dtype.kind not in "fiu":
        found = f"{array.dtype} of shape {array.shape}" if array.ndim else repr(values)
        raise InputError(f"{name} must return {n} real numbers, of shape ({n},); got {found}")
    return array.astype(np.float64)


def _matrix(values: Any, name: str, rows: int | None = None, columns: int | None = None) -> Matrix:
    matrix = sparse_matrix(values, name)
    if matrix.dtype.kind == "c":
        raise InputError(f"{name} is complex; put real and imaginary parts side by side.")
    for wanted, found, axis in zip((rows, columns), matrix.shape, ("rows", "columns"), strict=True):
        if wanted not in (None, found):
            raise InputError(f"{name} must have {wanted} {axis}, as A does; got shape {matrix.shape}.")
    return matrix


def _factorized_mass(mass: Matrix, constraint: Matrix | None) -> Factors:
    advice = (
        "Remove the unknowns that have no time derivative, such as fixed boundary values. "
        "For a pressure, keep the velocities alone and give their divergence as constraint=."
    )
    if len(empty := np.flatnonzero(np.diff(mass.indptr) == 0)):
        raise InputError(f"E is singular: {len(empty)} of its rows are zero, first row {empty[0]}. {advice}")
    if constraint is not None and not constraint.nnz:
        raise InputError("constraint is zero everywhere.")
    probe = np.random.default_rng(0).standard_normal(mass.shape[0])
    try:
        factors = Factors(mass, None)
    except np.linalg.LinAlgError as error:
        raise InputError(f"E is singular. {advice}") from error
    if not np.abs(factors.solve(mass @ probe) - probe).max() < 1e-4:
        raise InputError(f"E is singular to working precision. {advice}")
    return factors if constraint is None else Factors(mass, constraint)


def _rows(x: Tensor) -> np.ndarray:
    return x.reshape(-1, x.shape[-1]).double().numpy(force=True)


def _like(rows: np.ndarray, x: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(rows)).reshape(*x.shape[:-1], rows.shape[1]).to(x)


class _Linear(torch.autograd.Function):
    """A linear map of NumPy columns and its transpose, as a differentiable map of a tensor's last axis."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, operator: Function, transpose: Function) -> Tensor:
        ctx.maps = transpose, operator
        return _like(operator(_rows(x).T).T, x)

    @staticmethod
    def backward(ctx: Any, covector: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(covector, *ctx.maps), None, None


class _Nonlinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, system: SparseSystem) -> Tensor:
        ctx.system = system
        ctx.save_for_backward(x)
        return _like(np.array([system.nonlinear_at(state) for state in _rows(x)]), x)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, covector: Tensor) -> tuple[Tensor, None]:
        states, pulled, jacobian = _rows(*ctx.saved_tensors), [], None
        for k, row in enumerate(_rows(covector)):
            if not k or not np.array_equal(states[k], states[k - 1]):
                jacobian = ctx.system.jacobian_at(states[k])
            if jacobian is None:
                raise InputError(
                    f"Rows of nonlinear read over {MOST_NEIGHBOURS} entries, so its gradients need jacobian=."
                )
            pulled.append(jacobian.T @ row)
        return _like(np.array(pulled), covector), None
