"""A linear encoder and decoder that undo each other."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, Self

import geoopt
import torch
from torch import Tensor, nn

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, ShapeError
from biortho.manifolds.arrays import at_least_single, epsilon, identity_like, long_product, widest
from biortho.manifolds.drift import is_near_manifold, mark_on_manifold, warn_if_off_manifold
from biortho.manifolds.geometry import Geometry, defect, invert, join, normalized_phi, overlap
from biortho.manifolds.subspaces import Subspace

METHODS = ("retraction", "overparam")


class BiorthogonalLinear(nn.Module):
    """z = Ψᵀ(x − b) and x = Φz + b with ΨᵀΦ = I, so that `encode(decode(z))` is z.

    `weight` stacks Φ and Ψ, with shape (2, n, r). With method "retraction" it lies on the manifold and
    needs a Riemannian optimizer. With "overparam" it is free, each call maps it to the manifold, and any
    optimizer will do. Φ and b stay in `phi_space`, and Ψ in `psi_space`, if given.
    """

    n: int
    r: int
    method: str
    weight: nn.Parameter
    bias: nn.Parameter | None
    phi_space: Subspace | None
    psi_space: Subspace | None
    _geometry: Geometry

    def __init__(
        self,
        n: int,
        r: int,
        bias: bool = True,
        method: str = "retraction",
        *,
        phi_space: Subspace | None = None,
        psi_space: Subspace | None = None,
        generator: torch.Generator | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if method not in METHODS:
            raise InputError(f"method must be 'retraction' or 'overparam', but got {method!r}")
        if not (isinstance(n, Integral) and isinstance(r, Integral) and n >= r >= 1):
            raise ShapeError(f"a layer needs integer widths n ≥ r ≥ 1, but got n = {n!r} and r = {r!r}")
        if dtype is not None and not dtype.is_floating_point:
            raise InputError(f"dtype must be a real floating-point type, but got {dtype}")
        self.n, self.r, self.method = int(n), int(r), method
        self.phi_space, self.psi_space = phi_space, psi_space
        manifold = Biorthogonal(phi_space, psi_space)
        self._geometry = manifold.geometry
        start = manifold.random(2, self.n, self.r, generator=generator, dtype=dtype, device=device)
        self.weight = nn.Parameter(start.detach())
        self._attach_manifold()
        self.register_parameter("bias", nn.Parameter(start.new_zeros(self.n)) if bias else None)

    def pair(self) -> tuple[Tensor, Tensor]:
        """The biorthogonal (Φ, Ψ), each of shape (n, r). Differentiable."""
        # On the manifold the projectors change nothing, but they keep the gradient inside the subspaces.
        phi, psi = self._geometry.confine(*self.weight.unbind())
        if self.method == "retraction":
            warn_if_off_manifold(self.weight)
            return phi, psi
        return normalized_phi(phi, psi), psi

    def offset(self) -> Tensor:
        """The b in use: `bias` projected on `phi_space`, or zeros for a layer without one."""
        if self.bias is None:
            return self.weight.new_zeros(self.n)
        return self.bias if self.phi_space is None else self.phi_space.project(self.bias[:, None])[:, 0]

    def encode(self, x: Tensor) -> Tensor:
        _require_width("x", x, self.n)
        return long_product(x - self.offset(), self.pair()[1])

    def decode(self, z: Tensor) -> Tensor:
        _require_width("z", z, self.r)
        return nn.functional.linear(z, self.pair()[0], self.offset())

    def forward(self, x: Tensor) -> Tensor:
        """The projection `decode(encode(x))`."""
        _require_width("x", x, self.n)
        (phi, psi), offset = self.pair(), self.offset()
        return nn.functional.linear(long_product(x - offset, psi), phi, offset)

    @torch.no_grad()
    def set_pair(self, phi: Any, psi: Any) -> None:
        """Set the weight to Π(Φ, Ψ), which keeps both ranges. On an error it stays as it was."""
        dtype, device = widest(self.weight[0, 0]).dtype, self.weight.device
        phi, psi = (torch.as_tensor(matrix, dtype=dtype, device=device) for matrix in (phi, psi))
        if not phi.shape == psi.shape == (self.n, self.r):
            shapes = f"{tuple(phi.shape)} and {tuple(psi.shape)}"
            raise ShapeError(f"Φ and Ψ must have shape {(self.n, self.r)}, but got {shapes}")
        self.weight.copy_(self._geometry.project_point(join(phi, psi)))
        mark_on_manifold(self.weight)

    def reproject(self) -> None:
        """Return the weight to the manifold, as is needed after averaging weights."""
        self.set_pair(*self.weight.detach())

    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Draw a new orthogonal pair and zero the bias."""
        manifold = Biorthogonal(self.phi_space, self.psi_space)
        self.set_pair(*manifold.random(self.weight.shape, generator=generator, dtype=self.weight.dtype))
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    @torch.no_grad()
    def constraint_error(self) -> float:
        """‖ΨᵀΦ − I‖ in the Frobenius norm, for the pair in use."""
        pair = self.weight if self.method == "retraction" else join(*self.pair())
        return float(torch.linalg.matrix_norm(defect(widest(pair))))

    def regularizer(self) -> Tensor:
        """‖ΨᵀΦ − I‖²‖(ΨᵀΦ)⁻¹‖² of the stored weight, which keeps "overparam" away from singular pairs."""
        product = overlap(self._geometry.restrict(at_least_single(self.weight)))
        return (product - identity_like(product)).square().sum() * invert(product).square().sum()

    def train(self, mode: bool = True) -> Self:
        # Compiled code cannot check the weight in `pair`, so a change of mode checks it too.
        warn_if_off_manifold(self.weight, always_measure=True)
        return super().train(mode)

    def extra_repr(self) -> str:
        spaces = "".join(f", {name}={space}" for name, space in self._geometry.spaces().items())
        return f"n={self.n}, r={self.r}, bias={self.bias is not None}, method={self.method!r}{spaces}"

    def _attach_manifold(self) -> None:
        """torch swaps in a plain Parameter on some conversions, and on loading with `assign=True`."""
        if self.method == "retraction" and type(self.weight) is nn.Parameter:
            plain, manifold = self.weight, Biorthogonal(self.phi_space, self.psi_space)
            self.weight = geoopt.ManifoldParameter(plain.detach(), manifold, plain.requires_grad)
            self.weight.grad = plain.grad

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.weight.detach()
        super()._apply(fn, recurse)
        self._attach_manifold()
        weight = self.weight.detach()
        refined = weight.is_floating_point() and not weight.is_meta and epsilon(weight) < epsilon(before)
        # Remove the coarser type's rounding error, but hide no larger one.
        if self.method == "retraction" and refined and not before.is_meta and is_near_manifold(before):
            self.reproject()
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._attach_manifold()


def _require_width(name: str, tensor: Tensor, width: int) -> None:
    if tensor.shape[-1:] != (width,):
        raise ShapeError(f"{name} must have shape (..., {width}), but got {tuple(tensor.shape)}")
