"""Right-hand sides of degree at most three, as lists of terms."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError

MAX_DEGREE = 3


def multiply_out(v: Any, factors: np.ndarray) -> Any:
    """The monomials (..., T) of an array or tensor v: each is the product of v at a row of `factors`."""
    return reduce(operator.mul, (v[..., column] for column in factors.T))


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A right-hand side f of degree at most three, as a list of T terms. `from_terms` builds one.

    Term t adds `coefficients[t] * prod(v[factors[t]])` to `f[rows[t]]`. Here v = (x, u, 1), so the index
    `states + inputs` is the constant that pads terms of low degree.

    Attributes:
        states, inputs: the lengths of x and u.
        rows: the entry of f (T,) to which each term adds.
        coefficients: the terms' coefficients (T,).
        factors: each term's indices (T, 3) into v.

    Raises:
        InputError: if the shapes do not agree, or an index is out of range.
    """

    states: int
    inputs: int
    rows: np.ndarray
    coefficients: np.ndarray
    factors: np.ndarray

    def __post_init__(self) -> None:
        kinds = {"rows": np.int64, "coefficients": np.float64, "factors": np.int64}
        for name, kind in kinds.items():
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), dtype=kind))
        count = len(self.rows)
        shapes = (self.rows.shape, self.coefficients.shape, self.factors.shape)
        if shapes != ((count,), (count,), (count, MAX_DEGREE)):
            raise InputError(
                f"rows, coefficients and factors need shapes (T,), (T,) and (T, 3), got {shapes}."
            )
        # The kernels index with these unchecked.
        if np.any((self.rows < 0) | (self.rows >= self.states)):
            raise InputError(f"A term's row lies outside 0..{self.states - 1}.")
        if np.any((self.factors < 0) | (self.factors > self.states + self.inputs)):
            raise InputError(f"A term's factor lies outside 0..{self.states + self.inputs}.")

    @classmethod
    def from_terms(
        cls, states: int, inputs: int, terms: Iterable[tuple[int, float, Sequence[int]]]
    ) -> "Polynomial":
        """Build a polynomial term by term.

        Args:
            states, inputs: the lengths of x and u.
            terms: triples of a row, a coefficient and indices into (x, u). So (2, 5.0, (0, 0)) is
                f₂ += 5 x₀². Terms with the same row add up.

        Raises:
            InputError: if a term has more than three factors, or an index is out of range.
        """
        rows, coefficients, factors = [], [], []
        for row, coefficient, indices in terms:
            if len(indices) > MAX_DEGREE:
                raise InputError(f"A term has degree {len(indices)}; the limit is {MAX_DEGREE}.")
            rows.append(row)
            coefficients.append(coefficient)
            factors.append([*indices] + [states + inputs] * (MAX_DEGREE - len(indices)))
        padded = np.reshape(factors, (-1, MAX_DEGREE))
        return cls(states, inputs, np.array(rows), np.array(coefficients), padded)

    def __call__(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Evaluate at x (..., states) and u (..., inputs). No input means zero input."""
        if x.shape[-1] != self.states:
            raise InputError(f"Expected {self.states} states, got shape {tuple(x.shape)}.")
        batch = x.shape[:-1]
        if u is None or self.inputs == 0:
            u = x.new_zeros(self.inputs)
        if u.shape[-1] != self.inputs:
            raise InputError(f"Expected {self.inputs} inputs, got shape {tuple(u.shape)}.")
        v = torch.cat([x, u.expand(*batch, self.inputs), x.new_ones(*batch, 1)], dim=-1)
        terms = x.new_tensor(self.coefficients) * multiply_out(v, self.factors)
        return torch.zeros_like(x).index_add(-1, torch.as_tensor(self.rows, device=x.device), terms)
