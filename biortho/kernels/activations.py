"""The activations on slices of packs, each with its first two derivatives."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from biortho.kernels.jit import inlined
from biortho.kernels.simd import spread_slice

LINEAR, SIGMA_PLUS, SIGMA_MINUS, GELU = range(4)
_PIVOT = 3.5

# A function's value, slope and curvature.
Jet = tuple[Any, Any, Any]


def hyperbola_constants(numbers: tuple[float, ...], dtype: Any) -> np.ndarray:
    """From the numbers of `models.activations.Hyperbola`: the arguments of `hyperbola`, then σ₋'s gain."""
    gain, shift, slope, width = numbers
    return np.array([gain, shift, slope, width, math.hypot(1, shift), -gain], dtype)


@inlined
def hyperbola(x: Any, gain: Any, shift: Any, slope: Any, width: Any, root_at_zero: Any) -> Jet:
    w = gain * x - shift
    root = math.sqrt(w * w + 1)
    total = root + root_at_zero
    # One division serves for both 1 / root and 1 / total.
    both = width / (root * total)
    steep = both * total
    curvature = gain / (width * width) * steep * steep * steep
    return x * (slope + (w - shift) * both * root), slope + w * steep, curvature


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
    return np.concatenate([[limit], *(fit.convert(kind=Polynomial).coef[::-1] for fit in fits)]).astype(dtype)


@inlined
def gelu(x: Any, constants: np.ndarray) -> Jet:
    t = min(math.fabs(x), spread_slice(constants, 0))
    y, s = t * t * (1 / 32), (t - _PIVOT) / (t + _PIVOT)
    terms = len(constants) // 2
    bell, ratio = spread_slice(constants, 1), spread_slice(constants, 1 + terms)
    for k in range(2, terms + 1):
        bell = bell * y + spread_slice(constants, k)
        ratio = ratio * s + spread_slice(constants, k + terms)
    for _ in range(4):
        bell = bell * bell
    below = 0.5 + math.copysign(0.5 - bell * ratio, x)
    density = bell * (1 / math.sqrt(2 * math.pi))
    return x * below, below + math.copysign(t, x) * density, density * (2 - t * t)
