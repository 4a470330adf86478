"""What the fast ROMs share. They hold a copy of a model's weights, in float64."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import VectorField, as_real
from biortho.dynamics.polynomial import MAX_DEGREE, multiply_out
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom.arguments import asks_gradient, like, vectors
from biortho.rom.base import ROM
from biortho.rom.chain import Chain, Layers, without_closure
from biortho.rom.dynamics import Dynamics
from biortho.rom.forecast import Forecast
from biortho.rom.tracing import is_tracing, trace

__all__ = ["FastForecast", "FastROM", "first_disagreement", "like", "vectors"]

FastForecast = Forecast

# f's rounding, magnified by a fine grid, stays far below this. A wrong term does not.
_AGREEMENT = 1e-7
_FEWEST_LANES, _MOST_LANES = 16, 64


class FastROM(ROM):
    """The encoder ROM of `model` and `system`, evaluated without the whole f. A subclass sets `dynamics`.

    Args:
        model: a trained ProjAE or linear projection. Its weights are copied.
        system: the full equations.
        inputs: the length of u. By default that of the system's polynomial, or else zero.
        q: the parameters of a model whose biases depend on some.
    """

    _needs_only_maps = False

    @torch.no_grad()
    def __init__(
        self, model: ProjAE | LinearProjection, system: System, inputs: int | None, q: ArrayLike | None
    ) -> None:
        if not isinstance(model, ProjAE | LinearProjection):
            raise InputError(
                f"a fast ROM needs a ProjAE or a LinearProjection, got {type(model).__name__}; use EncoderROM"
            )
        if not isinstance(system, System):
            raise InputError(f"expected an instance of a subclass of System, got {system!r}")
        parameters = None if q is None or not model.parameter_size else as_real(q, "q").cpu().double()
        if parameters is not None and parameters.ndim != 1:
            raise InputError(f"a fast ROM takes one vector q, got shape {tuple(parameters.shape)}")
        model = model if self._needs_only_maps else without_closure(model)
        model = copy.deepcopy(model).cpu().double().requires_grad_(False)
        super().__init__(model, None, q=parameters)  # type: ignore[arg-type]
        self.system, self._polynomial = system, system.polynomial()
        self.inputs = self._checked_inputs(inputs)
        self._readout = None if system.observes_state else system.g

        self._layers = Layers.of(model, parameters)
        if not all(part.isfinite().all() for layer in self._layers.weights for part in layer):
            raise InputError("the model's weights contain NaN or infinity")
        (phi, psi, bias), *inner = self._layers.weights
        self._psi, self._bias = psi.numpy(), bias.numpy()
        self._decoder = np.ascontiguousarray(np.vstack([phi.mT, bias]))  # takes [y, 1] to x
        # The model with its outer coordinates y for the state.
        identity = torch.eye(phi.shape[1], dtype=torch.float64)
        self._chain = Layers([(identity, identity, 0 * identity[0]), *inner], self._layers.activation).chain()
        self._compiled_maps = _CompiledMaps(self._layers, self._chain, self._decoder)
        check_system(system, bias[None], self._torch_inputs(np.zeros((1, self.inputs))))

    def _maps(self, q: Tensor) -> Any:
        return super()._maps(q) if self._needs_only_maps else self._compiled_maps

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


class _CompiledMaps:
    """The maps of `layers`. Without gradients, only the encoder's rows are read, and the rest is compiled.

    Args:
        inner: the same model with its outer coordinates y for the state.
        decoder: takes (y, 1) to the state.
    """

    def __init__(self, layers: Layers, inner: Chain, decoder: np.ndarray) -> None:
        self._layers, self._inner, self._decoder = layers, inner, decoder
        self._reach = np.abs(decoder).max(1)
        psi = layers.weights[0][1].numpy()
        self._rows = slice(None) if psi.any(1).all() else np.flatnonzero(psi.any(1))
        self._reader, self._programs = psi[self._rows], {}  # type: ignore[var-annotated]

    def encode(self, x: Tensor) -> Tensor:
        if asks_gradient(x) or is_tracing():
            return self._layers.encode(x)
        outer = (x.numpy(force=True)[..., self._rows] - self._decoder[-1, self._rows]) @ self._reader
        return torch.from_numpy(self._through("encode", outer))

    def decode(self, z: Tensor) -> Tensor:
        return self.decode_bounded(z)[0]

    def decode_bounded(self, z: Tensor) -> tuple[Tensor, float]:
        """The states, and a number that none of their entries exceeds."""
        if asks_gradient(z) or is_tracing():
            return self._layers.decode(z), math.inf
        outer = np.ones((*z.shape[:-1], len(self._decoder)))
        outer[..., :-1] = self._through("decode", z.numpy(force=True))
        with np.errstate(all="ignore"):
            return torch.from_numpy(outer @ self._decoder), (np.abs(outer) @ self._reach).max(initial=0)

    def _through(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self._programs:
            self._programs[name] = trace(getattr(self._inner.layers(), name), np.ones(values.shape[-1]))
        result = self._programs[name].at(values.reshape(-1, values.shape[-1]))
        return result.reshape(*values.shape[:-1], result.shape[1])


@dataclass(eq=False)
class PolynomialDynamics(Dynamics):
    """The encoder ROM of a `chain` whose state y has a polynomial for its velocity.

    Attributes:
        chain: its outer layer is the identity.
        lift: (y, 1) times this matrix, then u, then 1, make the vector v.
        factors, coefficients, rows: term t adds coefficients[t] · prod(v[factors[t]]) to sum number rows[t].
        reader: the sums times this matrix are dy/dt.
    """

    chain: Chain
    lift: np.ndarray
    factors: np.ndarray
    coefficients: np.ndarray
    rows: np.ndarray
    reader: np.ndarray
    inputs: int = 0
    readout: Callable[[Tensor], Tensor] | None = None
    max_step: float = Dynamics.max_step
    retries: tuple[int, ...] = ()

    name = "projected polynomial"
    optional_inputs, parameters = True, 0

    def __post_init__(self) -> None:
        width, count = self.chain.widths[0], len(self.rows)
        shapes = self.lift.shape[:-1], self.factors.shape, self.coefficients.shape, self.reader.shape[1:]
        ranges = (self.factors, self.lift.shape[-1] + self.inputs + 1), (self.rows, len(self.reader))
        # The kernels index with these unchecked.
        if (
            shapes != ((width + 1,), (count, MAX_DEGREE), (count,), (width,))
            or self.chain.widths[1] != width
            or any(((indices < 0) | (indices >= end)).any() for indices, end in ranges)
        ):
            raise InputError("the terms of its polynomial do not fit each other")

    def field(self, q: Tensor | None) -> VectorField:
        lift, weights = torch.tensor(self.lift), torch.tensor(self._weights)

        def rate(y: Tensor, u: Tensor | None) -> Tensor:
            parts = (
                y @ lift[:-1] + lift[-1],
                y.new_zeros(len(y), self.inputs) if u is None else u,
                y.new_ones(len(y), 1),
            )
            return multiply_out(torch.cat(parts, 1), self.factors) @ weights

        projected = self.chain.layers().projected(rate)
        return lambda z, u: projected(z.double(), u).to(z)

    def velocities(self, z: np.ndarray, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        kernels, model = self._kernel
        return kernels.polynomial_velocities(model, z, self._filled(u))

    def paths(self, z: np.ndarray, h: float, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        u = self._filled(u)
        if len(z) >= _FEWEST_LANES and np.array_equal(self.lift, np.eye(len(self.lift), len(self.lift) - 1)):
            u, parts = np.broadcast_to(u, (len(z), *u.shape[1:])), -(-len(z) // _MOST_LANES)
            return np.concatenate(
                [self._in_lanes(z[k], h, u[k]) for k in np.array_split(np.arange(len(z)), parts)]
            )
        kernels, model = self._kernel
        return kernels.polynomial_paths(model, z, h, u)

    def _filled(self, u: np.ndarray) -> np.ndarray:
        """No input means zero input."""
        return u if u.shape[-1] == self.inputs else np.zeros((*u.shape[:-1], self.inputs))

    def _in_lanes(self, z0: np.ndarray, h: float, u: np.ndarray) -> np.ndarray:
        """Many trajectories advance together, in the processor's vectors."""
        from biortho.kernels import sensitivity

        layers, at = self.chain.packed(), np.arange(1, u.shape[1] + 1)
        field = sensitivity.table(self.factors, self._weights, self.lift.shape[1] + self.inputs)
        z, own = sensitivity.lanes_last(z0), sensitivity.lanes_last(u)
        levels = np.empty((len(at), layers[0].sum(), z.shape[1]))
        sensitivity.forecast(
            layers, field, z, own, h, at, levels, *sensitivity.workspace(layers, [field], own)
        )
        return np.moveaxis(levels[:, -len(z) :, : len(z0)], -1, 0)

    @cached_property
    def _weights(self) -> np.ndarray:
        """What each term's monomial adds to dy/dt."""
        return self.coefficients[:, None] * self.reader[self.rows]

    @cached_property
    def _kernel(self) -> tuple[Any, tuple[np.ndarray, ...]]:
        from biortho.kernels import latent  # Loads Numba.

        terms = self.lift.ravel(), self.factors, self.coefficients, self.rows, self.reader.ravel()
        return latent, (*inner_layers(self.chain), *map(np.ascontiguousarray, terms))


def inner_layers(chain: Chain) -> tuple[np.ndarray, ...]:
    """A chain but for its outer layer, as `kernels.latent` takes it."""
    widths, weights, sigma = chain.packed()
    return widths[1:], weights[2 * widths[0] * widths[1] + widths[0] :], sigma


def first_disagreement(values: np.ndarray, exact: np.ndarray) -> tuple[int, ...] | None:
    """The index of a value that is not `exact` up to rounding. Where that is not finite, nothing is asked."""
    known = np.isfinite(exact)
    scale = np.abs(np.where(known, exact, 0)).max(-1, keepdims=True)
    wrong = np.argwhere(known & ~(np.abs(values - np.where(known, exact, 0)) <= _AGREEMENT * scale))
    return tuple(wrong[0]) if len(wrong) else None
