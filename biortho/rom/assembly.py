"""A polynomial system projected on a linear basis, as one table of monomials and their weights."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from biortho.dynamics.polynomial import MAX_DEGREE, Polynomial, multiply_out

_BLOCK_ENTRIES = 2**21


class Monomials(NamedTuple):
    """The map from v, whose last entry is one, to the sum over t of weights[t] · prod(v[factors[t]])."""

    factors: np.ndarray  # (T, 3)
    weights: np.ndarray  # (T, outputs)

    def __call__(self, v: np.ndarray) -> np.ndarray:
        return multiply_out(v, self.factors) @ self.weights


def degree_of(polynomial: Polynomial) -> int:
    return int(_degrees(polynomial).max(initial=0))


def monomial_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


def assembly_bytes(variables: int, outputs: int, degree: int) -> int:
    """The peak memory of either way to assemble: two full tensors, and the indices that fold them."""
    return 8 * (variables + 1) ** degree * (2 * outputs + 4 * MAX_DEGREE)


def project_terms(polynomial: Polynomial, phi: np.ndarray, psi: np.ndarray, bias: np.ndarray) -> Monomials:
    """Ψᵀf(Φy + b, u) as a function of v = [y, u, 1], from the coefficients of f."""
    (n, width), extra = phi.shape, polynomial.inputs + 1
    size = width + extra
    lift = np.zeros((n + extra, size))
    lift[:n, :width], lift[:n, -1], lift[n:, width:] = phi, bias, np.eye(extra)

    top = max(degree_of(polynomial), 1)
    tensor = np.zeros((*[size] * top, psi.shape[1]))
    degrees, factors = np.maximum(_degrees(polynomial), 1), np.sort(polynomial.factors)
    for degree in range(1, top + 1):
        terms = np.flatnonzero((degrees == degree) & (np.count_nonzero(psi, axis=1)[polynomial.rows] > 0))
        part = tensor[(-1,) * (top - degree)].reshape(size**degree, -1)
        for block in np.array_split(terms, 1 + len(terms) * size**degree // _BLOCK_ENTRIES):
            products = reduce(_row_products, lift[factors[block, :degree].T])
            part += products.T @ (polynomial.coefficients[block, None] * psi[polynomial.rows[block]])
    return _folded(tensor)


def probe_terms(
    function: Callable[[np.ndarray], np.ndarray], variables: int, degree: int, block: int
) -> Monomials:
    """A polynomial of that degree from its values, which are asked for `block` points at a time.

    With a last variable that is one, it is a homogeneous form. Sums of `degree` unit vectors give that
    form's tensor by polarization, which here takes the shape of forward differences.
    """
    size = variables + 1
    corners = np.array(list(combinations_with_replacement(range(size), degree)))
    steps = np.eye(size, variables)
    blocks = np.array_split(corners, math.ceil(len(corners) / block))
    values = np.concatenate([function(steps[part].sum(1)) for part in blocks])
    place = np.zeros([size] * degree, int)
    place[tuple(corners.T)] = np.arange(len(corners))
    tensor = values[place[tuple(np.sort(np.indices(place.shape), axis=0))]]

    # Differences along every axis leave a coefficient's mixed differences, of the order of its own degree.
    for axis in range(degree):
        moved = np.moveaxis(tensor, axis, 0)
        moved[:-1] -= moved[-1]
    differences = tensor[tuple(corners.T)]
    # A variable in large units would magnify the rounding in a coefficient that should be zero.
    differences[np.abs(differences) < 2 ** (degree + 2) * np.finfo(float).eps * np.abs(values).max()] = 0

    # Newton's form has the factors y, (y − 1) / 2 and (y − 2) / 3 for a variable that repeats.
    tensor[...] = 0
    repeats = np.stack([(corners[:, :k] == corners[:, [k]]).sum(1) for k in range(degree)], 1)
    repeats[corners == variables] = 0
    for constant in np.ndindex(*[2] * degree):
        shares = (np.where(constant, -repeats, 1) / (repeats + 1)).prod(1)
        np.add.at(tensor, tuple(np.where(constant, variables, corners).T), shares[:, None] * differences)
    return _folded(tensor)


def _degrees(polynomial: Polynomial) -> np.ndarray:
    return (polynomial.factors < polynomial.states + polynomial.inputs).sum(1)


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def _folded(tensor: np.ndarray) -> Monomials:
    """Add up the entries that differ only in the order of their factors, and drop the zeros."""
    shape, rows = tensor.shape[:-1], tensor.reshape(-1, tensor.shape[-1])
    ordered = np.sort(np.indices(shape).reshape(len(shape), -1), axis=0)
    keys, place = np.unique(np.ravel_multi_index(tuple(ordered), shape), return_inverse=True)
    weights = np.zeros((len(keys), rows.shape[1]))
    np.add.at(weights, place, rows)
    factors = np.full((len(keys), MAX_DEGREE), shape[0] - 1)
    factors[:, : len(shape)] = np.transpose(np.unravel_index(keys, shape))
    return Monomials(factors[weights.any(1)], weights[weights.any(1)])
