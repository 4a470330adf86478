"""Units in which every variable of a stacked state counts, be it 1e6 or 1e-3 in size."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
from scipy.linalg import norm  # BLAS's, which unlike numpy's does not overflow

from biortho.coordinates.normalized import Normalized, mean_and_deviation
from biortho.coordinates.survey import Surveyed, survey
from biortho.coordinates.variables import detect_variables, norms
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix, Matrix
from biortho.data.weights import Weights
from biortho.data.wording import listed
from biortho.errors import InputError, check_count

if TYPE_CHECKING:
    import torch

ScalingChoice = str | int | Sequence[int]

_ROUNDING = 1e-13  # What a float64 solver leaves where the true value is zero.


@dataclass(frozen=True)
class Scaling:
    """(x − center) / unit has mean zero and mean square norm one over the snapshots that set it.

    Attributes:
        variables: each entry's variable, numbered from 0. The entries of a variable share a unit.
        deviation: each entry's standard deviation, in the data's units.
        weights: those of the norm, or None for the Euclidean one.
    """

    center: np.ndarray
    unit: np.ndarray
    variables: np.ndarray
    deviation: np.ndarray
    weights: Weights | None = None

    @property
    def variable_count(self) -> int:
        return int(self.variables.max()) + 1

    @property
    def faint_entries(self) -> int:
        """How many entries vary a thousand times less than the largest of their variable."""
        largest = np.zeros(self.variable_count)
        np.maximum.at(largest, self.variables, self.deviation)
        return int(((self.deviation > 0) & (self.deviation < 1e-3 * largest[self.variables])).sum())

    def names(self, layout: StateLayout | None = None) -> list[str]:
        """What to call each variable: the layout's names for it, or else its entries, counted from 1."""
        own = np.full(len(self.variables), "", object)
        if layout is not None:
            fields = [np.full(block.size, field.name, object) for field, block in layout.blocks()]
            own = np.tile(np.array(layout.names or np.concatenate(fields), object)[layout.kept], layout.parts)
        return [_name(own, self.variables == variable) for variable in range(self.variable_count)]

    def apply(self, data: Matrix, rows: np.ndarray) -> Normalized:
        return Normalized(data, rows, self.center, self.unit)

    def dual(self, basis: np.ndarray) -> np.ndarray:
        """W · basis, whose columns give a scaled state's coordinates in an orthonormal basis (n, k)."""
        return basis if self.weights is None else self.weights.times(basis.T).T

    def squares(self, scaled: np.ndarray) -> np.ndarray:
        """Each entry's part in the squared norm of scaled states (..., n)."""
        return scaled**2 if self.weights is None else scaled * self.weights.times(scaled)

    def by_variable(self, values: np.ndarray) -> np.ndarray:
        """The sums (samples, variables) of values (samples, n) over each variable's entries."""
        n = len(self.variables)
        return values @ scipy.sparse.csr_array((np.ones(n), self.variables, np.arange(n + 1)))

    def as_weights(self) -> Weights | None:
        """The inner product of the scaled states, up to a factor, as one of the states themselves."""
        if self.variable_count == 1:
            return self.weights
        factors = self.unit.min() / self.unit
        weights = self.weights or Weights(np.ones(len(factors)))
        factors /= np.sqrt(np.mean(weights.diagonal * factors**2))
        both = scipy.sparse.diags_array(factors)
        matrix = None if weights.matrix is None else (both @ weights.matrix @ both).tocsr()
        return Weights(weights.diagonal * factors**2, matrix)

    def check_range(self, dtype: "torch.dtype") -> None:
        """Raise an `InputError` if a model of this dtype cannot hold the centre and the units."""
        # Not torch's, which a cluster's workers would then have to import.
        limits = np.finfo(f"f{dtype.itemsize}")
        smallest, largest = float(self.unit.min()), float(max(self.unit.max(), np.abs(self.center).max()))
        if not float(limits.tiny) < smallest <= largest < float(limits.max):
            raise InputError(
                f"the snapshots' sizes, {smallest:.1e} to {largest:.1e}, are beyond the range of {dtype}: "
                "change their units or the dtype"
            )


def choose_scaling(
    data: Matrix, rows: np.ndarray, choice: ScalingChoice = "auto", weights: Weights | None = None
) -> Scaling:
    """Centre on the mean of `rows`, and give each variable the same share of the variance."""
    if isinstance(data, LazyMatrix):
        found = survey(data, rows)
        center, deviation = found.mean, found.deviation
    else:
        center, deviation = mean_and_deviation(data, rows)
    scaled = partial(Surveyed if isinstance(data, LazyMatrix) else Normalized, data, rows, center)
    # An entry that moves by rounding alone must not be magnified.
    signal = np.where(deviation > 4 * np.finfo(data.dtype).eps * np.abs(center), deviation, 0)
    if isinstance(choice, str) and choice == "auto":
        signal[signal < _ROUNDING * signal.max()] = 0
        standardized = scaled(np.where(signal, signal, np.inf))
        variables = detect_variables(standardized, signal)
    else:
        variables = _stated_variables(choice, len(center))
    sizes = norms(signal, variables)
    unit = np.where(sizes, sizes, sizes.max() or 1.0)[variables]
    if weights is None:
        return Scaling(center, unit * (norm(deviation / unit) or 1.0), variables, deviation)
    # Equal shares for single entries would undo the weights.
    if variables.any() and variables.max() + 1 < len(variables):
        squares = scaled(np.where(signal, unit, np.inf)).weighted_squares(weights)
        shares = np.sqrt(np.abs(np.bincount(variables, squares)))
        unit *= np.where(shares, shares, 1.0)[variables]
    total = scaled(unit).weighted_squares(weights).sum()
    return Scaling(center, unit * (np.sqrt(total) or 1.0), variables, deviation, weights)


def _name(names: np.ndarray, members: np.ndarray) -> str:
    own = list(dict.fromkeys(names[members]))
    if all(own) and set(own).isdisjoint(names[~members]):
        return listed(own, most=3)
    entries = np.flatnonzero(members) + 1
    if len(entries) > 1 and entries[-1] - entries[0] + 1 == len(entries):
        return f"entries {entries[0]} to {entries[-1]}"
    return f"{'entries' if len(entries) > 1 else 'entry'} {listed(map(str, entries), most=3)}"


def _stated_variables(choice: ScalingChoice, n: int) -> np.ndarray:
    if isinstance(choice, str) and choice in ("none", "entries"):
        return np.arange(n) if choice == "entries" else np.zeros(n, int)
    if isinstance(choice, Integral):
        check_count("the number of variables in scaling", choice)
        if n % int(choice):
            raise InputError(f"scaling: a state of {n} entries does not divide into {choice} equal variables")
        return np.arange(n) // (n // int(choice))
    if not isinstance(choice, list | tuple | np.ndarray):
        raise InputError(
            f"scaling must be 'auto', 'none', 'entries', a number of variables or their sizes; got {choice!r}"
        )
    for size in choice:
        check_count("a variable's size in scaling", size)
    if sum(choice) != n:
        raise InputError(
            f"scaling: the variables' sizes add up to {sum(choice)}, but the state has {n} entries"
        )
    return np.repeat(np.arange(len(choice)), choice)
