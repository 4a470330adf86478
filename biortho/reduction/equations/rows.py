"""Sparse encoders that are trained on the forecast error, and three ways to choose the rows that they read.

Otto, Macchio and Rowley (2023) conjecture that rows chosen before training keep an encoder from learning its
direction of projection, and propose the penalty R₁,₂ to choose them during it.
"""

import math
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds import RowSupport, sparsity_penalty
from biortho.optim.lm import RiemannianLM
from biortho.reduction.equations.pairs import Pair
from biortho.reduction.equations.trainer import Trainer
from biortho.reduction.equations.trials import Found
from biortho.search.descent import descend
from biortho.search.search import Trial

_POOL = 20  # The penalty chooses among so many rows of Q-DEIM, for each set of modes.
_FLOOR, _POOL_FLOOR = 1e-4, 3e-3  # For `Space.reading`. Most mixtures of a pool's rows read nothing.
_SHARE = 0.1  # The penalty's factor, as a share of the present error.
_ITERATIONS, _DROPPED = 4, 0.3  # Of a round, and the share of the spare rows that goes after it.
_DAMPING = 1e-5  # A round starts near a minimum.
_PRUNING_RIDGE = 1e-9
_RIDGE = 1e-8  # Of the regression that starts a sparse encoder.
_UNSEEN = 1e-11  # A latent direction that moves the rows by less than this share cannot be read.


def checked_rows(rows: Any, latent: int, n: int) -> int | np.ndarray:
    """A count, or distinct indices in increasing order."""
    if isinstance(rows, bool | float):
        raise InputError(f"rows must be a whole number or a list of indices, got {rows!r}.")
    given = int(rows) if isinstance(rows, Integral) else RowSupport(n, rows).rows
    count = given if isinstance(given, int) else len(given)
    if not latent <= count <= n:
        raise InputError(f"rows must be from {latent}, the latent size, to {n}, the state's; got {count}.")
    return given


def rows_of(model: Any) -> np.ndarray:
    """The entries that a linear encoder reads."""
    return np.flatnonzero(model.pair()[1].numpy(force=True).any(1))


def q_deim(modes: np.ndarray, count: int) -> np.ndarray:
    """The pivots of the first `count` modes (n, any), by Drmač and Gugercin (2016).

    For more rows than there are modes, it is repeated on the rows that are left.
    """
    basis, left, chosen = np.linalg.qr(modes[:, :count]).Q, np.arange(len(modes)), np.zeros(0, int)
    while len(chosen) < count:
        order = scipy.linalg.qr(basis[left].T, mode="r", pivoting=True)[1]
        taken = min(basis.shape[1], count - len(chosen))
        chosen, left = np.r_[chosen, left[order[:taken]]], np.sort(left[order[taken:]])
    return np.sort(chosen)


def refitted(name: str, dense: Found, rows: np.ndarray, seconds: float) -> Trial[Found]:
    """The pair that reads these rows. Every choice of rows is trained in this way."""
    trainer = _reading(dense, rows, _FLOOR)
    return trainer.refined_pair(name, _starts(dense, trainer), seconds)


def by_penalty(dense: Found, modes: list[np.ndarray], count: int, quick: bool) -> np.ndarray:
    """The rows that are left under R₁,₂, out of those that Q-DEIM finds in each set of `modes`.

    The penalty moves the encoder's weight onto few rows. But a row with little weight may still be the one
    that sees upstream. So in each round, the rows that go are those which the forecasts would miss least.
    """
    pool = np.unique(np.concatenate([q_deim(own, min(max(count, _POOL), len(own))) for own in modes]))
    trainer, task = _reading(dense, pool, _POOL_FLOOR), dense.trainer.problem.task
    pair = trainer.survivor(_starts(dense, trainer), trainer.pair_error())
    while len(pool) > count:
        error = PenalizedError(trainer)
        level = trainer.resolved_error(error.forecasts, pair)
        if math.isinf(level):
            raise FloatingPointError(f"the encoder of {len(pool)} rows blows up")
        task.budget.announce(f"R₁,₂ reads {len(pool)} rows")
        error.factor = _SHARE * level
        optimizer = RiemannianLM(pair.parameters(), damping=_DAMPING, scaled=False)
        iterations = 1 if quick else _ITERATIONS
        objective = partial(error, pair), partial(error.normal_equations, pair)
        for _ in descend(optimizer, *objective, iterations, task.budget.expired):
            pass
        share = 1 if task.budget.expired() else _DROPPED
        kept, encoder = _pruned(error, pair, math.ceil(share * (len(pool) - count)))
        pool = pool[kept]
        if len(pool) > count:
            trainer = _reading(dense, pool, _POOL_FLOOR)
            moved = Pair(trainer.space, pair.arrays()[0], np.linalg.solve(trainer.space.test[pool], encoder))
            pair = trainer.survivor([moved, *_starts(dense, trainer)], trainer.pair_error())
    return pool


def _pruned(error: "PenalizedError", pair: Pair, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which rows to keep if `count` must go, and the encoder on them, by Hassibi and Stork's surgeon (1993).

    The latent dynamics is linear in ψ, so the Gauss-Newton model holds even for large changes of it.
    """
    (phi, psi), space = pair.arrays(), error.space
    gram, r = error.forecasts.normal_equations(pair)[0].numpy(), psi.shape[1]
    own = slice(len(gram) // 2, len(gram) // 2 + psi.size)
    tangents = np.kron(scipy.linalg.null_space((space.cross @ phi).T), np.eye(r))
    gram = tangents.T @ gram[own, own] @ tangents
    to_rows = np.kron(space.test[space.rows], np.eye(r)) @ tangents
    freedom = to_rows @ np.linalg.solve(gram + _PRUNING_RIDGE * np.trace(gram) * np.eye(len(gram)), to_rows.T)
    encoder, kept = (space.test[space.rows] @ psi).ravel(), list(range(len(psi)))
    for _ in range(count):
        blocks = [slice(row * r, (row + 1) * r) for row in kept]
        costs = [encoder[block] @ np.linalg.solve(freedom[block, block], encoder[block]) for block in blocks]
        block = blocks[place := int(np.argmin(np.abs(costs)))]
        gain = np.linalg.solve(freedom[block, block], freedom[block]).T
        encoder, freedom = encoder - gain @ encoder[block], freedom - gain @ freedom[block]
        del kept[place]
    return np.array(kept), encoder.reshape(-1, r)[kept]


class PenalizedError:
    """The forecast error of a pair, plus `factor` times R₁,₂ of its encoder."""

    def __init__(self, trainer: Trainer) -> None:
        self.space, self.forecasts, self.factor = trainer.space, trainer.pair_error(), 0.0
        self._to_rows = self.space.test[self.space.rows]

    def __call__(self, pair: Pair) -> float:
        penalty = float(sparsity_penalty(self._to_rows @ pair.arrays()[1]))
        return self.forecasts(pair) + self.factor * max(penalty, 0)

    def row_sizes(self, pair: Pair) -> np.ndarray:
        """The norms of the rows uᵢ of an orthonormal basis of the encoder's range."""
        return np.linalg.norm(np.linalg.qr(self._to_rows @ pair.arrays()[1]).Q, axis=1)

    def normal_equations(self, pair: Pair) -> tuple[Tensor, Tensor]:
        """The penalty enters as the squares that touch it from above: ‖uᵢ‖² over twice its present norm."""
        (gram, gradient), psi = self.forecasts.normal_equations(pair), pair.arrays()[1]
        basis, triangle = np.linalg.qr(self._to_rows @ psi)
        across, inverse = self._to_rows - basis @ (basis.T @ self._to_rows), np.linalg.inv(triangle)
        weighted = self.factor * across.T / (2 * np.maximum(self.row_sizes(pair), 1e-8))
        own = slice(len(gram) // 2, len(gram) // 2 + psi.size)
        gram[own, own] += torch.from_numpy(np.kron(weighted @ across, inverse @ inverse.T))
        gradient[own] += torch.from_numpy((weighted @ basis @ inverse.T).ravel())
        return gram, gradient


def _reading(dense: Found, rows: np.ndarray, floor: float) -> Trainer:
    space, phi = dense.trainer.space, dense.pair.arrays()[0]
    if (
        np.linalg.matrix_rank(space.basis[rows] @ phi, _UNSEEN * np.linalg.norm(space.basis @ phi))
        < phi.shape[1]
    ):
        raise InputError(f"the state hardly varies at these rows, or in fewer than {phi.shape[1]} ways")
    return Trainer(dense.trainer.problem, space.reading(rows, floor), dense.trainer.coordinates)


def _starts(dense: Found, trainer: Trainer) -> list[Pair]:
    """The encoder that imitates the dense one on the starts and on the velocities; and least squares."""
    (phi, psi), runs, own = dense.pair.arrays(), dense.trainer.fitted, trainer.fitted
    points, weights = (np.concatenate(part) for part in runs.points(psi))
    z, decoded = points[:, : psi.shape[1]], trainer.space.cross @ phi
    fields = trainer.form.field(phi, decoded), dense.trainer.form.field(phi, psi)
    examples = [
        (weights, z @ decoded.T, z),
        (weights, fields[0].features(points) @ trainer.form.weights(phi), fields[1](points)),
        (runs.weights[:, 0], own.readings[:, 0], runs.readings[:, 0] @ psi),
    ]
    gram, moments = 0.0, 0.0
    for weight, readings, codes in examples:
        readings, codes = weight[:, None] * readings, weight[:, None] * codes
        size = max(np.square(codes).sum(), 1e-12 * np.square(weights @ np.abs(z)).sum() / len(z))
        gram, moments = gram + readings.T @ readings / size, moments + readings.T @ codes / size
    imitation = np.linalg.solve(gram + _RIDGE * np.trace(gram) * np.eye(len(decoded)), moments)
    return [Pair(trainer.space, phi, encoder) for encoder in (imitation, decoded)]
