"""A model laid out in the arrays that the kernels work on."""

from dataclasses import astuple
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

from biortho.kernels import activations
from biortho.kernels.activations import GELU, LINEAR, SIGMA_MINUS, SIGMA_PLUS
from biortho.kernels.manifold import WORK_MATRICES
from biortho.kernels.network import ACTIVATION, Network
from biortho.kernels.parameters import COPIES, FREE, VALUE, Parameters, assemble
from biortho.kernels.simd import QUAD, SLICE_BYTES, aligned_zeros, packs
from biortho.manifolds.drift import mark_on_manifold
from biortho.models.autoencoder import Autoencoder, biorthogonal_layers
from biortho.models.projae import ProjAE
from biortho.models.standae import StandAE


class PackedModel:
    """The parameters of a ProjAE or StandAE, and its chains: `encoder`, `decoder` and the `whole` of both."""

    def __init__(self, model: Autoencoder) -> None:
        self.model = model
        self.dtype = model.center.detach().numpy().dtype
        self._weight_count = 0
        # Each parameter of the model, with a view of it in every copy of the parameter vector.
        self.views: list[tuple[nn.Parameter, np.ndarray]] = []
        if isinstance(model, ProjAE):
            self._lay_out_projection(model)
        else:
            assert isinstance(model, StandAE)
            self._lay_out_standard(model)
        self.push()

    def push(self) -> None:
        """Read the model's parameters."""
        for parameter, view in self.views:
            view[VALUE] = parameter.detach().numpy() * view[FREE]
        assemble(self.parameters, self.network)

    @torch.no_grad()
    def pull(self) -> None:
        """Write the model's parameters."""
        for parameter, view in self.views:
            parameter.copy_(torch.from_numpy(view[VALUE]))
        for layer in biorthogonal_layers(self.model):
            mark_on_manifold(layer.weight)

    def _lay_out_projection(self, model: ProjAE) -> None:
        shapes, latent = list(pairwise(model.widths)), model.widths[-1]
        encoder = [self._layer(n, r, SIGMA_MINUS) for n, r in shapes]
        decoder = [self._layer(r, n, SIGMA_PLUS if depth else LINEAR) for depth, (n, r) in enumerate(shapes)]
        # The decoder begins with an activation, which a chain can only have after a matrix.
        entrance = self._layer(latent, latent, SIGMA_PLUS)
        self.encoder, self.decoder = np.array(encoder), np.array([entrance, *reversed(decoder)])
        # From state to state, σ₊ undoes the encoder's last σ₋, so both are left out.
        self.whole = np.concatenate([self.encoder, self.decoder[1:]])
        self.whole[len(shapes) - 1, ACTIVATION] = LINEAR

        pitch = _whole(model.widths[1], QUAD) * QUAD
        layers, rows, work_rows = [], 0, 0
        for (n, r), to_code, to_state in zip(shapes, encoder, decoder, strict=True):
            layers.append((n, r, rows, work_rows, (rows + 2 * n) * pitch, to_code[2], to_state[2]))
            rows += 2 * n + _whole(n, pitch)
            work_rows += WORK_MATRICES * r
        constants = activations.hyperbola_constants(astuple(model.activation), self.dtype)
        self._allocate((rows, pitch), work_rows, layers, model.method == "overparam", constants)
        self.network.weights[entrance[2] :] = np.eye(latent, latent + 1, 1).ravel()

        for layer, (n, r, row, _, bias, *_) in zip(biorthogonal_layers(model), layers, strict=True):
            self._bind(
                layer.weight, self.parameters.grid[:, row : row + 2 * n].reshape(-1, 2, n, pitch)[..., :r]
            )
            self._bind(layer.bias, self.parameters.flat[:, bias : bias + n])
        if model.support is not None:
            self.views[0][1][FREE, 1] = model.support.project(self.views[0][1][FREE, 1])

    def _lay_out_standard(self, model: StandAE) -> None:
        halves = [
            [*zip(half.weights, half.biases, strict=True), (half.output, None)]
            for half in (model.encoder, model.decoder)
        ]
        self.encoder, self.decoder = (
            np.array([self._layer(w.shape[1], len(w), LINEAR if b is None else GELU) for w, b in half])
            for half in halves
        )
        self.whole = np.concatenate([self.encoder, self.decoder])
        shape = (_whole(self._weight_count, QUAD), QUAD)
        self._allocate(shape, 0, [], False, activations.gelu_constants(self.dtype))
        for (weight, bias), (inputs, outputs, start, _) in zip(
            halves[0] + halves[1], self.whole, strict=True
        ):
            block = self.parameters.flat[:, start : start + outputs * (inputs + 1)].reshape(
                COPIES, outputs, -1
            )
            self._bind(weight, block[..., 1:])
            self._bind(bias, block[..., 0])

    def _layer(self, inputs: int, outputs: int, activation: int) -> tuple[int, int, int, int]:
        start = self._weight_count
        self._weight_count += outputs * (inputs + 1)
        return inputs, outputs, start, activation

    def _allocate(
        self,
        shape: tuple[int, int],
        work_rows: int,
        layers: list[Any],
        overparam: bool,
        constants: np.ndarray,
    ) -> None:
        grid, work = aligned_zeros((COPIES, *shape), float), aligned_zeros((work_rows, shape[1]), float)
        table = np.array(layers, np.int64).reshape(-1, 7)
        self.parameters = Parameters(grid.reshape(COPIES, -1), grid, work, table, overparam)
        weights = aligned_zeros((self._weight_count,), self.dtype)
        self.network = Network(weights, packs(len(weights) + 1, self.dtype, SLICE_BYTES), constants)

    def _bind(self, parameter: nn.Parameter | None, view: np.ndarray) -> None:
        if parameter is not None:
            view[FREE] = 1
            self.views.append((parameter, view))


def _whole(count: int, size: int) -> int:
    """How many blocks of `size` hold `count` entries."""
    return -(-count // size)
