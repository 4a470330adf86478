"""A polynomial decoder that bends only along the encoder's fibres, so that the model stays a projection."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from biortho.coordinates.pod import principal_axes
from biortho.reduction.equations.runs import LatentModel, Runs
from biortho.rom.monomials import Monomials

_MOST_TERMS, _HIGHEST_DEGREE = 170, 5
_RIDGES = 1e-8, 1e-6, 1e-4, 1e-2
_TRIMMED = 0.01  # The share of the error that dropping directions may add.
_ENCODER_RIDGES = 1e-3, 1e-5, 1e-7


@dataclass(frozen=True, eq=False)
class Curvature:
    """An encoder, and the decoders that go with it. The outputs must be the whole state.

    Attributes:
        psi: (c, r).
        cross, matrix: the readings (c, W) and the outputs (W, W) of the space's modes.
        pinned: whether the decoder keeps passing through the center.
        ridge: a share of each monomial's own square, which draws its coefficients to zero.
    """

    psi: np.ndarray
    cross: np.ndarray
    matrix: np.ndarray
    pinned: bool
    monomials: Monomials
    ridge: float = _RIDGES[0]

    def with_other_decoders(self) -> list["Curvature"]:
        degrees = (Monomials(self.psi.shape[1], 0, degree) for degree in range(1, _HIGHEST_DEGREE + 1))
        kinds = [monomials for monomials in degrees if len(monomials) <= _MOST_TERMS or monomials.degree == 1]
        return [replace(self, monomials=monomials, ridge=ridge) for monomials in kinds for ridge in _RIDGES]

    def with_other_encoders(self, runs: Runs, z: np.ndarray) -> list["Curvature"]:
        """Those whose codes of the data are closer to the forecasts z, and the same at the starts.

        The decoder cannot correct what the encoder sees. So a forecast's error in the codes is lost for good,
        unless the fibres turn to where the latent dynamics can follow.
        """
        weights = runs.weights.copy()
        weights[:, 0] *= np.sqrt(weights.shape[1])  # A start counts as much as all that follows it.
        readings, gaps = (
            np.concatenate(weights[..., None] * a) for a in (runs.readings, z - runs.readings @ self.psi)
        )
        gram, moments = readings.T @ readings, readings.T @ np.nan_to_num(gaps)
        steps = (
            np.linalg.solve(gram + ridge * np.trace(gram) * np.eye(len(gram)), moments)
            for ridge in _ENCODER_RIDGES
        )
        return [self, *(replace(self, psi=self.psi + step) for step in steps)]

    def flat(self, model: LatentModel) -> LatentModel:
        """A linear `model`, with this encoder and with room to bend."""
        phi = model.decoder[1:].T
        decoder = np.zeros((len(self.monomials), len(phi)))
        decoder[1 : phi.shape[1] + 1] = np.linalg.solve((self.psi.T @ self.cross @ phi).T, phi.T)
        return LatentModel(self.psi, model.field, self.monomials, decoder)

    def features(self, runs: Runs, z: np.ndarray) -> np.ndarray:
        """The weighted monomials (K, N, F) that have free coefficients."""
        return runs.weighted(self.monomials(np.concatenate(z))[:, self.pinned :].reshape(*z.shape[:2], -1))

    def bent(self, model: LatentModel, gram: np.ndarray, moments: np.ndarray) -> LatentModel:
        """The best decoder, from the features' products with each other and with the misfits of `model`."""
        whitening, decoder = self.whitening(gram), model.decoder.copy()
        decoder[self.pinned :] -= whitening.T @ whitening @ moments @ self.seen @ self._fibres.T
        return replace(model, decoder=decoder)

    def trimmed(self, model: LatentModel, runs: Runs, z: np.ndarray) -> LatentModel:
        """Bending in no more directions than matter along the forecasts z. Each costs time in decoding."""
        first, error = self.psi.shape[1] + 1, runs.errors_of(runs.misfits(model.decode(z))).sum()
        if len(model.decoder) == first or not np.isfinite(error):
            return model
        bends = model.decoder[first:] @ self.matrix.T @ self.seen
        values, axes = principal_axes(
            np.concatenate(self.features(runs, z))[:, first - self.pinned :] @ bends
        )
        kept = axes[:, np.cumsum(values[::-1] ** 2)[::-1] > _TRIMMED * error]
        return replace(model, decoder=np.r_[model.decoder[:first], bends @ kept @ kept.T @ self._fibres.T])

    def whitening(self, gram: np.ndarray) -> np.ndarray:
        """W, for which WᵀW is the inverse of the regularized Gram matrix."""
        # The linear terms need no ridge. Monomials that the data leave at zero need some too.
        ridge = self.ridge * (gram.diagonal() + 1e-3 * gram.diagonal().max())
        ridge[: self.psi.shape[1] + 1 - self.pinned] *= _RIDGES[0] / self.ridge
        return np.linalg.inv(np.linalg.cholesky(gram + np.diag(ridge)))

    @cached_property
    def seen(self) -> np.ndarray:
        """An orthonormal basis of the fibres, among the outputs."""
        return self.matrix @ self._fibres

    @cached_property
    def _fibres(self) -> np.ndarray:
        fibres = scipy.linalg.null_space(self.psi.T @ self.cross)
        return fibres @ np.linalg.inv(np.linalg.qr(self.matrix @ fibres, mode="r"))
