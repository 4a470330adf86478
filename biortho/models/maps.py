"""An encoder and a decoder with their weights already evaluated, as chains of stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds.arrays import long_product

# A stage maps a point and, if one is given, a tangent vector at that point.
Stage = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor | None]]


def shift_then_multiply(shift: Tensor, matrix: Tensor) -> Stage:
    return lambda x, v: (long_product(x - shift, matrix), None if v is None else long_product(v, matrix))


def multiply_then_shift(matrix: Tensor, shift: Tensor) -> Stage:
    return lambda x, v: (x @ matrix + shift, None if v is None else v @ matrix)


@dataclass(frozen=True)
class Maps:
    """The maps of a model at fixed weights and parameters. Gradients flow back to the model.

    A loss or a forecast applies the same weights many times; this evaluates Π and the biases once.
    """

    encoder: Sequence[Stage]
    decoder: Sequence[Stage]
    state_size: int
    latent_size: int
    like: Tensor | None = None  # Arguments are converted to its dtype and device.

    def encode(self, x: Tensor) -> Tensor:
        return self._apply(self.encoder, x, None, self.state_size, "state")[0]

    def decode(self, z: Tensor) -> Tensor:
        return self._apply(self.decoder, z, None, self.latent_size, "latent vector")[0]

    def project(self, x: Tensor) -> Tensor:
        return self.decode(self.encode(x))

    def encode_tangent(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        z, w = self._apply(self.encoder, x, v, self.state_size, "state")
        assert w is not None
        return z, w

    def decode_tangent(self, z: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        x, v = self._apply(self.decoder, z, w, self.latent_size, "latent vector")
        assert v is not None
        return x, v

    def project_tangent(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return self.decode_tangent(*self.encode_tangent(x, v))

    def in_units(self, center: Tensor, scale: Tensor) -> "Maps":
        """The same maps for states x, where these take (x − center) / scale."""

        def normalize(x: Tensor, v: Tensor | None) -> tuple[Tensor, Tensor | None]:
            return (x - center) / scale, None if v is None else v / scale

        def restore(x: Tensor, v: Tensor | None) -> tuple[Tensor, Tensor | None]:
            return x * scale + center, None if v is None else v * scale

        return replace(
            self, encoder=[normalize, *self.encoder], decoder=[*self.decoder, restore], like=center
        )

    def _apply(
        self, stages: Sequence[Stage], x: Tensor, v: Tensor | None, size: int, name: str
    ) -> tuple[Tensor, Tensor | None]:
        x, v = self._converted(x, size, name), None if v is None else self._converted(v, size, "tangent")
        for stage in stages:
            x, v = stage(x, v)
        return x, v

    def _converted(self, values: Any, size: int, name: str) -> Tensor:
        try:
            x = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
        except (TypeError, ValueError):
            raise InputError(f"a {name} must be an array of numbers, got {type(values).__name__}") from None
        if x.shape[-1:] != (size,):
            raise InputError(f"a {name} of this model has shape (..., {size}), got {tuple(x.shape)}")
        if x.is_complex() and not (self.like is not None and self.like.is_complex()):
            raise InputError(f"a {name} must be real: put real and imaginary parts side by side")
        return x if self.like is None else x.to(self.like)
