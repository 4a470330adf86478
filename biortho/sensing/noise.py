"""Training under sensor noise, by way of the samples, so that every loss and backend can do it.

The reconstruction loss then compares P(x + ε) with x + ε, where ‖x − P(x + ε)‖² is wanted. For noise of one
size σ, the two differ on average by a constant and by 2σ² trace(dP). As P is a projection, that trace is the
latent size: a constant too.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from biortho.models.losses import ReconstructionLoss
from biortho.models.projae import ProjAE
from biortho.models.samples import Samples
from biortho.training.engines.base import Problem
from biortho.training.engines.torch_engine import mean_loss

# Samples are repeated up to these counts, lest a network learn one draw of the noise by heart.
_TRAINING, _VALIDATION, _MOST_NUMBERS = 20_000, 1000, 4_000_000


def noisy_problem(problem: Problem, entries: Tensor, noise: Tensor, seed: int) -> Problem:
    """The problem with many draws of noise on some `entries`, whose standard deviations are `noise`."""
    return Problem(
        problem.loss,
        with_noise(_repeated(problem.training, _TRAINING), entries, noise, (seed, 0)),
        with_noise(_repeated(problem.validation, _VALIDATION), entries, noise, (seed, 1)),
    )


@torch.no_grad()
def loss_under_noise(problem: Problem, model: ProjAE, samples: Samples, noise: Tensor, count: int) -> float:
    """The loss on about `count` noisy readings of the samples. `noise` (n,) is that of every entry."""
    rows = torch.arange(len(noise)) if model.rows is None else model.rows
    clean = _repeated(samples, count)
    noisy = with_noise(clean, rows, noise[rows], (0, 2))
    if type(problem.loss) is not ReconstructionLoss:
        return mean_loss(problem.loss, model, noisy)
    squares = (clean.x - model(noisy.x, noisy.q)).square().sum(1)
    return float((squares if clean.weight is None else squares * clean.weight).mean())


def with_noise(samples: Samples, entries: Tensor, noise: Tensor, seed: tuple[int, int]) -> Samples:
    draws = torch.from_numpy(np.random.default_rng(seed).standard_normal((len(samples), len(entries))))
    x = samples.x
    return replace(samples, x=x.index_add(1, entries.to(x.device), draws.to(x) * noise.to(x)))


def _repeated(samples: Samples, count: int) -> Samples:
    copies = min(count, _MOST_NUMBERS // samples.x.shape[1]) // len(samples)
    return samples[torch.arange(len(samples)).repeat(copies)] if copies > 1 else samples
