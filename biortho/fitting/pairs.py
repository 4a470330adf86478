"""A linear pair, trained on the manifold for the decoder that will close it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from biortho.models.layers import BiorthogonalLinear
from biortho.models.projae import ProjAE
from biortho.models.radial import KERNELS
from biortho.models.regression import Kernel, TrialPoints, choose_kernel, mixing, whitening
from biortho.models.tuning import FEW_ITERATIONS, FEW_POINTS, TRAINING_KIND, Tuning

# At this angle a ProjAE's activation is as good as the identity.
LINEAR_ALPHA = 1e-9


@dataclass(frozen=True, eq=False)
class Pair:
    """z = Ψᵀc, and c ≈ Φz + (I − ΦΨᵀ)k(z) for a regression k with this `kernel`.

    Methods take the snapshots' coordinates c (N, k), and labels that say which are left out together.

    Attributes:
        iterations: those that Φ and Ψ have been trained for.
    """

    phi: Tensor
    psi: Tensor
    kernel: Kernel
    iterations: int = 0

    @classmethod
    def started(cls, psi: Tensor, c: Tensor, labels: np.ndarray | None) -> "Pair":
        """The pair whose codes are those of Ψ, whitened, with a kernel whose view is trained for them."""
        psi = psi @ whitening(c @ psi) * psi.shape[1] ** 0.5
        phi = least_squares_partner(psi, c)
        few = sample_of(phi, psi, c, labels, FEW_POINTS)
        kernel = choose_kernel(few, kinds=[TRAINING_KIND])
        return cls(
            phi, psi, Tuning(kernel, lambda: (few.points, few.targets), few.groups).run(FEW_ITERATIONS)
        )

    def trained(
        self, c: Tensor, labels: np.ndarray | None, most: int, iterations: int, stop: Callable[[], bool]
    ) -> "Pair":
        """The pair after more L-BFGS on the leave-out error of at most so many snapshots."""
        sample = sample_of(self.phi, self.psi, c, labels, most, self.iterations)
        x, columns = c[sample.rows], mixing(c)
        targets = x @ columns
        size, latent = self.psi.shape
        layer = BiorthogonalLinear(size, latent, False, generator=torch.Generator(), dtype=c.dtype).to(
            c.device
        )
        layer.set_pair(self.phi, self.psi)

        def problem() -> tuple[Tensor, Tensor]:
            phi, psi = layer.pair()
            z = x @ psi
            return z, targets - z @ (phi.mT @ columns)

        kernel = Tuning(self.kernel, problem, sample.groups, [layer.weight]).run(iterations, stop)
        phi, psi = layer.weight.detach()
        return Pair(phi, psi, kernel, self.iterations + iterations)

    def with_best_kernel(
        self, c: Tensor, labels: np.ndarray | None, most: int, any_kind: bool = True
    ) -> "Pair":
        sample = sample_of(self.phi, self.psi, c, labels, most, self.iterations)
        kinds = KERNELS if any_kind else [self.kernel.kind]
        return replace(self, kernel=choose_kernel(sample, self.kernel.homography, kinds))

    def network(self, method: str) -> ProjAE:
        """The open model of this pair."""
        return linear_model(self.phi, self.psi, method)


def linear_model(phi: Tensor, psi: Tensor, method: str = "retraction") -> ProjAE:
    model = ProjAE(psi.shape, method, alpha=LINEAR_ALPHA, seed=0, dtype=psi.dtype, device="cpu")
    model.to(psi.device).outer.set_pair(phi, psi)
    return model


def least_squares_partner(psi: Tensor, c: Tensor) -> Tensor:
    """The Φ that best rebuilds the snapshots from their codes. It has ΨᵀΦ = I."""
    z = c @ psi
    return torch.linalg.solve(z.mT @ z, z.mT @ c).mT


def sample_of(
    phi: Tensor, psi: Tensor, c: Tensor, labels: np.ndarray | None, most: int, draw: int = 0
) -> TrialPoints:
    """Codes, and what the pair loses. A new `draw` has snapshots that the encoder has not yet fitted."""
    z = c @ psi
    return TrialPoints.of(z, c - z @ phi.mT, labels, most, draw)
