"""The three losses and their gradients over a batch, one pack at a time.

Samples are the rows of a table: (weight, x) for reconstruction, then (unused, gradient) for GAP, or
(velocity weight, velocity, u) for RVP. All losses are computed for (x − center) / scale.
"""

from typing import NamedTuple

import numpy as np

from biortho.kernels.jit import helper, kernel
from biortho.kernels.network import Network, Tape, backward, forward
from biortho.kernels.simd import add_to_sum, entry, load, spread, store, take_sum, zero_pack

RECONSTRUCTION, GAP, RVP = range(3)


class Objective(NamedTuple):
    kind: int
    chain: np.ndarray  # from state to state
    center: np.ndarray
    scale: float
    terms: np.ndarray  # the polynomial f: each term's row and three factors
    coefficients: np.ndarray
    # Working memory, in packs.
    samples: np.ndarray
    variables: np.ndarray  # x, u and 1
    variable_gradients: np.ndarray
    first: Tape
    second: Tape  # RVP projects a second time


@kernel
def batch_loss(
    objective: Objective, network: Network, table: np.ndarray, batch: np.ndarray, ramp: float, learn: bool
) -> float:
    """The mean of ramp · loss + (1 − ramp) · reconstruction. `learn` adds its gradient to `network.sums`."""
    kind = objective.kind if ramp > 0 else RECONSTRUCTION
    n, total = len(objective.center), 0.0
    columns = n + 1 if kind == RECONSTRUCTION else table.shape[1]
    for begin in range(0, len(batch), objective.samples.shape[1]):
        _gather(objective, table, batch, begin, columns)
        if kind == RVP:
            _rvp(objective, network, 1 / len(batch), ramp, learn)
        else:
            _gap(objective, network, 1 / len(batch), ramp if kind == GAP else 0.0, learn)
        total += take_sum(network.sums, len(network.weights))
    return total


@helper
def _gather(objective: Objective, table: np.ndarray, batch: np.ndarray, begin: int, columns: int) -> None:
    samples, n = objective.samples, len(objective.center)
    lanes = samples.shape[1]
    count = min(lanes, len(batch) - begin)
    for lane in range(count):
        row = batch[begin + lane]
        for column in range(columns):
            samples[column, lane] = entry(table, row, column)
    # Spare lanes repeat a sample, so that they stay finite, and have no weight.
    for column in range(columns if count < lanes else 0):
        samples[column, count:] = 0 if column in (0, n + 1) else samples[column, 0]
    for i in range(n):
        centred = load(samples, 1 + i) - spread(objective.center, i)
        store(objective.first.value, i, centred * (1 / objective.scale))


@helper
def _gap(objective: Objective, network: Network, share: float, ramp: float, learn: bool) -> None:
    """(1 − ramp)‖e‖² + ramp⟨g, e⟩² with e = P(x) − x. At ramp 0 that is reconstruction, and g is not read."""
    tape, samples, n = objective.first, objective.samples, len(objective.center)
    out = len(tape.value) - n
    forward(objective.chain, network, tape, np.bool_(False))
    weight = load(samples, 0) * share
    square = along = zero_pack(samples)
    for i in range(n):
        error = load(tape.value, out + i) - load(tape.value, i)
        square += error * error
        store(tape.value_gradient, out + i, 2 * (1 - ramp) * weight * error)
        if ramp > 0:
            along += load(samples, n + 2 + i) * error
    add_to_sum(network.sums, len(network.weights), weight * ((1 - ramp) * square + ramp * along * along))
    if learn:
        for i in range(n if ramp > 0 else 0):
            push = 2 * ramp * weight * along * load(samples, n + 2 + i)
            store(tape.value_gradient, out + i, load(tape.value_gradient, out + i) + push)
        backward(objective.chain, network, tape, np.bool_(False))


@helper
def _rvp(objective: Objective, network: Network, share: float, ramp: float, learn: bool) -> None:
    first, second, samples, n = objective.first, objective.second, objective.samples, len(objective.center)
    out = len(first.value) - n
    for i in range(n):
        store(first.tangent, i, load(samples, n + 2 + i) * (1 / objective.scale))
    forward(objective.chain, network, first, np.bool_(True))
    for i in range(n):
        store(second.value, i, load(first.value, out + i))
    _vector_field(objective)
    forward(objective.chain, network, second, np.bool_(True))

    weight, velocity_weight = load(samples, 0) * share, load(samples, n + 1) * (share * ramp)
    total = zero_pack(samples)
    for i in range(n):
        error = load(first.value, out + i) - load(first.value, i)
        slip = load(first.tangent, out + i) - load(second.tangent, out + i)
        total += weight * error * error + velocity_weight * slip * slip
        store(first.value_gradient, out + i, 2 * weight * error)
        store(first.tangent_gradient, out + i, 2 * velocity_weight * slip)
        store(second.value_gradient, out + i, 0)
        store(second.tangent_gradient, out + i, -2 * velocity_weight * slip)
    add_to_sum(network.sums, len(network.weights), total)
    if learn:
        backward(objective.chain, network, second, np.bool_(True))
        _vector_field_adjoint(objective)
        for i in range(n):
            through_second = load(second.value_gradient, i) + load(objective.variable_gradients, i)
            store(first.value_gradient, out + i, load(first.value_gradient, out + i) + through_second)
        backward(objective.chain, network, first, np.bool_(True))


@helper
def _vector_field(objective: Objective) -> None:
    """Set the second tape's input tangents to f at its input values."""
    tape, variables, terms, n = objective.second, objective.variables, objective.terms, len(objective.center)
    for i in range(n):
        store(variables, i, load(tape.value, i) * objective.scale + spread(objective.center, i))
        store(tape.tangent, i, 0)
    for i in range(n, len(variables) - 1):
        store(variables, i, load(objective.samples, n + 2 + i))
    store(variables, len(variables) - 1, 1)
    for t in range(len(terms)):
        row, term = entry(terms, t, 0), spread(objective.coefficients, t) * (1 / objective.scale)
        for k in range(1, 4):
            term *= load(variables, entry(terms, t, k))
        store(tape.tangent, row, load(tape.tangent, row) + term)


@helper
def _vector_field_adjoint(objective: Objective) -> None:
    variables, gradients, terms = objective.variables, objective.variable_gradients, objective.terms
    constant = len(variables) - 1
    for i in range(len(gradients)):
        store(gradients, i, 0)
    for t in range(len(terms)):
        a, b, c = entry(terms, t, 1), entry(terms, t, 2), entry(terms, t, 3)
        pull = spread(objective.coefficients, t) * load(objective.second.tangent_gradient, entry(terms, t, 0))
        for _ in range(3):
            if a != constant:
                store(gradients, a, load(gradients, a) + pull * load(variables, b) * load(variables, c))
            a, b, c = b, c, a
