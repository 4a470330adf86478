"""Finding out whether a function of a few variables is a polynomial, from its values alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.polynomial import MAX_DEGREE
from biortho.rom.assembly import Monomials, probe_terms

# f's rounding, magnified by a fine grid, stays below this.
_AGREEMENT = 1e-7
_BLOCK = 256


@torch.no_grad()
def as_polynomial(
    function: Callable[[Tensor], Tensor], points: Tensor, most: int = MAX_DEGREE
) -> Monomials | None:
    """The terms of `function`, if it is a polynomial of degree ≤ `most` at and around `points` (B, m)."""
    size = float(points.abs().max()) or 1.0
    units = points.abs().amax(0).numpy()
    units = np.where(units > 1e-8 * size, units, size)
    random = np.random.default_rng(0)
    # Far points bring out a faint term of higher degree, or a limit that the data do not reach.
    checks = [points.numpy(), *(reach * units * random.normal(size=(16, len(units))) for reach in (1, 10))]

    def values(at: np.ndarray) -> np.ndarray:
        return function(torch.from_numpy(at)).numpy()

    with np.errstate(all="ignore"):
        exact = [values(at) for at in checks]
        if not all(np.isfinite(part).all() for part in exact):
            return None
        for degree in range(1, most + 1):
            factors, weights = probe_terms(lambda v: values(v * units), len(units), degree, _BLOCK)
            terms = Monomials(factors, weights / np.r_[units, 1][factors].prod(1, keepdims=True))
            found = (terms(np.c_[at, np.ones(len(at))]) for at in checks)
            sizes = [np.maximum(np.abs(part).max(0), np.abs(exact[1]).max(0)) for part in exact]
            if all(
                (np.abs(ours - theirs) <= _AGREEMENT * (size + 1e-4 * size.max())).all()
                for ours, theirs, size in zip(found, exact, sizes, strict=True)
            ):
                return terms
    return None


def derivative(terms: Monomials, variables: int, one: int) -> Monomials:
    """The Jacobian (outputs, variables), flattened, by the first variables. `one` is the constant's index."""
    term, place = np.nonzero(terms.factors < variables)
    lowered = terms.factors[term]
    lowered[np.arange(len(term)), place] = one
    factors, row = np.unique(np.sort(lowered), axis=0, return_inverse=True)
    weights = np.zeros((len(factors), variables, terms.weights.shape[1]))
    np.add.at(weights, (row.ravel(), terms.factors[term, place]), terms.weights[term])
    return Monomials(factors, weights.swapaxes(1, 2).reshape(len(factors), variables * weights.shape[2]))
