"""How latent forecasts change with a model's weights: dS/dt = J S + ∂(dz/dt)/∂weights, along known paths.

The steps are Lobatto IIIC's (Hairer and Wanner, Solving ODEs II, section IV.5). They are of fourth order and
L-stable, so they need only follow the path, however stiff the model is. As the equation is linear, all steps
are prepared at once, and only a product and a sum remain to be done in turn.
"""

from collections.abc import Callable, Iterator

import numpy as np

from biortho.reduction.equations.runs import LatentModel, Runs, Scheme

# From the nodes' codes and inputs (B, 3, r + m), and the effects (B, 3, r, r) of a velocity there on the
# step's end, to the derivative (B, r, P) of that end by the weights.
Forcing = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TABLEAU = np.array([[2, -4, 2], [2, 5, -1], [2, 8, 2]]) / 12
_BLOCK_ENTRIES = 2**19
# A path's fourth differences between nodes, against its size: about 0.75 radians a step.
_ROUGHNESS, _MOST_PIECES = 0.02, 8


def sensitivities(
    runs: Runs, model: LatentModel, scheme: Scheme, first: np.ndarray, forcing: Forcing
) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of samples and the codes' derivatives (K, samples, r, P), which start from `first` (K, r, P)."""
    z, pieces = _smooth_path(runs, model, scheme)
    nodes = 2 * np.arange(pieces)[:, None] + np.arange(3)
    u = runs.inputs(np.arange(2 * pieces + 1) / (2 * pieces))
    (count, r, _), steps, state = first.shape, u.shape[1], first
    yield slice(0, 1), first[:, None]
    block = max(1, _BLOCK_ENTRIES // (first.size * pieces))
    for start in range(0, steps, block):
        own = np.arange(start, min(start + block, steps))
        v = np.concatenate([z[:, 2 * pieces * own[:, None, None] + nodes], u[:, own][:, :, nodes]], -1)
        v = np.moveaxis(v, 0, 2).reshape(-1, 3, v.shape[-1])
        slopes = model.field.jacobian(v.reshape(-1, v.shape[-1])).reshape(-1, 3, r, r)
        carried, effects = _lobatto(slopes, runs.dt / pieces)
        states = forcing(v, effects).reshape(-1, *first.shape)
        for after, matrix in zip(states, carried.reshape(-1, count, r, r), strict=True):
            after += matrix @ state
            state = after
        yield slice(own[0] + 1, own[-1] + 2), states[pieces - 1 :: pieces].swapaxes(0, 1)


def by_outer_weights(effects: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The forcing (B, r, F·r) for the weights W (F, r) of a term Wᵀ features, from features (B, 3, F)."""
    return (features.mT[:, None] @ effects.swapaxes(1, 2)).reshape(len(effects), effects.shape[2], -1)


def _lobatto(slopes: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of a step's end: (B, r, r) by its start, and (B, 3, r, r) by the velocities."""
    count, _, r, _ = slopes.shape
    coupling = (_TABLEAU.T[:, None, :, None] * slopes.mT[:, :, :, None]).reshape(count, 3 * r, 3 * r)
    last = np.linalg.solve(np.eye(3 * r) - h * coupling, np.eye(3 * r)[:, -r:]).reshape(count, 3, r * r)
    return last.sum(1).reshape(count, r, r).mT, (h * _TABLEAU.T @ last).reshape(count, 3, r, r).mT


def _smooth_path(runs: Runs, model: LatentModel, scheme: Scheme) -> tuple[np.ndarray, int]:
    """The codes at every node, and the steps a sample that follow them closely."""
    pieces = 1
    while True:
        z = runs.codes(model, scheme, 2 * pieces)
        weights = np.c_[runs.weights[:, :1], runs.weights[:, 1:].repeat(2 * pieces, 1)][..., None]
        z = np.where(weights > 0, z, 0)  # Beyond its end, a short trajectory's forecast may blow up.
        rough = np.linalg.norm(weights[:, 4:] * np.diff(z, 4, 1)) if z.shape[1] > 4 else np.inf
        if pieces == _MOST_PIECES or rough <= _ROUGHNESS * np.linalg.norm(weights * z):
            return z, pieces
        pieces *= 2
