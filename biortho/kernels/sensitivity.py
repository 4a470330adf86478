"""Forecasts of a projected polynomial system, and their derivatives by the layers' weights.

The last axis of every array runs over trajectories, so that each innermost loop is vectorized.

    layers: as in `biortho.kernels.latent`, but from the state inwards.
    field, slopes: f and its Jacobian, each as the factors (T, 3) of monomials in [x, u, 1] and their
        weights (entries, T).
    u: the inputs (steps, 3, m, lanes) at the start, middle and end of each step.

A tape records one evaluation of dz/dt. Its rows run through the levels from the state to the code.
"""

import math
from functools import partial

import numpy as np

from biortho.kernels.jit import compiled, helper
from biortho.kernels.rk4 import rk4_step

Arrays = tuple[np.ndarray, ...]

# The planes of a tape: a level's value a, σ₊(a), σ₊′(a), σ₊″(a) / σ₊′(a), and da/dt.
VALUE, ACTIVE, SLOPE, BEND, RATE = range(5)


def table(factors: np.ndarray, weights: np.ndarray, one: int) -> Arrays:
    """A field from factors (T, 3) and weights (T, entries), plus a zero: BLAS takes no empty matrix."""
    factors = np.vstack([factors, np.full(3, one)])
    return factors.astype(np.int64, order="C"), np.pad(weights.T, ((0, 0), (0, 1))).copy(order="C")


def lanes_last(values: np.ndarray) -> np.ndarray:
    """The trajectories go from the first axis to the last. The last one is repeated to fill whole vectors."""
    lanes = np.arange(-(-len(values) // 8) * 8).clip(max=len(values) - 1)
    return np.ascontiguousarray(np.moveaxis(values[lanes], 0, -1))


def workspace(layers: Arrays, fields: list[Arrays], u: np.ndarray) -> tuple[np.ndarray, Arrays]:
    """The `tapes` and the `room` that the kernels take."""
    widths, (inputs, lanes) = layers[0], u.shape[2:]
    monomials = np.empty((max(len(factors) for factors, _ in fields), lanes))
    variables, stages = np.ones((4, widths[0] + inputs + 1, lanes)), np.empty((2, 4, widths[-1] * lanes))
    return np.empty((4, 5, widths.sum(), lanes)), (variables, monomials, *stages)


@helper
def _multiply(
    out: np.ndarray, matrix: np.ndarray, row_step: int, column_step: int, vector: np.ndarray
) -> None:
    """out = matrix · vector. The steps through the flat matrix say whether it is transposed."""
    for i in range(len(out)):
        weight = matrix[i * row_step]
        for k in range(out.shape[1]):
            out[i, k] = weight * vector[0, k]
        for j in range(1, len(vector)):
            weight = matrix[i * row_step + j * column_step]
            for k in range(out.shape[1]):
                out[i, k] += weight * vector[j, k]


@helper
def _add_outer(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(left)):
        for j in range(len(right)):
            row = i * len(right) + j
            for k in range(out.shape[1]):
                out[row, k] += left[i, k] * right[j, k]


@helper
def _add_scaled(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(values)):
        for k in range(out.shape[1]):
            out[i, k] += factor * values[i, k]


@helper
def _add_combination(out: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """out += Σⱼ factors[j] · rows[j], with each trajectory's own factors."""
    for j in range(len(rows)):
        for i in range(len(out)):
            for k in range(out.shape[1]):
                out[i, k] += factors[j, k] * rows[j, i, k]


@helper
def _assign(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(values)):
        for k in range(out.shape[1]):
            out[i, k] = factor * values[i, k]


@helper
def _clear(out: np.ndarray) -> None:
    for i in range(len(out)):
        for k in range(out.shape[1]):
            out[i, k] = 0.0


@partial(compiled, _nrt=True)  # np.dot counts references, which the calling helper does not.
def _polynomial(out: np.ndarray, terms: Arrays, v: np.ndarray, monomials: np.ndarray) -> None:
    factors, weights = terms
    for t in range(len(factors)):
        a, b, c = factors[t, 0], factors[t, 1], factors[t, 2]
        for k in range(out.shape[1]):
            monomials[t, k] = v[a, k] * v[b, k] * v[c, k]
    np.dot(weights, monomials[: len(factors)], out)


@helper
def _decode(layers: Arrays, tape: np.ndarray) -> None:
    """From the code in the tape's last values to the state in its first."""
    widths, weights, sigma = layers
    gain, shift, slope, spread = sigma[0], sigma[1], sigma[2], sigma[3]
    at_zero, end, start = math.sqrt(1 + shift * shift), tape.shape[1], len(weights)
    for layer in range(len(widths) - 2, -1, -1):
        n, r = widths[layer], widths[layer + 1]
        inner, start = end - r, start - 2 * n * r - n
        for i in range(inner, end):
            for k in range(tape.shape[2]):
                a = tape[VALUE, i, k]
                w = gain * a - shift
                root = math.sqrt(w * w + 1)
                inverse = 1 / root
                rise = slope + spread * w * inverse
                tape[ACTIVE, i, k] = a * (slope + spread * (w - shift) / (root + at_zero))
                tape[SLOPE, i, k] = rise
                tape[BEND, i, k] = spread * gain * inverse * inverse * inverse / rise
        values = tape[VALUE, inner - n : inner]
        _multiply(values, weights[start:], 1, n, tape[ACTIVE, inner:end])
        for i in range(n):
            bias = weights[start + 2 * n * r + i]
            for k in range(tape.shape[2]):
                values[i, k] += bias
        end = inner


@helper
def _encode_rate(layers: Arrays, tape: np.ndarray) -> None:
    """From dx/dt to dz/dt. The encoder retraces the decoder's values, so its slopes are the reciprocals."""
    widths, weights, _ = layers
    outer = start = 0
    for layer in range(len(widths) - 1):
        n, r = widths[layer], widths[layer + 1]
        inner = outer + n
        _multiply(tape[RATE, inner : inner + r], weights[start + n * r :], 1, r, tape[RATE, outer:inner])
        for i in range(inner, inner + r):
            for k in range(tape.shape[2]):
                tape[RATE, i, k] /= tape[SLOPE, i, k]
        outer, start = inner, start + 2 * n * r + n


@helper
def _pull_rate(layers: Arrays, tape: np.ndarray, back: np.ndarray, gradient: np.ndarray) -> None:
    """`_encode_rate` in reverse. `back` holds the covectors of a tape's planes."""
    widths, weights, _ = layers
    end, start = tape.shape[1], len(weights)
    for layer in range(len(widths) - 2, -1, -1):
        n, r = widths[layer], widths[layer + 1]
        inner, start = end - r, start - 2 * n * r - n
        for i in range(inner, end):
            for k in range(tape.shape[2]):
                back[VALUE, i, k] = -back[RATE, i, k] * tape[RATE, i, k] * tape[BEND, i, k]
            for k in range(tape.shape[2]):
                back[RATE, i, k] /= tape[SLOPE, i, k]
        _add_outer(gradient[start + n * r :], tape[RATE, inner - n : inner], back[RATE, inner:end])
        _multiply(back[RATE, inner - n : inner], weights[start + n * r :], r, 1, back[RATE, inner:end])
        end = inner


@helper
def _pull_state(layers: Arrays, tape: np.ndarray, back: np.ndarray, gradient: np.ndarray) -> None:
    """`_decode` in reverse."""
    widths, weights, _ = layers
    outer = start = 0
    for layer in range(len(widths) - 1):
        n, r = widths[layer], widths[layer + 1]
        inner = outer + n
        covector = back[VALUE, outer:inner]
        _add_outer(gradient[start:], tape[ACTIVE, inner : inner + r], covector)
        _add_scaled(gradient[start + 2 * n * r :], 1.0, covector)
        _multiply(back[ACTIVE, inner : inner + r], weights[start:], n, 1, covector)
        for i in range(inner, inner + r):
            for k in range(tape.shape[2]):
                back[VALUE, i, k] += back[ACTIVE, i, k] * tape[SLOPE, i, k]
        outer, start = inner, start + 2 * n * r + n


@helper
def _velocity(model: tuple, stage: int) -> None:
    layers, field, u, tapes, (variables, monomials, points, rates) = model
    tape, v, n, lanes = tapes[stage], variables[stage], layers[0][0], tapes.shape[3]
    code = tapes.shape[2] - layers[0][-1]
    for i in range(layers[0][-1]):
        for k in range(lanes):
            tape[VALUE, code + i, k] = points[stage, i * lanes + k]
    _decode(layers, tape)
    _assign(v, 1.0, tape[VALUE, :n])
    _assign(v[n:], 1.0, u[(stage + 1) // 2])
    _polynomial(tape[RATE, :n], field, v, monomials)
    _encode_rate(layers, tape)
    for i in range(layers[0][-1]):
        for k in range(lanes):
            rates[stage, i * lanes + k] = tape[RATE, code + i, k]


@helper
def _step(
    layers: Arrays, field: Arrays, z: np.ndarray, u: np.ndarray, h: float, tapes: np.ndarray, room: Arrays
) -> None:
    """Advance z, which is flattened, and record the four stages."""
    rk4_step(_velocity, (layers, field, u, tapes, room), z, h, room[2], room[3])


@helper
def _pull_step(
    layers: Arrays,
    h: float,
    tapes: np.ndarray,
    jacobians: np.ndarray,
    entry: int,
    out: np.ndarray,
    room: Arrays,
) -> None:
    """Differentiate one entry of z after a step: by the weights into `out`, by z before into `pulled`."""
    back, pulled = room
    n, code = layers[0][0], tapes.shape[2] - len(pulled)
    _clear(out)
    _clear(pulled)
    _clear(back[VALUE, code:])
    for stage in range(3, -1, -1):
        _assign(back[RATE, code:], h if stage == 2 else h / 2, back[VALUE, code:])
        for k in range(back.shape[2]):
            back[RATE, code + entry, k] += h / 3 if 0 < stage < 3 else h / 6
        _pull_rate(layers, tapes[stage], back, out)
        _clear(back[VALUE, :n])
        _add_combination(back[VALUE, :n], back[RATE], jacobians[stage])
        _pull_state(layers, tapes[stage], back, out)
        _add_scaled(pulled, 1.0, back[VALUE, code:])
    for k in range(back.shape[2]):
        pulled[entry, k] += 1.0


@compiled
def forecast(
    layers: Arrays,
    field: Arrays,
    z: np.ndarray,
    u: np.ndarray,
    h: float,
    at: np.ndarray,
    x: np.ndarray,
    tapes: np.ndarray,
    room: Arrays,
) -> None:
    """Integrate from z. x[i] gets the state after at[i] steps.

    If it has more rows, the inner levels follow.
    """
    step = 0
    for sample in range(len(at)):
        while step < at[sample]:
            _step(layers, field, z.ravel(), u[step], h, tapes, room)
            step += 1
        _assign(tapes[0, VALUE, tapes.shape[2] - len(z) :], 1.0, z)
        _decode(layers, tapes[0])
        _assign(x[sample], 1.0, tapes[0, VALUE, : x.shape[1]])


@compiled
def accumulate(
    layers: Arrays,
    field: Arrays,
    slopes: Arrays,
    z: np.ndarray,
    sensitivity: np.ndarray,
    u: np.ndarray,
    h: float,
    at: np.ndarray,
    covectors: np.ndarray,
    rows: np.ndarray,
    tapes: np.ndarray,
    room: Arrays,
    spare: Arrays,
) -> None:
    """As `forecast`, carrying S = dz/dweights (r, P, K): each step maps it to (∂z′/∂z)·S + ∂z′/∂weights.

    rows[i, j] (P, K) becomes the derivative of covectors[i, j]·x after at[i] steps.
    """
    following, jacobians, flat_jacobians, back, pulled = spare
    n, code, step = layers[0][0], tapes.shape[2] - len(z), 0
    given = sensitivity
    for sample in range(len(at)):
        while step < at[sample]:
            _step(layers, field, z.ravel(), u[step], h, tapes, room)
            for stage in range(4):
                _polynomial(flat_jacobians[stage], slopes, room[0][stage], room[1])
            for entry in range(len(z)):
                _pull_step(layers, h, tapes, jacobians, entry, following[entry], (back, pulled))
                _add_combination(following[entry], pulled, sensitivity)
            sensitivity, following = following, sensitivity
            step += 1
        _assign(tapes[0, VALUE, code:], 1.0, z)
        _decode(layers, tapes[0])
        for output in range(rows.shape[1]):
            _clear(rows[sample, output])
            _clear(back[VALUE, n:])
            _assign(back[VALUE], 1.0, covectors[sample, output])
            _pull_state(layers, tapes[0], back, rows[sample, output])
            _add_combination(rows[sample, output], back[VALUE, code:], sensitivity)
    if step % 2:
        for entry in range(len(z)):
            _assign(given[entry], 1.0, sensitivity[entry])
