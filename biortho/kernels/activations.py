"""The activations, each with its first two derivatives.

An operation replaces `values` and writes `slopes`. If there are `tangents`, it carries them along, and writes
their derivatives by the values to `bends`.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from biortho.kernels.operations import operation
from biortho.kernels.simd import ROOT_ESTIMATES, Matrix, inverse_root, lanes, load, spread, store

_PIVOT = 3.5
_LEAD = 4


@operation
def hyperbola(
    values: Matrix,
    slopes: Matrix,
    tangents: Matrix,
    bends: Matrix,
    gain: float,
    shift: float,
    slope: float,
    width: float,
) -> None:
    """The numbers are those of `models.activations.Hyperbola`."""
    root_at_zero, end, lead = math.sqrt(1 + shift * shift), values.rows * values.pitch, _LEAD * lanes(values)
    # In float64 on AVX2, the divider and the multipliers each take every other root, and so work at once.
    shared = lanes(values) == 4
    for k in range(-lead if shared or not ROOT_ESTIMATES else 0, end, lanes(values)):
        by_divider = not ROOT_ESTIMATES or (shared and k & 4 == 0)
        # The divider's roots are taken ahead and wait in `slopes`, so that the rest need not wait for them.
        if by_divider and k + lead < end:
            w = gain * load(values, k + lead) - shift
            store(slopes, k + lead, math.sqrt(w * w + 1))
        if k < 0:
            continue
        x = load(values, k)
        w = gain * x - shift
        if by_divider:
            # One division serves for both quotients.
            root = load(slopes, k)
            both = 1 / (root * (root + root_at_zero))
            inverse, secant = both * (root + root_at_zero), (w - shift) * root * both
        else:
            square = w * w + 1
            inverse = inverse_root(square)
            secant = (w - shift) / (square * inverse + root_at_zero)
        derivative = slope + width * w * inverse
        store(values, k, x * (slope + width * secant))
        store(slopes, k, derivative)
        if tangents.rows:
            v = load(tangents, k)
            store(tangents, k, derivative * v)
            store(bends, k, gain * width * inverse * (inverse * inverse) * v)


@cache
def gelu_constants(dtype: Any) -> np.ndarray:
    """A cut-off for t = |x|, then polynomials for exp(−t²/32) and for the normal tail over exp(−t²/2).

    Processors have no vector instruction for erf or exp. These reach about twenty roundings.
    """
    limit, degree = (6.0, 7) if np.dtype(dtype) == np.float32 else (8.5, 17)

    def tail(s: np.ndarray) -> np.ndarray:
        return erfcx(_PIVOT * (1 + s) / (1 - s) / math.sqrt(2)) / 2

    fits = (
        Chebyshev.interpolate(lambda y: np.exp(-y), degree, (0, limit**2 / 32)),
        Chebyshev.interpolate(tail, degree, (-1, (limit - _PIVOT) / (limit + _PIVOT))),
    )
    coefficients = (fit.convert(kind=Polynomial).coef[::-1] for fit in fits)
    return np.concatenate([[limit], *coefficients]).astype(dtype)[None]


@operation
def gelu(values: Matrix, slopes: Matrix, tangents: Matrix, bends: Matrix, constants: Matrix) -> None:
    numbers, terms = constants.data, constants.columns // 2
    for k in range(0, values.rows * values.pitch, lanes(values)):
        x = load(values, k)
        t = min(math.fabs(x), spread(values, numbers[0]))
        y, s = t * t * (1 / 32), (t - _PIVOT) / (t + _PIVOT)
        bell, ratio = spread(values, numbers[1]), spread(values, numbers[1 + terms])
        for term in range(2, terms + 1):
            bell = bell * y + numbers[term]
            ratio = ratio * s + numbers[term + terms]
        for _ in range(4):
            bell = bell * bell
        below = 0.5 + math.copysign(0.5 - bell * ratio, x)
        density = bell * (1 / math.sqrt(2 * math.pi))
        derivative = below + math.copysign(t, x) * density
        store(values, k, x * below)
        store(slopes, k, derivative)
        if tangents.rows:
            v = load(tangents, k)
            store(tangents, k, derivative * v)
            store(bends, k, density * (2 - t * t) * v)


@operation
def chain_rule(slopes: Matrix, bends: Matrix, by_values: Matrix, by_tangents: Matrix) -> None:
    """Replace `slopes` and `bends` by the gradients at the activation's values and tangents before it."""
    for k in range(0, slopes.rows * slopes.pitch, lanes(slopes)):
        slope, turn = load(slopes, k), load(by_tangents, k)
        store(slopes, k, slope * load(by_values, k) + load(bends, k) * turn)
        store(bends, k, slope * turn)
