"""The monomials of latent states and of what drives them, up to a degree."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike

from biortho.errors import InputError

Term = tuple[int, ...]  # A monomial's variables in order, with repeats.

_DRIVE_DEGREE = 2


@dataclass(frozen=True)
class Monomials:
    """All products of at most `degree` factors, of which at most two are drives, by rising degree.

    The variables are `latent` states and then `drives` inputs or parameters. The first monomial is 1,
    and the variables themselves follow. With a `subset`, the monomials are just those, in its order.
    """

    latent: int
    drives: int
    degree: int
    subset: tuple[Term, ...] | None = None

    def __post_init__(self) -> None:
        variables = set(range(self.latent + self.drives))
        for term in self.subset or ():
            if len(term) > self.degree or not variables.issuperset(term) or list(term) != sorted(term):
                raise InputError(
                    f"{term} is no monomial of degree {self.degree} in {len(variables)} variables"
                )

    def __len__(self) -> int:
        if self.subset is not None:
            return len(self.terms)
        return sum(
            math.comb(self.latent + self.degree - k, self.latent)
            * (math.comb(self.drives + k - 1, k) if k else 1)
            for k in range(min(self.degree, _DRIVE_DEGREE) + 1)
        )

    def only(self, mask: ArrayLike) -> "Monomials":
        """The monomials that `mask` (M,) marks."""
        marks = np.asarray(mask).tolist()
        return replace(self, subset=tuple(term for term, mark in zip(self.terms, marks, strict=True) if mark))

    @cached_property
    def terms(self) -> dict[Term, int]:
        """The place of each monomial."""
        return _terms(self) if self.subset is None else _numbered(self.subset)

    @cached_property
    def products(self) -> dict[Term, int]:
        """The monomials and all their divisors, by rising degree."""
        if self.subset is None:
            return self.terms
        found = layer = {(), *self.subset}
        while layer := {_without(term, index) for term in layer for index in range(len(term))} - found:
            found = found | layer
        return _numbered(sorted(found, key=lambda term: (len(term), term)))

    @cached_property
    def kept(self) -> np.ndarray:
        """The place of each monomial among the products."""
        return np.array([self.products[term] for term in self.terms], np.int64)

    @cached_property
    def factors(self) -> np.ndarray:
        """For each product but the first, an earlier product and the variable that multiplies it."""
        return np.array([(self.products[term[:-1]], term[-1]) if term else (0, 0) for term in self.products])

    @cached_property
    def table(self) -> np.ndarray:
        """Each monomial's factors (M, degree), as `dynamics.polynomial.multiply_out` takes them."""
        one, width = self.latent + self.drives, max(self.degree, 1)
        return np.array([(one,) * (width - len(term)) + term for term in self.terms]).reshape(-1, width)

    @cached_property
    def derivatives(self) -> np.ndarray:
        """D (latent, M, products), such that ∂ monomial k / ∂ z_j = Σ_l D[j, k, l] product l."""
        (variable, monomial, product), shape = self._lowered, (self.latent, len(self), len(self.products))
        matrix = np.zeros(shape)
        np.add.at(matrix, (variable, monomial, product), 1)
        return matrix

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """The Jacobian (outputs, latent, L) of weights (outputs, M) · monomials, in the first L products."""
        variable, monomial, product = self._lowered
        result = np.zeros((len(weights), self.latent, product.max(initial=0) + 1))
        np.add.at(result.transpose(1, 2, 0), (variable, product), weights.T[monomial])
        return result

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        """The values (N, M) at variables (N, latent + drives)."""
        values = self.product_values(variables, len(self.products))
        return values if self.subset is None else values[:, self.kept]

    def product_values(self, variables: np.ndarray, count: int) -> np.ndarray:
        """The values (N, count) of the first products."""
        values, columns = np.ones((count, len(variables))), np.ascontiguousarray(variables.T)
        for place, (earlier, variable) in enumerate(self.factors[1:count].tolist(), 1):
            np.multiply(values[earlier], columns[variable], out=values[place])
        return values.T

    @cached_property
    def _lowered(self) -> np.ndarray:
        """For each latent factor of each monomial: its variable, the monomial, and the other factors."""
        found = [
            (variable, place, self.products[_without(term, index)])
            for term, place in self.terms.items()
            for index, variable in enumerate(term)
            if variable < self.latent
        ]
        return np.array(found, np.int64).reshape(-1, 3).T


def _without(term: Term, index: int) -> Term:
    return term[:index] + term[index + 1 :]


def _numbered(terms: Iterable[Term]) -> dict[Term, int]:
    return {term: place for place, term in enumerate(dict.fromkeys(terms))}


@cache
def _terms(monomials: Monomials) -> dict[Term, int]:
    states, drives = range(monomials.latent), range(monomials.latent, monomials.latent + monomials.drives)
    terms = [
        first + second
        for degree in range(monomials.degree + 1)
        for driven in range(min(degree, _DRIVE_DEGREE) + 1)
        for second in combinations_with_replacement(drives, driven)
        for first in combinations_with_replacement(states, degree - driven)
    ]
    return _numbered(terms)
