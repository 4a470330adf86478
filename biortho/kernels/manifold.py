"""The biorthogonal geometry for one small pair, as `manifolds.geometry` states it.

A pair is an array (2n, padded r) with Φ above Ψ, and `work` is a stack of r × r matrices of its own.
"""

import math

import numpy as np

from biortho.kernels.jit import helper, inlined, view
from biortho.kernels.matrices import (
    add_product,
    combine,
    cross,
    diagonalize,
    invert,
    multiply,
    set_identity,
    squared_norm,
    transpose,
)
from biortho.kernels.simd import QUAD, entry, load_quad, store_quad

# ΨᵀΨ = UDUᵀ and ΦᵀΦ = VEVᵀ, the reciprocals 1 / (dᵢ + eⱼ), (ΨᵀΦ)⁻¹ with its transpose, and scratch.
U, U_T, V, V_T, RECIPROCALS, INVERSE, INVERSE_T, A, B, C = range(10)
WORK_MATRICES = 10
STEP_LIMIT = 0.75


@inlined
def halves(pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return pair[: len(pair) // 2], pair[len(pair) // 2 :]


@view
def square_of(work: np.ndarray, index: int) -> np.ndarray:
    r = len(work) // WORK_MATRICES
    return work[index * r : (index + 1) * r]


@helper
def forget_bases(work: np.ndarray) -> None:
    for index in (U, U_T, V, V_T):
        set_identity(square_of(work, index))


@helper
def _gram_eigenvalues(
    out: np.ndarray, matrix: np.ndarray, work: np.ndarray, index: int, tolerance: float
) -> None:
    """Diagonalize matrixᵀ·matrix into `out`. The last step's eigenvectors leave few rotations to make."""
    basis, rows, scratch = square_of(work, index), square_of(work, index + 1), square_of(work, C)
    cross(out, matrix, matrix)
    multiply(scratch, out, basis)
    multiply(out, rows, scratch)
    diagonalize(out, rows, tolerance)
    transpose(basis, rows)


@helper
def factorize(phi: np.ndarray, psi: np.ndarray, work: np.ndarray, tolerance: float) -> None:
    """Prepare `project`. Rows of Φ must be zero here wherever those of Ψ are held at zero."""
    d, e, reciprocals = square_of(work, A), square_of(work, B), square_of(work, RECIPROCALS)
    r = len(d)
    _gram_eigenvalues(e, phi, work, np.intp(V), tolerance)
    if len(phi) > r:
        _gram_eigenvalues(d, psi, work, np.intp(U), tolerance)
    else:
        # A square pair has ΨᵀΨ = (ΦᵀΦ)⁻¹, with the same eigenvectors.
        combine(work[U * r : V * r], work[V * r : (V + 2) * r], 0.0, work[V * r : (V + 2) * r])
        for i in range(r):
            d[i, i] = 1 / entry(e, i, i)
    for i in range(r):
        for j in range(r):
            reciprocals[i, j] = 1 / (entry(d, i, i) + entry(e, j, j))


@helper
def project(vector: np.ndarray, phi: np.ndarray, psi: np.ndarray, work: np.ndarray) -> None:
    """(X, Y) ← (X − ΨA, Y − ΦAᵀ), where A(ΦᵀΦ) + (ΨᵀΨ)A = YᵀΦ + ΨᵀX."""
    x, y = halves(vector)
    a, b, reciprocals = square_of(work, A), square_of(work, B), square_of(work, RECIPROCALS)
    cross(a, y, phi)
    cross(b, psi, x)
    combine(a, a, 1.0, b)
    multiply(b, a, square_of(work, V))
    multiply(a, square_of(work, U_T), b)
    for i in range(len(a)):
        for column in range(0, len(a), QUAD):
            store_quad(a, i, column, load_quad(a, i, column) * load_quad(reciprocals, i, column))
    multiply(b, a, square_of(work, V_T))
    multiply(a, square_of(work, U), b)
    transpose(b, a)
    add_product(x, -1.0, psi, a)
    add_product(y, -1.0, phi, b)


@helper
def normalize(out: np.ndarray, phi: np.ndarray, psi: np.ndarray, work: np.ndarray) -> None:
    """out = Φ(ΨᵀΦ)⁻¹, the half of Π that moves."""
    cross(square_of(work, A), psi, phi)
    invert(square_of(work, INVERSE), square_of(work, A))
    multiply(out, phi, square_of(work, INVERSE))


@helper
def retract(pair: np.ndarray, step: np.ndarray, work: np.ndarray) -> None:
    """pair ← Π(pair + step), with the step shortened if ΨᵀΦ would come near a singular matrix."""
    (phi, psi), (x, y) = halves(pair), halves(step)
    a, b, length = square_of(work, A), square_of(work, B), 1.0
    cross(a, y, x)
    if squared_norm(a) > STEP_LIMIT**2:
        transpose(b, a)
        combine(a, a, 1.0, b)
        diagonalize(a, b, 1e-15)
        depth = STEP_LIMIT
        for i in range(len(a)):
            depth = max(depth, -entry(a, i, i) / 2)
        length = math.sqrt(STEP_LIMIT / depth)
    combine(x, phi, length, x)
    combine(psi, psi, length, y)
    normalize(phi, x, psi, work)


@helper
def pull_back(
    gradient: np.ndarray,
    free: np.ndarray,
    phi: np.ndarray,
    work: np.ndarray,
    beta: float,
    scratch: np.ndarray,
) -> float:
    """Turn a gradient at Π(free) into that at `free`, and add that of β‖M − I‖²‖K‖², which is returned.

    M is the free pair's ΨᵀΦ. `normalize` has left its inverse K in `work`, and the product ΦK in `phi`.
    """
    (by_phi, by_psi), (free_phi, psi) = halves(gradient), halves(free)
    inverse, inverse_t = square_of(work, INVERSE), square_of(work, INVERSE_T)
    defect, b, by_overlap = square_of(work, A), square_of(work, B), square_of(work, C)
    cross(defect, psi, free_phi)
    for i in range(len(defect)):
        defect[i, i] -= 1
    distance, size = squared_norm(defect), squared_norm(inverse)
    transpose(inverse_t, inverse)

    # −∂/∂M = (Φᵀ·by_phi + 2β‖M − I‖²KᵀK)Kᵀ − 2β‖K‖²(M − I)
    cross(b, phi, by_phi)
    add_product(b, 2 * beta * distance, inverse_t, inverse)
    multiply(by_overlap, b, inverse_t)
    combine(by_overlap, by_overlap, -2 * beta * size, defect)
    transpose(b, by_overlap)
    multiply(scratch, by_phi, inverse_t)
    combine(by_phi, scratch, 0.0, scratch)
    add_product(by_phi, -1.0, psi, by_overlap)
    add_product(by_psi, -1.0, free_phi, b)
    return beta * distance * size
