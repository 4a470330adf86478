"""The ROM of a polynomial system, from tensors that are assembled once in the outer layer's coordinates."""

import numpy as np
from numpy.typing import ArrayLike

from biortho.dynamics.polynomial import MAX_DEGREE
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom.assembly import Monomials, assembly_bytes, degree_of, probe_terms, project_terms
from biortho.rom.fast import FastROM, PolynomialDynamics, first_disagreement

_PROBED_ENTRIES = 2**21


class TensorROM(FastROM):
    """For f of degree d ≤ 3 in x and u. At outer width w, dz/dt costs about wᵈ⁺¹/d! products at any n.

    The tensors come from the system's `polynomial` if it gives one, and otherwise from values of f.
    Either way they are checked against f. The encoder may be dense.

    Args:
        model: a linear projection or a trained ProjAE. Its weights are copied.
        system: the full equations.
        inputs: the length of u. By default that of the system's polynomial, or else zero.
        q: the parameters of a model whose biases depend on some.
        max_bytes: the most memory that assembly may take.

    Attributes:
        degree: that of f.

    Raises:
        InputError: if f is no such polynomial, or the tensors need more than `max_bytes`.
    """

    def __init__(
        self,
        model: ProjAE | LinearProjection,
        system: System,
        *,
        inputs: int | None = None,
        q: ArrayLike | None = None,
        max_bytes: float = 2e9,
    ) -> None:
        super().__init__(model, system, inputs, q)
        width = self._psi.shape[1]
        variables = width + self.inputs
        self.degree = (
            self._probed_degree() if self._polynomial is None else max(degree_of(self._polynomial), 1)
        )
        if not (needed := assembly_bytes(variables, width, self.degree)) <= max_bytes:
            raise InputError(
                f"the tensors are too large for memory: degree {self.degree} at outer width {width} takes "
                f"{needed / 1e9:.3g} GB to assemble, and max_bytes allows {max_bytes / 1e9:.3g} GB. "
                "Narrow the outer layer, use SparseROM or SurrogateROM, or raise max_bytes"
            )
        if self._polynomial is None:
            block = max(1, _PROBED_ENTRIES // self.state_size)
            terms = probe_terms(self._projected_f, variables, self.degree, block)
        else:
            terms = project_terms(self._polynomial, self._decoder[:-1].T, self._psi, self._bias)
        self._check_against_f(terms)
        count = len(terms.factors)
        table = terms.factors, np.ones(count), np.arange(count), terms.weights
        self.dynamics = PolynomialDynamics(
            self._chain, np.eye(width + 1, width), *table, self.inputs, self._readout
        )

    def _projected_f(self, points: np.ndarray) -> np.ndarray:
        """Ψᵀf at rows [y, u]."""
        y, u = np.hsplit(points, [self._psi.shape[1]])
        return self._f(y @ self._decoder[:-1] + self._bias, u) @ self._psi

    def _probed_degree(self) -> int:
        """Along a line, differences of order d + 1 vanish. Long steps bring out a faint leading term."""
        start, direction = np.random.default_rng(0).standard_normal((2, self._psi.shape[1] + self.inputs))
        places = np.arange(MAX_DEGREE + 2)[:, None] - 2
        with np.errstate(all="ignore"):
            lines = np.array([self._projected_f(start + step * places * direction) for step in (1.0, 1e3)])
            for degree in range(1, MAX_DEGREE + 1):
                if (
                    np.abs(np.diff(lines, degree + 1, axis=1)).max((1, 2)) <= 1e-9 * np.abs(lines).max((1, 2))
                ).all():
                    return degree
        raise InputError(
            f"{type(self.system).__name__}.f is not a polynomial of degree at most {MAX_DEGREE} in x and u; "
            "use SparseROM or SurrogateROM"
        )

    def _check_against_f(self, terms: Monomials) -> None:
        points = np.random.default_rng(1).standard_normal((4, self._psi.shape[1] + self.inputs))
        assembled = np.array([terms(np.r_[point, 1]) for point in points])
        if first_disagreement(assembled, self._projected_f(points)) is None:
            return
        name = type(self.system).__name__
        if self._polynomial is None:
            raise InputError(
                f"{name}.f is not a polynomial of degree {self.degree} everywhere; use SparseROM"
            )
        raise InputError(f"the polynomial of {name} does not match its f")
