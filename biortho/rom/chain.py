"""A ProjAE or a linear pair as plain layers whose weights are one vector."""

import warnings
from dataclasses import astuple, dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField
from biortho.errors import InputError
from biortho.models.activations import Hyperbola
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE


@dataclass(frozen=True, eq=False)
class Chain:
    """`weights` (..., P) joins Φᵀ, Ψ and b of each layer, from the outer one inwards, in the data's units.

    With a batch axis each point has its own copy, so one reverse sweep gives every point's derivative.
    The kernels take the same vector.
    """

    widths: tuple[int, ...]
    weights: Tensor
    activation: Hyperbola | None

    def __post_init__(self) -> None:
        if min(self.widths) < 1 or self.weights.shape[-1] != sum(
            2 * n * r + n for n, r in pairwise(self.widths)
        ):
            raise InputError(f"its weights do not fit the widths {list(self.widths)}")

    @classmethod
    def of(cls, model: object) -> "Chain":
        """The model's layers in float64, differentiable by its parameters."""
        if not isinstance(model, ProjAE | LinearProjection) or model.parameter_size:
            raise InputError(
                "Sensitivities need a LinearProjection, or a ProjAE without parameters q. "
                "Train any other model on `residuals`."
            )
        return Layers.of(without_closure(model)).chain()

    def packed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The widths, weights and σ₊ as the kernels take them. No activation is the identity."""
        activation = self.activation or Hyperbola(gain=0.0, shift=0.0, slope=1.0, spread=0.0)
        return np.array(self.widths), self.weights.numpy(), np.array(astuple(activation))

    def detached(self) -> "Chain":
        return replace(self, weights=self.weights.detach())

    def copies(self, count: int) -> "Chain":
        return replace(self, weights=self.weights.expand(count, -1).requires_grad_())

    def layers(self) -> "Layers":
        shapes = [shape for n, r in pairwise(self.widths) for shape in ((r, n), (n, r), (n,))]
        parts = self.weights.split([torch.Size(shape).numel() for shape in shapes], -1)
        parts = [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]
        phis = [part.mT for part in parts[::3]]
        return Layers(list(zip(phis, parts[1::3], parts[2::3], strict=True)), self.activation)


@dataclass(frozen=True, eq=False)
class Layers:
    """The maps of a chain, from each layer's Φ, Ψ and b."""

    weights: list[tuple[Tensor, Tensor, Tensor]]
    activation: Hyperbola | None

    @classmethod
    def of(cls, model: ProjAE | LinearProjection, q: Tensor | None = None) -> "Layers":
        """The model's layers at parameters q (p,), for states in the data's units."""
        if isinstance(model, ProjAE):
            inner = model._weights(model._checked_parameters(q))[1:]
            return cls([model.outer_layer(q), *inner], model.activation)
        phi, psi = model.pair()
        return cls([(phi * model.scale, psi / model.scale, model.center)], None)

    def chain(self) -> Chain:
        widths = len(self.weights[0][0]), *(phi.shape[1] for phi, _, _ in self.weights)
        parts = [part.flatten() for phi, psi, bias in self.weights for part in (phi.mT, psi, bias)]
        return Chain(widths, torch.cat(parts).to("cpu", torch.float64), self.activation)

    def encode(self, x: Tensor) -> Tensor:
        for _, psi, bias in self.weights:
            x = _times(x - bias, psi)
            x = x if self.activation is None else self.activation.inverse()(x)[0]
        return x

    def decode(self, z: Tensor) -> Tensor:
        for phi, _, bias in reversed(self.weights):
            z = _times(z if self.activation is None else self.activation(z)[0], phi.mT).add(bias)
        return z

    def projected(self, f: VectorField) -> VectorField:
        """The encoder ROM's dz/dt."""

        def velocity(z: Tensor, u: Tensor | None) -> Tensor:
            x, slopes = self._decode(z)
            rate = f(x, u)
            # The encoder retraces the decoder's values, so its slopes are the reciprocals.
            for (_, psi, _), slope in zip(self.weights, reversed(slopes), strict=True):
                rate = _times(rate, psi) if slope is None else _times(rate, psi) / slope
            return rate

        return velocity

    def _decode(self, z: Tensor) -> tuple[Tensor, list[Tensor | None]]:
        slopes, one = [], z.new_ones(())
        for phi, _, bias in reversed(self.weights):
            z, slope = (z, None) if self.activation is None else self.activation(z, one)
            z = _times(z, phi.mT) + bias
            slopes.append(slope)
        return z, slopes


def without_closure(model: ProjAE | LinearProjection) -> ProjAE | LinearProjection:
    """The model as plain layers can hold it. Dropping a closed decoder's kernel term warns."""
    if not isinstance(model, ProjAE) or model.closure is None:
        return model
    warnings.warn(
        "This model's decoder has a kernel term, which tensors, stencils and sensitivities leave out. "
        "Pass model.opened() to say so, or use EncoderROM or SurrogateROM, which keep the term.",
        stacklevel=4,
    )
    return model.opened()


def point_jacobians(values: Tensor, *inputs: Tensor, covectors: Tensor | None = None) -> list[Tensor]:
    """The derivative (B, p, size) of each row of `values` (B, p) by its own row of each input (B, size).

    With `covectors` (B, p, width), the derivatives are those of their products with `values` (B, width).
    """
    if covectors is None:
        covectors = torch.eye(values.shape[1]).to(values).expand(len(values), -1, -1)
    if not values.requires_grad:
        return [x.new_zeros(*covectors.shape[:2], x.shape[1]) for x in inputs]
    sweeps = [
        torch.autograd.grad(values, inputs, covector, retain_graph=True, materialize_grads=True)
        for covector in covectors.unbind(1)
    ]
    return [torch.stack(rows, 1) for rows in zip(*sweeps, strict=True)]


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows @ matrix if matrix.ndim == 2 else (rows[..., None] * matrix).sum(-2)
