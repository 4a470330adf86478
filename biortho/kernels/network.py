"""Forward and backward passes of a chain of layers, for one pack of samples, with or without tangents.

ProjAE and StandAE are both such chains. A layer computes activation(c + Wx), and its weights lie in one
flat array as the rows (cᵢ, Wᵢ₁, Wᵢ₂, ...).
"""

from typing import Any, NamedTuple

import numpy as np

from biortho.kernels.activations import GELU, LINEAR, SIGMA_PLUS, Jet, gelu, hyperbola
from biortho.kernels.jit import helper, inlined, kernel
from biortho.kernels.simd import (
    SLICES,
    add_to_sum,
    entry,
    load,
    load_slice,
    packs,
    spread,
    spread_slice,
    store,
    store_slice,
    zero_pack,
)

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
def _affine(weights: np.ndarray, at: int, tape: Tape, first: int, out: int, end: int, tangents: bool) -> None:
    """c + Wx, and Wv, from the units first..out to the units out..end."""
    for i in range(out, end):
        x, v = spread(weights, at), zero_pack(weights)
        if tangents:
            for j in range(first, out):
                weight = spread(weights, at + 1 + j - first)
                x += weight * load(tape.value, j)
                v += weight * load(tape.tangent, j)
            store(tape.tangent, i, v)
        else:
            for j in range(first, out):
                x += spread(weights, at + 1 + j - first) * load(tape.value, j)
        store(tape.value, i, x)
        at += out - first + 1


@inlined
def _record(tape: Tape, k: int, activation: Jet, tangents: bool) -> None:
    value, slope, curvature = activation
    store_slice(tape.value, k, value)
    store_slice(tape.slope, k, slope)
    if tangents:
        v = load_slice(tape.tangent, k)
        store_slice(tape.tangent, k, slope * v)
        store_slice(tape.bend, k, curvature * v)


@inlined
def _activate(kind: int, constants: np.ndarray, tape: Tape, out: int, end: int, tangents: bool) -> None:
    if kind == GELU:
        for k in range(out * SLICES, end * SLICES):
            _record(tape, k, gelu(load_slice(tape.value, k), constants), tangents)
    elif kind != LINEAR:
        gain = spread_slice(constants, 0 if kind == SIGMA_PLUS else 5)
        shift, slope, width, root = constants[1], constants[2], constants[3], constants[4]
        for k in range(out * SLICES, end * SLICES):
            _record(tape, k, hyperbola(load_slice(tape.value, k), gain, shift, slope, width, root), tangents)


@helper
def forward(chain: np.ndarray, network: Network, tape: Tape, tangents: bool) -> None:
    """Fill the tape from its input rows."""
    first = np.intp(0)
    for layer in range(len(chain)):
        out = first + entry(chain, layer, INPUTS)
        end = out + entry(chain, layer, OUTPUTS)
        _affine(network.weights, entry(chain, layer, START), tape, first, out, end, tangents)
        _activate(entry(chain, layer, ACTIVATION), network.constants, tape, out, end, tangents)
        first = out


@helper
def backward(chain: np.ndarray, network: Network, tape: Tape, tangents: bool) -> None:
    """Carry the gradients in the tape's output rows back to its input rows, and add to `network.sums`."""
    weights, sums, end = network.weights, network.sums, len(tape.value)
    by_value, by_tangent = tape.value_gradient, tape.tangent_gradient
    for layer in range(len(chain) - 1, -1, -1):
        inputs, out = entry(chain, layer, INPUTS), end - entry(chain, layer, OUTPUTS)
        start = at = entry(chain, layer, START)
        curved = entry(chain, layer, ACTIVATION) != LINEAR
        for i in range(out, end):
            delta = load(by_value, i)
            if curved:
                delta *= load(tape.slope, i)
            if tangents:
                turn = load(by_tangent, i)
                if curved:
                    delta += load(tape.bend, i) * turn
                    turn *= load(tape.slope, i)
                    store(by_tangent, i, turn)
                for j in range(inputs):
                    x, v = load(tape.value, out - inputs + j), load(tape.tangent, out - inputs + j)
                    add_to_sum(sums, at + 1 + j, delta * x + turn * v)
            else:
                for j in range(inputs):
                    add_to_sum(sums, at + 1 + j, delta * load(tape.value, out - inputs + j))
            store(by_value, i, delta)
            add_to_sum(sums, at, delta)
            at += inputs + 1
        for j in range(inputs):
            at, x_gradient, v_gradient = start + 1 + j, zero_pack(weights), zero_pack(weights)
            if tangents:
                for i in range(out, end):
                    x_gradient += spread(weights, at) * load(by_value, i)
                    v_gradient += spread(weights, at) * load(by_tangent, i)
                    at += inputs + 1
                store(by_tangent, out - inputs + j, v_gradient)
            else:
                for i in range(out, end):
                    x_gradient += spread(weights, at) * load(by_value, i)
                    at += inputs + 1
            store(by_value, out - inputs + j, x_gradient)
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
