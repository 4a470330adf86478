"""The forecast error of a learned model on a set of windows, with its Gauss-Newton equations.

The encoder is z = Ψᵀy and the decoder Φz + Vᵀm(z), where ΨᵀΦ = I, VΨ = 0 and m holds the monomials of z
other than z itself. The error is quadratic in V, which is solved for at every evaluation (variable
projection). The unknowns that remain are Φ, Ψ and the weights of the dynamics.
"""

from dataclasses import dataclass

import numpy as np

from biortho.coordinates.normalized import blocks
from biortho.reduction.learned.model import Model
from biortho.reduction.learned.series import Series
from biortho.reduction.learned.windows import Windows

_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Fit:
    """A model's forecasts of the windows. `features` (R, F) and `residuals` (R, d) carry the weights.

    `shifts` (W, r) were added to the encoded starts, and `coefficients` (F, d) hold Φᵀ and V.
    """

    model: Model
    shifts: np.ndarray
    features: np.ndarray
    gram: np.ndarray
    coefficients: np.ndarray
    residuals: np.ndarray
    loss: float


class WindowError:
    """Σ‖weight · (forecast − data)‖² + ridge · ‖V‖² + Σ shiftᵀ · stiffness · shift.

    Noise in a start spoils a whole forecast, and a model trained on such starts learns to ignore them. So
    each encoded start may be shifted, against a `stiffness` (W, r, r). Without one, the starts are exact.
    """

    def __init__(
        self, series: Series, windows: Windows, ridge: float, stiffness: np.ndarray | None = None
    ) -> None:
        self.series, self.windows, self.ridge, self.stiffness = series, windows, ridge, stiffness
        self._starts = series.leading[windows.starts]
        self._targets = series.leading[windows.rows] * windows.weights[:, None]
        self._q = series.q(windows.rows)

    def fit(self, model: Model, shifts: np.ndarray) -> Fit | None:
        """The forecasts with the best V, or None if one blows up."""
        features = self._features(model, shifts)
        if not np.isfinite(features).all():
            return None
        linear, curved = _parts(model)
        gram = features.T @ features
        moments = features.T @ self._targets - gram[:, linear] @ model.phi.T
        coefficients = np.empty_like(moments)
        coefficients[linear] = model.phi.T
        coefficients[curved] = self._solve(gram, curved, moments[curved]) @ _across(model.psi)
        residuals = features @ coefficients - self._targets
        loss = np.square(residuals).sum() + self.ridge * np.square(coefficients[curved][1:]).sum()
        return Fit(
            model, shifts, features, gram, coefficients, residuals, loss + self._shift_penalty(shifts).sum()
        )

    def start_equations(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Each window's JᵀJ (W, r, r) and Jᵀr (W, r) for its latent start, without the stiffness."""
        by_start = self._tangents(fit) @ self._rollout(fit.model, fit.shifts, fit.shifts.shape[1])[1]
        products = self.windows.sums(by_start.mT @ np.dstack([by_start, fit.residuals]))
        return products[..., :-1], products[..., -1]

    def with_better_starts(self, fit: Fit) -> Fit:
        """One Gauss-Newton step on the shifts, in each window that gains by it."""
        if self.stiffness is None:
            return fit
        gram, gradient = self.start_equations(fit)
        pull = gradient[..., None] + self.stiffness @ fit.shifts[..., None]
        shifts = fit.shifts - np.linalg.solve(gram + self.stiffness, pull)[..., 0]
        residuals = self._features(fit.model, shifts) @ fit.coefficients - self._targets
        after, before = (
            self.windows.sums(np.square(errors).sum(1)) + self._shift_penalty(own)
            for errors, own in ((residuals, shifts), (fit.residuals, fit.shifts))
        )
        return self.fit(fit.model, np.where((after < before)[:, None], shifts, fit.shifts)) or fit

    def normal_equations(self, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀr for the entries of `Model.vector`, and the shifts' derivative (W, r, entries)."""
        model, tangents = fit.model, self._tangents(fit)
        (d, r), entries = model.psi.shape, len(model.vector())
        latent = self._rollout(model, fit.shifts, r + entries - 2 * d * r)[1]
        by_start = latent[..., :r]
        by_psi = by_start[:, :, None, :] * self._starts[self.windows.owners][:, None, :, None]
        latent = np.dstack([by_psi.reshape(-1, r, d * r), latent[..., r:]])
        metric, moving = tangents.mT @ tangents, slice(d * r, None)
        gram, gradient = np.zeros((entries, entries)), np.zeros(entries)
        following = np.zeros((len(fit.shifts), r, entries))
        if self.stiffness is not None:
            # The shifts follow the other unknowns, so as to undo what they can of each change.
            pulled = by_start.mT @ metric
            own = self.windows.sums(pulled @ by_start) + self.stiffness
            following[..., moving] = -np.linalg.solve(own, self.windows.sums(pulled @ latent))
            latent += by_start @ following[self.windows.owners, :, moving]
            pulled_back = (self.stiffness @ following).reshape(-1, entries)
            gram += following.reshape(-1, entries).T @ pulled_back
            gradient += fit.shifts.ravel() @ pulled_back
        flat = latent.reshape(-1, latent.shape[2])
        gram[moving, moving] += flat.T @ (metric @ latent).reshape(flat.shape)
        gradient[moving] += (fit.residuals[:, None] @ tangents).ravel() @ flat

        # All else acts through the decoder's coefficients, so only J's moments with the features are needed.
        moments = np.zeros((*fit.coefficients.shape, entries))
        for rows in blocks(len(latent), _ROWS_AT_ONCE):
            block = tangents[rows] @ latent[rows]
            moments[..., moving] += np.tensordot(fit.features[rows], block, (0, 0))
        direct, pair = _coefficient_derivative(fit), slice(2 * d * r)
        gram[pair] += np.tensordot(direct, moments, ((0, 1), (0, 1)))
        moments[..., pair] += np.tensordot(fit.gram, direct, 1)
        gram[:, pair] += np.tensordot(moments, direct, ((0, 1), (0, 1)))
        gradient[pair] += np.tensordot(fit.features.T @ fit.residuals, direct, 2)

        curved = _parts(model)[1]
        free = (_across(model.psi) @ moments[curved]).reshape(len(curved), -1)
        gram -= free.reshape(-1, entries).T @ self._solve(fit.gram, curved, free).reshape(-1, entries)
        return (gram + gram.T) / 2, gradient, following

    def _rollout(self, model: Model, shifts: np.ndarray, columns: int = 0) -> tuple[np.ndarray, np.ndarray]:
        return self.windows.rollout(self.series, model.field, self._starts @ model.psi + shifts, columns)

    def _features(self, model: Model, shifts: np.ndarray) -> np.ndarray:
        return (
            model.decoder(np.hstack([self._rollout(model, shifts)[0], self._q]))
            * self.windows.weights[:, None]
        )

    def _tangents(self, fit: Fit) -> np.ndarray:
        """The decoder's weighted Jacobians (R, d, r)."""
        slopes = fit.model.decoder.derivatives.mT @ fit.coefficients
        return np.tensordot(fit.features, slopes.transpose(1, 2, 0), 1)

    def _solve(self, gram: np.ndarray, curved: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return ridge_solve(gram[np.ix_(curved, curved)], moments, self.ridge)

    def _shift_penalty(self, shifts: np.ndarray) -> np.ndarray:
        return (
            np.zeros(1)
            if self.stiffness is None
            else np.einsum("wi,wij,wj->w", shifts, self.stiffness, shifts)
        )


def ridge_solve(gram: np.ndarray, moments: np.ndarray, ridge: float) -> np.ndarray:
    """Least squares with a penalty on all coefficients but the first, which is the constant."""
    penalty = 1e-14 * gram.diagonal() + ridge * (np.arange(len(gram)) > 0)
    whitening = np.linalg.inv(np.linalg.cholesky(gram + np.diag(penalty)))
    return whitening.T @ (whitening @ moments)


def _parts(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The places of z among the decoder's monomials, and those of the others."""
    r = model.psi.shape[1]
    return np.arange(1, r + 1), np.r_[0, r + 1 : len(model.decoder)]


def _across(psi: np.ndarray) -> np.ndarray:
    """The orthogonal projector onto the directions that the encoder does not see."""
    return np.eye(len(psi)) - psi @ np.linalg.pinv(psi)


def _coefficient_derivative(fit: Fit) -> np.ndarray:
    """The coefficients' derivative (F, d, 2dr) by the pair. V turns with Ψ, as VΨ stays zero."""
    (d, r), (linear, curved) = fit.model.psi.shape, _parts(fit.model)
    derivative = np.zeros((len(fit.coefficients), d, 2, d, r))
    derivative[linear, :, 0] = np.einsum("kl,ab->kabl", np.eye(r), np.eye(d))
    derivative[curved, :, 1] = -np.einsum(
        "fb,ka->fabk", fit.coefficients[curved], np.linalg.pinv(fit.model.psi)
    )
    return derivative.reshape(len(derivative), d, -1)
