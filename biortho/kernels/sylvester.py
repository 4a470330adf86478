"""PA + AQ = C for positive definite P and Q, by Smith's doubling, which needs products alone.

With U = (P + s)⁻¹(s − P) and V likewise from Q, A = Σₖ Uᵏ 2s(P + s)⁻¹C(Q + s)⁻¹ Vᵏ for any shift s > 0.
"""

from collections.abc import Sequence

import numpy as np

from biortho.kernels.matrices import combine, copy, identity, invert, stacked, zeros
from biortho.kernels.operations import operation
from biortho.kernels.products import add_product, multiply
from biortho.kernels.program import Cell, until_zero, when
from biortho.kernels.simd import Matrix, lanes, load, spread, total


class Sylvester:
    """Fill `grams` with P and Q, `factorize`, and `solve` as often as needed."""

    def __init__(self, r: int, dtype: np.dtype) -> None:
        self.grams, self._powers, self._work, self._units = (zeros((2, r, r), dtype) for _ in range(4))
        self._units[:] = identity(r, dtype)
        self._rounding = float(np.finfo(dtype).eps)
        self._weight, self._reach, self._terms, self._more = Cell(), Cell(), Cell(), Cell()
        # An estimate of the condition number, from the last solution.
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
