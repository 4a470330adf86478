"""From a model's parameters to the weights of its chains, and from the weights' gradients back.

Parameters and optimizer state are float64, whatever the precision of the network. A model without
biorthogonal layers has its weights as its parameters.
"""

from typing import NamedTuple

import numpy as np

from biortho.kernels.jit import helper, inlined, kernel, view
from biortho.kernels.manifold import WORK_MATRICES, halves, normalize, pull_back
from biortho.kernels.matrices import combine, squared_norm
from biortho.kernels.network import Network
from biortho.kernels.simd import entry, take_sum

# Copies of the parameter vector. FREE is one where an entry is trained, and zero where it is held.
VALUE, GRADIENT, MEAN, SQUARE, STEP, FREE, SCRATCH = range(7)
COPIES = 7
# The columns of `layers`: widths, first rows in `grid` and `work`, first entries in `flat` and the weights.
N, R, PAIR_ROW, WORK_ROW, BIAS, ENCODER, DECODER = range(7)


class Parameters(NamedTuple):
    flat: np.ndarray  # (copies, entries): each layer's pair, then its bias
    grid: np.ndarray  # the same memory as (copies, rows, padded r)
    work: np.ndarray
    layers: np.ndarray
    overparam: bool


@view
def pair_of(parameters: Parameters, copy: int, layer: int) -> np.ndarray:
    first = entry(parameters.layers, layer, PAIR_ROW)
    return parameters.grid[copy, first : first + 2 * entry(parameters.layers, layer, N)]


@view
def work_of(parameters: Parameters, layer: int) -> np.ndarray:
    first = entry(parameters.layers, layer, WORK_ROW)
    return parameters.work[first : first + WORK_MATRICES * entry(parameters.layers, layer, R)]


@inlined
def _pair_in_use(parameters: Parameters, layer: int) -> tuple[np.ndarray, np.ndarray]:
    phi, psi = halves(pair_of(parameters, VALUE, layer))
    return halves(pair_of(parameters, SCRATCH, layer))[0] if parameters.overparam else phi, psi


@kernel
def assemble(parameters: Parameters, network: Network) -> None:
    """Write the weights: W = Ψᵀ and c = −Ψᵀb to encode, W = Φ and c = b to decode."""
    layers, flat, weights = parameters.layers, parameters.flat, network.weights
    for k in range(0 if len(layers) else len(weights)):
        weights[k] = entry(flat, VALUE, k)
    for layer in range(len(layers)):
        n, r, bias = entry(layers, layer, N), entry(layers, layer, R), entry(layers, layer, BIAS)
        encoder, decoder = entry(layers, layer, ENCODER), entry(layers, layer, DECODER)
        phi, psi = _pair_in_use(parameters, layer)
        if parameters.overparam:
            normalize(phi, halves(pair_of(parameters, VALUE, layer))[0], psi, work_of(parameters, layer))
        for j in range(r):
            shift = 0.0
            for i in range(n):
                shift -= entry(psi, i, j) * entry(flat, VALUE, bias + i)
                weights[encoder + j * (n + 1) + 1 + i] = entry(psi, i, j)
                weights[decoder + i * (r + 1) + 1 + j] = entry(phi, i, j)
            weights[encoder + j * (n + 1)] = shift
        for i in range(n):
            weights[decoder + i * (r + 1)] = entry(flat, VALUE, bias + i)


@helper
def _collect_layer(parameters: Parameters, network: Network, layer: int) -> None:
    layers, flat, sums = parameters.layers, parameters.flat, network.sums
    n, r, bias = entry(layers, layer, N), entry(layers, layer, R), entry(layers, layer, BIAS)
    encoder, decoder = entry(layers, layer, ENCODER), entry(layers, layer, DECODER)
    psi = halves(pair_of(parameters, VALUE, layer))[1]
    by_phi, by_psi = halves(pair_of(parameters, GRADIENT, layer))
    for i in range(n):
        flat[GRADIENT, bias + i] = take_sum(sums, decoder + i * (r + 1))
    for j in range(r):
        by_shift = take_sum(sums, encoder + j * (n + 1))
        for i in range(n):
            by_phi[i, j] = take_sum(sums, decoder + i * (r + 1) + 1 + j)
            by_psi[i, j] = take_sum(sums, encoder + j * (n + 1) + 1 + i) - by_shift * entry(
                flat, VALUE, bias + i
            )
            flat[GRADIENT, bias + i] -= by_shift * entry(psi, i, j)


@kernel
def collect_gradient(parameters: Parameters, network: Network, beta: float, frobenius: float) -> float:
    """Empty `network.sums` into the parameters' gradient, with that of the penalties, and return those."""
    flat, penalty = parameters.flat, 0.0
    for k in range(0 if len(parameters.layers) else len(network.weights)):
        flat[GRADIENT, k] = take_sum(network.sums, k)
    for layer in range(len(parameters.layers)):
        _collect_layer(parameters, network, layer)
        gradient, (phi, psi) = pair_of(parameters, GRADIENT, layer), _pair_in_use(parameters, layer)
        if frobenius:
            by_phi, by_psi = halves(gradient)
            combine(by_phi, by_phi, 2 * frobenius, phi)
            combine(by_psi, by_psi, 2 * frobenius, psi)
            penalty += frobenius * (squared_norm(phi) + squared_norm(psi))
        if parameters.overparam:
            free, scratch = pair_of(parameters, VALUE, layer), halves(pair_of(parameters, SCRATCH, layer))[1]
            penalty += pull_back(gradient, free, phi, work_of(parameters, layer), beta, scratch)
    gradients, trained = flat[GRADIENT], flat[FREE]
    for k in range(len(gradients)):
        gradients[k] *= trained[k]
    return penalty
