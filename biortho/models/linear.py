"""The linear projection ΦΨᵀ as a trainable model."""

import torch
from torch import Tensor

from biortho.models.autoencoder import Autoencoder, seeded
from biortho.models.frozen import Step
from biortho.models.layers import BiorthogonalLinear
from biortho.models.maps import Maps, multiply_then_shift, shift_then_multiply


class LinearProjection(Autoencoder):
    """P = ΦΨᵀ from n states to r, with no activation and no bias. It takes the same losses and ROMs.

    Args:
        n, r: the state size and the latent size, with n ≥ r ≥ 1.
        method: "retraction" or "overparam", as for `ProjAE`.
        seed: fixes the random orthogonal start, and leaves torch's generator alone.
        dtype, device: of the pair. With a complex dtype, P = ΦΨᴴ and states may be complex.

    Raises:
        InputError: if r exceeds n, or the method is unknown.
    """

    _takes_complex = True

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
        """The projection onto the range of Φ along the null space of Ψᵀ.

        Args:
            phi, psi: shape (n, r), real or complex. They need not be biorthogonal yet.
            method: "retraction" or "overparam".

        Raises:
            SingularError: if ΨᵀΦ cannot be inverted.
        """
        phi, psi = torch.as_tensor(phi), torch.as_tensor(psi)
        dtype = torch.promote_types(phi.dtype, psi.dtype) if psi.is_complex() else phi.dtype
        n, r = phi.shape
        model = cls(n, r, method, seed=0, dtype=dtype, device=phi.device)
        model.layer.set_pair(phi, psi)
        return model

    def pair(self) -> tuple[Tensor, Tensor]:
        """(Φ, Ψ), each of shape (n, r)."""
        return self.layer.pair()

    def _steps(self) -> list[Step]:
        return self._in_units(self.layer._steps())

    def _normalized_maps(self, q: Tensor | None) -> Maps:
        phi, psi = self.pair()
        zero = phi.new_zeros(())
        return Maps([shift_then_multiply(zero, psi.conj())], [multiply_then_shift(phi.T, zero)], *phi.shape)
