"""The ROM of a sparse encoder, which needs f only at the rows that the encoder reads."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor, from_numpy

from biortho.dynamics.integrate import VectorField
from biortho.dynamics.stencil import Stencil, local_polynomial
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom.chain import Layers
from biortho.rom.dynamics import Dynamics, array_paths
from biortho.rom.fast import FastROM, PolynomialDynamics, first_disagreement, inner_layers
from biortho.rom.projected import ProjectedDynamics


@dataclass(eq=False)
class StencilDynamics(Dynamics):
    """Calls the user's stencil. That is NumPy, so gradients go through the system's whole f.

    Attributes:
        inner: the inner layers, as the kernels take them.
        lift, reader: they take (y, 1) to the neighbours of the `rows`, and f at those to dy/dt.
    """

    layers: Layers
    system: System = field()
    inputs: int = field()
    stencil: Stencil = field()
    rows: np.ndarray
    inner: tuple[np.ndarray, ...]
    lift: np.ndarray
    reader: np.ndarray

    name = "a stencil at a few rows"
    optional_inputs, parameters = True, 0

    def field(self, q: Tensor | None) -> VectorField:
        return self.layers.projected(self.system.f)

    def storable(self, model: Any) -> Dynamics:
        """The same ROM through the whole f, for a file cannot hold the stencil."""
        return ProjectedDynamics(
            model, self.system, inputs=self.inputs, max_step=self.max_step, optional_inputs=True
        )

    def velocities(self, z: np.ndarray, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        from biortho.kernels import latent  # Loads Numba.

        result = np.empty_like(z)
        for k, code in enumerate(z):
            tape = latent.expand(*self.inner, code)
            values = (tape[0, 0] @ self.lift[:-1] + self.lift[-1]).reshape(len(self.rows), -1)
            rate = np.asarray(self.stencil.f(values, self.rows, u[k % len(u)] if self.inputs else None))
            result[k] = latent.contract(*self.inner[:2], tape, rate @ self.reader)
        return result

    def paths(self, z: np.ndarray, h: float, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        return array_paths(partial(self.velocities, q=q), z, h, u)


class SparseROM(FastROM):
    """Decodes only the neighbours of the encoder's rows, so dz/dt costs the same at any n.

    Args:
        model: a linear projection or a trained ProjAE, usually from `sparsify`. Its weights are copied.
        system: the full equations.
        stencil: f at single rows. A system that gives its `polynomial` needs none, and then runs compiled.
            Either is checked against the system's f.
        inputs: the length of u. By default that of the system's polynomial, or else zero.
        q: the parameters of a model whose biases depend on some.

    Attributes:
        rows, neighbours: the state entries that the encoder reads, and those that f reads there.

    Raises:
        InputError: if there is neither a stencil nor a polynomial, or the one given does not match f.
    """

    def __init__(
        self,
        model: ProjAE | LinearProjection,
        system: System,
        stencil: Stencil | None = None,
        *,
        inputs: int | None = None,
        q: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, system, inputs, q)
        self.rows, self._stencil = np.flatnonzero(self._psi.any(1)), stencil
        if stencil is not None:
            self._entries = self._checked_neighbours(stencil)
        elif self._polynomial is not None:
            self._entries, self._local = local_polynomial(self._polynomial, self.rows)
        else:
            raise InputError(
                f"SparseROM needs f at single rows: pass a Stencil, or give {type(system).__name__} "
                "a `polynomial` method"
            )
        self.neighbours = np.unique(self._entries)
        self._check_against_f()
        lift, reader = np.ascontiguousarray(self._decoder[:, self._entries.ravel()]), self._psi[self.rows]
        if stencil is None:
            terms = self._local.factors, self._local.coefficients, self._local.rows
            self.dynamics = PolynomialDynamics(self._chain, lift, *terms, reader, self.inputs, self._readout)
        else:
            whole = self._layers, system, self.inputs
            self.dynamics = StencilDynamics(
                *whole, stencil, self.rows, inner_layers(self._chain), lift, reader
            )

    def _checked_neighbours(self, stencil: Stencil) -> np.ndarray:
        if not isinstance(stencil, Stencil):
            raise InputError(f"expected an instance of a subclass of Stencil, got {stencil!r}")
        try:
            table = np.asarray(stencil.neighbours(self.rows))
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"the stencil's `neighbours` failed for {len(self.rows)} rows: {error}"
            ) from error
        if table.ndim != 2 or len(table) != len(self.rows) or table.dtype.kind not in "iu":
            raise InputError(
                f"the stencil's neighbours must be integers of shape ({len(self.rows)}, s), "
                f"got {table.dtype} of shape {table.shape}"
            )
        if len(outside := np.argwhere((table < 0) | (table >= self.state_size))):
            row, place = outside[0]
            raise InputError(
                f"the stencil names entry {table[row, place]} as a neighbour of row {self.rows[row]}, "
                f"outside 0 to {self.state_size - 1}. Wrap the indices around, or clip them, at the boundary"
            )
        return table

    def _check_against_f(self) -> None:
        """Compare at decoded states, where the ROM lives, and at rough ones that show a missed neighbour."""
        generator = np.random.default_rng(0)
        sizes = np.array([0.0, 0.1, 0.1, 1.0, 1.0])[:, None]
        codes = sizes * generator.standard_normal((len(sizes), self.latent_size))
        smooth = self._layers.decode(from_numpy(codes)).numpy()
        rough = smooth * generator.uniform(0.5, 1.5, smooth.shape)
        rough += 0.1 * np.abs(smooth).mean() * generator.random(smooth.shape)
        x = np.vstack([rough, smooth])
        u = generator.uniform(0.5, 1.5, (len(x), self.inputs))
        with np.errstate(all="ignore"):
            exact = self._f(x, u)[:, self.rows]
            local = np.array([self._local_f(*point) for point in zip(x, u, strict=True)])
        # At a smooth state large terms cancel, and leave the rounding of a rough one.
        rounding = 1e-5 * np.abs(np.nan_to_num(exact, posinf=0, neginf=0)).max(1, keepdims=True)
        rounding = np.tile(rounding[: len(rough)], (2, 1))
        if wrong := first_disagreement(np.hstack([local, rounding]), np.hstack([exact, rounding])):
            source = "system's polynomial" if self._stencil is None else "stencil"
            raise InputError(
                f"the {source} does not match f: at row {self.rows[wrong[1]]} of a test state it gives "
                f"{local[wrong]:.9g}, where {type(self.system).__name__}.f gives {exact[wrong]:.9g}"
            )

    def _local_f(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self._stencil is None:
            return self._local(from_numpy(x[self._entries]), from_numpy(u)).numpy()[: len(self.rows)]
        try:
            result = np.asarray(self._stencil.f(x[self._entries], self.rows, u if self.inputs else None))
        except (IndexError, TypeError, ValueError) as error:
            inputs = f"u of shape {u.shape}" if self.inputs else "u = None"
            raise InputError(
                f"the stencil's f failed for values of shape {self._entries.shape} and {inputs}: {error}"
            ) from error
        if result.shape != self.rows.shape or result.dtype.kind not in "fiu":
            raise InputError(
                f"the stencil's f must return one real number per row, shape {self.rows.shape}; "
                f"got {result.dtype} of shape {result.shape}"
            )
        return result
