"""A reduced-order model whose dynamics was learned from snapshots."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import Signal, as_batch, sample_inputs, time_grid
from biortho.errors import InputError
from biortho.rom.graph import GraphProjection
from biortho.rom.latent_field import LatentField
from biortho.rom.projected import Forecast
from biortho.rom.region import Region

_LIMIT = 1e3  # The training data's latent states reach to about 1.


class ExtrapolationWarning(UserWarning):
    """A forecast left the region of the training data."""


@dataclass(frozen=True, eq=False)
class LearnedForecast(Forecast):
    """A `Forecast` whose outputs are its states.

    Attributes:
        left_region: a flag (K,) for each trajectory that left the region of the training data.
    """

    left_region: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class LearnedROM:
    """A projection and latent dynamics, as `biortho.reduce` learns them without a system.

    Attributes:
        model: the projection, in the data's units.
        field: the dynamics of its codes.
        drive_center: what is subtracted from the inputs and parameters before `field` sees them.
        region: where the training data were.
        dt: the time between two of their samples.
        drive_names: the columns of a file that held the inputs and parameters, if any did.
    """

    model: GraphProjection
    field: LatentField
    drive_center: np.ndarray
    region: Region
    dt: float
    drive_names: tuple[str, ...] = ()

    @property
    def input_size(self) -> int:
        """The number of inputs u."""
        return len(self.drive_center) - self.model.parameter_size

    @torch.no_grad()
    def forecast(
        self,
        x0: Tensor | ArrayLike,
        dt: float,
        steps: int,
        u: Signal = None,
        *,
        q: Tensor | ArrayLike | None = None,
    ) -> LearnedForecast:
        """Encode the starts, integrate with RK4, and decode.

        Args:
            x0: starts (K, n), or one (n,).
            dt: the time between the samples returned. It need not be that of the training data.
            steps: the samples after the start.
            u: inputs, if the data had any, in a form that `biortho.dynamics.simulate` takes.
            q: parameters (p,) or (K, p), if the data had any.

        Warns:
            ExtrapolationWarning: if a trajectory leaves the region of the training data.

        Raises:
            InputError: if x0, u or q has the wrong size, or is missing.
        """
        start = as_batch(x0, "x0").to(self.model.center)
        times, count = time_grid(dt, steps, start), len(start)
        labels = self._parameters(q, count)
        drive = self._drive(sample_inputs(u, dt, steps, start), labels, 2 * steps + 1)
        maps = self.model.maps(labels[:, None])
        z0, each = maps.encode(start), np.arange(count + 1)
        shifted = (drive - self.drive_center).reshape(count * (2 * steps + 1), drive.shape[2])
        places = each[:-1] * (2 * steps + 1), np.tile(np.arange(steps + 1), count), each * (steps + 1)
        path = self.field.rollout(z0.numpy(force=True), shifted, *places, dt, _LIMIT)[0]
        path = path.reshape(count, steps + 1, -1)
        z = torch.from_numpy(path).to(start)
        x = maps.decode(z)
        misses = (x[:, 0] - start).norm(dim=1).numpy(force=True)
        left = _left_region(self.region.outside(path, drive[:, ::2], misses), dt)
        return LearnedForecast(times, z, x, x, z[:, -1, 0].isnan(), torch.from_numpy(left))

    def rhs(self, z: Tensor | ArrayLike, u: ArrayLike | None = None, q: ArrayLike | None = None) -> Tensor:
        """dz/dt (K, r) at latent states z (K, r), inputs u (m,) or (K, m), and parameters q."""
        codes = as_batch(z, "z").double().cpu()
        if codes.shape[1] != len(self.field.outer):
            raise InputError(f"z must have {len(self.field.outer)} entries, got shape {tuple(codes.shape)}.")
        inputs = None if u is None else as_batch(u, "u")[:, None].expand(len(codes), 1, -1)
        drive = self._drive(inputs, self._parameters(q, len(codes)), 1)[:, 0] - self.drive_center
        return torch.from_numpy(self.field(np.hstack([codes.numpy(force=True), drive])))

    def equations(self, digits: int = 6) -> str:
        """The dynamics as text, a line for each latent state, in the data's units of time, u and q."""
        names = [f"u{k + 1}" for k in range(self.input_size)]
        names += [f"q{k + 1}" for k in range(self.model.parameter_size)]
        shifted = [
            f"({name} {'-' if center > 0 else '+'} {abs(center):.{digits + 3}g})" if center else name
            for name, center in zip(names, self.drive_center, strict=True)
        ]
        return self.field.equations([f"z{k + 1}" for k in range(len(self.field.outer))] + shifted, digits)

    def __repr__(self) -> str:
        return f"<LearnedROM from {self.model.widths[0]} states to {self.model.widths[1]}: {self.field.name}>"

    def _parameters(self, q: Tensor | ArrayLike | None, count: int) -> Tensor:
        size = self.model.parameter_size
        labels = torch.zeros(1, 0) if q is None else as_batch(np.atleast_1d(q), "q")
        if labels.shape not in ((1, size), (count, size)):
            given = "none" if q is None else f"shape {np.shape(q)}"
            raise InputError(f"The training data had {size} parameters, so q needs as many; got {given}.")
        return labels.double().expand(count, size)

    def _drive(self, inputs: Tensor | None, labels: Tensor, length: int) -> np.ndarray:
        """The inputs and the parameters side by side, (K, length, m + p)."""
        inputs = labels.new_zeros(len(labels), length, 0) if inputs is None else inputs.cpu().double()
        if inputs.shape[2] != self.input_size:
            raise InputError(
                f"The training data had {self.input_size} inputs, so u needs as many; got {inputs.shape[2]}."
            )
        return torch.cat([inputs, labels[:, None].expand(-1, length, -1)], dim=2).numpy(force=True)


def _left_region(outside: dict[str, np.ndarray], dt: float) -> np.ndarray:
    anywhere = np.any(list(outside.values()), axis=0)
    left = anywhere.any(1)
    if left.any():
        index = left.argmax()
        step = anywhere[index].argmax()
        reason = next(text for text, marks in outside.items() if marks[index, step])
        which = "The forecast" if len(left) == 1 else f"Forecast {index} (one of {left.sum()})"
        message = f"{which} leaves the region of the training data after a time of {step * dt:g}: {reason}."
        warnings.warn(message, ExtrapolationWarning, stacklevel=4)
    return left
