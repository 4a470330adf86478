"""The monomials of latent states and of what drives them, up to a degree."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

_DRIVE_DEGREE = 2


@dataclass(frozen=True)
class Monomials:
    """All products of at most `degree` factors, of which at most two are drives, by rising degree.

    The variables are `latent` states and then `drives` inputs or parameters. The first monomial is 1,
    and the variables themselves follow.
    """

    latent: int
    drives: int
    degree: int

    def __len__(self) -> int:
        return sum(
            math.comb(self.latent + self.degree - k, self.latent)
            * (math.comb(self.drives + k - 1, k) if k else 1)
            for k in range(min(self.degree, _DRIVE_DEGREE) + 1)
        )

    @property
    def terms(self) -> dict[tuple[int, ...], int]:
        """The place of each monomial, which is named by its variables in order, with repeats."""
        return _terms(self)

    @cached_property
    def factors(self) -> np.ndarray:
        """For each monomial but the first, an earlier monomial and the variable that multiplies it."""
        return np.array([(self.terms[term[:-1]], term[-1]) if term else (0, 0) for term in self.terms])

    @cached_property
    def derivatives(self) -> np.ndarray:
        """D (latent, M, M), such that ∂ monomial k / ∂ z_j = Σ_l D[j, k, l] monomial l."""
        matrix = np.zeros((self.latent, len(self), len(self)))
        for term, place in self.terms.items():
            for index, variable in enumerate(term):
                if variable < self.latent:
                    matrix[variable, place, self.terms[term[:index] + term[index + 1 :]]] += 1
        return matrix

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        """The values (N, M) at variables (N, latent + drives)."""
        values, columns = np.ones((len(self), len(variables))), np.ascontiguousarray(variables.T)
        for place, (earlier, variable) in enumerate(self.factors[1:].tolist(), 1):
            np.multiply(values[earlier], columns[variable], out=values[place])
        return values.T


@cache
def _terms(monomials: Monomials) -> dict[tuple[int, ...], int]:
    states, drives = range(monomials.latent), range(monomials.latent, monomials.latent + monomials.drives)
    terms = [
        first + second
        for degree in range(monomials.degree + 1)
        for driven in range(min(degree, _DRIVE_DEGREE) + 1)
        for second in combinations_with_replacement(drives, driven)
        for first in combinations_with_replacement(states, degree - driven)
    ]
    return {term: place for place, term in enumerate(terms)}
