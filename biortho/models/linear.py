"""The linear projection ΦΨᵀ as a trainable model."""

import torch
from torch import Tensor

from biortho.models.autoencoder import Autoencoder, seeded
from biortho.models.layers import BiorthogonalLinear
from biortho.models.maps import Maps, multiply_then_shift, shift_then_multiply


class LinearProjection(Autoencoder):
    """P = ΦΨᵀ from n states to r, with no activation and no bias. It takes the same losses and ROMs."""

    def __init__(
        self,
        n: int,
        r: int,
        method: str = "retraction",
        *,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__((n, r), dtype, device)
        self.method = method
        self.layer = BiorthogonalLinear(
            n, r, bias=False, method=method, generator=seeded(seed), dtype=dtype, device=device
        )

    @classmethod
    def from_pair(cls, phi: Tensor, psi: Tensor, method: str = "retraction") -> "LinearProjection":
        """The projection onto the range of Φ along the null space of Ψᵀ."""
        phi, psi = torch.as_tensor(phi), torch.as_tensor(psi)
        n, r = phi.shape
        model = cls(n, r, method, seed=0, dtype=phi.dtype, device=phi.device)
        model.layer.set_pair(phi, psi)
        return model

    def pair(self) -> tuple[Tensor, Tensor]:
        return self.layer.pair()

    def _normalized_maps(self, q: Tensor | None) -> Maps:
        phi, psi = self.pair()
        zero = phi.new_zeros(())
        return Maps([shift_then_multiply(zero, psi)], [multiply_then_shift(phi.mT, zero)], *phi.shape)
