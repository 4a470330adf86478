"""Learned latent dynamics: a polynomial, or a linear term plus a bounded network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from biortho.errors import InputError
from biortho.rom.monomials import Monomials


@dataclass(frozen=True, eq=False)
class LatentField:
    """dz/dt = outer · (monomials(v), tanh(inner · (v, 1))), where v is z followed by the drives.

    Attributes:
        outer: (r, M + H), for M monomials and H hidden units. A polynomial has no units.
        inner: (H, r + drives + 1).
        step: the longest RK4 step to take.
    """

    monomials: Monomials
    outer: np.ndarray
    inner: np.ndarray
    step: float

    def __post_init__(self) -> None:
        r, variables = self.monomials.latent, self.monomials.latent + self.monomials.drives
        # The compiled rollout trusts these sizes.
        if self.inner.shape[1:] != (variables + 1,) or self.outer.shape != (
            r,
            len(self.monomials) + len(self.inner),
        ):
            raise InputError("the shapes of its dynamics do not fit each other")

    @property
    def name(self) -> str:
        if len(self.inner):
            return f"network of {len(self.inner)} units"
        return "linear" if self.monomials.degree == 1 else f"polynomial of degree {self.monomials.degree}"

    def features(self, v: np.ndarray) -> np.ndarray:
        return np.hstack([self.monomials(v), self._hidden(v)])

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """The velocities (N, r) at v (N, r + drives)."""
        return self.features(v) @ self.outer.T

    def jacobian(self, v: np.ndarray) -> np.ndarray:
        """The velocities' derivatives (N, r, r) by z."""
        count, r = len(self.monomials), len(self.outer)
        slopes, hidden = self.monomials.slopes(self.outer), self._hidden(v)
        units = (self.outer[:, count:] * (1 - hidden[:, None] ** 2)) @ self.inner[:, :r]
        return np.tensordot(self.monomials.product_values(v, slopes.shape[2]), slopes, (1, 2)) + units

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
        units = np.r_[np.ones(len(self.outer)), drives]
        divisors = np.r_[self.monomials(units[None])[0], np.ones(len(self.inner))]
        outer, inner = self.outer / divisors / time, self.inner / np.r_[units, 1]
        return replace(self, outer=outer, inner=inner, step=self.step * time)

    def equations(self, names: Sequence[str], digits: int) -> str:
        """One line for each latent state, and one for each hidden unit. `names` are those of v."""
        terms = [
            " ".join(_power(names[variable], len(list(run))) for variable, run in groupby(term))
            for term in self.monomials.terms
        ]
        units = [f"h{index + 1}" for index in range(len(self.inner))]
        lines = [f"d{names[i]}/dt = {_sum(row, terms + units, digits)}" for i, row in enumerate(self.outer)]
        lines += [
            f"{unit} = tanh({_sum(row, [*names, ''], digits)})"
            for unit, row in zip(units, self.inner, strict=True)
        ]
        return "\n".join(lines)

    def _hidden(self, v: np.ndarray) -> np.ndarray:
        return np.tanh(v @ self.inner[:, :-1].T + self.inner[:, -1])


def _power(name: str, exponent: int) -> str:
    return name if exponent == 1 else f"{name}^{exponent}"


def _sum(coefficients: np.ndarray, terms: Sequence[str], digits: int) -> str:
    parts = [f"{c:.{digits}g} {term}".strip() for c, term in zip(coefficients, terms, strict=True) if c]
    return " + ".join(parts).replace("+ -", "- ") or "0"
