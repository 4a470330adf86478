"""A model's maps on the kernels, for use from torch code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.kernels.chain_map import ChainMap
from biortho.models.autoencoder import Autoencoder
from biortho.models.maps import Maps
from biortho.training.engines.packed import PackedModel
from biortho.training.engines.support import unsupported_model


class CompiledModel(Autoencoder):
    """Stands in for a model, at its present weights, in a forecast or a loss: the same maps, much faster.

    It has no parameters of its own. While it is `learning`, a backward pass through its maps adds the
    weights' gradient to the kernels' sums. One instance serves one thread.
    """

    def __init__(self, model: Autoencoder) -> None:
        if reason := unsupported_model(model):
            raise InputError(f"the kernels cannot run this model: {reason}")
        super().__init__(model.widths, model.dtype, "cpu")
        self.center, self.scale, self.parameter_size = model._origin(), model.scale, model.parameter_size
        self.packed, self.learning = PackedModel(model), False
        self._halves = [
            ChainMap(half, self.packed.rest) for half in (self.packed.encoder, self.packed.decoder)
        ]

    def _normalized_maps(self, q: Tensor | None) -> Maps:
        if q is not None and q.requires_grad:
            raise InputError("the kernels give no derivative by the parameters q: use the model itself")
        encoder, decoder = (partial(self._stage, half, q) for half in self._halves)
        return Maps([encoder], [decoder], self.widths[0], self.widths[-1])

    def _stage(
        self, half: ChainMap, q: Tensor | None, x: Tensor, v: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        points = x[None] if v is None else torch.stack(torch.broadcast_tensors(x, v))
        rows = None
        if q is not None:
            batch = torch.broadcast_shapes(points.shape[1:-1], q.shape[:-1])
            points = torch.stack([part.expand(*batch, -1) for part in points])
            rows = q.expand(*batch, -1).reshape(-1, q.shape[-1]).numpy()
        source, run = points.reshape(len(points), -1, x.shape[-1]), partial(half.apply, parameters=rows)
        if torch.is_grad_enabled():
            # Autograd calls `backward` only if some argument wants a gradient.
            target = _Chain.apply(source, torch.empty(0, requires_grad=self.learning), run)
        else:
            target = torch.from_numpy(run(source.detach().numpy()))
        results = target.reshape(*points.shape[:-1], target.shape[-1])
        return results[0], None if v is None else results[1]


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, source: Tensor, anchor: Tensor, run: Callable[..., np.ndarray]) -> Tensor:
        context.save_for_backward(source)
        context.run = run
        return torch.from_numpy(run(source.detach().numpy()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        source = context.saved_tensors[0].detach().numpy()
        return torch.from_numpy(context.run(source, gradient.numpy())), None, None
