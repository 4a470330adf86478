"""Regressions that turn a dense model into one that reads given rows, from which a refit starts."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from biortho.manifolds import SingularError
from biortho.models.projae import ProjAE
from biortho.sensing.snapshots import Snapshots

# Shares of the readings' norm, below which a regression ignores what the rows see.
RIDGES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# A smaller ridge starts a kinked model closer, but makes Ψ so large that it no longer trains.
_KINKED_RIDGE = 1e-4


@dataclass(frozen=True)
class Start:
    """A model with its ridge and its trial loss. Unless it is `smooth`, its Φ has kinks at the rows."""

    model: ProjAE
    ridge: float
    loss: float
    smooth: bool = True


@torch.no_grad()
def smooth_start(snapshots: Snapshots, rows: Tensor, ridges: Sequence[float] = RIDGES) -> Start | None:
    """The regression with the lowest trial loss, or None if the rows do not see all that Φ can decode."""
    dense = snapshots.model
    if len(rows) == dense.widths[0]:
        model = dense if dense.rows is None else dense.restricted(None)
        return Start(model, 0.0, snapshots.trial_loss(model))
    best, model = None, _blank(dense, rows)
    for ridge, phi, psi in _smooth_pairs(snapshots, rows, ridges):
        if _set_pair(model, rows, phi, psi):
            loss = snapshots.trial_loss(model)
            if best is None or loss < best.loss:
                best = Start(copy.deepcopy(model), ridge, loss)
    return best


@torch.no_grad()
def kinked_start(snapshots: Snapshots, rows: Tensor) -> Start | None:
    """A free regression for Ψ, with ΨᵀΦ = I restored by changing Φ at the rows alone."""
    phi, states, model = (
        snapshots.phi,
        snapshots.examples[: len(snapshots.changes)],
        _blank(snapshots.model, rows),
    )
    ridge = max(_KINKED_RIDGE * float(states[:, rows].norm()), snapshots.ridge_of(rows))
    psi = _ridge_solution(states[:, rows], states @ snapshots.psi, ridge)
    left, values, right = torch.linalg.svd(psi, full_matrices=False)
    psi = left * values.clamp(min=1) @ right
    kinks = torch.linalg.pinv(psi).mT @ (torch.eye(phi.shape[1]).to(phi) - psi.mT @ phi[rows])
    if not _set_pair(model, rows, phi.index_add(0, rows, kinks), psi):
        return None
    return Start(model, _KINKED_RIDGE, snapshots.trial_loss(model), smooth=False)


def imitation(examples: Tensor, rows: Tensor, phi: Tensor, psi: Tensor, ridge: float) -> Tensor:
    """The rows of the matrix with ΨᵀΦ = I that acts on the examples most nearly as `psi` does."""
    base, readings = torch.linalg.pinv(phi[rows]).mT, examples[:, rows]
    # Only a change that Φ's rows do not see keeps ΨᵀΦ = I.
    taken = torch.linalg.qr(phi[rows]).Q
    free, missed = readings - readings @ taken @ taken.mT, examples @ psi - readings @ base
    change = _ridge_solution(free, missed, ridge * float(readings.norm()))
    return base + change - taken @ (taken.mT @ change)


def _smooth_pairs(
    snapshots: Snapshots, rows: Tensor, ridges: Sequence[float]
) -> Iterator[tuple[float, Tensor, Tensor]]:
    phi, states = snapshots.phi, snapshots.examples[: len(snapshots.changes)]
    readings, outer = states[:, rows], states @ snapshots.psi
    rounding = 100 * torch.finfo(snapshots.model.dtype).eps
    for ridge in ridges:
        if _has_full_rank(phi[rows], rounding):
            yield ridge, phi, imitation(snapshots.examples, rows, phi, snapshots.psi, ridge)
        # Where the rows hardly see Φ, it is better replaced by the best linear decoder of a free Ψ.
        psi = _ridge_solution(readings, outer, ridge * float(readings.norm()))
        if _has_full_rank(readings @ psi, rounding):
            yield ridge, states.mT @ torch.linalg.pinv(readings @ psi).mT, psi


def _set_pair(model: ProjAE, rows: Tensor, phi: Tensor, psi: Tensor) -> bool:
    try:
        model.outer.set_pair(phi, torch.zeros_like(phi).index_copy(0, rows, psi))
    except SingularError:
        return False
    return True


def _blank(model: ProjAE, rows: Tensor) -> ProjAE:
    """A copy that reads `rows`, whose outer pair is yet to be set."""
    free = model.restricted(None)
    free.outer.reset_parameters(torch.Generator().manual_seed(0))
    result = free.restricted(rows)
    if model.outer.bias is not None and result.outer.bias is not None:
        result.outer.bias.copy_(model.outer.bias)
    return result


def _ridge_solution(matrix: Tensor, target: Tensor, ridge: float) -> Tensor:
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    return right.mT @ (left.mT @ target * (values / (values**2 + (ridge or 1.0) ** 2))[:, None])


def _has_full_rank(matrix: Tensor, rounding: float) -> bool:
    return int(torch.linalg.matrix_rank(matrix, rtol=rounding)) == matrix.shape[1]
