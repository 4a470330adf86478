"""The linear starts of `reduce`. Each gives a few coordinates, in falling order of importance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from biortho.data.weights import Weights
from biortho.dynamics.gradients import sample_gradients
from biortho.dynamics.integrate import Trajectories
from biortho.dynamics.linear import LinearSystem
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.reduction.full_model import MOST_DENSE, for_each, jacobian
from biortho.reduction.task import stacked
from biortho.rom.linear import _gramian_factors, cobras

_MOST_STATES = 2000  # The snapshots that stand for all.
_MOST_MODES = 200
_ADJOINTS, _MOST_ADJOINT_STEPS = 32, 2000
_FAINTEST = 1e-9  # Of a coordinate's singular value, against the first's.


@dataclass(frozen=True, eq=False)
class Starts:
    """Each method returns a projection about `center`, on `count` coordinates or as many as there are.

    Every trajectory counts relative to the size of its outputs, as it does in the forecast error.
    """

    system: System
    items: list[Trajectories]
    center: Tensor
    count: int
    substeps: int
    weights: Weights | None
    seed: int

    def pod(self) -> LinearProjection:
        """The states' leading directions, orthogonal in the inner product of `weights`."""
        states = self._states
        weighted = states if self.weights is None else torch.from_numpy(self.weights.times(states.numpy()))
        squares, vectors = (part.flip(-1) for part in torch.linalg.eigh(states @ weighted.mT))
        count = min(self.count, int((squares > 1e-13 * squares[0]).sum()))
        mix = vectors[:, :count] * squares[:count].rsqrt()
        return self._placed(LinearProjection.from_pair(states.mT @ mix, weighted.mT @ mix))

    def cobras(self) -> LinearProjection:
        """The balance of the states with gradients of the future outputs, along the trajectories."""
        if self._gradients is None:
            raise InputError(f"too stiff for adjoints: {self.substeps:,} steps a sample")
        return self._balanced(self._states, self._gradients)

    def balanced(self) -> LinearProjection:
        """Balanced truncation of the linearization at `center`, driven by the starts and the inputs."""
        system, n, inputs = (
            self.system,
            len(self.center),
            [item.u for item in self.items if item.u is not None],
        )
        u = torch.cat(inputs, 1).mean(1) if inputs else None
        # A large system is first projected on its states and gradients.
        spans = (
            [self._states] if n <= MOST_DENSE or self._gradients is None else [self._states, self._gradients]
        )
        basis = torch.eye(n).to(self.center) if n <= MOST_DENSE else torch.linalg.qr(torch.cat(spans).mT).Q
        a = jacobian(lambda x: system.f(x, for_each(u, x)), self.center, basis.mT) @ basis
        starts = torch.cat([item.x[:, 0] - self.center for item in self.items]) / self._sizes[:, None]
        b = basis.mT @ starts.mT
        if u is not None:
            gain = jacobian(lambda v: system.f(self.center.expand(len(v), -1), v), u[0], basis.mT)
            b = torch.cat([b, gain @ self._impulses().mT], 1)
        # Differences take one evaluation per direction, however many the outputs are.
        nudges = 1e-5 * (self.items[0].x - self.center).norm(dim=2).max() * basis.mT
        c = (system.g(self.center + nudges) - system.g(self.center - nudges)).mT / (2 * nudges[0].norm())

        # Discounting the future gives an unstable or neutral system its Gramians.
        duration = max(float(item.t[-1] - item.t[0]) for item in self.items)
        growth = float(torch.linalg.eigvals(a).real.max())
        shift = max(0.0, growth + 0.5 / duration)
        reachable, observable = _gramian_factors(LinearSystem(a - shift * torch.eye(len(a)).to(a), b, c))
        return self._balanced(reachable @ basis.mT, observable @ basis.mT)

    @cached_property
    def _sizes(self) -> Tensor:
        return torch.stack([self.system.g(item.x[0]).norm() for item in self.items])

    @cached_property
    def _states(self) -> Tensor:
        """A factor of their covariance. Of very many, a random share is taken, and every start."""
        share = _MOST_STATES / sum(len(item.t) for item in self.items)
        random, rows = np.random.default_rng(self.seed), []
        for item, size in zip(self.items, self._sizes, strict=True):
            later = item.x[0, 1:][torch.from_numpy(random.random(item.steps) < share)] - self.center
            rows += [(item.x[:, 0] - self.center) / size, later / (size * min(1, share) ** 0.5)]
        return _leading_rows(torch.cat(rows))

    @cached_property
    def _gradients(self) -> Tensor | None:
        """A factor of their covariance, or None if the full model is too stiff to follow."""
        batch = stacked(self.items[:: math.ceil(len(self.items) / _ADJOINTS)])
        horizon = min(max(1, batch.steps // 4), _MOST_ADJOINT_STEPS // self.substeps)
        if not horizon:
            return None
        draws = round(_ADJOINTS / len(batch.x))
        samples = sample_gradients(self.system, batch, horizon, draws, self.seed, substeps=self.substeps)
        return _leading_rows(samples.gradient * samples.weight.sqrt()[:, None])

    def _impulses(self) -> Tensor:
        """Inputs (rows, m) that, as impulses, drive the system about as hard as the recorded ones do."""
        rows = []
        for item, size in zip(self.items, self._sizes, strict=True):
            assert item.u is not None
            u = item.u[0]
            # An input acts as one impulse for as many samples as it holds its value.
            held = (u.norm(dim=0) / u.diff(dim=0).norm(dim=0)).nan_to_num(1).clamp(1, len(u))
            rows.append(torch.linalg.qr(u * held.sqrt() * item.dt / size, mode="r").R)
        return torch.cat(rows)

    def _balanced(self, states: Tensor, gradients: Tensor) -> LinearProjection:
        values = torch.linalg.svdvals(gradients @ states.mT)
        count = min(self.count, int((values > _FAINTEST * values[0]).sum()))
        if not count:
            raise InputError("the outputs do not respond to the states")
        return self._placed(cobras(states, gradients, count))

    @torch.no_grad()
    def _placed(self, model: LinearProjection) -> LinearProjection:
        """Centre it, and scale it so that the data's coordinates reach the unit sphere."""
        phi, psi = model.pair()
        ratio = (phi.norm() / psi.norm()).sqrt()
        model.layer.set_pair(phi / ratio, psi * ratio)
        model.center.copy_(self.center)
        model.scale.copy_(max(model.encode(item.x[0]).norm(dim=1).max() for item in self.items))
        return model


def _leading_rows(rows: Tensor) -> Tensor:
    """Few rows R with RᵀR ≈ rowsᵀrows."""
    if len(rows) > rows.shape[1]:
        rows = torch.linalg.qr(rows, mode="r").R
    _, values, directions = torch.linalg.svd(rows, full_matrices=False)
    return (values[:, None] * directions)[:_MOST_MODES]
