"""The layers between the latent state z and the outer coordinates y, compiled for one state at a time.

At this size NumPy's call overhead would be nearly all of the cost. The layers come as three arrays:
    widths: from the latent size outwards, ending in the outer width.
    weights: for each inner layer, from the innermost, Φᵀ, Ψ and b, flattened and joined.
    sigma: the gain, shift, slope and spread of σ₊.
"""

import math

import numpy as np

from biortho.kernels.jit import compiled, kernel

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
    _assign(tape[0, 0, : widths[0]], z)
    start = 0
    for layer in range(len(widths)):
        n = widths[layer]
        if layer:
            r = widths[layer - 1]
            _assign(tape[0, layer, :n], weights[start + 2 * n * r :])
            _add_product(tape[0, layer, :n], tape[0, layer - 1, :r], weights[start:])
            start += 2 * n * r + n
        _activate(sigma, 1.0, tape[0, layer, :n], tape[1, layer])


@kernel
def _retrace(widths: np.ndarray, weights: np.ndarray, tape: np.ndarray) -> None:
    """Carry dy/dt, in place of the tape's last values, to dz/dt in place of its first.

    The encoder retraces the decoder's values, so its slopes are the reciprocals.
    """
    end = len(weights)
    for layer in range(len(widths) - 1, -1, -1):
        n, rate, slopes = widths[layer], tape[0, layer], tape[1, layer]
        for i in range(n):
            rate[i] /= slopes[i]
        if layer:
            r = widths[layer - 1]
            tape[0, layer - 1, :r] = 0
            _add_product(tape[0, layer - 1, :r], rate[:n], weights[end - n - n * r :])
            end -= 2 * n * r + n


@compiled
def expand(widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The tape: every layer's values and slopes, (2, layers, outer width). The last values are y."""
    tape = np.empty((2, len(widths), widths[-1]))
    _record(widths, weights, sigma, z, tape)
    return tape


@compiled
def contract(widths: np.ndarray, weights: np.ndarray, tape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """dz/dt from dy/dt. The tape's values are overwritten."""
    _assign(tape[0, -1], rate)
    _retrace(widths, weights, tape)
    return tape[0, 0, : widths[0]]


@compiled
def expand_all(widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
    """[y, 1] for each row of z."""
    result, tape = np.ones((len(z), widths[-1] + 1)), np.empty((2, len(widths), widths[-1]))
    for k in range(len(z)):
        _record(widths, weights, sigma, z[k], tape)
        _assign(result[k, :-1], tape[0, -1])
    return result


@compiled
def contract_all(
    widths: np.ndarray, weights: np.ndarray, sigma: np.ndarray, z: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """dz/dt for each row of z and of dy/dt."""
    result = np.empty_like(z)
    for k in range(len(z)):
        _assign(result[k], contract(widths, weights, expand(widths, weights, sigma, z[k]), rates[k]))
    return result


@compiled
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
        _assign(result[k], values)
    return result


@compiled
def _workspace(model: Arrays, inputs: int) -> Arrays:
    """A tape, room for v and for the sums of the rows, and `lift` and `reader` flattened."""
    widths, lift, reader = model[0], model[3], model[-1]
    tape, v = np.empty((2, len(widths), widths[-1])), np.ones(lift.shape[1] + inputs + 1)
    return tape, v, np.empty(len(reader)), lift.ravel(), reader.ravel()


@kernel
def _evaluate(model: Arrays, z: np.ndarray, u: np.ndarray, workspace: Arrays) -> None:
    """Leave dz/dt in the tape's first values."""
    widths, weights, sigma, _, factors, coefficients, rows, _ = model
    tape, v, sums, lift, reader = workspace
    _record(widths, weights, sigma, z, tape)
    entries, outer = len(v) - len(u) - 1, tape[0, -1]
    _assign(v[:entries], lift[len(outer) * entries :])
    _assign(v[entries:-1], u)
    _add_product(v[:entries], outer, lift)
    sums[:] = 0
    for t in range(len(rows)):
        sums[rows[t]] += coefficients[t] * v[factors[t, 0]] * v[factors[t, 1]] * v[factors[t, 2]]
    outer[:] = 0
    _add_product(outer, sums, reader)
    _retrace(widths, weights, tape)


@compiled
def polynomial_velocity(model: Arrays, z: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dz/dt where dy/dt is a polynomial in v = [(y, 1)·lift, u, 1].

    `model` is the layers, `lift`, and each term's three factors, coefficient and row. Rows times `reader`
    give dy/dt.
    """
    workspace = _workspace(model, len(u))
    _evaluate(model, z, u, workspace)
    return workspace[0][0, 0, : len(z)]


@compiled
def polynomial_path(model: Arrays, z0: np.ndarray, dt: float, u: np.ndarray) -> np.ndarray:
    """RK4 from z0, with the inputs u at every half step."""
    z, point, total = np.empty((len(u) // 2 + 1, len(z0))), z0.copy(), np.empty(len(z0))
    workspace = _workspace(model, u.shape[1])
    slope = workspace[0][0, 0]
    _assign(z[0], z0)
    for step in range(len(z) - 1):
        total[:] = 0
        for stage in range(4):
            _evaluate(model, point, u[2 * step + (stage + 1) // 2], workspace)
            for i in range(len(z0)):
                total[i] += (1, 2, 2, 1)[stage] * slope[i]
                change = total[i] / 6 if stage == 3 else (0.5, 0.5, 1.0)[stage] * slope[i]
                point[i] = z[step, i] + dt * change
        _assign(z[step + 1], point)
    return z
