"""Reduced-order models that project a system's dynamics onto an autoencoder's manifold."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import Signal, as_batch, as_real, integrate, sample_inputs, time_grid
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError

BLOW_UP_FACTOR = 1e6


class Maps(Protocol):
    """An encoder, a decoder and their tangent maps, with the weights fixed."""

    def encode(self, x: Tensor, /) -> Tensor: ...
    def decode(self, z: Tensor, /) -> Tensor: ...
    def encode_tangent(self, x: Tensor, v: Tensor, /) -> tuple[Tensor, Tensor]: ...
    def decode_tangent(self, z: Tensor, w: Tensor, /) -> tuple[Tensor, Tensor]: ...


class Reducer(Protocol):
    """What a ROM needs of a model."""

    @property
    def dtype(self) -> torch.dtype: ...
    def maps(self, q: Tensor | None = None, /) -> Maps: ...


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a ROM predicts for K starts at N times.

    Attributes:
        t: times (N,).
        z: latent states (K, N, r).
        x: states (K, N, n).
        y: outputs (K, N, outputs).
        blew_up: a flag (K,) for each trajectory that did. It is NaN from that step on.
    """

    t: Tensor
    z: Tensor
    x: Tensor
    y: Tensor
    blew_up: Tensor


class ProjectedROM(ABC):
    """The dynamics of a system in the latent space of a model.

    Args:
        model: an autoencoder or a linear projection from n states to r. It is not copied.
        system: the full equations.
        q: parameters (p,), or (K, p) for K starts, if the model's biases depend on some.
    """

    def __init__(self, model: Reducer, system: System, q: Tensor | ArrayLike | None = None) -> None:
        self.model = model
        self.system = system
        self.q = None if q is None else as_real(q, "q")

    @abstractmethod
    def _velocity(self, maps: Maps, z: Tensor, u: Tensor | None) -> Tensor: ...

    def _maps(self) -> Maps:
        return self.model.maps(None if self.q is None else self.q.to(self.model.dtype))

    def rhs(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        """dz/dt at latent states z (..., r) and inputs u (..., m). Differentiable."""
        return self._velocity(self._maps(), z, u)

    @torch.no_grad()
    def forecast(
        self,
        x0: Tensor | ArrayLike,
        dt: float,
        steps: int,
        u: Signal = None,
        *,
        bound: float | None = None,
        substeps: int = 1,
    ) -> Forecast:
        """Encode the starts, integrate the latent dynamics with RK4, and decode.

        Args:
            x0: starts (K, n), or one start (n,).
            dt: the time step.
            steps: the number of steps.
            u: the inputs, as in `biortho.dynamics.simulate`.
            bound: a trajectory has blown up once an entry of its state exceeds this. By default a million
                times the largest entry of x0, of u, or 1.
            substeps: RK4 steps within each `dt`.

        Returns:
            K trajectories at steps + 1 times, in the model's dtype. A blow-up is marked, not raised.

        Raises:
            InputError: if an argument has a wrong shape or is not finite, or `f` or `g` fails on a batch.
        """
        start = as_batch(x0, "x0").to(self.model.dtype)
        if bound is not None and not bound > 0:
            raise InputError(f"bound must be positive, got {bound}.")
        if self.q is not None and self.q.shape[:-1] not in ((), (1,), (len(start),)):
            raise InputError(
                f"q must be one vector, or have one row for each of the {len(start)} starts; "
                f"got shape {tuple(self.q.shape)}."
            )
        times = time_grid(dt, steps, start)
        stages = sample_inputs(u, dt, steps, start, substeps)
        maps = self._maps()
        z0 = maps.encode(start)
        check_system(self.system, start, None if stages is None else stages[:, 0])
        z = integrate(partial(self._velocity, maps), z0, dt, steps, stages, substeps)
        # Time goes first, so that one row of q per trajectory broadcasts.
        x = maps.decode(z.transpose(0, 1).contiguous()).transpose(0, 1)
        if bound is None:
            sizes = [float(a.abs().max()) for a in (start, stages) if a is not None]
            bound = BLOW_UP_FACTOR * max(1.0, *sizes)
        lost = (~(x.abs() <= bound).all(dim=-1, keepdim=True)).cumsum(dim=1) > 0
        z, x = z.masked_fill(lost, torch.nan), x.masked_fill(lost, torch.nan)
        return Forecast(times, z, x, self.system.g(x), lost[:, -1, 0])

    @torch.no_grad()
    def ivp_function(
        self, u: Callable[[float], Any] | None = None
    ) -> Callable[[float, np.ndarray], np.ndarray]:
        """The latent dynamics for scipy's `solve_ivp`, for a model on the CPU with its present weights.

        Args:
            u: a function of t that returns the inputs (m,), if there are any.

        Returns:
            `fun(t, z)`, which takes an array (r,) and returns dz/dt in float64.
        """
        maps, dtype = self._maps(), self.model.dtype

        @torch.no_grad()
        def fun(t: float, z: np.ndarray) -> np.ndarray:
            inputs = None if u is None else as_real(u(t), "u(t)").to(dtype).reshape(1, -1)
            latent = torch.tensor(z, dtype=dtype).reshape(1, -1)
            return self._velocity(maps, latent, inputs).reshape(np.shape(z)).double().numpy()

        return fun


class EncoderROM(ProjectedROM):
    """The ROM that projects the system's velocity along the encoder's fibres, the states of equal code.

    dz/dt = d encode(x) f(x, u) at x = decode(z). It calls the whole `f`, so its cost grows with n.

    Args:
        model: an autoencoder or a linear projection from n states to r. It is not copied.
        system: the full equations.
        q: parameters (p,), or (K, p) for K starts, if the model's biases depend on some.
    """

    def _velocity(self, maps: Maps, z: Tensor, u: Tensor | None) -> Tensor:
        x = maps.decode(z)
        return maps.encode_tangent(x, self.system.f(x, u))[1]


class DecoderROM(ProjectedROM):
    """The ROM that projects the system's velocity orthogonally on the decoder's manifold.

    dz/dt minimizes ‖d decode(z) dz/dt - f(x, u)‖ at x = decode(z). The encoder only gives the first code.

    Args:
        model: an autoencoder or a linear projection from n states to r. It is not copied.
        system: the full equations.
        q: parameters (p,), or (K, p) for K starts, if the model's biases depend on some.
    """

    def _velocity(self, maps: Maps, z: Tensor, u: Tensor | None) -> Tensor:
        r = z.shape[-1]
        axes = torch.eye(r, dtype=z.dtype, device=z.device).reshape(r, *[1] * (z.ndim - 1), r)
        x, tangents = maps.decode_tangent(z.expand(r, *z.shape), axes.expand(r, *z.shape))
        jacobian_t = tangents.movedim(0, -2)
        target = jacobian_t @ self.system.f(x[0], u).unsqueeze(-1)
        # solve_ex does not raise: a singular Jacobian blows up its own trajectory and no other.
        return torch.linalg.solve_ex(jacobian_t @ jacobian_t.mT, target).result.squeeze(-1)
