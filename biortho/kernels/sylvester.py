"""PA + AQ = C for positive definite P and Q, without an eigendecomposition.

A solver is used in three steps: fill `grams` with P and Q, `factorize`, and `solve` as often as needed.
Its `condition` is then an estimate of the equation's condition number.
"""

from collections.abc import Sequence

import numpy as np

from biortho.kernels.matrices import clear, combine, copy, dot, identity, invert, stacked, zeros
from biortho.kernels.operations import operation
from biortho.kernels.products import add_product, multiply
from biortho.kernels.program import Cell, until_zero, when
from biortho.kernels.simd import Matrix, lanes, load, spread, store, total


def sylvester_solver(r: int, dtype: np.dtype) -> "Kronecker | Smith":
    return Kronecker(r, dtype) if r <= 3 else Smith(r, dtype)


class Kronecker:
    """The equation as r² linear equations, which is the quickest way for the smallest r."""

    def __init__(self, r: int, dtype: np.dtype) -> None:
        self.grams, self._inverse = zeros((2, r, r), dtype), zeros((r * r, r * r), dtype)
        self.condition, self._mean = Cell(), Cell()

    def factorize(self) -> None:
        clear(self._inverse)
        _kronecker_sum(self._inverse, self._mean, self.grams[0], self.grams[1])
        unit = identity(len(self._inverse), self._inverse.dtype)
        invert(self._inverse, unit)
        dot(self.condition, self._inverse, unit, self._mean, 0.0)

    def solve(self, sides: Sequence[np.ndarray]) -> None:
        """Replace each C by its A."""
        for side in sides:
            _apply_inverse(side, self._inverse, zeros(self._inverse.shape[1:], side.dtype)[None])


class Smith:
    """Smith's doubling, which needs products alone.

    With U = (P + s)⁻¹(s − P) and V likewise from Q, A = Σₖ Uᵏ 2s(P + s)⁻¹C(Q + s)⁻¹ Vᵏ for any shift s > 0.
    """

    def __init__(self, r: int, dtype: np.dtype) -> None:
        self.grams, self._powers, self._work, self._units = (zeros((2, r, r), dtype) for _ in range(4))
        self._units[:] = identity(r, dtype)
        self._rounding = float(np.finfo(dtype).eps)
        self._weight, self._reach, self._terms, self._more = Cell(), Cell(), Cell(), Cell()
        self.condition = Cell()

    def factorize(self) -> None:
        both = stacked(self.grams)
        _choose_shift(self._weight, self._reach, both)
        combine(both, self._weight, both, 0.5, stacked(self._units))
        for factor in self.grams:
            invert(factor, self._units[0])

    def solve(self, sides: Sequence[np.ndarray]) -> None:
        """Replace each C by its A."""
        (u, v), powers, jobs = self._powers, stacked(self._powers), list(zip(sides, self._work, strict=False))
        combine(powers, 1.0, stacked(self.grams), -1.0, stacked(self._units))
        for side, work in jobs:
            multiply(work, self.grams[0], side, self._weight)
        for side, work in jobs:
            multiply(side, work, self.grams[1])
        with until_zero(self._more):
            for side, work in jobs:
                multiply(work, u, side)
            for side, work in jobs:
                add_product(side, work, v)
            _count_terms(self._more, self._terms, self.condition, powers, self._reach, self._rounding)
            with when(self._more):
                for power, work in zip(self._powers, self._work, strict=True):
                    multiply(work, power, power)
                copy(powers, stacked(self._work))


@operation
def _kronecker_sum(out: Matrix, mean: Cell, p: Matrix, q: Matrix) -> None:
    """Add P ⊗ I + I ⊗ Q to `out`. `mean` is the mean of its eigenvalues."""
    r, trace = p.rows, 0.0
    for i in range(r):
        trace += p.data[i * p.pitch + i] + q.data[i * q.pitch + i]
        for j in range(r):
            row = (i * r + j) * out.pitch
            for k in range(r):
                out.data[row + k * r + j] += p.data[i * p.pitch + k]
                out.data[row + i * r + k] += q.data[j * q.pitch + k]
    mean[0] = trace / r


@operation
def _apply_inverse(side: Matrix, inverse: Matrix, flat: Matrix) -> None:
    r = side.rows
    for column in range(0, inverse.columns, lanes(side)):
        sums = spread(side, 0.0)
        for i in range(r):
            for j in range(r):
                sums += side.data[i * side.pitch + j] * load(inverse, (i * r + j) * inverse.pitch + column)
        store(flat, column, sums)
    for i in range(r):
        for j in range(r):
            side.data[i * side.pitch + j] = flat.data[i * r + j]


@operation
def _choose_shift(weight: Cell, reach: Cell, both: Matrix) -> None:
    """The shift is the mean eigenvalue. `weight` is 1 / 2s, and `reach` the largest diagonal entry over s."""
    r, trace, largest = both.columns, 0.0, 0.0
    for i in range(r):
        entry = both.data[i * both.pitch + i] + both.data[(r + i) * both.pitch + i]
        trace, largest = trace + entry, entry if entry > largest else largest
    weight[0], reach[0] = r / trace, r * largest / trace


@operation
def _count_terms(
    more: Cell, terms: Cell, condition: Cell, powers: Matrix, reach: float, rounding: float
) -> None:
    """The sum goes on until ‖Uᵏ‖²‖Vᵏ‖² bounds the rest by rounding, or rounding has taken over."""
    half, first, second = powers.columns * powers.pitch, spread(powers, 0.0), spread(powers, 0.0)
    for k in range(0, half, lanes(powers)):
        first += load(powers, k) * load(powers, k)
        second += load(powers, half + k) * load(powers, half + k)
    terms[0] = 2 * terms[0] if more[0] else 2.0
    more[0] = total(first) * total(second) > rounding and terms[0] * rounding < 0.5
    # Terms shrink by about 1 − 4 · least eigenvalue / s each, and some twenty e-folds reach rounding.
    condition[0] = reach * (1 + terms[0] / 5)
