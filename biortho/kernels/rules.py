"""Adam's and Muon's rules for plain matrices, which the steps on the manifold build on."""

import math
from typing import NamedTuple

import numpy as np

from biortho.kernels.matrices import combine, divide_by_trace, identity, zeros
from biortho.kernels.operations import operation
from biortho.kernels.products import add_product
from biortho.kernels.program import Cell, Number
from biortho.kernels.simd import Matrix, lanes, load, store


class Adam(NamedTuple):
    """The step is scale · m / (√v + eps)."""

    beta1: Number
    beta2: Number
    scale: Number
    eps: Number


class Muon(NamedTuple):
    """The step is scale · the polar factor of the momentum."""

    momentum: Number
    gain: Number  # one less the momentum
    nesterov: bool
    coefficients: tuple[float, float, float]
    iterations: int
    least: Number  # a momentum whose squared norm is below this is not scaled up
    scale: Number


@operation
def adam(
    out: Matrix,
    keep: float,
    gradient: Matrix,
    mean: Matrix,
    square: Matrix,
    peak: Matrix,
    beta1: float,
    beta2: float,
    scale: float,
    eps: float,
) -> None:
    """Update the moments, and set out = keep · out + step. `peak` has rows only for AMSGrad."""
    # With eps = 0, entries whose gradient has always been zero would get 0 / 0.
    end, floor = out.rows * out.pitch, eps + 1.2e-38
    for k in range(0, end, lanes(out)):
        g = load(gradient, k, end)
        m = beta1 * load(mean, k, end) + (1 - beta1) * g
        v = beta2 * load(square, k, end) + (1 - beta2) * g * g
        store(mean, k, m, end)
        store(square, k, v, end)
        if peak.rows:
            v = max(v, load(peak, k, end))
            store(peak, k, v, end)
        store(out, k, keep * load(out, k, end) + scale * m / (math.sqrt(v) + floor), end)


def muon_momentum(buffer: np.ndarray, gradient: np.ndarray, rule: Muon) -> np.ndarray:
    """Update the buffer, and return what is to be orthogonalized. That may overwrite the gradient."""
    combine(buffer, rule.momentum, buffer, rule.gain, gradient)
    if not rule.nesterov:
        return buffer
    combine(gradient, rule.momentum, buffer, rule.gain, gradient)
    return gradient


def inverse_roots(grams: np.ndarray, rule: Muon) -> np.ndarray:
    """For each Gram matrix MᵀM of a stack, which is overwritten, the Q that makes MQ nearly orthogonal.

    Every Newton-Schulz iterate is M times a polynomial in MᵀM, so no step need touch the tall M.
    """
    (count, r, _), (a, b, c) = grams.shape, rule.coefficients
    roots, spare, tails = (zeros(grams.shape, grams.dtype) for _ in range(3))
    for gram, root in zip(grams, roots, strict=True):
        unit, factor = identity(r, grams.dtype), Cell()
        divide_by_trace(gram, rule.least, factor)
        combine(root, factor, unit, 0.0, unit)

    def advance(out: np.ndarray, matrices: np.ndarray) -> None:
        for k in range(count):
            add_product(out[k], matrices[k], tails[k], 1.0, a, matrices[k])

    for remaining in reversed(range(rule.iterations)):
        for k in range(count):
            add_product(tails[k], grams[k], grams[k], c, b, grams[k])
        advance(spare, roots)
        roots, spare = spare, roots
        if remaining:
            advance(spare, grams)
            advance(grams, spare)
    return roots
