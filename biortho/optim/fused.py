"""A momentum step on one biorthogonal pair, in place and in three sweeps over its rows.

The projection is linear, so transporting the momentum, projecting the gradient and mixing the two take one
factorization and one projection. The length of the projected gradient follows from r × r matrices alone.
"""

import math

import numpy as np
import torch
from torch import Tensor

from biortho.manifolds import Biorthogonal
from biortho.manifolds.drift import mark_on_manifold
from biortho.manifolds.geometry import is_short
from biortho.manifolds.sylvester import solve_diagonalized, well_conditioned
from biortho.optim.blocks import blocks_for
from biortho.optim.moves import manifold_of

# The relative rounding error allowed in ‖G‖² − ‖normal part of G‖², by bytes per number.
_CANCELLATION = {4: 3e-4, 8: 1e-11}


class FusedStep:
    """Made by `prepare`, which only reads. `take` then changes the momentum and the pair."""

    def __init__(self, pair: Tensor, gradient: Tensor, momentum: Tensor) -> None:
        self._pair, self._gradient, self._momentum = pair, gradient, momentum
        self._ops = ops = blocks_for(pair)
        x, g, m = ops.view(pair), ops.view(gradient), ops.view(momentum)
        rows = (slice(start, start + ops.rows) for start in range(0, x.shape[1], ops.rows))
        self._blocks = [(x[:, block], g[:, block], m[:, block]) for block in rows]
        self._r = x.shape[2]

    @classmethod
    def prepare(cls, pair: Tensor, gradient: Tensor, momentum: Tensor) -> "FusedStep | None":
        """None unless this is one unrestricted, well-conditioned pair in float32 or float64."""
        manifold = manifold_of(pair)
        if type(manifold) is not Biorthogonal or manifold.geometry.spaces():
            return None
        if pair.ndim != 3 or pair.dtype not in (torch.float32, torch.float64):
            return None
        for tensor in pair, gradient, momentum:
            if not (tensor.is_contiguous() and tensor.dtype == pair.dtype and tensor.shape == pair.shape):
                return None
        step = cls(pair, gradient, momentum)
        return step if step._factorize() else None

    def _factorize(self) -> bool:
        ops = self._ops
        totals = ops.upload(np.zeros((4, self._r, self._r)))
        psi_gram, phi_gram, of_gradient, of_momentum = totals
        for x, g, m in self._blocks:
            phi, psi = x[0], x[1]
            ops.add_inner(psi_gram, psi, psi)
            ops.add_inner(of_gradient, psi, g[0])
            ops.add_inner(of_momentum, psi, m[0])
            ops.add_inner(phi_gram, phi, phi)
            ops.add_inner(of_gradient, g[1], phi)
            ops.add_inner(of_momentum, m[1], phi)
        totals = ops.download(totals)
        if not np.isfinite(totals).all():
            return False
        values, vectors = (part.numpy() for part in torch.linalg.eigh(torch.from_numpy(totals[:2])))
        self._sums = values[0, :, None] + values[1]
        if not well_conditioned(self._sums):
            return False
        self._residual = totals[2]
        self._multipliers = solve_diagonalized(totals[2:], vectors, self._sums)
        return True

    def mean_square(self) -> float:
        """Of the projected gradient's entries. Infinite if the squares overflow."""
        flat = self._gradient.view(-1)
        whole = float(torch.dot(flat, flat))
        normal = float(np.vdot(self._multipliers[0], self._residual))
        rounding = normal * torch.finfo(flat.dtype).eps * float(self._sums[-1, -1] / self._sums[0, 0])
        if not math.isfinite(whole):
            return math.inf
        if rounding <= _CANCELLATION[flat.itemsize] * (whole - normal):
            return (whole - normal) / flat.numel()
        return self._sum_tangent_squares() / flat.numel()

    def _sum_tangent_squares(self) -> float:
        """Near a constrained optimum the gradient is mostly normal, and the difference of squares cancels."""
        total, removal = 0.0, self._removal(self._multipliers[0])
        for x, g, _ in self._blocks:
            for half in 0, 1:
                total += float(((g[half] + x[1 - half] @ removal[half]) ** 2).sum())
        return total

    def _removal(self, multiplier: np.ndarray) -> tuple[Tensor, Tensor]:
        """What Ψ and Φ are multiplied by to cancel the normal parts of X and Y."""
        negative = -multiplier
        return self._ops.upload(negative), self._ops.upload(negative.T)

    def take(self, keep: float, gain: float, scale: float) -> None:
        """momentum = projection of (keep · momentum + gain · gradient); retract along scale · momentum."""
        ops = self._ops
        for_phi, for_psi = self._removal(gain * self._multipliers[0] + keep * self._multipliers[1])
        overlap = ops.upload(np.zeros((self._r, self._r)))
        for x, g, m in self._blocks:
            ops.add_product(m[0], keep, x[1], for_phi)
            ops.add_product(m[1], keep, x[0], for_psi)
            ops.add_scaled(m, gain, g)
            moved = ops.scaled_sum(x, scale, m)
            ops.add_inner(overlap, moved[1], moved[0])
        overlap = ops.download(overlap)
        if is_short(overlap):
            inverse = ops.upload(np.linalg.inv(overlap))
            # Backwards, since the last blocks are still in the cache.
            for index, (x, _, m) in enumerate(reversed(self._blocks)):
                moved = ops.scaled_sum(x, scale, m) if index else moved
                ops.add_product(x[0], 0.0, moved[0], inverse)
                x[1] = moved[1]
            # Autograd must learn of writes that went around torch.
            torch.autograd.graph.increment_version(self._pair)
        else:
            self._pair.copy_(manifold_of(self._pair).retr(self._pair, scale * self._momentum))
        mark_on_manifold(self._pair)
