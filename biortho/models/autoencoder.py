"""What all models share: encoding, decoding and their tangent maps."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from biortho.data.layout import StateLayout
from biortho.errors import InputError
from biortho.manifolds.arrays import without_loss
from biortho.models.frozen import Freezable, Step, run
from biortho.models.layers import BiorthogonalLinear
from biortho.models.maps import Maps


class Autoencoder(Freezable, ABC):
    """A model in the data's units, whose layers see (x − center) / scale.

    Methods take tensors or arrays of shape (..., size), and `q` where the model depends on parameters.
    They return tensors of the model's dtype. `layout` says which entry of a file or a field each entry of
    the state is. `biortho.fit` sets it, and it is saved with the model.
    """

    center: Tensor
    scale: Tensor
    layout: StateLayout | None = None
    parameter_size = 0
    _takes_complex = False

    def __init__(
        self, widths: Sequence[int], dtype: torch.dtype | None, device: torch.device | str | None
    ) -> None:
        super().__init__()
        self.widths = checked_widths(widths)
        self.register_buffer("center", torch.zeros(self.widths[0], dtype=dtype, device=device))
        self.register_buffer("scale", self.center.real.new_ones(()))
        self._require_dtype()

    @property
    def dtype(self) -> torch.dtype:
        return self.center.dtype

    @abstractmethod
    def _normalized_maps(self, q: Tensor | None) -> Maps: ...

    def _in_units(self, steps: list[Step]) -> list[Step]:
        """The steps for states x, where these take (x − center) / scale."""
        self._require_dtype()
        normalize = [("encode", "add", -self._origin()), ("encode", "scale", 1 / self.scale)]
        return [*normalize, *steps, ("decode", "scale", self.scale), ("decode", "add", self._origin())]

    def _require_dtype(self) -> None:
        if self.center.is_complex() and not self._takes_complex:
            raise InputError(
                f"a {type(self).__name__} must be real, but has dtype {self.dtype}: put real and imaginary "
                "parts side by side, or use a LinearProjection"
            )

    def _origin(self) -> Tensor:
        return self.center

    def maps(self, q: Tensor | None = None) -> Maps:
        """Encoder and decoder at the present weights, for repeated use."""
        self._require_dtype()
        return self._normalized_maps(self._checked_parameters(q)).in_units(self._origin(), self.scale)

    def encode(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        """States (..., n) to latent vectors (..., r)."""
        if torch.jit.is_scripting():
            return run(self._snapshot, "encode", x, q)
        return self.maps(q).encode(x)

    def decode(self, z: Tensor, q: Tensor | None = None) -> Tensor:
        """Latent vectors (..., r) to states (..., n)."""
        if torch.jit.is_scripting():
            return run(self._snapshot, "decode", z, q)
        return self.maps(q).decode(z)

    def forward(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        """The reconstruction `decode(encode(x))`."""
        if torch.jit.is_scripting():
            return self.decode(self.encode(x, q), q)
        return self.maps(q).project(x)

    def encode_tangent(self, x: Tensor, v: Tensor, q: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The code of x, and the encoder's derivative at x applied to v."""
        return self.maps(q).encode_tangent(x, v)

    def decode_tangent(self, z: Tensor, w: Tensor, q: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The state of z, and the decoder's derivative at z applied to w."""
        return self.maps(q).decode_tangent(z, w)

    def constraint_error(self) -> float:
        """The largest ‖ΨᵀΦ − I‖ of any layer, in the Frobenius norm."""
        return max((layer.constraint_error() for layer in biorthogonal_layers(self)), default=0.0)

    def _checked_parameters(self, q: Tensor | None) -> Tensor | None:
        if not self.parameter_size:
            return None
        if q is None:
            raise InputError(f"this model needs parameters q of shape (..., {self.parameter_size})")
        q = without_loss(q, self.dtype, "q").to(self.center.device)
        if q.shape[-1:] != (self.parameter_size,):
            raise InputError(f"q must have shape (..., {self.parameter_size}), got {tuple(q.shape)}")
        return q


def biorthogonal_layers(model: nn.Module) -> list[BiorthogonalLinear]:
    return [module for module in model.modules() if isinstance(module, BiorthogonalLinear)]


def checked_widths(widths: Sequence[int]) -> tuple[int, ...]:
    try:
        sizes = tuple(operator.index(width) for width in widths)
    except TypeError:
        raise InputError(f"widths must be a sequence of whole numbers, got {widths!r}") from None
    if len(sizes) < 2 or min(sizes) < 1:
        raise InputError(f"widths need a state size and a latent size, all at least 1; got {list(sizes)}")
    for outer, inner in pairwise(sizes):
        if inner > outer:
            raise InputError(
                f"widths must not grow from the state size to the latent size, "
                f"but {inner} follows {outer} in {list(sizes)}"
            )
    return sizes


def seeded(seed: int | None) -> torch.Generator | None:
    """A private generator; without a seed, torch's own serves, as for any module."""
    return None if seed is None else torch.Generator().manual_seed(seed)
