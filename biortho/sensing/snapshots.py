"""What every choice of rows shares: the model's training states and their POD modes."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from biortho.coordinates.pod import principal_axes
from biortho.models.losses import RVPLoss
from biortho.models.projae import ProjAE
from biortho.models.samples import Samples
from biortho.sensing.noise import loss_under_noise
from biortho.sensing.probes import Probes, checked_probes
from biortho.training.engines.base import Problem
from biortho.training.engines.torch_engine import mean_loss

ROUNDING = 1e-10
_MOST_SAMPLES, _TRIAL_SAMPLES, _NOISY_SAMPLES = 1000, 64, 1000


class Snapshots:
    """A model with its problem, and at most a thousand of the training states, in float64.

    Attributes:
        changes: those states less the model's `center`.
        examples: vectors on which a sparse Ψ should act as the model's does: the states less the outer
            bias and, for the RVP loss, the velocities that the reduced model projects.
        error: the norm of the model's reconstruction error over those states.
        rows, dense_loss: the state entries that the model reads, and its validation loss.
        noise: the standard deviation of each entry's reading, or None. All losses are then taken under it.
        fixed, allowed: the rows that every choice has, and all that a choice may have.
        probes: the same, for the ranking by secants.
    """

    @torch.no_grad()
    def __init__(
        self, model: ProjAE, problem: Problem, noise: Tensor | None = None, probes: Probes | None = None
    ) -> None:
        self.noise = noise
        self.model, self.problem, self.center = model, problem, model.center.double()
        samples, self._trial = (
            _drawn(problem.training, _MOST_SAMPLES),
            _drawn(problem.validation, _TRIAL_SAMPLES),
        )
        projected = model(samples.x, samples.q)
        self.error = float((samples.x - projected).double().norm())
        self.changes = samples.x.double() - self.center
        self.phi, self.psi = (matrix.detach().double() for matrix in model.outer.pair())
        self.examples = samples.x.double() - model.outer_layer(samples.q)[2]
        if isinstance(problem.loss, RVPLoss):
            weight = 1.0 if samples.velocity_weight is None else samples.velocity_weight.sqrt()[:, None]
            self.examples = torch.cat(
                [self.examples, (weight * problem.loss.system.f(projected, samples.u)).nan_to_num(0, 0, 0)]
            )

        rows = torch.arange(model.widths[0]) if model.rows is None else model.rows
        self.rows, self.dense_loss = rows.to(self.center.device), self.validation_loss(model)
        probes = probes or checked_probes(model.widths[0])
        self.fixed, free = (torch.from_numpy(part).to(self.rows) for part in (probes.fixed, probes.free))
        self.allowed = torch.cat([self.fixed, free[torch.isin(free, self.rows)]]).sort().values
        self.probes = replace(probes, free=np.intersect1d(probes.free, self.rows.cpu()))

    def ridge_of(self, rows: Tensor) -> float:
        """The ridge that stands in for noise on these rows, in a regression on the states."""
        return (
            0.0 if self.noise is None else float(self.noise[rows].square().mean() * len(self.changes)) ** 0.5
        )

    def modes(self, count: int) -> Tensor:
        """Up to `count` leading POD modes, as columns."""
        values, modes = self._spectrum
        return modes[:, : min(count, int((values > ROUNDING * values[0]).sum()))]

    def validation_loss(self, model: ProjAE) -> float:
        return self._loss(model, self.problem.validation, _NOISY_SAMPLES)

    def trial_loss(self, model: ProjAE) -> float:
        """The loss on a few of the validation samples, for trying many models."""
        return self._loss(model, self._trial, 2 * _TRIAL_SAMPLES)

    def _loss(self, model: ProjAE, samples: Samples, draws: int) -> float:
        if self.noise is None:
            return _finite(mean_loss(self.problem.loss, model, samples))
        return _finite(loss_under_noise(self.problem, model, samples, self.noise, draws))

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        return principal_axes(self.changes, 4 * self.model.widths[1] + 32)


def _drawn(samples: Samples, count: int) -> Samples:
    """At most `count` of the samples, in whole groups. A stride could fall in step with the trajectories."""
    groups = np.arange(len(samples)).reshape(-1, samples.group)
    kept = np.sort(np.random.default_rng(0).permutation(len(groups))[: max(1, count // samples.group)])
    return samples[torch.from_numpy(groups[kept].ravel())]


def _finite(loss: float) -> float:
    """NaN becomes infinite, so that `min` passes it over."""
    return loss if np.isfinite(loss) else np.inf
