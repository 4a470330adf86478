"""A model's maps on the kernels, for use from torch code."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.kernels.network import OUTPUTS, Tape, apply_chain
from biortho.models.autoencoder import Autoencoder
from biortho.models.maps import Maps, Stage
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
        self.center, self.scale = model.center, model.scale
        self.packed, self.learning = PackedModel(model), False
        encoder, decoder = self._stage(self.packed.encoder), self._stage(self.packed.decoder)
        self._maps = Maps([encoder], [decoder], self.widths[0], self.widths[-1])

    def _normalized_maps(self, q: Tensor | None) -> Maps:
        return self._maps

    def _stage(self, chain: np.ndarray) -> Stage:
        tape, outputs = Tape.for_chain(chain, self.packed.dtype), int(chain[-1, OUTPUTS])

        def run(source: np.ndarray, target: np.ndarray, reverse: bool) -> None:
            apply_chain(chain, self.packed.network, tape, source, target, reverse)

        def stage(x: Tensor, v: Tensor | None) -> tuple[Tensor, Tensor | None]:
            points = x[None] if v is None else torch.stack(torch.broadcast_tensors(x, v))
            source = points.reshape(len(points), -1, x.shape[-1]).contiguous()
            if torch.is_grad_enabled():
                # Autograd calls `backward` only if some argument wants a gradient.
                target = _Chain.apply(source, torch.empty(0, requires_grad=self.learning), run, outputs)
            else:
                target = _evaluate(source, run, outputs)
            results = target.reshape(*points.shape[:-1], outputs)
            return results[0], None if v is None else results[1]

        return stage


def _evaluate(source: Tensor, run: Callable[..., None], outputs: int) -> Tensor:
    target = source.new_empty(*source.shape[:2], outputs)
    run(source.detach().numpy(), target.numpy(), False)
    return target


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, source: Tensor, anchor: Tensor, run: Callable[..., None], outputs: int
    ) -> Tensor:
        context.save_for_backward(source)
        context.run = run
        return _evaluate(source, run, outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        source = context.saved_tensors[0].detach().clone()
        context.run(source.numpy(), gradient.contiguous().numpy(), True)
        return source, None, None, None
