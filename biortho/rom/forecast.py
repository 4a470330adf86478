"""A forecast: from starts to paths of codes, states and outputs, with their blow-ups marked."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from biortho._moved import old_keywords
from biortho.data.memory import format_size, memory_limit
from biortho.dynamics.integrate import time_grid
from biortho.dynamics.system import check_system
from biortho.errors import InputError
from biortho.rom.arguments import asks_gradient
from biortho.rom.dynamics import present
from biortho.rom.region import Region
from biortho.rom.stepping import Inputs, attempts, from_first, latent_paths, substeps_for

BLOW_UP_FACTOR = 1e6

_SMALL_FORECAST = 10**8  # Bytes. Only a larger one is worth asking the machine for its memory.


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a ROM predicts for K starts at N times.

    Attributes:
        t: times (N,).
        z: latent states (K, N, r).
        x: states (K, N, n).
        y: outputs (K, N, outputs).
        blew_up: a flag (K,) for each trajectory that did. It is NaN from that step on.
        left_region: a flag (K,) for each trajectory that left the region of the training data. One that left
            a surrogate's box is NaN from that step on.
    """

    t: Tensor
    z: Tensor
    x: Tensor
    y: Tensor
    blew_up: Tensor
    left_region: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.left_region is None and self.blew_up is not None:
            object.__setattr__(self, "left_region", torch.zeros_like(torch.as_tensor(self.blew_up)))

    @property
    def left_domain(self) -> Tensor:
        """Another name of `left_region`."""
        return self.left_region


Forecast.__init__ = old_keywords(left_domain="left_region")(Forecast.__init__)  # type: ignore[method-assign]


class Course(NamedTuple):
    """The checked arguments of `ROM.forecast`, but for the starts. `parameters` is (K or 1, p)."""

    inputs: Inputs
    parameters: Tensor
    steps: int
    substeps: int | None
    bound: float | None
    decode: bool


def check_steps(steps: int) -> None:
    if not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"steps must be a positive integer, got {steps}.")


def check_cost(rom: Any, count: int, dt: float, steps: int, substeps: int | None, decode: bool) -> None:
    """Refuse `count` forecasts that would not fit in memory, or not end soon."""
    check_steps(steps)
    size = 8 * count * (int(steps) + 1) * (decode * (rom.state_size or 1) + (rom.latent_size or 1))
    if size > _SMALL_FORECAST and size > (limit := memory_limit(None)):
        raise InputError(
            f"A forecast of {steps:,} steps needs {format_size(size)} of memory, and the limit is "
            f"{format_size(limit)}. Take fewer steps of a longer dt, or advance the code with `step`."
        )
    substeps_for(rom.dynamics, dt, int(steps), substeps)


def run_forecast(rom: Any, region: Region | None, start: Tensor, is_code: bool, course: Course) -> Forecast:
    """The forecast from states (K, n) or codes (K, r)."""
    inputs, parameters, steps, substeps, bound, decode = course
    dynamics, count = rom.dynamics, len(start)
    drive = rom._placed(inputs.at_samples(steps)).expand(count, -1, -1)
    labels = parameters[:, None].to(start)
    with torch.set_grad_enabled(asks_gradient(start, drive, parameters)):
        maps = rom._maps(labels)
        first = start if is_code else maps.encode(start[:, None])[:, 0]
        if dynamics.system is not None and not dynamics.compiled:
            check_system(dynamics.system, maps.decode(first[:, None])[:, 0], present(drive[:, 0]))
        if bound is None and math.isinf(dynamics.limit):
            size = _largest(maps.decode(first[:, None]) if is_code else start)
            bound = BLOW_UP_FACTOR * max(1.0, size, _largest(drive))
        for parts in attempts(dynamics, inputs.dt, steps, substeps):
            z = latent_paths(dynamics, first, inputs, parameters, steps, parts)
            z, x = _decoded(maps, z, bound) if decode else (z, maps.decode(z[:, :1]))
            lost = z[:, -1, 0].isnan()
            if not lost.any():
                break
        labels = labels.expand(count, steps + 1, -1)
        codes, u, q = (z, drive, labels) if decode else (z[:, :1], drive[:, :1], labels[:, :1])
        y = dynamics.outputs(codes, x, present(u), present(q))
    blew_up, left = (torch.zeros_like(lost), lost) if dynamics.bounded else (lost, torch.zeros_like(lost))
    if region is not None:
        misses = (
            torch.zeros(count) if is_code or x.shape[2] != start.shape[1] else (x[:, 0] - start).norm(dim=1)
        )
        left = left | region.left_by(z, torch.cat([drive, labels], 2), misses, inputs.dt).to(lost)
    return Forecast(time_grid(inputs.dt, steps, start), z, x, y, blew_up, left)


def _decoded(maps: Any, z: Tensor, bound: float | None) -> tuple[Tensor, Tensor]:
    """The codes and their states, with NaN from the first time at which a state passes the bound."""
    # Some decoders know a bound on their states, which saves a pass over them.
    x, reach = maps.decode_bounded(z) if hasattr(maps, "decode_bounded") else (maps.decode(z), math.inf)
    if bound is None or reach < bound or _largest(x) <= bound:
        return z, x
    lost = from_first(~(x.abs() <= bound))
    return z.masked_fill(lost, torch.nan), x.masked_fill(lost, torch.nan)


def _largest(values: Tensor) -> float:
    """The largest absolute value, or NaN if there is one."""
    low, high = values.detach().aminmax() if values.numel() else (0.0, 0.0)
    return max(-float(low), float(high))
