"""Sparse encoders that are trained on the forecast error, and three ways to choose the rows that they read.

Otto, Macchio and Rowley (2023) conjecture that rows chosen before training keep an encoder from learning its
direction of projection, and propose the penalty R₁,₂ to choose them during it.
"""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg

from biortho.errors import InputError
from biortho.manifolds import RowSupport
from biortho.reduction.equations.pairs import Pair, row_sizes
from biortho.reduction.equations.steps import resolving_scheme
from biortho.reduction.equations.trainer import Trainer
from biortho.reduction.equations.trials import Found
from biortho.reduction.refinement import refine
from biortho.search.search import Trial

_POOL = 48  # Rows from which the penalty chooses, beside those of Q-DEIM.
# The penalty starts at this share of the error, and grows by a factor every few iterations.
_FIRST_SHARE, _GROWTH, _ITERATIONS, _MOST_ROUNDS = 0.05, 1.6, 3, 24
_NEGLIGIBLE = 0.02  # Of the largest row.
_RIDGE = 1e-8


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
    trainer = _reading(dense, rows)
    return trainer.refined_pair(name, _starts(dense, trainer), seconds)


def by_penalty(dense: Found, modes: list[np.ndarray], count: int, quick: bool) -> np.ndarray:
    """The rows that are left as R₁,₂ grows, out of those that Q-DEIM finds in each set of `modes`."""
    share = min(_POOL // len(modes), len(modes[0]))
    pool = np.unique(np.concatenate([q_deim(own, k) for own in modes for k in (count, share)]))
    trainer = _reading(dense, pool)
    error, task = trainer.pair_error(), trainer.problem.task
    starts = _starts(dense, trainer)
    error.scheme = resolving_scheme(trainer.fitted, error.model(starts[0]))
    pair = min(starts, key=error)
    sizes, quiet = row_sizes(pair.arrays()[1]), replace(task.execution, progress=False)
    error.sparsity = _FIRST_SHARE * error(pair) / max(sizes.sum() - task.latent, 1)
    for _ in range(_MOST_ROUNDS):
        left = int((sizes > _NEGLIGIBLE * sizes.max()).sum())
        if left <= count or not np.isfinite(error(pair)) or task.budget.expired():
            break
        task.budget.announce(f"R₁,₂ reads {left} rows")
        pair = refine(pair, error, iterations=1 if quick else _ITERATIONS, execution=quiet).model
        sizes, error.sparsity = row_sizes(pair.arrays()[1]), _GROWTH * error.sparsity
    return np.sort(pool[np.argsort(-sizes)[:count]])


def _reading(dense: Found, rows: np.ndarray) -> Trainer:
    space = dense.trainer.space
    unit = np.linalg.norm(space.basis[rows], 2)
    return Trainer(dense.trainer.problem, space.reading(rows, unit), dense.trainer.coordinates)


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
