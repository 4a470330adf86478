"""A reduced-order model whose dynamics was learned from snapshots."""

from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField
from biortho.dynamics.polynomial import multiply_out
from biortho.errors import InputError
from biortho.rom.arguments import tensors
from biortho.rom.base import ROM
from biortho.rom.dynamics import Dynamics
from biortho.rom.latent_field import LatentField
from biortho.rom.region import ExtrapolationWarning, Region

__all__ = ["ExtrapolationWarning", "LearnedDynamics", "LearnedROM"]

_LIMIT = 1e3  # The training data's latent states reach to about 1.


@dataclass(eq=False)
class LearnedDynamics(Dynamics):
    """A `LatentField` of the code and of the inputs and parameters, less `drive_center`."""

    latent_field: LatentField
    drive_center: np.ndarray
    parameters: int = 0
    limit: float = _LIMIT
    optional_inputs: bool = False
    compiled: bool = True
    readout: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        drives = self.latent_field.monomials.drives
        if self.drive_center.shape != (drives,) or not 0 <= self.parameters <= drives:
            raise InputError("its inputs and parameters do not add up")
        self.inputs, self.max_step = drives - self.parameters, self.latent_field.step

    @property
    def name(self) -> str:
        return self.latent_field.name

    def field(self, q: Tensor | None) -> VectorField:
        own = self.latent_field
        center = np.r_[np.zeros(len(own.outer)), self.drive_center, 0]
        constants = [torch.tensor(array) for array in (center, own.inner.T, own.outer.T)]

        def velocity(z: Tensor, u: Tensor | None) -> Tensor:
            center, inner, outer = (constant.to(z) for constant in constants)
            v = torch.cat([part for part in (z, u, q, z.new_ones(len(z), 1)) if part is not None], 1)
            v = v - center if self.drive_center.any() else v
            features = multiply_out(v, own.monomials.table)
            return (torch.cat([features, torch.tanh(v @ inner)], 1) if len(own.inner) else features) @ outer

        return velocity


@dataclass(eq=False, repr=False, init=False)
class LearnedROM(ROM):
    """A projection and latent dynamics, as `biortho.reduce` learns them without a system.

    Args:
        model: the projection, in the data's units.
        field: the dynamics of its codes.
        drive_center: what is subtracted from the inputs and parameters before `field` sees them.
        region: where the training data were.
        dt: the time between two of their samples.
        drive_names: the columns of a file that held the inputs and parameters, if any did.
        settings: other attributes of `ROM`.
    """

    dynamics: Dynamics = attribute(init=False)
    dt: float = attribute(kw_only=True)
    region: Region = attribute(kw_only=True)
    field: LatentField
    drive_center: np.ndarray

    def __init__(
        self,
        model: Any,
        field: LatentField,
        drive_center: np.ndarray,
        region: Region,
        dt: float,
        drive_names: tuple[str, ...] = (),
        **settings: Any,
    ) -> None:
        self.field, self.drive_center = field, drive_center
        if len(field.outer) != model.widths[-1]:
            raise InputError("its dynamics does not fit its projection")
        dynamics = LearnedDynamics(field, drive_center, model.parameter_size)
        super().__init__(model, dynamics, region=region, dt=dt, drive_names=drive_names, **settings)

    def rhs(self, z: Any, u: Any = None, q: Any = None) -> Tensor:
        """As `ROM.rhs`, but always a tensor of rows: one code (r,) gives (1, r)."""
        return super().rhs(torch.atleast_2d(tensors(z, self.latent_size, "z")), u, q)

    def equations(self, digits: int = 6) -> str:
        """The dynamics as text, a line for each latent state, in the data's units of time, u and q."""
        names = [f"u{k + 1}" for k in range(self.input_size)]
        names += [f"q{k + 1}" for k in range(self.model.parameter_size)]
        shifted = [
            f"({name} {'-' if center > 0 else '+'} {abs(center):.{digits + 3}g})" if center else name
            for name, center in zip(names, self.drive_center, strict=True)
        ]
        return self.field.equations([f"z{k + 1}" for k in range(len(self.field.outer))] + shifted, digits)
