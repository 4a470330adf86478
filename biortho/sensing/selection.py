"""Choices of rows that need no training: the usual rivals, and swaps that improve a given choice."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from biortho.sensing.placement import Planner
from biortho.sensing.snapshots import Snapshots
from biortho.sensing.starts import RIDGES, smooth_start

CHOICES = ("q-deim", "grid", "random")
_SWEEPS = 6


def choose_rows(choice: str, snapshots: Snapshots, count: int, seed: int) -> Tensor:
    """`count` of the allowed rows, with the fixed ones, in increasing order."""
    fixed = snapshots.fixed
    rows, left = snapshots.allowed[~torch.isin(snapshots.allowed, fixed)], count - len(fixed)
    if choice == "q-deim":
        modes = snapshots.modes(count).cpu().numpy()
        # The fixed rows are the first pivots.
        unseen = modes @ scipy.linalg.null_space(modes[fixed.tolist()]) if len(fixed) else modes
        places = _pivots(unseen[rows.tolist()], left)
    elif choice == "grid":
        places = (2 * np.arange(left) + 1) * len(rows) // max(2 * left, 1)
    else:
        places = np.random.default_rng(seed).permutation(len(rows))[:left]
    return torch.cat([fixed, rows[places]]).sort().values


def candidate_rows(snapshots: Snapshots, count: int) -> Tensor:
    """About `count` rows for a path to start from: a grid, and Q-DEIM's for what is too fine for the grid."""
    if len(rows := snapshots.allowed) <= count:
        return rows
    pivots = choose_rows(
        "q-deim", snapshots, min(2 * snapshots.model.widths[1] + len(snapshots.fixed), count), 0
    )
    return torch.cat([choose_rows("grid", snapshots, count, 0), pivots]).unique()


def secant_rows(planner: Planner, snapshots: Snapshots, count: int) -> Tensor:
    """The rows that `place_sensors` chooses, in increasing order."""
    rows = np.concatenate(planner.ranked(snapshots.probes, min(count, len(snapshots.allowed))))
    return torch.from_numpy(np.sort(rows)).to(snapshots.rows)


def exchanged(snapshots: Snapshots, rows: Tensor, candidates: Tensor) -> Tensor:
    """`rows` after swaps for candidates that let a regression imitate the model's Ψ better.

    Each ridge gives its own swaps, and the validation loss of the regressed models chooses among them.
    """
    pool, examples = torch.cat([rows, candidates]).unique(), snapshots.examples
    size = float(examples[:, pool].norm()) * (len(rows) / len(pool)) ** 0.5 or 1.0
    # Φ's columns join as heavy examples, which stands in for the constraint ΨᵀΦ = I.
    examples = torch.cat([examples, snapshots.phi.mT * (float(examples.norm()) / snapshots.phi.norm())])
    table = torch.linalg.qr(torch.cat([examples[:, pool], examples @ snapshots.psi], 1), mode="r").R
    chosen, trials = torch.searchsorted(pool, rows).tolist(), []
    movable = (~torch.isin(rows, snapshots.fixed)).nonzero().ravel().tolist()
    for ridge in RIDGES[1:] if snapshots.noise is None else [snapshots.ridge_of(pool) / size]:
        penalized = torch.cat([table, ridge * size * torch.eye(len(pool), table.shape[1]).to(table)])
        trial = pool[_swapped(penalized.cpu().numpy(), len(pool), chosen, movable)].sort().values
        if start := smooth_start(snapshots, trial, [ridge]):
            trials.append((start.loss, trial))
    return min(trials, key=lambda trial: trial[0], default=(0, rows))[1]


def _swapped(table: np.ndarray, count: int, chosen: list[int], movable: list[int]) -> list[int]:
    """A local optimum of the columns, among the first `count`, that best span the table's later ones."""
    chosen = list(chosen)
    for _ in range(_SWEEPS):
        before = set(chosen)
        basis, triangle = np.linalg.qr(table[:, chosen])
        rest = table - basis @ (basis.T @ table)
        for place in movable:
            # What only this column adds to the span goes back into the residual.
            own = basis @ scipy.linalg.solve_triangular(triangle, np.eye(len(chosen))[place], trans="T")
            free = rest + np.outer(own, own @ table) / (own @ own)
            lengths = np.maximum(np.square(free[:, :count]).sum(0), np.finfo(float).tiny)
            gains = np.square(free[:, :count].T @ free[:, count:]).sum(1) / lengths
            gains[chosen[:place] + chosen[place + 1 :]] = 0
            if gains.max() > 1.001 * gains[chosen[place]]:
                chosen[place] = best = int(gains.argmax())
                rest = free - np.outer(free[:, best], free[:, best] @ free) / lengths[best]
                basis, triangle = np.linalg.qr(table[:, chosen])
        if set(chosen) == before:
            break
    return chosen


def _pivots(modes: np.ndarray, count: int) -> np.ndarray:
    """The pivots of a QR factorization of the modes. Beyond their number it starts again on the rows left."""
    chosen, left = np.zeros(0, int), np.arange(len(modes))
    if not modes.size:
        return left[:count]
    while len(chosen) < count:
        order = scipy.linalg.qr(modes[left].T, mode="r", pivoting=True)[1]
        chosen = np.r_[chosen, left[order[: min(modes.shape[1], count - len(chosen))]]]
        left = np.setdiff1d(left, chosen)
    return chosen
