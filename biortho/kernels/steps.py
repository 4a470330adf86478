"""Optimizer steps, and the whole training loop between two validations."""

import math
from typing import NamedTuple

import numpy as np

from biortho.kernels.jit import helper, kernel
from biortho.kernels.losses import Objective, batch_loss
from biortho.kernels.manifold import factorize, forget_bases, halves, project, retract
from biortho.kernels.matrices import combine
from biortho.kernels.network import Network
from biortho.kernels.parameters import (
    FREE,
    GRADIENT,
    MEAN,
    PAIR_ROW,
    SCRATCH,
    SQUARE,
    STEP,
    VALUE,
    Parameters,
    R,
    assemble,
    collect_gradient,
    pair_of,
    work_of,
)
from biortho.kernels.simd import QUAD, entry, load_quad, store_quad

SGD, ADAM_SCALAR, ADAM_ENTRYWISE = range(3)
# Jacobi's rotations start from the last step's eigenvectors. Restarts keep rounding from piling up in them.
_RESTART_EVERY = 256


class Settings(NamedTuple):
    rule: int  # for pairs on the manifold; Adam on anything else is entrywise
    beta1: float
    beta2: float
    eps: float
    clip: float
    outer_rate: float
    beta: float
    frobenius: float
    tolerance: float  # of the eigenvalues


@helper
def _plan_step(
    grid: np.ndarray, first: int, stop: int, entries: int, settings: Settings, rate: float, unbias: float
) -> None:
    """Update the moments in some rows and write their step. With `entries`, those share one second moment."""
    gradient, mean, square, step = grid[GRADIENT], grid[MEAN], grid[SQUARE], grid[STEP]
    beta1, beta2, shared = settings.beta1, settings.beta2, 0.0
    if entries:
        for i in range(first, stop):
            for j in range(grid.shape[2]):
                shared += entry(gradient, i, j) ** 2
        square[first, 0] = beta2 * entry(square, first, 0) + (1 - beta2) * shared / entries
        shared = -rate / (math.sqrt(entry(square, first, 0) * unbias) + settings.eps)
    for i in range(first, stop):
        for j in range(0, grid.shape[2], QUAD):
            g = load_quad(gradient, i, j)
            m = beta1 * load_quad(mean, i, j) + (1.0 if settings.rule == SGD else 1 - beta1) * g
            store_quad(mean, i, j, m)
            if settings.rule == SGD:
                store_quad(step, i, j, -rate * m)
            elif entries:
                store_quad(step, i, j, shared * m)
            else:
                v = beta2 * load_quad(square, i, j) + (1 - beta2) * g * g
                store_quad(square, i, j, v)
                store_quad(step, i, j, -rate * m / (math.sqrt(v * unbias) + settings.eps))


@helper
def _step_on_manifold(
    parameters: Parameters, layer: int, settings: Settings, rate: float, unbias: float
) -> None:
    pair, step, work = (
        pair_of(parameters, VALUE, layer),
        pair_of(parameters, STEP, layer),
        work_of(parameters, layer),
    )
    phi, psi = halves(pair)
    # Where rows of Ψ are held at zero, the projection sees only the other rows of Φ.
    seen, trained = (
        halves(pair_of(parameters, SCRATCH, layer))[0],
        halves(pair_of(parameters, FREE, layer))[1],
    )
    for i in range(len(phi)):
        for j in range(0, phi.shape[1], QUAD):
            store_quad(seen, i, j, load_quad(phi, i, j) * load_quad(trained, i, j))
    factorize(seen, psi, work, settings.tolerance)
    project(pair_of(parameters, GRADIENT, layer), seen, psi, work)
    project(pair_of(parameters, MEAN, layer), seen, psi, work)
    first = entry(parameters.layers, layer, PAIR_ROW)
    entries = len(pair) * entry(parameters.layers, layer, R) if settings.rule == ADAM_SCALAR else 0
    _plan_step(parameters.grid, first, first + len(pair), entries, settings, rate, unbias)
    if settings.rule == ADAM_ENTRYWISE:
        project(step, seen, psi, work)
    retract(pair, step, work)


@helper
def _step_plain(
    grid: np.ndarray, first: int, stop: int, settings: Settings, rate: float, unbias: float
) -> None:
    _plan_step(grid, first, stop, np.intp(0), settings, rate, unbias)
    combine(grid[VALUE, first:stop], grid[VALUE, first:stop], 1.0, grid[STEP, first:stop])


@kernel
def update(parameters: Parameters, settings: Settings, rate: float, count: int) -> bool:
    """Take step number `count`, counted from one. If the gradient is not finite, change nothing and fail."""
    grid, layers, gradient, total = parameters.grid, parameters.layers, parameters.flat[GRADIENT], 0.0
    for k in range(len(gradient)):
        total += gradient[k] ** 2
    if not math.isfinite(total):
        return False
    factor = settings.clip / (math.sqrt(total) + 1e-6)
    if factor < 1:
        for k in range(len(gradient)):
            gradient[k] *= factor

    unbias = 1 / (1 - settings.beta2 ** float(count))
    if settings.rule != SGD:
        rate /= 1 - settings.beta1 ** float(count)
    if not len(layers):
        _step_plain(grid, np.intp(0), grid.shape[1], settings, rate, unbias)
    for layer in range(len(layers)):
        first = entry(layers, layer, PAIR_ROW)
        stop = entry(layers, layer + 1, PAIR_ROW) if layer + 1 < len(layers) else grid.shape[1]
        own_rate = rate * settings.outer_rate if layer == 0 else rate
        if not parameters.overparam:
            if count % _RESTART_EVERY == 1:
                forget_bases(work_of(parameters, layer))
            _step_on_manifold(parameters, layer, settings, own_rate, unbias)
            first += len(pair_of(parameters, VALUE, layer))
        _step_plain(grid, first, stop, settings, own_rate, unbias)
    return True


@kernel
def take_steps(
    parameters: Parameters,
    network: Network,
    objective: Objective,
    settings: Settings,
    table: np.ndarray,
    batches: np.ndarray,
    rates: np.ndarray,
    ramps: np.ndarray,
    count: int,
) -> int:
    """Go on from `count` steps taken. Returns the new count, which falls short if the run diverged."""
    for step in range(len(rates)):
        # A single batch serves all steps.
        batch = batches[min(step, len(batches) - 1)]
        loss = batch_loss(objective, network, table, batch, ramps[step], np.bool_(True))
        loss += collect_gradient(parameters, network, settings.beta, settings.frobenius)
        if not (math.isfinite(loss) and update(parameters, settings, rates[step], count + 1)):
            break
        assemble(parameters, network)
        count += 1
    return count
