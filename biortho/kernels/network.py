"""Forward and backward passes of a chain of layers, for one pack of samples, with or without tangents.

ProjAE and StandAE are both such chains. A layer computes activation(c + Wx), and its weights lie in one
flat array as the rows (cᵢ, Wᵢ₁, Wᵢ₂, ...).
"""

from typing import Any, NamedTuple

import numpy as np

from biortho.kernels.activations import GELU, LINEAR, gelu, hyperbola
from biortho.kernels.jit import helper, inlined, kernel
from biortho.kernels.simd import add_to_sum, entry, load, packs, spread, store, zero_pack

# The columns of a chain, which has one row per layer.
INPUTS, OUTPUTS, START, ACTIVATION = range(4)


class Network(NamedTuple):
    weights: np.ndarray
    sums: np.ndarray  # the gradient of each weight so far, then one more row for the loss
    constants: np.ndarray  # of the activation


class Tape(NamedTuple):
    """One pack per unit of a chain: first its inputs, then each layer's outputs."""

    value: np.ndarray
    tangent: np.ndarray
    slope: np.ndarray  # ∂value/∂(c + Wx)
    bend: np.ndarray  # ∂tangent/∂(c + Wx)
    value_gradient: np.ndarray
    tangent_gradient: np.ndarray

    @classmethod
    def for_chain(cls, chain: np.ndarray, dtype: Any) -> "Tape":
        units = int(chain[0, INPUTS] + chain[:, OUTPUTS].sum())
        return cls(*np.split(packs(len(cls._fields) * units, dtype), len(cls._fields)))


@inlined
def _dot(total: Any, weights: np.ndarray, start: int, units: np.ndarray, first: int, count: int) -> Any:
    for j in range(count):
        total += spread(weights, start + j) * load(units, first + j)
    return total


@helper
def forward(chain: np.ndarray, network: Network, tape: Tape, tangents: bool) -> None:
    """Fill the tape from its input rows."""
    weights, first = network.weights, 0
    for layer in range(len(chain)):
        inputs, kind = entry(chain, layer, INPUTS), entry(chain, layer, ACTIVATION)
        start = entry(chain, layer, START)
        for unit in range(first + inputs, first + inputs + entry(chain, layer, OUTPUTS)):
            x = _dot(spread(weights, start), weights, start + 1, tape.value, first, inputs)
            if kind == LINEAR:
                value, slope, curvature = x, zero_pack(weights) + 1, zero_pack(weights)
            elif kind == GELU:
                value, slope, curvature = gelu(x, network.constants)
            else:
                value, slope, curvature = hyperbola(x, network.constants, kind)
            store(tape.value, unit, value)
            store(tape.slope, unit, slope)
            if tangents:
                v = _dot(zero_pack(weights), weights, start + 1, tape.tangent, first, inputs)
                store(tape.tangent, unit, slope * v)
                store(tape.bend, unit, curvature * v)
            start += inputs + 1
        first += inputs


@helper
def backward(chain: np.ndarray, network: Network, tape: Tape, tangents: bool) -> None:
    """Carry the gradients in the tape's output rows back to its input rows, and add to `network.sums`."""
    weights, sums, end = network.weights, network.sums, len(tape.value)
    by_value, by_tangent = tape.value_gradient, tape.tangent_gradient
    for layer in range(len(chain) - 1, -1, -1):
        inputs, outputs = entry(chain, layer, INPUTS), entry(chain, layer, OUTPUTS)
        start, out = entry(chain, layer, START), end - outputs
        for i in range(outputs):
            slope = load(tape.slope, out + i)
            delta = slope * load(by_value, out + i)
            if tangents:
                delta += load(tape.bend, out + i) * load(by_tangent, out + i)
                store(by_tangent, out + i, slope * load(by_tangent, out + i))
            store(by_value, out + i, delta)
            add_to_sum(sums, start + i * (inputs + 1), delta)
        for j in range(inputs):
            unit, at = out - inputs + j, start + 1 + j
            x, x_gradient = load(tape.value, unit), zero_pack(weights)
            if tangents:
                v, v_gradient = load(tape.tangent, unit), zero_pack(weights)
                for i in range(out, end):
                    delta, turn = load(by_value, i), load(by_tangent, i)
                    x_gradient += spread(weights, at) * delta
                    v_gradient += spread(weights, at) * turn
                    add_to_sum(sums, at, delta * x + turn * v)
                    at += inputs + 1
                store(by_tangent, unit, v_gradient)
            else:
                for i in range(out, end):
                    delta = load(by_value, i)
                    x_gradient += spread(weights, at) * delta
                    add_to_sum(sums, at, delta * x)
                    at += inputs + 1
            store(by_value, unit, x_gradient)
        end = out


@helper
def _scatter(units: np.ndarray, first: int, samples: np.ndarray, begin: int) -> None:
    """Samples from `begin` on, into the lanes of some rows. Lanes beyond the last sample get zeros."""
    count = min(units.shape[1], len(samples) - begin)
    for j in range(samples.shape[1]):
        store(units, first + j, 0)
        for lane in range(count):
            units[first + j, lane] = entry(samples, begin + lane, j)


@helper
def _collect(samples: np.ndarray, begin: int, units: np.ndarray, first: int) -> None:
    for lane in range(min(units.shape[1], len(samples) - begin)):
        for j in range(samples.shape[1]):
            samples[begin + lane, j] = entry(units, first + j, lane)


@kernel
def apply_chain(
    chain: np.ndarray, network: Network, tape: Tape, source: np.ndarray, target: np.ndarray, reverse: bool
) -> None:
    """Map `source` to `target`, each (1, samples, size), or (2, samples, size) with tangents.

    With `reverse`, `target` holds the gradients of the results, and those of the arguments replace `source`.
    """
    tangents, out = len(source) == 2, len(tape.value) - target.shape[2]
    values, gradients = (tape.value, tape.tangent), (tape.value_gradient, tape.tangent_gradient)
    for begin in range(0, source.shape[1], tape.value.shape[1]):
        for k in range(len(source)):
            _scatter(values[k], np.intp(0), source[k], begin)
        forward(chain, network, tape, tangents)
        for k in range(len(source)):
            if reverse:
                _scatter(gradients[k], out, target[k], begin)
            else:
                _collect(target[k], begin, values[k], out)
        if reverse:
            backward(chain, network, tape, tangents)
            for k in range(len(source)):
                _collect(source[k], begin, gradients[k], np.intp(0))
