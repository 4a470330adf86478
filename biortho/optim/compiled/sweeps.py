"""The sweeps of the fused step over rows `start` to `stop` of a pair x, its gradient g and its momentum m.

Each does all its work on a few rows while they are in the cache.
"""

import numpy as np

from biortho.kernels.jit import compiled
from biortho.optim.compiled.algebra import add_to_diagonal, combine, dot, invert, multiply

ROWS = 64


@compiled
def inner_products(
    start: int, stop: int, x: np.ndarray, g: np.ndarray, m: np.ndarray
) -> tuple[np.ndarray, float]:
    """ΨᵀΨ, ΦᵀΦ, and ΨᵀX + YᵀΦ for (X, Y) = g and m, stacked; and the sum of g's squares."""
    totals, squares = np.zeros((4, x.shape[2], x.shape[2]), x.dtype), 0.0
    for a in range(start, stop, ROWS):
        b = min(a + ROWS, stop)
        phi, psi = x[0, a:b], x[1, a:b]
        squares += dot(g[0, a:b], g[0, a:b]) + dot(g[1, a:b], g[1, a:b])
        multiply(totals[0], 1.0, psi.T, psi, x[:1, b : b + ROWS])
        multiply(totals[1], 1.0, phi.T, phi, x[1:, b : b + ROWS])
        for total, vector in (totals[2], g), (totals[3], m):
            multiply(total, 1.0, psi.T, vector[0, a:b], vector[:1, b : b + ROWS])
            multiply(total, 1.0, vector[1, a:b].T, phi, vector[1:, b : b + ROWS])
    return totals, squares


@compiled
def removal(multipliers: np.ndarray, gain: float, keep: float) -> np.ndarray:
    """−A and −Aᵀ, where (ΨA, ΦAᵀ) is the normal part of gain · g + keep · m."""
    result = np.zeros(multipliers.shape, multipliers.dtype)
    combine(result[0], -gain, multipliers[0], -keep, multipliers[1])
    for i in range(result.shape[1]):
        for j in range(result.shape[2]):
            result[1, i, j] = result[0, j, i]
    return result


@compiled
def tangent_squares(start: int, stop: int, x: np.ndarray, g: np.ndarray, factors: np.ndarray) -> tuple[float]:
    """The sum of squares of the projected gradient, given the `removal` of its normal part."""
    work, squares = np.zeros((ROWS, x.shape[2]), x.dtype), 0.0
    for a in range(start, stop, ROWS):
        b = min(a + ROWS, stop)
        tangent = work[: b - a]
        for half in range(2):
            multiply(tangent, 0.0, x[1 - half, a:b], factors[half])
            combine(tangent, 1.0, tangent, 1.0, g[half, a:b])
            squares += dot(tangent, tangent)
    return (squares,)


@compiled
def update_momentum(
    start: int,
    stop: int,
    x: np.ndarray,
    g: np.ndarray,
    m: np.ndarray,
    factors: np.ndarray,
    gain: float,
    keep: float,
    scale: float,
) -> tuple[np.ndarray]:
    """m = gain · g + keep · m less its normal part. Returns ΨᵀΦ at x + scale · m."""
    r = x.shape[2]
    overlap, moved = np.zeros((r, r), x.dtype), np.zeros((2, min(ROWS, stop - start), r), x.dtype)
    for a in range(start, stop, ROWS):
        b = min(a + ROWS, stop)
        for half in range(2):
            momentum = m[half, a:b]
            multiply(momentum, keep, x[1 - half, a:b], factors[half], (g if half else m)[:, b : b + ROWS])
            combine(momentum, 1.0, momentum, gain, g[half, a:b])
            combine(moved[half, : b - a], 1.0, x[half, a:b], scale, momentum)
        multiply(overlap, 1.0, moved[1, : b - a].T, moved[0, : b - a], x[:, b : b + ROWS])
    return (overlap,)


@compiled
def invert_if_near_identity(matrix: np.ndarray, distance: float) -> bool:
    difference = matrix.copy()
    add_to_diagonal(difference, -1.0)
    near = dot(difference, difference) < distance**2
    if near:
        invert(matrix)
    return near


@compiled
def retract(
    start: int, stop: int, x: np.ndarray, m: np.ndarray, scale: float, inverse: np.ndarray
) -> tuple[()]:
    """x = Π(x + scale · m), given the inverse of ΨᵀΦ there."""
    moved = np.zeros((min(ROWS, stop - start), x.shape[2]), x.dtype)
    for a in range(start, stop, ROWS):
        b = min(a + ROWS, stop)
        combine(moved[: b - a], 1.0, x[0, a:b], scale, m[0, a:b])
        multiply(x[0, a:b], 0.0, moved[: b - a], inverse, m[:, b : b + ROWS])
        combine(x[1, a:b], 1.0, x[1, a:b], scale, m[1, a:b])
    return ()
