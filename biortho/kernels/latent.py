"""The layers between the latent state z and the outer coordinates y, compiled for one state at a time.

At this size NumPy's call overhead would be nearly all of the cost. The layers come as three arrays:
    widths: from the outer width inwards, ending in the latent size.
    weights: Φᵀ, Ψ and b of each layer between those, in that order, flattened and joined.
    sigma: the gain, shift, slope and spread of σ₊.
"""

import math

import numpy as np

from biortho.kernels.jit import compiled, inlined, kernel
from biortho.kernels.rk4 import rk4_step

Arrays = tuple[np.ndarray, ...]


@kernel
def _activate(sigma: np.ndarray, sign: float, values: np.ndarray, slopes: np.ndarray) -> None:
    """σ₊ in place, or σ₋ for the sign −1, with its slopes."""
    gain, shift, slope, spread = sign * sigma[0], sigma[1], sigma[2], sigma[3]
    at_zero = math.sqrt(1 + shift * shift)
    for i in range(len(values)):
        w = gain * values[i] - shift
        root = math.sqrt(w * w + 1)
        values[i] *= slope + spread * (w - shift) / (root + at_zero)
        slopes[i] = slope + spread * w / root


@kernel
def _add_product(out: np.ndarray, vector: np.ndarray, matrix: np.ndarray) -> None:
    """out += vector · matrix, for a flattened matrix. Four rows at once share the cost of a short loop."""
    size, whole = len(out), len(vector) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        first, second = matrix[i * size :], matrix[(i + 1) * size :]
        third, fourth = matrix[(i + 2) * size :], matrix[(i + 3) * size :]
        for j in range(size):
            out[j] += (a * first[j] + b * second[j]) + (c * third[j] + d * fourth[j])
    for i in range(whole, len(vector)):
        row, factor = matrix[i * size :], vector[i]
        for j in range(size):
            out[j] += factor * row[j]


@kernel
def _assign(out: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = values[i]


@kernel
def _record(
    widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray, tape: np.ndarray
) -> None:
    start, last = len(weights), len(widths) - 1
    _assign(tape[0, last, : widths[last]], z)
    for level in range(last, -1, -1):
        n = widths[level]
        if level < last:
            r = widths[level + 1]
            start -= 2 * n * r + n
            _assign(tape[0, level, :n], weights[start + 2 * n * r :])
            _add_product(tape[0, level, :n], tape[0, level + 1, :r], weights[start:])
        _activate(sigma, 1.0, tape[0, level, :n], tape[1, level])


@kernel
def _retrace(widths: np.ndarray, weights: np.ndarray, tape: np.ndarray) -> None:
    """Carry dy/dt, in place of the tape's first values, to dz/dt in place of its last.

    The encoder retraces the decoder's values, so its slopes are the reciprocals.
    """
    start = 0
    for level in range(len(widths)):
        n, rate, slopes = widths[level], tape[0, level], tape[1, level]
        for i in range(n):
            rate[i] /= slopes[i]
        if level + 1 < len(widths):
            r = widths[level + 1]
            tape[0, level + 1, :r] = 0
            _add_product(tape[0, level + 1, :r], rate[:n], weights[start + n * r :])
            start += 2 * n * r + n


@compiled
def expand(widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The tape: every level's values and slopes, (2, levels, outer width). The first values are y."""
    tape = np.empty((2, len(widths), widths[0]))
    _record(widths, weights, sigma, z, tape)
    return tape


@compiled
def contract(widths: np.ndarray, weights: np.ndarray, tape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """dz/dt from dy/dt. The tape's values are overwritten."""
    _assign(tape[0, 0], rate)
    _retrace(widths, weights, tape)
    return tape[0, -1, : widths[-1]]


@inlined
def _velocity(work: tuple, stage: int) -> None:
    (widths, weights, sigma, lift, factors, coefficients, rows, reader), u, tape, v, sums, points, rates = (
        work
    )
    _record(widths, weights, sigma, points[stage], tape)
    entries, outer = len(v) - u.shape[1] - 1, tape[0, 0]
    _assign(v[:entries], lift[len(outer) * entries :])
    _assign(v[entries:-1], u[(stage + 1) // 2])
    _add_product(v[:entries], outer, lift)
    sums[:] = 0
    for t in range(len(rows)):
        sums[rows[t]] += coefficients[t] * v[factors[t, 0]] * v[factors[t, 1]] * v[factors[t, 2]]
    outer[:] = 0
    _add_product(outer, sums, reader)
    _retrace(widths, weights, tape)
    _assign(rates[stage], tape[0, -1])


@compiled
def _workspace(model: Arrays, inputs: int) -> Arrays:
    """A tape, and room for v, for the sums of the rows, and for RK4's points and rates."""
    widths, lift, reader = model[0], model[3], model[-1]
    tape, v = np.empty((2, len(widths), widths[0])), np.ones(len(lift) // (widths[0] + 1) + inputs + 1)
    return tape, v, np.empty(len(reader) // widths[0]), np.empty((4, widths[-1])), np.empty((4, widths[-1]))


@compiled
def polynomial_velocities(model: Arrays, z: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dz/dt (K, r), where dy/dt is a polynomial in v = [(y, 1)·lift, u, 1].

    `model` is the layers, `lift`, each term's three factors, coefficient and row, and `reader`. The rows'
    sums times `reader` give dy/dt. Both matrices are flattened. `u` is (K, m) or (1, m).
    """
    result, (tape, v, sums, points, rates) = np.empty_like(z), _workspace(model, u.shape[1])
    for k in range(len(z)):
        _assign(points[0], z[k])
        _velocity((model, u[min(k, len(u) - 1) :], tape, v, sums, points, rates), 0)
        _assign(result[k], rates[0])
    return result


@compiled
def polynomial_paths(model: Arrays, z0: np.ndarray, h: float, u: np.ndarray) -> np.ndarray:
    """The codes (K, S, r) after each step, under inputs (K or 1, S, 3, m) at its start, middle and end."""
    z, (tape, v, sums, points, rates) = (
        np.empty((len(z0), u.shape[1], z0.shape[1])),
        _workspace(model, u.shape[3]),
    )
    for k in range(len(z0)):
        for step in range(u.shape[1]):
            _assign(z[k, step], z[k, step - 1] if step else z0[k])
            work = model, u[min(k, len(u) - 1), step], tape, v, sums, points, rates
            rk4_step(_velocity, work, z[k, step], h, points, rates)
    return z
