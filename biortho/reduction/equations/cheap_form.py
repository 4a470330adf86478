"""The equations within a space, at a cost that does not depend on n.

A polynomial f gives exact tensors, and any other a surrogate (Otto, Macchio and Rowley, 2023).
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations, product

import numpy as np
import scipy.sparse
import torch

from biortho.dynamics.sparse_system import SparseSystem
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.reduction.equations import surrogate
from biortho.reduction.equations.space import Space
from biortho.reduction.probing import as_polynomial
from biortho.rom.latent_field import LatentField
from biortho.rom.monomials import Monomials

_BLOCK_ENTRIES = 2**20
_CHECKED_POINTS = 32
_MOST_CUBIC_VARIABLES = 40
_UNITS_PER_STATE, _FEWEST_UNITS = 8, 32


@dataclass(frozen=True, eq=False)
class CheapForm:
    """testᵀ f(center + basis · a, u) = tensor · (v, …, v) + outer · tanh(inner · v), where v = (a, u, 1).

    Attributes:
        tensor: (c, d, …, d), symmetric in all axes but the first.
        inner, outer: (H, d) and (c, H). A polynomial has no units.
        error: a surrogate's, relative to the part of f that is not linear.
    """

    tensor: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    error: float = 0.0

    @property
    def degree(self) -> int:
        return self.tensor.ndim - 1

    @property
    def is_exact(self) -> bool:
        return not self.error

    @property
    def is_linear(self) -> bool:
        return self.degree == 1 and self.is_exact

    def combined(self, psi: np.ndarray) -> "CheapForm":
        """That of the test functions test · ψ."""
        return replace(self, tensor=np.tensordot(psi, self.tensor, (0, 0)), outer=psi.T @ self.outer)

    def field(self, phi: np.ndarray, psi: np.ndarray) -> LatentField:
        """The projected dynamics of a pair. Its step is yet to be chosen."""
        outer = self.combined(psi).weights(phi).T
        return LatentField(self._monomials(phi, self.degree), outer, self.inner @ self._lift(phi), 1.0)

    def weights(self, phi: np.ndarray) -> np.ndarray:
        """(M + H, c), which take the features of such a field to the form's values at a = φz."""
        return np.c_[
            _on_monomials(self.tensor, self._lift(phi), self._monomials(phi, self.degree)), self.outer
        ].T

    def slopes(self, phi: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The derivatives (N, c, w) by a, at v = (z, u) of shape (N, r + m)."""
        lift, monomials, width = self._lift(phi), self._monomials(phi, self.degree - 1), len(phi)
        weights = _on_monomials(self.degree * self.tensor[:, :width], lift, monomials)
        inner = self.inner @ lift
        rises = 1 - np.tanh(v @ inner[:, :-1].T + inner[:, -1]) ** 2
        units = self.outer[:, None] * self.inner[:, :width].T
        return np.tensordot(np.c_[monomials(v), rises], np.dstack([weights, units]), (1, 2))

    def _monomials(self, phi: np.ndarray, degree: int) -> Monomials:
        return _monomials(phi.shape[1], self.tensor.shape[1] - len(phi) - 1, degree)

    def _lift(self, phi: np.ndarray) -> np.ndarray:
        (width, latent), others = phi.shape, self.tensor.shape[1] - len(phi)
        return np.block([[phi, np.zeros((width, others))], [np.zeros((others, latent)), np.eye(others)]])


def cheap_form(system: System, space: Space, data: np.ndarray, latent: int, seed: int) -> CheapForm:
    """It holds about the `data` (N, w + m), which are coordinates and inputs.

    Raises:
        FloatingPointError: if f is not finite at most points near the data.
    """
    projection, random = _Projection(system, space), np.random.default_rng(seed)
    width, variables = space.basis.shape[1], data.shape[1]
    points = surrogate.around(data, latent, width, random)
    terms = as_polynomial(
        lambda v: torch.from_numpy(projection.velocities(v.numpy())),
        torch.from_numpy(points[:_CHECKED_POINTS]),
        3 if variables <= _MOST_CUBIC_VARIABLES else 2,
    )
    if terms is not None and not ((terms.factors >= width) & (terms.factors < variables)).all(1).any():
        tensor = _symmetric(terms.factors, terms.weights, variables)
        return CheapForm(tensor, np.zeros((0, variables + 1)), np.zeros((len(tensor), 0)))

    values = projection.velocities(points)
    if (finite := np.isfinite(values).all(1)).mean() < 0.5:
        raise FloatingPointError("f is not finite near the data")
    points, values = points[finite], values[finite]
    sizes = np.linalg.norm(points[:, :width], axis=1)
    # Small trajectories count as much as large ones, and points at which f explodes must not drown the rest.
    speeds = np.linalg.norm(values, axis=1)
    weights = 1 / (sizes + 0.1 * sizes.max()) / np.maximum(1, speeds / np.quantile(speeds, 0.95))
    units = surrogate.candidate_units(projection.local, projection.importance, points, random)
    monomials, most = _monomials(width, variables - width, 2), max(_FEWEST_UNITS, _UNITS_PER_STATE * latent)
    inner, outer, error = surrogate.fit_units(points, values, weights, monomials, units, most)
    if space.pinned:
        outer[:, 0] = -outer[:, len(monomials) :] @ np.tanh(inner[:, -1])
    factors = np.array([term + (variables,) * (2 - len(term)) for term in monomials.terms])
    tensor = _symmetric(factors, outer[:, : len(monomials)].T, variables)
    return CheapForm(tensor, inner, outer[:, len(monomials) :], error)


class _Projection:
    """f at points (B, w + m). A sparse system's test functions absorb E⁻¹, which saves its solves."""

    def __init__(self, system: System, space: Space) -> None:
        self._system, self._space, self._test = system, space, space.test
        self._linear = np.zeros((1, 1))
        if isinstance(system, SparseSystem):
            self._test = system.mass.solve_transposed(space.test)
            linear = system.A @ space.basis, system.B.toarray(), system.A @ space.center[:, None]
            self._linear = np.hstack(linear).T @ self._test
        self.importance = np.linalg.norm(self._test, axis=1)

    def local(self, points: np.ndarray) -> np.ndarray:
        """f, or a sparse system's nonlinear term, at all n entries."""
        a, u = np.hsplit(points, [self._space.basis.shape[1]])
        x = self._space.center + a @ self._space.basis.T
        if isinstance(self._system, SparseSystem):
            return np.array([_term_or_nan(self._system, state) for state in x])
        return self._system.f(torch.from_numpy(x), torch.from_numpy(u) if u.shape[1] else None).numpy()

    def velocities(self, points: np.ndarray) -> np.ndarray:
        blocks = np.array_split(points, min(len(points), 1 + len(points) * len(self._test) // _BLOCK_ENTRIES))
        values = np.concatenate([self.local(block) @ self._test for block in blocks])
        if isinstance(self._system, SparseSystem):
            values += points @ self._linear[:-1] + self._linear[-1]
        return values


def _term_or_nan(system: SparseSystem, x: np.ndarray) -> np.ndarray:
    try:
        return system.nonlinear_at(x)
    except (ArithmeticError, InputError):  # It may refuse a state beyond the data, as a table does.
        return np.full_like(x, np.nan)


def _symmetric(factors: np.ndarray, weights: np.ndarray, one: int) -> np.ndarray:
    """The tensor of terms with `factors` (T, any), in which `one` is the constant, and `weights` (T, c)."""
    degree = int((factors < one).sum(1).max(initial=1))
    orders = list(permutations(np.sort(factors)[:, :degree].T))
    tensor = np.zeros((*[one + 1] * degree, weights.shape[1]))
    for order in orders:
        np.add.at(tensor, order, weights / len(orders))
    return np.ascontiguousarray(np.moveaxis(tensor, -1, 0))


def _on_monomials(tensor: np.ndarray, lift: np.ndarray, monomials: Monomials) -> np.ndarray:
    """Put lift · (z, u, 1) into the tensor's last axes, and return its weights (..., M) of the monomials."""
    kept = tensor.ndim - monomials.degree
    for _ in range(monomials.degree):
        tensor = np.tensordot(tensor, lift, (kept, 0))
    flat = tensor.reshape(int(np.prod(tensor.shape[:kept])), -1)
    return (flat @ _folding(monomials)).reshape(*tensor.shape[:kept], -1)


_monomials = cache(Monomials)  # They keep their tables.


@cache
def _folding(monomials: Monomials) -> scipy.sparse.csr_array:
    """The matrix that adds up a tensor's entries by their monomial."""
    one = monomials.latent + monomials.drives
    entries = product(range(one + 1), repeat=monomials.degree)
    places = np.array(
        [monomials.terms.get(tuple(sorted(k for k in entry if k < one)), -1) for entry in entries]
    )
    rows = np.flatnonzero(places >= 0)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, places[rows])), (len(places), len(monomials)))
