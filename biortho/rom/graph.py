"""The projection of a learned ROM: a linear encoder, and a decoder onto the graph of a polynomial."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from biortho.dynamics.polynomial import multiply_out
from biortho.models.autoencoder import Autoencoder
from biortho.models.layers import BiorthogonalLinear
from biortho.models.maps import Maps, shift_then_multiply
from biortho.models.radial import KernelSum
from biortho.rom.monomials import Monomials


class GraphProjection(Autoencoder):
    """z = Ψᵀ(x − c) and x = c + Φz + (I − ΦΨᵀ) p(z, q), for a pair with ΨᵀΦ = I and a polynomial p.

    Whatever p is, `encode(decode(z))` is z, so the model is a projection along the null space of Ψᵀ. Where it
    forecasts better, `reduce` adds a kernel term to p: a `kernel_sum` of z and the scaled q, times `modes`.

    Args:
        n: the state's size.
        monomials: those of p. Their drives are the parameters q.
        modes: how many directions p's values span.
    """

    modes: Tensor
    q_center: Tensor
    q_scale: Tensor
    kernel_sum: KernelSum | None

    def __init__(self, n: int, monomials: Monomials, modes: int, dtype: torch.dtype = torch.float64) -> None:
        super().__init__((n, monomials.latent), dtype, "cpu")
        self.monomials, self.parameter_size = monomials, monomials.drives
        generator = torch.Generator().manual_seed(0)
        self.layer = BiorthogonalLinear(
            n, monomials.latent, False, generator=generator, dtype=dtype, device="cpu"
        )
        self.coefficients = nn.Parameter(self.center.new_zeros(len(monomials), modes))
        self.register_buffer("modes", self.center.new_zeros(modes, n))
        self.register_buffer("q_center", self.center.new_zeros(monomials.drives))
        self.register_buffer("q_scale", self.center.new_ones(monomials.drives))
        self.kernel_sum = None

    @classmethod
    @torch.no_grad()
    def from_arrays(
        cls,
        *,
        center: np.ndarray,
        psi: np.ndarray,
        modes: np.ndarray,
        coefficients: np.ndarray,
        monomials: Monomials,
        q_center: np.ndarray,
        q_scale: np.ndarray,
    ) -> "GraphProjection":
        """From a decoder that Ψ undoes: center + monomials(z, scaled q) · coefficients · modes."""
        model, linear = cls(len(center), monomials, len(modes)), slice(1, monomials.latent + 1)
        scale = np.linalg.norm(modes[0])
        model.layer.set_pair((coefficients[linear] @ modes).T / scale, psi * scale)
        arrays = {"center": center, "scale": scale, "modes": modes / scale, "coefficients": coefficients}
        for name, values in (arrays | {"q_center": q_center, "q_scale": q_scale}).items():
            getattr(model, name).copy_(torch.as_tensor(values))
        model.coefficients[linear] = 0
        return model

    def pair(self) -> tuple[Tensor, Tensor]:
        """Φ and Ψ, each (n, r), for states divided by `scale`."""
        return self.layer.pair()

    def maps(self, q: Tensor | None = None) -> Maps:
        # Writing whole states is most of a forecast's cost, so the units join the decoder's one product.
        self._require_dtype()
        maps = self._scaled_maps(self._checked_parameters(q), self.center, self.scale)
        return replace(maps.in_units(self.center, self.scale), decoder=maps.decoder)

    def _normalized_maps(self, q: Tensor | None) -> Maps:
        return self._scaled_maps(q, torch.zeros_like(self.center), torch.ones_like(self.scale))

    def _scaled_maps(self, q: Tensor | None, center: Tensor, scale: Tensor) -> Maps:
        """The encoder of normalized states, and the decoder to states with this center and scale."""
        phi, psi = self.pair()
        directions = torch.cat([phi.mT, self.modes, center[None]])
        directions[:-1] *= scale
        # A model that a release pickled has no such attribute.
        seen, kernel_sum = self.modes @ psi, getattr(self, "kernel_sum", None)

        def lift(z: Tensor, heights: Tensor, offset: float = 1.0) -> Tensor:
            ones = torch.ones_like(heights[..., :1])
            return torch.cat([z - heights @ seen, heights, offset * ones], dim=-1) @ directions

        def decode(z: Tensor, w: Tensor | None) -> tuple[Tensor, Tensor | None]:
            variables = z.unbind(-1) + (() if q is None else ((q - self.q_center) / self.q_scale).unbind(-1))
            variables = torch.broadcast_tensors(*variables)
            v = torch.stack([*variables, torch.ones_like(variables[0])], dim=-1)
            values = multiply_out(v, self.monomials.table)
            heights = values @ self.coefficients
            if kernel_sum is not None:
                heights = heights + kernel_sum(v[..., :-1])
            if w is None:
                return lift(z, heights), None
            slopes = torch.einsum("jkl,...l->...kj", z.new_tensor(self.monomials.derivatives), values)
            rises = (slopes @ w[..., None])[..., 0] @ self.coefficients
            if kernel_sum is not None:
                rises = (
                    rises + kernel_sum.tangent(v[..., :-1], nn.functional.pad(w, (0, self.parameter_size)))[1]
                )
            return lift(z, heights), lift(w, rises, 0.0)

        return Maps([shift_then_multiply(phi.new_zeros(()), psi)], [decode], *phi.shape)
