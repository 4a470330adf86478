"""Learned latent dynamics: a polynomial, or a linear term plus a bounded network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import numpy as np

from biortho.errors import InputError
from biortho.rom.monomials import Monomials


@dataclass(frozen=True, eq=False)
class Expansion:
    """The function outer · (monomials(v), tanh(inner · (v, 1))), where v is z followed by the drives.

    Attributes:
        outer: (rows, M + H), for M monomials and H hidden units. A polynomial has no units.
        inner: (H, r + drives + 1).
    """

    monomials: Monomials
    outer: np.ndarray
    inner: np.ndarray

    def __post_init__(self) -> None:
        # The compiled rollout trusts these sizes.
        columns = self.monomials.latent + self.monomials.drives + 1, len(self.monomials) + len(self.inner)
        if self.inner.shape[1:] + self.outer.shape[1:] != columns or self.inner.ndim != 2:
            raise InputError("the shapes of its dynamics do not fit each other")

    @property
    def name(self) -> str:
        if len(self.inner):
            return f"network of {len(self.inner)} units"
        return "linear" if self.monomials.degree == 1 else f"polynomial of degree {self.monomials.degree}"

    def features(self, v: np.ndarray) -> np.ndarray:
        return np.hstack([self.monomials(v), self._hidden(v)])

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """The values (N, rows) at v (N, r + drives)."""
        return self.features(v) @ self.outer.T

    def jacobian(self, v: np.ndarray) -> np.ndarray:
        """The values' derivatives (N, rows, r) by z."""
        count, r = len(self.monomials), self.monomials.latent
        slopes, hidden = self.monomials.slopes(self.outer), self._hidden(v)
        units = (self.outer[:, count:] * (1 - hidden[:, None] ** 2)) @ self.inner[:, :r]
        return np.tensordot(self.monomials.product_values(v, slopes.shape[2]), slopes, (1, 2)) + units

    def for_drives(self, drives: np.ndarray) -> Self:
        """The same function of drives that are larger by these factors."""
        units = np.r_[np.ones(self.monomials.latent), drives]
        divisors = np.r_[self.monomials(units[None])[0], np.ones(len(self.inner))]
        return replace(self, outer=self.outer / divisors, inner=self.inner / np.r_[units, 1])

    def formulas(self, rows: Sequence[str], names: Sequence[str], digits: int, unit: str = "h") -> str:
        """One line for each of the `rows`, and one for each hidden unit. `names` are those of v."""
        terms = [
            " ".join(_power(names[variable], len(list(run))) for variable, run in groupby(term))
            for term in self.monomials.terms
        ]
        units = [f"{unit}{index + 1}" for index in range(len(self.inner))]
        lines = [
            f"{name} = {_sum(row, terms + units, digits)}" for name, row in zip(rows, self.outer, strict=True)
        ]
        lines += [
            f"{name} = tanh({_sum(row, [*names, ''], digits)})"
            for name, row in zip(units, self.inner, strict=True)
        ]
        return "\n".join(lines)

    def _hidden(self, v: np.ndarray) -> np.ndarray:
        return np.tanh(v @ self.inner[:, :-1].T + self.inner[:, -1])


@dataclass(frozen=True, eq=False)
class LatentField(Expansion):
    """An expansion that gives dz/dt.

    Attributes:
        step: the longest RK4 step to take.
    """

    step: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.outer) != self.monomials.latent:
            raise InputError("the shapes of its dynamics do not fit each other")

    def rollout(
        self,
        starts: np.ndarray,
        drive: np.ndarray,
        drive_starts: np.ndarray,
        samples: np.ndarray,
        bounds: np.ndarray,
        dt: float,
        limit: float,
        columns: int = 0,
        held: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `biortho.kernels.learned.rollout`."""
        from biortho.kernels.learned import rollout

        slopes = self.monomials.slopes(self.outer) if columns else np.zeros((0, 0, 0))
        field = self.monomials.factors, self.monomials.kept, self.outer, self.inner, slopes
        # A dt that was rounded in a file must not double the steps.
        substeps = max(1, int(np.ceil(dt / self.step - 1e-3)))
        return rollout(
            field, starts, drive, drive_starts, samples, bounds, dt, substeps, limit, columns, held
        )

    def in_units(self, time: float, drives: np.ndarray) -> "LatentField":
        """The same dynamics for times and drives that are larger by these factors."""
        field = self.for_drives(drives)
        return replace(field, outer=field.outer / time, step=self.step * time)

    def equations(self, names: Sequence[str], digits: int) -> str:
        """One line for each latent state, and one for each hidden unit. `names` are those of v."""
        return self.formulas([f"d{name}/dt" for name in names[: len(self.outer)]], names, digits)


def _power(name: str, exponent: int) -> str:
    return name if exponent == 1 else f"{name}^{exponent}"


def _sum(coefficients: np.ndarray, terms: Sequence[str], digits: int) -> str:
    parts = [f"{c:.{digits}g} {term}".strip() for c, term in zip(coefficients, terms, strict=True) if c]
    return " + ".join(parts).replace("+ -", "- ") or "0"
