"""The r × r equation behind the tangent projection."""

from typing import Any

import torch
from torch.autograd.forward_ad import unpack_dual

from biortho.manifolds.arrays import Array, cast, detached, epsilon, everywhere, hermitian, namespace, widest
from biortho.manifolds.errors import SingularError

# Gram matrices square the condition number. They serve up to this one, by bytes per number, where
# the relative error reaches 1e-4 and 1e-11.
GRAM_CONDITION = {4: 8e2, 8: 4.5e4}


class Sylvester:
    """Solves A(UᴴU) + (VᴴV)A = C for any number of right-hand sides, from one factorization.

    `factors` stacks V and U, with shape (..., 2, n, r). If they are ill-conditioned the work moves to
    float64 and their SVD, and the attribute `factors` is then in float64.
    """

    def __init__(self, factors: Array) -> None:
        xp = namespace(factors)
        self.factors = factors
        self._grams = hermitian(factors) @ factors
        if not everywhere(xp.isfinite(self._grams)):
            raise SingularError("the pair (Φ, Ψ) holds NaN, infinity, or entries too large to square")
        values, self._vectors = xp.linalg.eigh(detached(self._grams))
        self.sums = values[..., 0, :, None] + values[..., 1, None, :]
        least, greatest = self.sums[..., 0, 0], self.sums[..., -1, -1]
        if not everywhere(greatest < GRAM_CONDITION[values.dtype.itemsize] * least):
            self._factorize_carefully()

    def _factorize_carefully(self) -> None:
        self.factors = widest(self.factors)
        self._grams = hermitian(self.factors) @ self.factors
        _, values, vectors = namespace(self.factors).linalg.svd(detached(self.factors), full_matrices=False)
        self._vectors = hermitian(vectors)
        self.sums = values[..., 0, :, None] ** 2 + values[..., 1, None, :] ** 2
        if not everywhere(self.sums[..., -1, -1] > epsilon(values) ** 2 * self.sums[..., 0, 0]):
            raise SingularError("the pair is singular: Φ and Ψ have linearly dependent columns")

    def solve(self, rhs: Array) -> Array:
        rhs = cast(rhs, self._grams.dtype)
        if may_be_differentiated(self._grams):
            return _Solve.apply(rhs, self._grams, self._vectors, self.sums)
        return _solve_diagonalized(rhs, self._vectors, self.sums)


def may_be_differentiated(array: Array) -> bool:
    if not isinstance(array, torch.Tensor):
        return False
    return torch.is_grad_enabled() or unpack_dual(array).tangent is not None


def _solve_diagonalized(rhs: Array, vectors: Array, sums: Array) -> Array:
    left, right = vectors[..., 0, :, :], vectors[..., 1, :, :]
    return left @ ((hermitian(left) @ rhs @ right) / sums) @ hermitian(right)


class _Solve(torch.autograd.Function):
    """Differentiates the equation, which is its own adjoint.

    Autograd through `eigh` gives NaN at equal eigenvalues, as at the usual start Φ = Ψ orthonormal.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(rhs: Array, grams: Array, vectors: Array, sums: Array) -> Array:
        return _solve_diagonalized(rhs, vectors, sums)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        ctx.save_for_backward(output, *inputs[1:])
        ctx.save_for_forward(output, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> tuple[Array, ...]:
        solution, *equation = ctx.saved_tensors
        adjoint = _Solve.apply(cotangents[0], *equation)
        return adjoint, -torch.stack([adjoint @ solution.mH, solution.mH @ adjoint], -3), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        solution, *equation = ctx.saved_tensors
        rhs, grams = tangents[:2]
        return _Solve.apply(rhs - grams[..., 0, :, :] @ solution - solution @ grams[..., 1, :, :], *equation)
