"""RK4 rollouts of learned latent dynamics, with their derivatives by the start and the weights.

The velocity is `outer @ features(v)`, where v holds the latent state and then the drive: inputs and
parameters. The features are monomials of v, followed by tanh(inner @ (v, 1)).
"""

import math

import numpy as np

from biortho.kernels.jit import helper, inlined, kernel
from biortho.kernels.rk4 import NODES, SHARES, rk4_step

Array = np.ndarray


def rollout(
    field: tuple[Array, ...],
    starts: Array,
    drive: Array,
    drive_starts: Array,
    samples: Array,
    bounds: Array,
    dt: float,
    substeps: int,
    limit: float,
    columns: int = 0,
    held: bool = False,
) -> tuple[Array, Array]:
    """The latent states (R, r) at chosen samples of W rollouts, and their derivatives (R, r, columns).

    Args:
        field: `factors` (C, 2), which make product k that of an earlier one and a variable; `kept` (M,), the
            products that are monomials of the field; `outer` (r, M + H); `inner` (H, r + m + 1); and
            `slopes` (r, r, L), the polynomial part's Jacobian in the first L products.
        starts: (W, r).
        drive, drive_starts: values (any, m) half a sample apart, and the row at which each rollout starts.
        samples, bounds: rollout w is recorded after samples[bounds[w]:bounds[w + 1]] samples, in order.
        dt, substeps: the time between samples, and the RK4 steps that it is cut into.
        limit: a rollout is NaN from the step at which an entry exceeds it.
        columns: 0; r, for derivatives by the start; or r + outer.size + inner.size, for the weights too.
        held: keep the drive at a sample's value until the next sample. Otherwise lines join its rows.
    """
    factors, kept, outer, inner, slopes = field
    r, size = outer.shape
    states, derivatives = np.full((len(samples), r), np.nan), np.zeros((len(samples), r, columns))
    work = (
        np.ones((4, inner.shape[1])),  # Each stage's (v, 1),
        np.ones((4, len(factors))),  # products,
        np.ones((4, size)),  # features,
        np.zeros((4, r)),  # velocity,
        np.zeros((4, r, r)),  # Jacobian,
        np.zeros((4, r, r)),  # and effect on the step's end.
        np.zeros((2, r, columns)),
    )
    arrays = (np.ascontiguousarray(a, np.float64) for a in (outer, inner, slopes, drive))
    indices = (np.ascontiguousarray(a, np.int64) for a in (factors, kept, drive_starts, samples, bounds))
    steps = float(dt) / substeps, int(substeps), float(limit), bool(held)
    _rollout(*arrays, *indices, np.array(starts, np.float64, order="C"), *steps, *work, states, derivatives)
    return states, derivatives


@kernel
def _rollout(
    outer: Array,
    inner: Array,
    slopes: Array,
    drive: Array,
    factors: Array,
    kept: Array,
    drive_starts: Array,
    samples: Array,
    bounds: Array,
    z: Array,
    h: float,
    substeps: int,
    limit: float,
    held: bool,
    v: Array,
    products: Array,
    features: Array,
    velocity: Array,
    jacobian: Array,
    effect: Array,
    tangent: Array,
    states: Array,
    derivatives: Array,
) -> None:
    r, columns = z.shape[1], derivatives.shape[2]
    model = factors, kept, outer, inner, v, products, features, velocity
    for w in range(len(z)):
        step, bounded = 0, True
        for i in range(r):
            for c in range(columns):
                tangent[0, i, c] = 1.0 if i == c else 0.0
        for row in range(bounds[w], bounds[w + 1]):
            while bounded and step < samples[row] * substeps:
                for s in range(4):
                    place = step // substeps if held else (step + NODES[s]) / substeps
                    _interpolate(drive, drive_starts[w], 2 * place, v, s, r)
                rk4_step(_evaluate, model, z[w], h, v, velocity)
                if columns:
                    _linearize(outer, inner, slopes, products, features, jacobian, effect, h)
                    _advance(outer, inner, v, features, jacobian, effect, tangent, step % 2)
                for i in range(r):
                    bounded = bounded and abs(z[w, i]) <= limit
                step += 1
            if bounded:
                for i in range(r):
                    states[row, i] = z[w, i]
                    for c in range(columns):
                        derivatives[row, i, c] = tangent[step % 2, i, c]


@inlined
def _interpolate(drive: Array, first: int, place: float, v: Array, s: int, r: int) -> None:
    for j in range(drive.shape[1]):
        below = max(math.ceil(place) - 1, 0)
        before, after = drive[first + below, j], drive[first + below + 1, j]
        v[s, r + j] = before + (place - below) * (after - before)


@inlined
def _evaluate(model: tuple[Array, ...], s: int) -> None:
    factors, kept, outer, inner, v, products, features, velocity = model
    monomials = len(kept)
    for k in range(1, len(factors)):
        products[s, k] = products[s, np.uint64(factors[k, 0])] * v[s, np.uint64(factors[k, 1])]
    for k in range(monomials):
        features[s, k] = products[s, np.uint64(kept[k])]
    for unit in range(len(inner)):
        total = 0.0
        for j in range(inner.shape[1]):
            total += inner[unit, j] * v[s, j]
        features[s, monomials + unit] = 1 - 2 / (math.exp(2 * total) + 1)  # tanh, at a third of its cost
    for i in range(len(outer)):
        total = 0.0
        for k in range(outer.shape[1]):
            total += outer[i, k] * features[s, k]
        velocity[s, i] = total


@helper
def _linearize(
    outer: Array,
    inner: Array,
    slopes: Array,
    products: Array,
    features: Array,
    jacobian: Array,
    effect: Array,
    h: float,
) -> None:
    """Each stage's Jacobian, and by a reverse sweep the derivative of the step's end by its velocity."""
    r, monomials = len(outer), outer.shape[1] - len(inner)
    for s in range(3, -1, -1):
        for i in range(r):
            for j in range(r):
                total = 0.0
                for k in range(slopes.shape[2]):
                    total += slopes[i, j, k] * products[s, k]
                for unit in range(len(inner)):
                    value = features[s, monomials + unit]
                    total += outer[i, monomials + unit] * (1 - value * value) * inner[unit, j]
                jacobian[s, i, j] = total
                total = SHARES[s] if i == j else 0.0
                if s < 3:
                    for k in range(r):
                        total += NODES[s + 1] * effect[s + 1, i, k] * jacobian[s + 1, k, j]
                effect[s, i, j] = h * total


@helper
def _advance(
    outer: Array,
    inner: Array,
    v: Array,
    features: Array,
    jacobian: Array,
    effect: Array,
    tangent: Array,
    old: int,
) -> None:
    """One step of the sensitivity recursion, from tangent[old] into the other half."""
    (r, size), columns, new = outer.shape, tangent.shape[2], 1 - old
    for i in range(r):
        target = tangent[new, i]
        for c in range(columns):
            target[c] = 0.0
        for j in range(r):
            weight, source = 1.0 if i == j else 0.0, tangent[old, j]
            for s in range(4):
                for k in range(r):
                    weight += effect[s, i, k] * jacobian[s, k, j]
            for c in range(columns):
                target[c] += weight * source[c]
        if columns == r:
            continue
        for j in range(r):
            block = target[r + j * size :]
            e0, e1, e2, e3 = effect[0, i, j], effect[1, i, j], effect[2, i, j], effect[3, i, j]
            for k in range(size):
                block[k] += (
                    e0 * features[0, k] + e1 * features[1, k] + e2 * features[2, k] + e3 * features[3, k]
                )
        for unit in range(len(inner)):
            k, block = size - len(inner) + unit, target[r + r * size + unit * inner.shape[1] :]
            for s in range(4):
                weight = 0.0
                for j in range(r):
                    weight += effect[s, i, j] * outer[j, k]
                weight *= 1 - features[s, k] * features[s, k]
                for j in range(inner.shape[1]):
                    block[j] += weight * v[s, j]
