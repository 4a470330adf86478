"""The paper's three losses and its regularizers.

A loss is any function `loss(model, samples)` that returns a mean over the samples. Those here also know
how to make their samples from trajectories.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.special import hyp1f1
from torch import Tensor, nn

from biortho.dynamics.gradients import sample_gradients
from biortho.dynamics.integrate import Trajectories
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.manifolds.arrays import squares
from biortho.models.autoencoder import Autoencoder, biorthogonal_layers
from biortho.models.samples import Samples

Loss = Callable[[Autoencoder, Samples], Tensor]


@dataclass(frozen=True)
class ReconstructionLoss:
    """The mean of ‖x − P(x)‖². Like every loss it is called as `loss(model, samples)`, and gives a scalar."""

    def __call__(self, model: Autoencoder, samples: Samples) -> Tensor:
        return _mean_square(samples.x - model.maps(samples.q).project(samples.x), samples.weight)

    def samples(self, trajectories: Trajectories) -> Samples:
        """Every snapshot of every trajectory, with its parameters q."""
        return Samples(trajectories.x.flatten(0, 1), q=_parameters_per_sample(trajectories))


@dataclass(frozen=True)
class RVPLoss:
    """Reconstruction and velocity projection: ‖g(x) − g(Px)‖² + γ w(t) ‖dP(x) ẋ − dP(Px) f(Px, u)‖².

    Attributes:
        system: gives f and g.
        gamma: the weight of the velocity term; for outputs y = Cx, the paper's bound wants ‖C‖².
        lipschitz: the L in w(t), which may be zero. The default is one over the trajectories' duration.
        relative: divide each trajectory's two terms by its mean ‖y‖² and mean ‖ẋ‖².

    Raises:
        InputError: if `gamma` or `lipschitz` is negative; from a call, if the samples have no velocities.
    """

    system: System
    gamma: float = 1.0
    lipschitz: float | None = None
    relative: bool = False

    def __post_init__(self) -> None:
        for name, value in (("gamma", self.gamma), ("lipschitz", self.lipschitz or 0.0)):
            if not 0 <= value < math.inf:
                raise InputError(f"{name} must be finite and not negative, got {value}")

    def __call__(self, model: Autoencoder, samples: Samples) -> Tensor:
        if samples.velocity is None:
            raise InputError("the RVP loss needs velocities: make the samples with its `samples` method")
        maps = model.maps(samples.q)
        projected, velocity = maps.project_tangent(samples.x, samples.velocity)
        _, rom_velocity = maps.project_tangent(projected, self.system.f(projected, samples.u))
        output_error = _mean_square(self.system.g(samples.x) - self.system.g(projected), samples.weight)
        return output_error + _mean_square(velocity - rom_velocity, samples.velocity_weight)

    @torch.no_grad()
    def samples(self, trajectories: Trajectories, whole_trajectories: bool = False) -> Samples:
        """Samples weighted by the trapezoidal rule. The paper's batches hold `whole_trajectories`."""
        x, times = trajectories.x, trajectories.t - trajectories.t[0]
        if len(times) < 2:
            raise InputError("the RVP loss needs trajectories of at least two snapshots")
        duration = float(times[-1])
        lipschitz = 1 / duration if self.lipschitz is None else self.lipschitz
        quadrature = x.new_full(x.shape[:2], len(times) / (len(times) - 1))
        quadrature[:, [0, -1]] /= 2
        velocity = self.system.f(x, trajectories.u)
        weight = quadrature
        velocity_weight = quadrature * self.gamma * rvp_weight(times, duration, lipschitz)
        if self.relative:
            weight = weight / _mean_size(self.system.g(x), quadrature, "output")
            velocity_weight = velocity_weight / _mean_size(velocity, quadrature, "velocity")
        return Samples(
            x.flatten(0, 1),
            weight=weight.flatten(),
            velocity=velocity.flatten(0, 1),
            velocity_weight=velocity_weight.flatten(),
            u=None if trajectories.u is None else trajectories.u.flatten(0, 1),
            q=_parameters_per_sample(trajectories),
            group=len(times) if whole_trajectories else 1,
        )


@dataclass(frozen=True)
class GAPLoss:
    """Gradient-aligned projection: the mean of ⟨g, x − P(x)⟩² over gradients g of future outputs.

    Attributes:
        system: needed only to make samples.
        horizon: how many time steps ahead the outputs are read, the paper's L.
        draws: adjoint runs per trajectory, the paper's s_g.
        seed: fixes the times and directions of those runs.

    Raises:
        InputError: from a call, if the samples have no gradients; from `samples`, without a system.
    """

    system: System | None = None
    horizon: int = 20
    draws: int = 10
    seed: int = 0

    def __call__(self, model: Autoencoder, samples: Samples) -> Tensor:
        if samples.gradient is None:
            raise InputError("the GAP loss needs gradients: make the samples with its `samples` method")
        error = samples.x - model.maps(samples.q).project(samples.x)
        return _mean_square((samples.gradient.conj() * error).sum(-1, keepdim=True), samples.weight)

    def samples(self, trajectories: Trajectories) -> Samples:
        """States of the trajectories, each with a gradient from the system's adjoint and its weight."""
        if self.system is None:
            raise InputError("gradient samples come from a system's adjoint: use GAPLoss(system)")
        drawn = sample_gradients(self.system, trajectories, self.horizon, self.draws, self.seed)
        return Samples(drawn.x, weight=drawn.weight / drawn.weight.mean(), gradient=drawn.gradient, q=drawn.q)


def rvp_weight(t: Tensor, duration: float, lipschitz: float) -> Tensor:
    """The paper's w(t), also at L = 0, where it is (duration² − t²) / 2."""
    times = t.detach().cpu().double().numpy()
    # (eˢ − 1 − s) / s² = ₁F₁(1; 3; s) / 2, which does not cancel as s → 0.
    whole, elapsed = (s**2 * hyp1f1(1, 3, 2 * lipschitz * s) / 2 for s in (duration, times))
    return torch.as_tensor(whole - elapsed).to(t)


def frobenius_penalty(model: nn.Module) -> Tensor:
    """The sum of ‖Φ‖² + ‖Ψ‖² over the layers. It is least where each Φ = Ψ is orthonormal."""
    matrices = (matrix for layer in biorthogonal_layers(model) for matrix in layer.pair())
    return sum((squares(matrix).sum() for matrix in matrices), torch.zeros(()))


def overparam_penalty(model: nn.Module) -> Tensor:
    """The sum of the paper's R over the over-parametrized layers. It keeps their free pairs invertible."""
    layers = (layer for layer in biorthogonal_layers(model) if layer.method == "overparam")
    return sum((layer.regularizer() for layer in layers), torch.zeros(()))


def _mean_square(error: Tensor, weight: Tensor | None) -> Tensor:
    sizes = squares(error).sum(-1)
    return (sizes if weight is None else weight * sizes).mean()


def _mean_size(signal: Tensor, quadrature: Tensor, name: str) -> Tensor:
    size = (quadrature * signal.square().sum(-1)).mean(1, keepdim=True)
    if not size.all():
        raise InputError(
            f"the relative RVP loss is undefined: the {name} is zero all along "
            f"trajectory {int((size == 0).nonzero()[0, 0])}"
        )
    return size


def _parameters_per_sample(trajectories: Trajectories) -> Tensor | None:
    q = trajectories.q
    return None if q is None else q.repeat_interleave(len(trajectories.t), dim=0)
