"""A few entries of a system's f, computed from their neighbours alone."""

from abc import ABC, abstractmethod

import numpy as np

from biortho.dynamics.polynomial import Polynomial


class Stencil(ABC):
    """How single entries of f depend on the state, in NumPy. Subclass it for your own system."""

    @abstractmethod
    def neighbours(self, rows: np.ndarray) -> np.ndarray:
        """The indices (K, s) of the state entries on which f depends at each of the rows (K,).

        An index may repeat, which fills the table at a boundary.
        """

    @abstractmethod
    def f(self, values: np.ndarray, rows: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        """f at the rows (K,), from `values` = x[neighbours(rows)] and the inputs u (m,) or None."""


def local_polynomial(polynomial: Polynomial, rows: np.ndarray) -> tuple[np.ndarray, Polynomial]:
    """The state entries that f reads at the distinct `rows`, and f on those entries alone.

    The entries begin with the rows themselves. The local f is right at those, and zero at the others.
    """
    terms = np.isin(polynomial.rows, rows)
    factors = polynomial.factors[terms]
    entries = np.r_[rows, np.setdiff1d(factors[factors < polynomial.states], rows)]
    variables = np.r_[entries, polynomial.states + np.arange(polynomial.inputs + 1)]
    place = np.zeros(variables[-1] + 1, int)
    place[variables] = np.arange(len(variables))
    local_rows, coefficients = place[polynomial.rows[terms]], polynomial.coefficients[terms]
    return entries, Polynomial(len(entries), polynomial.inputs, local_rows, coefficients, place[factors])
