"""The ROM whose dz/dt and outputs are interpolated in the latent space."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike

from biortho.dynamics.integrate import as_real
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom import interpolants
from biortho.rom.fast import FastROM, like, vectors

_MOST_SAMPLES = {"spline": 200_000, "rbf": 4096}
_MOST_SPLINE_AXES = 4
_CHECKS = 500
_BLOCK_ENTRIES = 2**20


class OutsideDomainError(InputError):
    """A surrogate was asked about a latent state or an input beyond its samples."""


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

    _is_bounded = True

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
        self.inputs, self._no_input = len(low), np.zeros(len(low))
        if not (0 < tolerance < math.inf and 0 <= margin < math.inf):
            raise InputError(
                f"tolerance must be positive and margin not negative, got {tolerance} and {margin}"
            )
        self.kind = kind or ("spline" if self.latent_size + self.inputs <= _MOST_SPLINE_AXES else "rbf")
        if self.kind not in _MOST_SAMPLES:
            raise InputError(f"kind must be 'spline' or 'rbf', got {kind!r}")
        codes = self.encode(as_real(states, "states")).numpy().reshape(-1, self.latent_size)
        if not len(codes) or not (extent := np.ptp(codes, axis=0)).any():
            raise InputError("the states must have at least two different codes, to span the surrogate's box")
        room = margin * extent + 1e-6 * extent.max()
        self.lower, self.upper = np.r_[codes.min(0) - room, low], np.r_[codes.max(0) + room, high]
        self._size = self.upper - self.lower
        near = (codes - self.lower[: self.latent_size]) / self._size[: self.latent_size]
        self._refine(near, tolerance, _MOST_SAMPLES[self.kind] if max_samples is None else max_samples, seed)

    def output(self, z: ArrayLike | torch.Tensor) -> np.ndarray | torch.Tensor:
        """The interpolated outputs at codes z (..., r), or the decoded states if g is the whole state."""
        if self.system.observes_state:
            return self.decode(z)
        codes = vectors(z, self.latent_size, "z")
        for code in codes.reshape(-1, self.latent_size):
            self._inside(code, self.lower[self.latent_size :])
        return like(z, self._outputs(codes, codes))

    def _velocity(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._interpolant(self._inside(z, u)[None])[0, : self.latent_size]

    def _stage(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        try:
            return self._velocity(z, u)
        except OutsideDomainError:
            return np.full_like(z, np.nan)

    def _path(self, z0: np.ndarray, dt: float, u: np.ndarray) -> np.ndarray:
        z = super()._path(z0, dt, u)
        inside = (self.lower[: self.latent_size] <= z) & (z <= self.upper[: self.latent_size])
        z[~inside.all(1)] = np.nan
        return z

    def _outputs(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        if self.system.observes_state:
            return x
        r, codes = self.latent_size, z.reshape(-1, self.latent_size)
        points = np.full((len(codes), len(self.lower)), 0.5)
        points[:, :r] = np.nan_to_num((codes - self.lower[:r]) / self._size[:r])
        outputs = np.where(np.isnan(codes[:, :1]), np.nan, self._interpolant(points)[:, r:])
        return outputs.reshape(*z.shape[:-1], outputs.shape[1])

    def _inside(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        """[z, u] in the unit cube."""
        given = np.concatenate((z, u))
        point = (given - self.lower) / self._size
        inside = np.abs(point - 0.5) <= 0.5 + 1e-12
        if not inside.all():
            k = int(inside.argmin())
            name = f"z[{k}]" if k < len(z) else f"u[{k - len(z)}]"
            raise OutsideDomainError(
                f"{name} = {given[k]:.6g} has left the surrogate's domain, {self.lower[k]:.6g} to "
                f"{self.upper[k]:.6g}. Build it on more states, or with a larger margin or input range"
            )
        return point

    def _refine(self, near: np.ndarray, tolerance: float, most: int, seed: int) -> None:
        generator, r = np.random.default_rng([seed, 1]), self.latent_size
        checks = generator.random((_CHECKS, len(self.lower)))
        checks[:, :r] = 0.95 * near[generator.integers(len(near), size=_CHECKS)] + 0.05 * checks[:, :r]
        exact, self.error, self.samples = self._exact(checks), math.inf, 0
        if self.kind == "spline":
            stages = interpolants.splines(self._exact, len(self.lower), most)
        else:
            stages = interpolants.radial_basis(self._exact, len(self.lower), most, near, seed)
        for self._interpolant, self.samples in stages:
            misses, sizes = (np.square(a).sum(0) for a in (self._interpolant(checks) - exact, exact))
            misses, sizes = (np.r_[a[:r].sum(), a[r:]] for a in (misses, sizes))
            self.error = float(np.sqrt(misses / np.where(sizes, sizes, 1)).max())
            if self.error <= tolerance:
                return
        reached = (
            f"its error is {self.error:.2g} at {self.samples:,} samples" if self.samples else "it needs more"
        )
        raise InputError(
            f"the {self.kind} surrogate misses the tolerance {tolerance:g} within {most:,} samples: "
            f"{reached}. Raise tolerance or max_samples, or try the other kind"
        )

    def _exact(self, points: np.ndarray) -> np.ndarray:
        """[dz/dt, y] of the encoder ROM at points of the unit cube, without y if that is the whole state."""
        results = []
        for block in np.array_split(
            points, math.ceil(len(points) / max(1, _BLOCK_ENTRIES // self.state_size))
        ):
            z, u = (
                np.ascontiguousarray(a)
                for a in np.hsplit(self.lower + block * self._size, [self.latent_size])
            )
            x = self.decode(z)
            velocity = self._kernels.contract_all(*self._layers, z, self._f(x, u) @ self._psi)
            results.append(
                velocity if self.system.observes_state else np.hstack([velocity, super()._outputs(z, x)])
            )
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
