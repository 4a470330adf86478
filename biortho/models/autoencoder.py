"""What all models share: encoding, decoding and their tangent maps."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from biortho.data.layout import StateLayout
from biortho.errors import InputError
from biortho.models.layers import BiorthogonalLinear
from biortho.models.maps import Maps


class Autoencoder(nn.Module, ABC):
    """A model in the data's units, whose layers see (x − center) / scale.

    Methods take tensors or arrays of shape (..., size), and `q` where the model depends on parameters.
    They return tensors of the model's dtype. `layout` says which entry of a file or a field each entry of
    the state is. `biortho.fit` sets it, and it is saved with the model.
    """

    center: Tensor
    scale: Tensor
    layout: StateLayout | None = None
    parameter_size = 0

    def __init__(
        self, widths: Sequence[int], dtype: torch.dtype | None, device: torch.device | str | None
    ) -> None:
        super().__init__()
        self.widths = checked_widths(widths)
        self.register_buffer("center", torch.zeros(self.widths[0], dtype=dtype, device=device))
        self.register_buffer("scale", torch.ones((), dtype=dtype, device=device))

    @property
    def dtype(self) -> torch.dtype:
        return self.center.dtype

    @abstractmethod
    def _normalized_maps(self, q: Tensor | None) -> Maps: ...

    def _origin(self) -> Tensor:
        return self.center

    def maps(self, q: Tensor | None = None) -> Maps:
        """Encoder and decoder at the present weights, for repeated use."""
        return self._normalized_maps(self._checked_parameters(q)).in_units(self._origin(), self.scale)

    def encode(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        return self.maps(q).encode(x)

    def decode(self, z: Tensor, q: Tensor | None = None) -> Tensor:
        return self.maps(q).decode(z)

    def forward(self, x: Tensor, q: Tensor | None = None) -> Tensor:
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
        q = torch.as_tensor(q, dtype=self.dtype, device=self.center.device)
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
