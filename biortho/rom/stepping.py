"""Latent paths over many steps: in pieces, compiled unless a gradient is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import check_substeps, input_samples, read_inputs
from biortho.errors import InputError
from biortho.rom.arguments import asks_gradient, tensors
from biortho.rom.dynamics import Dynamics

# Between two pieces Python hears Ctrl-C, and a piece's inputs take little memory.
_PIECE_STEPS = 2**13
_MOST_STEPS = 10**9  # At a microsecond each, these take a quarter of an hour.
_ROUNDING = 1e-3  # A dt that was rounded in a file must not double the steps.


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs of K paths: a `function` of time, or `samples` (K or 1, steps + 1, m) that are dt apart."""

    dt: float
    samples: Tensor
    held: bool = False
    function: Callable[[float], Any] | None = None
    count: int = 1

    @classmethod
    def of(cls, u: Any, dt: float, steps: int, count: int, size: int | None, held: bool) -> "Inputs":
        """From a form that `simulate` takes. Held inputs need no last sample, and one signal no last axis."""
        if callable(u):
            return cls(dt, read_inputs(u, [0.0], count), False, u, count)
        samples = tensors(u, None, "u")
        if samples.ndim == 1 and size == 1:
            samples = samples[:, None] if len(samples) > 1 else samples
        elif samples.ndim == 1 and len(samples) == size:
            samples = samples[None, None]
        if held and samples.ndim > 1 and samples.shape[-2] == steps:
            samples = torch.cat([samples, samples[..., -1:, :]], -2)
        return cls(dt, input_samples(samples, steps, count), held)

    @property
    def size(self) -> int:
        return self.samples.shape[2]

    def at_samples(self, steps: int) -> Tensor:
        """(K or 1, steps + 1, m)."""
        return self.samples if self.function is None else self._read(self.dt * np.arange(steps + 1))

    def stages(self, first: int, last: int, substeps: int) -> Tensor:
        """Those (K or 1, last - first, 3, m) at the start, middle and end of these substeps."""
        if self.function is None and (not self.size or not self.samples.stride(1)):  # They are constant.
            return self.samples[:, :1, None].expand(-1, last - first, 3, -1)
        if self.function is not None:
            times = np.arange(2 * first, 2 * last + 1) * self.dt / (2 * substeps)
            return self._read(times).unfold(1, 3, 2).mT
        sample, within = np.divmod(np.arange(first, last), substeps)
        before, after = self.samples[:, sample, None], self.samples[:, sample + 1, None]
        if self.held:
            return before.expand(-1, -1, 3, -1)
        shares = (within[:, None, None] + np.array([[0], [0.5], [1]])) / substeps
        return before + before.new_tensor(shares) * (after - before)

    def _read(self, times: np.ndarray) -> Tensor:
        assert self.function is not None
        values = read_inputs(self.function, times.tolist(), self.count)
        if values.shape[2] != self.size:
            raise InputError(f"u(t) has {self.size} entries at t = 0, but {values.shape[2]} later.")
        return values


def substeps_for(dynamics: Dynamics, dt: float, steps: int = 1, substeps: int | None = None) -> int:
    """Into how many steps each dt is cut: `substeps`, or else the fewest that the dynamics allows."""
    if not 0 < dt < math.inf:
        raise InputError(f"dt must be positive and finite, got {dt}.")
    if substeps is not None:
        check_substeps(substeps)
    needed = substeps or dt / (dynamics.period or dynamics.max_step)
    if (total := max(needed, 1) * steps) > _MOST_STEPS:
        raise InputError(
            f"A time of {dt * steps:g} takes {total:.2g} steps of {dt * steps / total:.3g}, which would not "
            "end soon. Check that dt is in the ROM's unit of time."
        )
    count = max(1, math.ceil(needed - _ROUNDING))
    if dynamics.period is not None and abs(dt / dynamics.period - count) > _ROUNDING:
        raise InputError(f"This ROM moves in steps of {dynamics.period:g}, so dt cannot be {dt / count:g}.")
    return count


def attempts(dynamics: Dynamics, dt: float, steps: int, substeps: int | None) -> list[int]:
    """The substeps to take, and those to try after a blow-up, since larger states can be stiffer."""
    least = substeps_for(dynamics, dt, steps, substeps)
    return [least] if substeps else [factor * least for factor in (1, *dynamics.retries)]


def latent_paths(
    dynamics: Dynamics, z0: Tensor, inputs: Inputs, q: Tensor, steps: int, substeps: int
) -> Tensor:
    """The codes (K, steps + 1, r) from z0 (K, r), at parameters q (K or 1, p). NaN after a blow-up."""
    z, pieces, h = z0, [z0[:, None]], inputs.dt / substeps
    length = max(1, _PIECE_STEPS // len(z0))
    for first in range(0, steps * substeps, length):
        u = inputs.stages(first, min(first + length, steps * substeps), substeps)
        differentiable = asks_gradient(z, u, q)
        if dynamics.compiled and not differentiable:
            start, stages, fixed = (np.array(a.numpy(force=True), np.float64, order="C") for a in (z, u, q))
            with np.errstate(all="ignore"):
                codes = dynamics.paths(start, h, stages, fixed)
            path, has_escaped = torch.from_numpy(codes), not np.abs(codes).max() < dynamics.limit
        else:
            with torch.set_grad_enabled(differentiable):
                path, has_escaped = dynamics.plain_paths(z, h, u.to(z), q.to(z)), True
        if has_escaped:
            path = path.masked_fill(from_first(~(path.abs() < dynamics.limit)), torch.nan)
        z = path[:, -1]
        pieces.append(path[:, (-first - 1) % substeps :: substeps].to(z0))
        if has_escaped and not differentiable and z[:, 0].isnan().all():
            missing = steps + 1 - sum(piece.shape[1] for piece in pieces)
            pieces.append(z0.new_full((len(z), missing, z.shape[1]), torch.nan))
            break
    return torch.cat(pieces, 1)


def from_first(marks: Tensor) -> Tensor:
    """The times (K, N, 1) from the first at which one of the entries (K, N, size) is marked."""
    return marks.any(-1, keepdim=True).cumsum(1) > 0
