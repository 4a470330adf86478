"""The layers between the latent state z and the outer coordinates y, compiled for one state at a time.

At this size NumPy's call overhead would be nearly all of the cost. The layers come as three arrays:
    widths: from the latent size outwards, ending in the outer width.
    weights: for each inner layer, from the innermost, Φᵀ, Ψ and b, flattened and joined.
    sigma: the gain, shift, slope and spread of σ₊.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**options)(function)


@_compiled
def _activate(sigma: np.ndarray, sign: float, values: np.ndarray, slopes: np.ndarray) -> None:
    """σ₊ in place, or σ₋ for the sign −1, with its slopes."""
    gain, shift, slope, spread = sign * sigma[0], sigma[1], sigma[2], sigma[3]
    at_zero = math.sqrt(1 + shift * shift)
    for i in range(len(values)):
        w = gain * values[i] - shift
        root = math.sqrt(w * w + 1)
        values[i] *= slope + spread * (w - shift) / (root + at_zero)
        slopes[i] = slope + spread * w / root


@_compiled
def _add_product(out: np.ndarray, vector: np.ndarray, matrix: np.ndarray) -> None:
    """out += vector · matrix, for a flattened matrix."""
    size = len(out)
    for i in range(len(vector)):
        row, factor = matrix[i * size : (i + 1) * size], vector[i]
        for j in range(size):
            out[j] += factor * row[j]


@_compiled
def expand(widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Every layer's values and slopes, (2, layers, outer width). The last values are y."""
    tape, start = np.empty((2, len(widths), widths[-1])), 0
    for i in range(widths[0]):
        tape[0, 0, i] = z[i]
    for layer in range(len(widths)):
        n = widths[layer]
        if layer:
            r = widths[layer - 1]
            for i in range(n):
                tape[0, layer, i] = weights[start + 2 * n * r + i]
            _add_product(tape[0, layer, :n], tape[0, layer - 1, :r], weights[start:])
            start += 2 * n * r + n
        _activate(sigma, 1.0, tape[0, layer, :n], tape[1, layer])
    return tape


@_compiled
def contract(widths: np.ndarray, weights: np.ndarray, tape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """dz/dt from dy/dt. The encoder retraces the decoder's values, so its slopes are the reciprocals.

    The tape's values are overwritten.
    """
    end = len(weights)
    for i in range(widths[-1]):
        tape[0, -1, i] = rate[i] / tape[1, -1, i]
    for layer in range(len(widths) - 1, 0, -1):
        n, r = widths[layer], widths[layer - 1]
        inner = tape[0, layer - 1, :r]
        inner[:] = 0
        _add_product(inner, tape[0, layer, :n], weights[end - n - n * r :])
        for i in range(r):
            inner[i] /= tape[1, layer - 1, i]
        end -= 2 * n * r + n
    return tape[0, 0, : widths[0]]


@_compiled
def expand_all(widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
    """[y, 1] for each row of z."""
    result = np.ones((len(z), widths[-1] + 1))
    for k in range(len(z)):
        tape = expand(widths, weights, sigma, z[k])
        for i in range(widths[-1]):
            result[k, i] = tape[0, -1, i]
    return result


@_compiled
def contract_all(
    widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """dz/dt for each row of z and of dy/dt."""
    result = np.empty_like(z)
    for k in range(len(z)):
        velocity = contract(widths, weights, expand(widths, weights, sigma, z[k]), rates[k])
        for i in range(widths[0]):
            result[k, i] = velocity[i]
    return result


@_compiled
def encode_all(widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, y: np.ndarray) -> np.ndarray:
    """z for each row of y."""
    result, slopes = np.empty((len(y), widths[0])), np.empty(widths[-1])
    for k in range(len(y)):
        values, end = y[k].copy(), len(weights)
        _activate(sigma, -1.0, values, slopes)
        for layer in range(len(widths) - 1, 0, -1):
            n, r = widths[layer], widths[layer - 1]
            for i in range(n):
                values[i] -= weights[end - n + i]
            inner = np.zeros(r)
            _add_product(inner, values, weights[end - n - n * r :])
            _activate(sigma, -1.0, inner, slopes)
            values, end = inner, end - 2 * n * r - n
        for i in range(widths[0]):
            result[k, i] = values[i]
    return result


@_compiled
def polynomial_velocity(model: tuple[np.ndarray, ...], z: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dz/dt where dy/dt is a polynomial in v = [(y, 1)·lift, u, 1].

    `model` is the layers, `lift`, and each term's three factors, coefficient and row. Rows times `reader`
    give dy/dt.
    """
    widths, weights, sigma, lift, factors, coefficients, rows, reader = model
    tape, entries = expand(widths, weights, sigma, z), lift.shape[1]
    v = np.ones(entries + len(u) + 1)
    for i in range(entries):
        v[i] = lift[-1, i]
    for i in range(len(u)):
        v[entries + i] = u[i]
    _add_product(v[:entries], tape[0, -1], lift.ravel())
    sums, rate = np.zeros(len(reader)), np.zeros(widths[-1])
    for t in range(len(rows)):
        sums[rows[t]] += coefficients[t] * v[factors[t, 0]] * v[factors[t, 1]] * v[factors[t, 2]]
    _add_product(rate, sums, reader.ravel())
    return contract(widths, weights, tape, rate)


@_compiled
def polynomial_path(model: tuple[np.ndarray, ...], z0: np.ndarray, dt: float, u: np.ndarray) -> np.ndarray:
    """RK4 from z0, with the inputs u at every half step."""
    z, point = np.empty((len(u) // 2 + 1, len(z0))), z0.copy()
    for i in range(len(z0)):
        z[0, i] = z0[i]
    for step in range(len(z) - 1):
        total = np.zeros(len(z0))
        for stage in range(4):
            slope = polynomial_velocity(model, point, u[2 * step + (stage + 1) // 2])
            for i in range(len(z0)):
                total[i] += (1, 2, 2, 1)[stage] * slope[i]
                point[i] = z[step, i] + dt * (
                    total[i] / 6 if stage == 3 else (0.5, 0.5, 1.0)[stage] * slope[i]
                )
        for i in range(len(z0)):
            z[step + 1, i] = point[i]
    return z
