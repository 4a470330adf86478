"""Reduced-order models that project a system's dynamics onto an autoencoder's manifold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import VectorField
from biortho.dynamics.system import System
from biortho.rom.base import ROM, Maps, Reducer
from biortho.rom.dynamics import Dynamics, present
from biortho.rom.forecast import BLOW_UP_FACTOR, Forecast

__all__ = ["BLOW_UP_FACTOR", "DecoderROM", "EncoderROM", "Forecast", "Maps", "ProjectedROM", "Reducer"]


def along_fibres(maps: Maps, f: VectorField, z: Tensor, u: Tensor | None) -> Tensor:
    """The encoder ROM's dz/dt."""
    x = maps.decode(z)
    return maps.encode_tangent(x, f(x, u))[1]


def orthogonally(maps: Maps, f: VectorField, z: Tensor, u: Tensor | None) -> Tensor:
    """The decoder ROM's dz/dt."""
    r = z.shape[-1]
    axes = torch.eye(r, dtype=z.dtype, device=z.device).reshape(r, *[1] * (z.ndim - 1), r)
    x, tangents = maps.decode_tangent(z.expand(r, *z.shape), axes.expand(r, *z.shape))
    jacobian_t = tangents.movedim(0, -2)
    target = jacobian_t @ f(x[0], u).unsqueeze(-1)
    # solve_ex does not raise: a singular Jacobian blows up its own trajectory and no other.
    return torch.linalg.solve_ex(jacobian_t @ jacobian_t.mT, target).result.squeeze(-1)


@dataclass(eq=False)
class ProjectedDynamics(Dynamics):
    """The whole f, projected at the model's present weights, in its dtype and on its device."""

    model: Reducer
    system: System = field()
    orthogonal: bool = False
    inputs: int | None = None
    max_step: float = Dynamics.max_step
    retries: tuple[int, ...] = ()
    optional_inputs: bool = False

    compiled = False

    @property
    def name(self) -> str:
        return f"{type(self.system).__name__}, projected"

    def field(self, q: Tensor | None) -> VectorField:
        return partial(orthogonally if self.orthogonal else along_fibres, self.model.maps(q), self.system.f)

    @torch.no_grad()
    def paths(self, z: np.ndarray, h: float, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        codes, inputs, parameters = (torch.tensor(array, dtype=self.model.dtype) for array in (z, u, q))
        return self.plain_paths(codes, h, inputs, parameters).double().numpy()

    @torch.no_grad()
    def frozen_velocities(self, q: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        convert = partial(torch.tensor, dtype=self.model.dtype)
        f = torch.no_grad()(self.field(present(convert(q))))
        return lambda z, u: f(convert(z), present(convert(u).expand(len(z), -1))).double().numpy()


class ProjectedROM(ROM):
    """The dynamics of a system in the latent space of a model. See `EncoderROM` and `DecoderROM`."""

    _is_orthogonal = False

    def __init__(
        self, model: Reducer, system: System, q: Tensor | ArrayLike | None = None, **settings: Any
    ) -> None:
        super().__init__(model, ProjectedDynamics(model, system, self._is_orthogonal), q=q, **settings)


class EncoderROM(ProjectedROM):
    """The ROM that projects the system's velocity along the encoder's fibres, the states of equal code.

    dz/dt = d encode(x) f(x, u) at x = decode(z). It calls the whole `f`, so its cost grows with n.

    Args:
        model: an autoencoder or a linear projection from n states to r. It is not copied.
        system: the full equations.
        q: parameters (p,), or (K, p) for K starts, if the model's biases depend on some.
        settings: other attributes of `ROM`.
    """


class DecoderROM(ProjectedROM):
    """The ROM that projects the system's velocity orthogonally on the decoder's manifold.

    dz/dt minimizes ‖d decode(z) dz/dt - f(x, u)‖ at x = decode(z). The encoder only gives the first code.

    Args:
        model: an autoencoder or a linear projection from n states to r. It is not copied.
        system: the full equations.
        q: parameters (p,), or (K, p) for K starts, if the model's biases depend on some.
        settings: other attributes of `ROM`.
    """

    _is_orthogonal = True
