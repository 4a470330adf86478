"""Training with every batch shared among the ranks of a torch.distributed group."""

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from biortho.models.autoencoder import Autoencoder
from biortho.training.engines.base import Problem
from biortho.training.engines.torch_engine import TorchEngine, mean_loss
from biortho.training.ranks import rank_and_size
from biortho.training.recipe import Recipe


class DataParallelEngine(TorchEngine):
    """Each rank takes a part of every batch. All see the whole batch's gradient, so they step alike."""

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None:
        super().__init__(model, problem, recipe)
        self._rank, self._size = rank_and_size()
        self._objective = DistributedDataParallel(self._objective, broadcast_buffers=False)

    def gradient(self, batch: np.ndarray, ramp: float) -> Tensor:
        self.model.zero_grad()
        part, share = self._part(batch, self._problem.training.group)
        value = self._objective(self._problem.training[part], ramp, share)
        value.backward()
        return self._average(value.detach())

    def validation_loss(self) -> float:
        samples = self._problem.validation
        part, share = self._part(np.arange(len(samples)), samples.group)
        value = share * mean_loss(self._problem.loss, self.model, samples[part])
        return float(self._average(torch.tensor(value, dtype=torch.float64, device=samples.x.device)))

    def _part(self, indices: np.ndarray, group: int) -> tuple[Tensor, float]:
        """This rank's samples, and the factor that makes the ranks' average the mean over all samples."""
        groups = indices.reshape(-1, group)
        own = groups[self._rank :: self._size]
        # A rank without samples must still take part in the backward pass.
        return torch.tensor((own if len(own) else groups[:1]).ravel()), len(own) * self._size / len(groups)

    def _average(self, value: Tensor) -> Tensor:
        dist.all_reduce(value)
        return value / self._size
