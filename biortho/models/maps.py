"""An encoder and a decoder with their weights already evaluated, as chains of stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from biortho.errors import InputError

# A stage maps a point and, if one is given, a tangent vector at that point.
Stage = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor | None]]


def shift_then_multiply(shift: Tensor, matrix: Tensor) -> Stage:
    return lambda x, v: ((x - shift) @ matrix, None if v is None else v @ matrix)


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

    def encode(self, x: Tensor) -> Tensor:
        return _apply(self.encoder, x, None, self.state_size, "state")[0]

    def decode(self, z: Tensor) -> Tensor:
        return _apply(self.decoder, z, None, self.latent_size, "latent vector")[0]

    def project(self, x: Tensor) -> Tensor:
        return self.decode(self.encode(x))

    def encode_tangent(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        z, w = _apply(self.encoder, x, v, self.state_size, "state")
        assert w is not None
        return z, w

    def decode_tangent(self, z: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        x, v = _apply(self.decoder, z, w, self.latent_size, "latent vector")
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

        return Maps([normalize, *self.encoder], [*self.decoder, restore], self.state_size, self.latent_size)


def _apply(
    stages: Sequence[Stage], x: Tensor, v: Tensor | None, size: int, name: str
) -> tuple[Tensor, Tensor | None]:
    if not isinstance(x, Tensor):
        raise InputError(f"a {name} must be a torch tensor, got {type(x).__name__}; use torch.as_tensor")
    if x.shape[-1:] != (size,):
        raise InputError(f"a {name} of this model has shape (..., {size}), got {tuple(x.shape)}")
    for stage in stages:
        x, v = stage(x, v)
    return x, v
