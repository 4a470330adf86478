"""A linear encoder and decoder that undo each other."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, Self

import geoopt
import torch
from torch import Tensor, nn

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, OffManifoldWarning, ShapeError
from biortho.manifolds.arrays import (
    at_least_single,
    epsilon,
    identity_like,
    long_product,
    squares,
    widest,
    without_loss,
)
from biortho.manifolds.drift import (
    error_if_off,
    is_near_manifold,
    mark_on_manifold,
    require_on_manifold,
    warn_if_off_manifold,
)
from biortho.manifolds.geometry import Geometry
from biortho.manifolds.pairs import invert, join, normalized_phi
from biortho.manifolds.subspaces import Subspace
from biortho.models.frozen import Freezable, Step, run

METHODS = ("retraction", "overparam")
_TO_BE_LOADED = ContextVar("to_be_loaded", default=False)


@contextmanager
def to_be_loaded() -> Iterator[None]:
    """Layers that are built here start as zeros. A random start takes five times their memory."""
    token = _TO_BE_LOADED.set(True)
    try:
        yield
    finally:
        _TO_BE_LOADED.reset(token)


class BiorthogonalLinear(Freezable):
    """z = Ψᵀ(x − b) and x = Φz + b with ΨᵀΦ = I, so that `encode(decode(z))` is z.

    In a complex layer ᵀ is the conjugate transpose. With a mass matrix, z = ΨᵀM(x − b) and ΨᵀMΦ = I.

    Args:
        n, r: the sizes of x and of z, with n ≥ r ≥ 1.
        bias: whether there is a b.
        method: with "retraction" the weight lies on the manifold and needs a Riemannian optimizer. With
            "overparam" it is free, each call maps it to the manifold, and any optimizer will do.
        phi_space, psi_space: a `RowSupport` or `NullSpace` in which Φ and b, or Ψ, stay.
        mass: M, as for `biortho.manifolds.Biorthogonal`. It is not part of the `state_dict`.
        generator: draws the start Φ = Ψ. Without it torch's own does.
        device, dtype: of the parameters. The dtype may be complex.

    Attributes:
        weight: Φ and Ψ, with shape (2, n, r). A `Parameter` assigned to it joins the manifold; if it lies
            off it, it is projected, with a warning.
        bias: shape (n,), or None.

    Raises:
        InputError: if an option is unknown, or an imaginary part would be lost.
        ShapeError: if a size or the shape of an argument does not fit.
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
        mass: Any = None,
        generator: torch.Generator | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if method not in METHODS:
            raise InputError(f"method must be 'retraction' or 'overparam', but got {method!r}")
        if not (isinstance(n, Integral) and isinstance(r, Integral) and n >= r >= 1):
            raise ShapeError(f"a layer needs integer widths n ≥ r ≥ 1, but got n = {n!r} and r = {r!r}")
        if dtype is not None and not (dtype.is_floating_point or dtype.is_complex):
            raise InputError(f"dtype must be a floating-point or complex type, but got {dtype}")
        self.n, self.r, self.method = int(n), int(r), method
        self.phi_space, self.psi_space = phi_space, psi_space
        manifold = Biorthogonal(phi_space, psi_space, mass=mass)
        self._geometry = manifold.geometry
        if _TO_BE_LOADED.get():
            start = torch.zeros(2, self.n, self.r, dtype=dtype, device=device)
        else:
            start = manifold.random(2, self.n, self.r, generator=generator, dtype=dtype, device=device)
        super().register_parameter("weight", nn.Parameter(start.detach()))
        self._attach_manifold()
        self.register_parameter("bias", nn.Parameter(start.new_zeros(self.n)) if bias else None)

    def pair(self) -> tuple[Tensor, Tensor]:
        """The biorthogonal (Φ, Ψ), each of shape (n, r). Differentiable."""
        # On the manifold the projectors change nothing, but they keep the gradient inside the subspaces.
        weight = self.weight
        phi, psi = self._geometry.confine(*weight.unbind())
        if self.method != "retraction":
            return normalized_phi(phi, self._geometry.weigh(psi)), psi
        if isinstance(weight, geoopt.ManifoldParameter):
            warn_if_off_manifold(weight)
        else:
            require_on_manifold(weight, self._geometry)
        return phi, psi

    def offset(self) -> Tensor:
        """The b in use: `bias` projected on `phi_space`, or zeros for a layer without one."""
        if self.bias is None:
            return self.weight.new_zeros(self.n)
        return self.bias if self.phi_space is None else self.phi_space.project(self.bias[:, None])[:, 0]

    def encode(self, x: Tensor) -> Tensor:
        """States (..., n) to latent vectors (..., r)."""
        if torch.jit.is_scripting():
            return run(self._snapshot, "encode", x, None)
        return self._encode(x, self.pair()[1], self.offset())

    def decode(self, z: Tensor) -> Tensor:
        """Latent vectors (..., r) to states (..., n)."""
        if torch.jit.is_scripting():
            return run(self._snapshot, "decode", z, None)
        return self._decode(z, self.pair()[0], self.offset())

    def forward(self, x: Tensor) -> Tensor:
        """The projection `decode(encode(x))`."""
        if torch.jit.is_scripting():
            return self.decode(self.encode(x))
        (phi, psi), offset = self.pair(), self.offset()
        return self._decode(self._encode(x, psi, offset), phi, offset)

    @torch.no_grad()
    def set_pair(self, phi: Any, psi: Any) -> None:
        """Set the weight to Π(Φ, Ψ), which keeps both ranges. On an error it stays as it was.

        Args:
            phi, psi: tensors or arrays of shape (n, r).

        Raises:
            ShapeError: if they have another shape.
            SingularError: if ΨᵀΦ cannot be inverted.
            InputError: if they have imaginary parts and the layer is real.
        """
        like = widest(self.weight[0, 0])
        phi, psi = (without_loss(matrix, like.dtype, "the pair").to(like.device) for matrix in (phi, psi))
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
        self.set_pair(
            *self._manifold().random(self.weight.shape, generator=generator, dtype=self.weight.dtype)
        )
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    @torch.no_grad()
    def constraint_error(self) -> float:
        """‖ΨᵀΦ − I‖ in the Frobenius norm, for the pair in use."""
        pair = self.weight if self.method == "retraction" else join(*self.pair())
        return float(torch.linalg.matrix_norm(self._geometry.defect(widest(pair))))

    def regularizer(self) -> Tensor:
        """‖ΨᵀΦ − I‖²‖(ΨᵀΦ)⁻¹‖² of the stored weight, which keeps "overparam" away from singular pairs."""
        product = self._geometry.overlap(self._geometry.restrict(at_least_single(self.weight)))
        return squares(product - identity_like(product)).sum() * squares(invert(product)).sum()

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """Every assignment of a parameter comes here, also that of `load_state_dict(assign=True)`."""
        if name == "weight" and self.method == "retraction" and isinstance(param, nn.Parameter):
            self._admit(param)
        super().register_parameter(name, param)
        self._attach_manifold()

    def train(self, mode: bool = True) -> Self:
        # Compiled code cannot check the weight in `pair`, so a change of mode checks it too.
        warn_if_off_manifold(self.weight, always_measure=True)
        return super().train(mode)

    def extra_repr(self) -> str:
        sizes = f"n={self.n}, r={self.r}, bias={self.bias is not None}, method={self.method!r}"
        return ", ".join(filter(None, (sizes, self._geometry.options())))

    def _encode(self, x: Tensor, psi: Tensor, offset: Tensor) -> Tensor:
        _require_width("x", x, self.n)
        shifted, dual = x - offset, self._geometry.weigh(psi)
        if shifted.is_complex():
            dual = dual.to(torch.promote_types(dual.dtype, torch.complex64)).conj()
        return long_product(shifted, dual)

    def _decode(self, z: Tensor, phi: Tensor, offset: Tensor) -> Tensor:
        _require_width("z", z, self.r)
        if z.is_complex() != phi.is_complex():
            dtype = torch.promote_types(z.dtype, phi.dtype)
            z, phi, offset = z.to(dtype), phi.to(dtype), offset.to(dtype)
        return nn.functional.linear(z, phi, offset)

    def _steps(self) -> list[Step]:
        (phi, psi), offset = self.pair(), self.offset()
        encoder = [("encode", "add", -offset), ("encode", "multiply", self._geometry.weigh(psi).conj())]
        return [*encoder, ("decode", "multiply", phi.T), ("decode", "add", offset)]

    def _manifold(self, metric: str = "euclidean") -> Biorthogonal:
        return Biorthogonal(self.phi_space, self.psi_space, mass=self._geometry.mass, metric=metric)

    def _admit(self, weight: nn.Parameter) -> None:
        if weight.shape != (2, self.n, self.r):
            raise ShapeError(
                f"the weight must have shape {(2, self.n, self.r)}, but got {tuple(weight.shape)}"
            )
        manifold = getattr(weight, "manifold", None)
        if not isinstance(manifold, Biorthogonal | geoopt.Euclidean | None):
            raise InputError(f"the weight lies on the {manifold}: assign a plain Parameter, or call set_pair")
        if not weight.is_meta and (error := error_if_off(weight.detach(), self._geometry)):
            weight.data = self._geometry.project_point(weight.detach())
            warnings.warn(
                f"The assigned weight was off its manifold by {error:.1e}, and is now (Φ(ΨᵀΦ)⁻¹, Ψ). "
                "set_pair(phi, psi) does the same without this warning.",
                OffManifoldWarning,
                stacklevel=4,
            )

    def _attach_manifold(self, former: Any = None) -> None:
        """Make the weight a ManifoldParameter in place, so that an optimizer that holds it follows.

        torch leaves a plain Parameter after some conversions. `former` is the manifold from before them.
        """
        weight: Any = self._parameters.get("weight")
        if self.method != "retraction" or type(weight) not in (nn.Parameter, geoopt.ManifoldParameter):
            return
        manifold = getattr(weight, "manifold", former)
        if getattr(manifold, "geometry", None) != self._geometry:
            manifold = self._manifold(getattr(manifold, "metric", "euclidean"))
        weight.__class__, weight.manifold = geoopt.ManifoldParameter, manifold

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before, manifold = self.weight.detach(), getattr(self.weight, "manifold", None)
        if before.is_complex() and not before.is_meta:
            with warnings.catch_warnings(action="ignore"):
                dtype = fn(before.new_zeros(1)).dtype
            for parameter in self.parameters() if not dtype.is_complex else ():
                without_loss(parameter.detach(), dtype, "the layer")
        super()._apply(fn, recurse)
        self._attach_manifold(manifold)
        weight = self.weight.detach()
        inexact = weight.is_floating_point() or weight.is_complex()
        refined = inexact and not (weight.is_meta or before.is_meta) and epsilon(weight) < epsilon(before)
        # Remove the coarser type's rounding error, but hide no larger one.
        if self.method == "retraction" and refined and is_near_manifold(before, self._geometry):
            self.reproject()
        return self

    def _load_from_state_dict(
        self, state_dict: Mapping[str, Any], prefix: str, metadata: Any, *args: Any
    ) -> None:
        for name, parameter in self.named_parameters(recurse=False):
            stored = state_dict.get(prefix + name)
            if (
                isinstance(stored, Tensor)
                and stored.is_complex()
                and not metadata.get("assign_to_params_buffers")
            ):
                without_loss(stored, parameter.dtype, f"the stored {prefix + name}")
        manifold = getattr(self.weight, "manifold", None)
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        self._attach_manifold(manifold)


def _require_width(name: str, tensor: Tensor, width: int) -> None:
    if tensor.shape[-1:] != (width,):
        raise ShapeError(f"{name} must have shape (..., {width}), but got {tuple(tensor.shape)}")
