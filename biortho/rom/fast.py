"""What the fast ROMs share. They hold a copy of a model's weights, in float64 and NumPy."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import Signal, as_real, sample_inputs, time_grid
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError
from biortho.models.activations import Hyperbola
from biortho.models.autoencoder import biorthogonal_layers
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom.projected import BLOW_UP_FACTOR, Forecast

# f's rounding, magnified by a fine grid, stays far below this. A wrong term does not.
_AGREEMENT = 1e-7


@dataclass(frozen=True, eq=False)
class FastForecast(Forecast):
    """A trajectory marked in `left_domain` (K,) is NaN from the step at which it left a surrogate's."""

    left_domain: Tensor


class FastROM(ABC):
    """The encoder ROM of `model` and `system`, evaluated without the whole f.

    Args:
        model: a trained ProjAE or linear projection. Its weights are copied.
        system: the full equations.
        inputs: the length of u. By default that of the system's polynomial, or else zero.
        q: the parameters of a model whose biases depend on some.
    """

    @torch.no_grad()
    def __init__(
        self, model: ProjAE | LinearProjection, system: System, inputs: int | None, q: ArrayLike | None
    ) -> None:
        from biortho.kernels import latent  # Loads Numba.

        if not isinstance(model, ProjAE | LinearProjection):
            raise InputError(
                f"a fast ROM needs a ProjAE or a LinearProjection, got {type(model).__name__}; use EncoderROM"
            )
        if not isinstance(system, System):
            raise InputError(f"expected an instance of a subclass of System, got {system!r}")
        self.system, self._kernels, self._polynomial = system, latent, system.polynomial()
        self.state_size, self.latent_size = model.widths[0], model.widths[-1]
        self.inputs = self._checked_inputs(inputs)

        model = copy.deepcopy(model).cpu().double()
        parameters = None if q is None else as_real(q, "q").cpu().double()
        if parameters is not None and parameters.ndim != 1:
            raise InputError(f"a fast ROM takes one vector q, got shape {tuple(parameters.shape)}")
        (outer, *layers), activation = layers_in_units(model, parameters)
        phi, self._psi, self._bias = (part.numpy() for part in outer)
        self._rows = np.flatnonzero(self._psi.any(1))
        self._decoder = np.ascontiguousarray(np.vstack([phi.T, self._bias]))  # takes [y, 1] to x
        self._reach = np.abs(self._decoder).max(1)
        inner = [part.numpy().ravel() for a, b, c in reversed(layers) for part in (a.mT, b, c)]
        self._inner = [part.numpy().ravel() for layer in layers for part in layer]
        widths = np.array([layer.r for layer in reversed(biorthogonal_layers(model))])
        self._layers = widths, np.concatenate([np.zeros(0), *inner]), sigma_of(activation)
        if not (np.isfinite(self._layers[1]).all() and np.isfinite(self._reach).all()):
            raise InputError("the model's weights contain NaN or infinity")
        self._no_input = np.zeros(self.inputs)
        check_system(system, torch.from_numpy(self._bias[None]), self._torch_inputs(self._no_input[None]))

    @abstractmethod
    def _velocity(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        """dz/dt at one state. Both arguments are checked, contiguous and float64."""

    def encode(self, x: Any) -> Any:
        """The codes (..., r) of states x (..., n). A tensor gives a tensor, and all else an array."""
        states = vectors(x, self.state_size, "x")
        outer = (states[..., self._rows] - self._bias[self._rows]) @ self._psi[self._rows]
        z = self._kernels.encode_all(*self._layers, np.ascontiguousarray(outer.reshape(-1, outer.shape[-1])))
        return like(x, z.reshape(*states.shape[:-1], self.latent_size))

    def decode(self, z: Any) -> Any:
        """The states (..., n) of codes z (..., r). A tensor gives a tensor, and all else an array."""
        return like(z, self._outer(vectors(z, self.latent_size, "z")) @ self._decoder)

    def output(self, z: Any) -> Any:
        """The system's outputs g (..., outputs) at codes z (..., r)."""
        codes = vectors(z, self.latent_size, "z")
        return like(z, self._outputs(codes, self.decode(codes)))

    def rhs(self, z: Any, u: Any = None) -> Any:
        """The latent velocity dz/dt.

        Args:
            z: codes (..., r).
            u: inputs (..., m). No input means zero input.

        Returns:
            dz/dt (..., r) in float64: a tensor if z is one, and otherwise an array.

        Raises:
            InputError: if a shape is wrong, or u is given to a ROM that was built without inputs.
        """
        codes = vectors(z, self.latent_size, "z")
        inputs = self._no_input if u is None else self._checked_input(u)
        if codes.ndim == inputs.ndim == 1:
            return like(z, self._velocity(codes, inputs))
        batch = np.broadcast_shapes(codes.shape[:-1], inputs.shape[:-1])
        codes, inputs = (np.broadcast_to(a, (*batch, a.shape[-1])).copy() for a in (codes, inputs))
        velocity = np.empty_like(codes)
        for index in np.ndindex(batch):
            velocity[index] = self._velocity(codes[index], inputs[index])
        return like(z, velocity)

    def ivp_function(
        self, u: Callable[[float], Any] | None = None
    ) -> Callable[[float, np.ndarray], np.ndarray]:
        """The latent dynamics for scipy's `solve_ivp`.

        Args:
            u: a function of t that returns the inputs (m,), if there are any.

        Returns:
            `fun(t, z)`, which takes an array (r,), or (r, k) as with `vectorized=True`.

        Raises:
            InputError: if u is not a function.
        """
        if u is not None and not callable(u):
            raise InputError("u must be a function of t, such as `lambda t: [0.5]`")

        def fun(t: float, z: np.ndarray) -> np.ndarray:
            inputs = None if u is None else u(t)
            # With `vectorized=True`, solve_ivp passes states as columns.
            return self.rhs(z, inputs) if np.ndim(z) == 1 else self.rhs(np.transpose(z), inputs).T

        return fun

    def forecast(
        self,
        x0: Tensor | ArrayLike,
        dt: float,
        steps: int,
        u: Signal = None,
        *,
        bound: float | None = None,
        substeps: int = 1,
    ) -> FastForecast:
        """As `EncoderROM.forecast`, with the same arguments, errors and RK4 steps.

        Returns:
            K trajectories at steps + 1 times, in float64. Besides `blew_up`, `left_domain` (K,) marks
                those that left a surrogate's box.
        """
        start = np.atleast_2d(vectors(x0, self.state_size, "x0"))
        size = np.abs(start).max(initial=1.0)
        if start.ndim != 2 or not len(start) or not np.isfinite(size):
            raise InputError(f"x0 must be one finite state or a batch of them, got shape {start.shape}")
        if bound is not None and not bound > 0:
            raise InputError(f"bound must be positive, got {bound}")
        batch = torch.empty(len(start), 0, dtype=torch.float64)
        times, sampled = time_grid(dt, steps, batch), sample_inputs(u, dt, steps, batch, substeps)
        stages = (
            np.zeros((len(start), 2 * steps * substeps + 1, self.inputs))
            if u is None
            else self._checked_input(sampled)
        )
        bound = bound or BLOW_UP_FACTOR * np.abs(stages).max(initial=size)

        with np.errstate(all="ignore"):
            z = self._paths(self.encode(start), float(dt) / substeps, stages, substeps)
            outer = self._outer(z)
            x = outer @ self._decoder
            # Only where this cheap upper bound fails do the states themselves need a look.
            lost = ~(np.abs(outer) @ self._reach <= bound)
            if lost.any():
                lost[lost] = ~(np.abs(x[lost]) <= bound).all(-1)
                lost = np.logical_or.accumulate(lost, axis=1)
                z[lost] = x[lost] = np.nan
        left = lost[:, -1] & self._is_bounded
        parts = (z, x, self._outputs(z, x), lost[:, -1] & ~left, left)
        return FastForecast(times, *map(torch.from_numpy, parts))

    # Whether a path that ends in NaN has left a domain, in which it cannot blow up.
    _is_bounded = False

    def _paths(self, z0: np.ndarray, dt: float, u: np.ndarray, stride: int) -> np.ndarray:
        """The codes (K, N, r) after every `stride` steps."""
        return np.array([self._path(start, dt, own)[::stride] for start, own in zip(z0, u, strict=True)])

    def _path(self, z0: np.ndarray, dt: float, u: np.ndarray) -> np.ndarray:
        z = np.full((len(u) // 2 + 1, len(z0)), np.nan)
        z[0] = z0
        for step in range(len(z) - 1):
            point, total = z[step], np.zeros(len(z0))
            for stage, (weight, reach) in enumerate(((1, dt / 2), (2, dt / 2), (2, dt), (1, 0))):
                slope = self._stage(point, u[2 * step + (stage + 1) // 2])
                if not np.isfinite(slope).all():
                    return z
                point, total = z[step] + reach * slope, total + weight * slope
            z[step + 1] = z[step] + dt / 6 * total
        return z

    def _stage(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._velocity(z, u)

    def _outer(self, z: np.ndarray) -> np.ndarray:
        outer = self._kernels.expand_all(*self._layers, z.reshape(-1, self.latent_size))
        return outer.reshape(*z.shape[:-1], len(self._decoder))

    @torch.no_grad()
    def _outputs(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x if self.system.observes_state else self.system.g(torch.from_numpy(x)).numpy()

    @torch.no_grad()
    def _f(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.system.f(torch.from_numpy(x), self._torch_inputs(u)).numpy()

    def _torch_inputs(self, u: np.ndarray) -> Tensor | None:
        return torch.from_numpy(np.ascontiguousarray(u)) if self.inputs else None

    def _checked_inputs(self, inputs: int | None) -> int:
        own = self._polynomial
        if own is not None and own.states != self.state_size:
            raise InputError(f"the system has {own.states} states, but the model has {self.state_size}")
        if inputs is None:
            return 0 if own is None else own.inputs
        if not isinstance(inputs, Integral) or inputs < 0:
            raise InputError(f"inputs must be the length of u, a whole number; got {inputs!r}")
        if own is not None and inputs != own.inputs:
            raise InputError(f"the system's polynomial has {own.inputs} inputs, not {inputs}")
        return int(inputs)

    def _checked_input(self, u: Any) -> np.ndarray:
        if not self.inputs:
            raise InputError(
                "this ROM was built without inputs; give their number or range when you build it"
            )
        return vectors(u, self.inputs, "u")


def layers_in_units(
    model: ProjAE | LinearProjection, q: Tensor | None = None
) -> tuple[list[tuple[Tensor, Tensor, Tensor]], Hyperbola | None]:
    """Φ, Ψ and b of each layer from the outer one inwards, for states in the data's units; and σ₊, if any."""
    if isinstance(model, ProjAE):
        return [model.outer_layer(q), *model._weights(model._checked_parameters(q))[1:]], model.activation
    phi, psi = model.pair()
    return [(phi * model.scale, psi / model.scale, model.center)], None


def sigma_of(activation: Hyperbola | None) -> np.ndarray:
    """The activation as the kernels take it. None is the identity."""
    return np.array(astuple(activation or Hyperbola(gain=0.0, shift=0.0, slope=1.0, spread=0.0)))


def first_disagreement(values: np.ndarray, exact: np.ndarray) -> tuple[int, ...] | None:
    """The index of a value that is not `exact` up to rounding. Where that is not finite, nothing is asked."""
    known = np.isfinite(exact)
    scale = np.abs(np.where(known, exact, 0)).max(-1, keepdims=True)
    wrong = np.argwhere(known & ~(np.abs(values - np.where(known, exact, 0)) <= _AGREEMENT * scale))
    return tuple(wrong[0]) if len(wrong) else None


def vectors(values: Any, size: int, name: str) -> np.ndarray:
    """`values` as a contiguous float64 array (..., size). The kernels index it unchecked."""
    try:
        array = np.ascontiguousarray(values.numpy(force=True) if isinstance(values, Tensor) else values)
        array = array.astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if array.shape[-1] != size:
        raise InputError(f"{name} must have shape (..., {size}), got {array.shape}")
    return array


def like(original: Any, result: np.ndarray) -> Any:
    return torch.from_numpy(result) if isinstance(original, Tensor) else result
