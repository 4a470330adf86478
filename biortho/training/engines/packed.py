"""A model laid out in the arrays that the kernels work on."""

from dataclasses import astuple
from typing import Any

import numpy as np
import torch
from torch import nn

from biortho.kernels.activations import gelu, gelu_constants, hyperbola
from biortho.kernels.manifold import Subspaces
from biortho.kernels.matrices import zeros
from biortho.kernels.network import Activation, Layer
from biortho.kernels.parameters import PairWeights, Parameter, PlainWeights
from biortho.kernels.program import Program
from biortho.manifolds.drift import mark_on_manifold
from biortho.models.activations import Hyperbola
from biortho.models.autoencoder import Autoencoder, biorthogonal_layers
from biortho.models.projae import ProjAE
from biortho.models.standae import GeluNetwork, StandAE


class PackedModel:
    """The parameters of a ProjAE or StandAE, and its chains of layers.

    Attributes:
        parameters: the kernels' copy of each of the model's.
        encoder, decoder, whole: chains from state to code, from code to state, and from state to state.
        rest: with an equilibrium, the decoder without its outer layer.
    """

    def __init__(self, model: Autoencoder) -> None:
        self.model, self.dtype = model, model.center.detach().numpy().dtype
        self.parameters: dict[nn.Parameter, Parameter] = {}
        self.weights: list[PairWeights | PlainWeights] = []
        self.rest: list[Layer] = []
        if isinstance(model, ProjAE):
            self._lay_out_projection(model)
        else:
            assert isinstance(model, StandAE)
            self.encoder, self.decoder = map(self._lay_out_standard, (model.encoder, model.decoder))
            self.whole = self.encoder + self.decoder
        with Program() as self.assembly:
            self.record_assembly()
        self.push()

    def record_assembly(self) -> None:
        for weights in self.weights:
            weights.assemble()

    def view(self, parameter: nn.Parameter, name: str) -> np.ndarray:
        """The value, gradient, mean or square of a parameter, in that parameter's shape."""
        stack = getattr(self.parameters[parameter], name)
        if parameter.ndim == 2:
            return stack[0] if stack[0].shape == parameter.shape else stack[0].T
        return stack[0, 0] if parameter.ndim == 1 else stack

    def push(self) -> None:
        """Read the model's parameters."""
        for parameter in self.parameters:
            self.view(parameter, "value")[:] = parameter.detach().numpy()
        self.assembly.run()

    @torch.no_grad()
    def pull(self) -> None:
        """Write the model's parameters."""
        for parameter in self.parameters:
            parameter.copy_(torch.from_numpy(self.view(parameter, "value")))
        for layer in biorthogonal_layers(self.model):
            mark_on_manifold(layer.weight)

    def _lay_out_projection(self, model: ProjAE) -> None:
        layers, pinned = biorthogonal_layers(model), model.equilibrium is not None
        slopes = [None] * (len(layers) - len(model.bias_slopes)) + list(model.bias_slopes)
        plus, minus = _activation(model.activation), _activation(model.activation.inverse())
        self.encoder = []
        decoder: list[Layer] = []
        for depth, (layer, slope) in enumerate(zip(layers, slopes, strict=True)):
            pair = self._add(layer.weight, "pair" if model.method == "retraction" else "matrices")
            target, follows_rest = None, pinned and not depth and len(layers) > 1
            if not depth:
                pair.spaces = self._subspaces(model)
                if model.equilibrium is not None:
                    target = ((model.equilibrium.to(model.center) - model._origin()) / model.scale).numpy()
            bias, bias_slopes = (None if part is None else self._add(part) for part in (layer.bias, slope))
            weights = PairWeights(pair, bias, bias_slopes, target, follows_rest)
            self.weights.append(weights)
            features: Any = "rest" if follows_rest else "parameters"
            self.encoder.append(Layer(weights.encoder, weights.by_encoder, layer.n, minus, features))
            decoder.insert(
                0, Layer(weights.decoder, weights.by_decoder, layer.r, plus if depth else None, features)
            )
        # The decoder begins with an activation, which a chain can only have after a matrix.
        latent = model.widths[-1]
        entrance = np.eye(latent, latent + 1, dtype=self.dtype)
        self.decoder = [Layer(entrance, np.zeros_like(entrance), latent, plus), *decoder]
        # From state to state, σ₊ undoes the encoder's last σ₋, so both are left out.
        self.whole = [*self.encoder[:-1], self.encoder[-1]._replace(activation=None), *decoder]
        self.rest = decoder[:-1] if pinned else []

    def _lay_out_standard(self, network: GeluNetwork) -> list[Layer]:
        constants, chain = gelu_constants(self.dtype), []
        for matrix, bias in (*zip(network.weights, network.biases, strict=True), (network.output, None)):
            outputs, inputs = matrix.shape
            weights = PlainWeights(
                self._add(matrix), None if bias is None else self._add(bias), outputs < inputs
            )
            self.weights.append(weights)
            activation = None if bias is None else lambda *tape: gelu(*tape, constants)
            chain.append(Layer(weights.weights, weights.gradient, inputs, activation))
        return chain

    def _add(self, parameter: nn.Parameter, kind: str = "matrices") -> Parameter:
        shape: Any = tuple(parameter.shape)
        if parameter.ndim == 1:
            kind, shape = "vector", (1, 1, *shape)
        elif parameter.ndim == 2:
            shape = (1, max(shape), min(shape))
        self.parameters[parameter] = Parameter.of(kind, shape, self.dtype)
        return self.parameters[parameter]

    def _subspaces(self, model: ProjAE) -> Subspaces:
        normals = mask = None
        if model.null_space is not None and (basis := model.null_space._basis) is not None and basis.numel():
            normals = np.ascontiguousarray(basis.numpy(), self.dtype)
        if model.support is not None:
            mask = zeros(model.widths[:2], self.dtype)
            mask[model.support.rows] = 1
        return Subspaces(normals, mask)


def _activation(function: Hyperbola) -> Activation:
    return lambda *tape: hyperbola(*tape, *astuple(function))
