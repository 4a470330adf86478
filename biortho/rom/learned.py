"""A reduced-order model whose dynamics was learned from snapshots."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField
from biortho.dynamics.polynomial import multiply_out
from biortho.errors import InputError
from biortho.rom.arguments import asks_gradient, tensors
from biortho.rom.base import ROM
from biortho.rom.dynamics import Dynamics
from biortho.rom.history import History
from biortho.rom.latent_field import Expansion, LatentField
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
    history: History | None = None

    def __post_init__(self) -> None:
        drives = self.latent_field.monomials.drives
        if self.drive_center.shape != (drives,) or not 0 <= self.parameters <= drives:
            raise InputError("its inputs and parameters do not add up")
        readout, latent = self.history and self.history.readout, self.latent_field.monomials.latent
        if readout and (readout.monomials.latent, readout.monomials.drives) != (latent, drives):
            raise InputError("its outputs do not fit its dynamics")
        self.inputs, self.max_step = drives - self.parameters, self.latent_field.step

    @property
    def name(self) -> str:
        return self.latent_field.name

    def field(self, q: Tensor | None) -> VectorField:
        return self._in_torch(self.latent_field, q)

    def outputs(self, z: Tensor, x: Tensor, u: Tensor | None, q: Tensor | None) -> Tensor:
        if self.history is None:
            return super().outputs(z, x, u, q)
        if self.history.readout is None:
            return x[..., : self.history.outputs]
        if u is None:
            raise InputError("This ROM's outputs depend on the present inputs, so give u.")
        return self._in_torch(self.history.readout, q)(z, u)

    def _in_torch(self, own: Expansion, q: Tensor | None) -> VectorField:
        center = np.r_[np.zeros(own.monomials.latent), self.drive_center, 0]
        constants = [torch.tensor(array) for array in (center, own.inner.T, own.outer.T)]

        def value(z: Tensor, u: Tensor | None) -> Tensor:
            center, inner, outer = (constant.to(z) for constant in constants)
            v = torch.cat([part for part in (z, u, q, z.new_ones(*z.shape[:-1], 1)) if part is not None], -1)
            v = v - center if self.drive_center.any() else v
            features = multiply_out(v, own.monomials.table)
            return (torch.cat([features, torch.tanh(v @ inner)], -1) if len(own.inner) else features) @ outer

        return value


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
        dynamics = LearnedDynamics(field, drive_center, model.parameter_size, history=settings.get("history"))
        super().__init__(model, dynamics, region=region, dt=dt, drive_names=drive_names, **settings)

    def rhs(self, z: Any, u: Any = None, q: Any = None) -> Tensor:
        """As `ROM.rhs`, but always a tensor of rows: one code (r,) gives (1, r)."""
        if isinstance(z, Tensor) or asks_gradient(z, u, q):
            return super().rhs(torch.atleast_2d(tensors(z, self.latent_size, "z")), u, q)
        return torch.from_numpy(np.atleast_2d(super().rhs(z, u, q)))

    def equations(self, digits: int = 6, *, named: bool = False) -> str:
        """The dynamics as text, a line for each latent state, in the data's units of time, u and q.

        A ROM of forced signals adds a line for each output. If `named`, these and the inputs and parameters
        go by the names that they had in the data.
        """
        numbered = [f"u{k + 1}" for k in range(self.input_size)]
        numbered += [f"q{k + 1}" for k in range(self.model.parameter_size)]
        names = [f"z{k + 1}" for k in range(self.latent_size)]
        for name, center in zip(_named(self.drive_names * named, numbered), self.drive_center, strict=True):
            sign = "-" if center > 0 else "+"
            names.append(f"({name} {sign} {abs(center):.{digits + 3}g})" if center else name)
        text, history = self.field.equations(names, digits), self.history
        if history is None or history.readout is None:
            return text
        own = history.layout.names if history.layout and history.layout.names else ()
        outputs = _named(own * named, [f"y{k + 1}" for k in range(history.outputs)])
        return f"{text}\n{history.readout.formulas(outputs, names, digits, 'g')}"


def _named(names: Sequence[str], numbered: list[str]) -> list[str]:
    """The user's names, in brackets unless they are one word that the equations do not use themselves."""
    if len(names) != len(numbered) or not all(names):
        return numbered
    return [name if re.fullmatch(r"(?![zhg]\d+$)[^\W\d]\w*", name) else f"[{name}]" for name in names]
