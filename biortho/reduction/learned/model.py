"""A model while it is learned, in the coordinates of a `Series`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from biortho.reduction.learned.normal_form import resonant_fields
from biortho.reduction.learned.series import Series, Spans, rows_of
from biortho.rom.latent_field import LatentField
from biortho.rom.monomials import Monomials

_LONGEST_TURN = 0.25  # In radians a step. RK4 then errs in frequency by 3e-5.
_LONGEST_DECAY = 1.0  # RK4 is stable up to 2.8, which leaves a margin for states that decay faster.
_MOST_SUBSTEPS = 16
_MOST_TRAINED_MONOMIALS = 100
_SAMPLES_A_MONOMIAL = 5


@dataclass(frozen=True, eq=False)
class Model:
    """A pair (d, r), latent dynamics, and the monomials of the decoder that it is trained with.

    Attributes:
        frequencies: for a normal form, those of `normal_form.modal_coordinates`. Otherwise empty.
        ridge: the penalty of its regression.
        teacher: the larger model on whose simulations it was regressed, if it was.
    """

    phi: np.ndarray
    psi: np.ndarray
    field: LatentField
    decoder: Monomials
    frequencies: tuple[float, ...] = ()
    ridge: float = 0.0
    teacher: "Model | None" = None

    @property
    def latent(self) -> int:
        return self.psi.shape[1]

    @property
    def degree(self) -> int:
        return self.field.monomials.degree

    @property
    def name(self) -> str:
        return f"normal form of degree {self.degree}" if self.frequencies else self.field.name

    @property
    def subspace(self) -> np.ndarray | None:
        """Columns that span the allowed `field.outer`, flattened, or None if all are allowed."""
        return resonant_fields(self.field.monomials, self.frequencies) if self.frequencies else None

    def vector(self) -> np.ndarray:
        return np.concatenate([a.ravel() for a in (self.phi, self.psi, self.field.outer, self.field.inner)])

    def at(self, vector: np.ndarray) -> "Model":
        """The model whose `vector()` this is."""
        arrays = self.phi, self.psi, self.field.outer, self.field.inner
        parts = np.split(vector, np.cumsum([a.size for a in arrays])[:-1])
        phi, psi, outer, inner = (part.reshape(a.shape) for part, a in zip(parts, arrays, strict=True))
        return replace(self, phi=phi, psi=psi, field=replace(self.field, outer=outer, inner=inner))

    def of_degree(self, series: Series, degree: int) -> "Model":
        """The same polynomial, with terms dropped or with room for more."""
        monomials = replace(self.field.monomials, degree=degree)
        outer = np.pad(self.field.outer, ((0, 0), (0, len(monomials))))[:, : len(monomials)]
        field = replace(self.field, monomials=monomials, outer=outer)
        return replace(self, field=field, decoder=decoder_monomials(series, self.latent, degree + 1))

    def resolved(self, series: Series, spans: Spans) -> "Model":
        """With an RK4 step that resolves its typical rates on the data."""
        rows = rows_of(spans)
        rows = rows[:: 1 + len(rows) // 50]
        v = np.hstack([series.leading[rows] @ self.psi, series.drive[2 * rows]])
        rates = np.linalg.eigvals(self.field.jacobian(v))
        needs = np.maximum(np.abs(rates.imag) / _LONGEST_TURN, np.abs(rates.real) / _LONGEST_DECAY).max(1)
        substeps = np.clip(math.ceil(np.median(needs) * series.dt), 1, _MOST_SUBSTEPS)
        return self.with_step(series.dt / substeps)

    def with_step(self, step: float) -> "Model":
        return replace(self, field=replace(self.field, step=step))


def decoder_monomials(
    series: Series, latent: int, degree: int, most: int = _MOST_TRAINED_MONOMIALS
) -> Monomials:
    """The monomials up to `degree`, or up to the highest degree that has few enough."""
    monomials = Monomials(latent, series.parameters, degree)
    while monomials.degree > 1 and len(monomials) > min(most, len(series.y) // _SAMPLES_A_MONOMIAL):
        monomials = replace(monomials, degree=monomials.degree - 1)
    return monomials
