"""The ROM whose dz/dt and outputs are interpolated in the latent space."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import VectorField, as_real
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom import interpolants
from biortho.rom.arguments import vectors
from biortho.rom.dynamics import Dynamics, array_paths
from biortho.rom.fast import FastROM
from biortho.rom.projected import along_fibres

_MOST_SAMPLES = {"spline": 200_000, "rbf": 4096}
_MOST_SPLINE_AXES = 4
_CHECKS = 500
_BLOCK_ENTRIES = 2**20
_HALF = 0.5 + 1e-12  # Of the unit cube's side, with room for rounding.


class OutsideDomainError(InputError):
    """A surrogate was asked about a latent state or an input beyond its samples."""


@dataclass(eq=False)
class InterpolatedDynamics(Dynamics):
    """dz/dt and then the outputs, unless those are the states, on a box in [z, u]."""

    interpolant: interpolants.Spline | interpolants.RadialBasis
    lower: np.ndarray
    upper: np.ndarray
    inputs: int = 0
    observes_state: bool = True

    name = "interpolated"
    optional_inputs, parameters, bounded = True, 0, True

    def field(self, q: Tensor | None) -> VectorField:
        return lambda z, u: self._in_torch(z if u is None else torch.cat([z, u], 1))[:, : z.shape[1]]

    def outputs(self, z: Tensor, x: Tensor, u: Tensor | None, q: Tensor | None) -> Tensor:
        if self.observes_state:
            return x
        r, codes = z.shape[-1], z.reshape(-1, z.shape[-1])
        middle = z.new_tensor(self.lower + self.upper)[r:].expand(len(codes), -1) / 2
        blocks = torch.cat([codes, middle], 1).split(_CHECKS)
        return torch.cat([self._in_torch(block)[:, r:] for block in blocks]).reshape(*z.shape[:-1], -1)

    def velocities(self, z: np.ndarray, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        self.require_inside(z, u)
        return self._slopes(z, u)

    def paths(self, z: np.ndarray, h: float, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        codes, r = array_paths(self._slopes, z, h, u), z.shape[1]
        codes[~((self.lower[:r] <= codes) & (codes <= self.upper[:r])).all(-1)] = np.nan
        return codes

    def require_inside(self, z: np.ndarray, u: np.ndarray) -> None:
        given, points = self._points(z, u)
        if len(outside := np.argwhere(~(np.abs(points - 0.5) <= _HALF))):
            row, k = outside[0]
            name = f"z[{k}]" if k < z.shape[1] else f"u[{k - z.shape[1]}]"
            raise OutsideDomainError(
                f"{name} = {given[row, k]:.6g} has left the surrogate's domain, {self.lower[k]:.6g} to "
                f"{self.upper[k]:.6g}. Build it on more states, or with a larger margin or input range"
            )

    def _points(self, z: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[z, u] as it is, and in the unit cube."""
        given = np.concatenate([z, u if len(u) == len(z) else u.repeat(len(z), 0)], 1)
        return given, (given - self.lower) / (self.upper - self.lower)

    def _slopes(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        points = self._points(z, u)[1]
        inside = (np.abs(points - 0.5) <= _HALF).all(1, keepdims=True)
        return np.where(inside, self.interpolant(np.where(inside, points, 0.5))[:, : z.shape[1]], np.nan)

    def _in_torch(self, given: Tensor) -> Tensor:
        points = (given - given.new_tensor(self.lower)) / given.new_tensor(self.upper - self.lower)
        inside = ((points - 0.5).abs() <= _HALF).to(points).prod(1, keepdim=True)
        return self.interpolant.in_torch(points) * inside / inside  # NaN outside.


class SurrogateROM(FastROM):
    """Interpolates the encoder ROM on a box around the codes of `states`. It suits any f and a small r.

    The samples double until dz/dt and the outputs are within `tolerance` at fresh points. Those lie
    about the codes, where forecasts run. Outside the box `rhs` raises, and `forecast` marks `left_domain`.

    Args:
        model: a linear projection or a trained ProjAE. Its weights are copied.
        system: the full equations.
        states: states (..., n) that cover the region of interest, such as the training trajectories.
        input_range: the lowest and the highest u, each of shape (m,), if there are inputs.
        tolerance: the largest relative root mean square error of dz/dt, and of each output.
        kind: "spline" or "rbf". By default splines, unless r + m is above four.
        margin: the box reaches this share of the codes' extent beyond them.
        max_samples: the most evaluations of f for one interpolant.
        q: the parameters of a model whose biases depend on some.
        seed: that of the check points, and of the radial basis functions' centres.

    Attributes:
        lower, upper: the box's corners, as [z, u].
        error, samples: the error that was reached, and the size of the interpolant.

    Raises:
        InputError: if `max_samples` do not reach the tolerance, or f or g is not finite in the box.
    """

    _needs_only_maps = True

    def __init__(
        self,
        model: ProjAE | LinearProjection,
        system: System,
        states: ArrayLike | torch.Tensor,
        *,
        input_range: tuple[ArrayLike, ArrayLike] | None = None,
        tolerance: float = 1e-3,
        kind: str | None = None,
        margin: float = 0.1,
        max_samples: int | None = None,
        q: ArrayLike | None = None,
        seed: int = 0,
    ) -> None:
        low, high = _checked_range(input_range)
        super().__init__(model, system, len(low) or None, q)
        self.inputs = len(low)
        if not (0 < tolerance < math.inf and 0 <= margin < math.inf):
            raise InputError(
                f"tolerance must be positive and margin not negative, got {tolerance} and {margin}"
            )
        self.kind = kind or ("spline" if self.latent_size + self.inputs <= _MOST_SPLINE_AXES else "rbf")
        if self.kind not in _MOST_SAMPLES:
            raise InputError(f"kind must be 'spline' or 'rbf', got {kind!r}")
        given = torch.from_numpy(vectors(as_real(states, "states"), self.state_size, "states"))
        codes = self.model.maps(self.q).encode(given).numpy().reshape(-1, self.latent_size)
        if not len(codes) or not (extent := np.ptp(codes, axis=0)).any():
            raise InputError("the states must have at least two different codes, to span the surrogate's box")
        room = margin * extent + 1e-6 * extent.max()
        self.lower, self.upper = np.r_[codes.min(0) - room, low], np.r_[codes.max(0) + room, high]
        self._size = self.upper - self.lower
        near = (codes - self.lower[: self.latent_size]) / self._size[: self.latent_size]
        self._refine(near, tolerance, _MOST_SAMPLES[self.kind] if max_samples is None else max_samples, seed)

    def output(self, z: Any, u: Any = None, q: Any = None) -> Any:
        """The interpolated outputs at codes z (..., r), or the decoded states if g is the whole state."""
        if self._readout is not None:
            codes = vectors(z, self.latent_size, "z").reshape(-1, self.latent_size)
            self.dynamics.require_inside(codes, self.lower[None, self.latent_size :])  # type: ignore[attr-defined]
        return super().output(z, u, q)

    def _refine(self, near: np.ndarray, tolerance: float, most: int, seed: int) -> None:
        generator, r = np.random.default_rng([seed, 1]), self.latent_size
        checks = generator.random((_CHECKS, len(self.lower)))
        checks[:, :r] = 0.95 * near[generator.integers(len(near), size=_CHECKS)] + 0.05 * checks[:, :r]
        exact, self.error, self.samples = self._exact(checks), math.inf, 0
        stages: Iterator[Any]
        if self.kind == "spline":
            stages = interpolants.splines(self._exact, len(self.lower), most)
        else:
            stages = interpolants.radial_basis(self._exact, len(self.lower), most, near, seed)
        for interpolant, self.samples in stages:
            misses, sizes = (np.square(a).sum(0) for a in (interpolant(checks) - exact, exact))
            misses, sizes = (np.r_[a[:r].sum(), a[r:]] for a in (misses, sizes))
            self.error = float(np.sqrt(misses / np.where(sizes, sizes, 1)).max())
            if self.error <= tolerance:
                box = self.lower, self.upper
                self.dynamics = InterpolatedDynamics(interpolant, *box, self.inputs, self._readout is None)
                return
        reached = (
            f"its error is {self.error:.2g} at {self.samples:,} samples" if self.samples else "it needs more"
        )
        raise InputError(
            f"the {self.kind} surrogate misses the tolerance {tolerance:g} within {most:,} samples: "
            f"{reached}. Raise tolerance or max_samples, or try the other kind"
        )

    @torch.no_grad()
    def _exact(self, points: np.ndarray) -> np.ndarray:
        """[dz/dt, y] of the encoder ROM at points of the unit cube, without y if that is the whole state."""
        results, maps = [], self.model.maps(self.q)
        for block in np.array_split(
            points, math.ceil(len(points) / max(1, _BLOCK_ENTRIES // self.state_size))
        ):
            z, u = np.hsplit(self.lower + block * self._size, [self.latent_size])
            codes = torch.tensor(z)
            parts = [along_fibres(maps, self.system.f, codes, self._torch_inputs(u))]
            parts += [] if self._readout is None else [self._readout(maps.decode(codes))]
            results.append(torch.cat(parts, 1).numpy())
        if not np.isfinite(values := np.vstack(results)).all():
            raise InputError("f or g is not finite somewhere in the surrogate's box; try a smaller margin")
        return values


def _checked_range(input_range: tuple[ArrayLike, ArrayLike] | None) -> tuple[np.ndarray, np.ndarray]:
    if input_range is None:
        return np.zeros(0), np.zeros(0)
    ends = as_real(input_range, "input_range").double().numpy()
    if ends.ndim not in (1, 2) or len(ends) != 2 or not (ends[0] < ends[1]).all():
        raise InputError(f"input_range must be the lowest u and a higher highest u, got {input_range!r}")
    return np.atleast_1d(ends[0]), np.atleast_1d(ends[1])
