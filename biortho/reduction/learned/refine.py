"""Levenberg-Marquardt on the forecast error, with the pair on the biorthogonal manifold."""

import math
from collections.abc import Callable

import geoopt
import numpy as np
import torch
from scipy.linalg import block_diag

from biortho.manifolds import Biorthogonal
from biortho.optim import RiemannianLM
from biortho.reduction.learned.model import Model
from biortho.reduction.learned.objective import Fit, WindowError
from biortho.reduction.learned.series import Series
from biortho.reduction.learned.windows import Windows
from biortho.search.descent import descend

# Penalties are these shares of the present error, so they fade where the data can be fitted closely.
RIDGE = 1e-4
_LINEAR_SHARE = 1e-3  # Linear terms cannot blow up between the data, so they are nearly free.
_START_STIFFNESS = 0.05  # Against shifts of the starts, which keep their noise from biasing the dynamics.
_DAMPING = 200.0  # The first damping, beside the error.
_LEAST_ERROR = 1e-12
_REACH = 2.0  # Beyond this many radii of the data, a forecast has left them.
_FOLLOWED = 0.1  # Below this error, forecasts are in phase with the data.


class Refiner:
    """Trains a model on one set of windows after another, and counts the iterations.

    Args:
        stop: is asked before each iteration, and ends the training by returning True.
    """

    def __init__(self, series: Series, stop: Callable[[], bool]) -> None:
        self.series, self.stop, self.iterations = series, stop, 0

    def through(
        self, model: Model, stages: list[Windows], iterations: int, tolerance: float, warm: bool = True
    ) -> list[Model]:
        """The model after the last stage. If it cannot follow those windows, also after the last that it can.

        Training on forecasts that have lost their phase rewards decay, so the earlier model may be better.
        A `warm` model, which has been trained before, begins with the longest windows that it can follow.
        The last stage takes up to `iterations`, and stops once two in a row gain less than `tolerance`.
        """
        followed = (k for k in range(len(stages) - 1, 0, -1) if warm and self._follows(model, stages[k]))
        earlier = [model] * warm
        for windows in stages[next(followed, 0) : -1]:
            model = self.on(model, windows, iterations // 3, 5 * tolerance)
            earlier = [model] if self._follows(model, windows) else earlier
        model = self.on(model, stages[-1], iterations, tolerance)
        return [model] if self._follows(model, stages[-1]) else [model, *earlier]

    def on(self, model: Model, windows: Windows, iterations: int, tolerance: float) -> Model:
        """A forecast that leaves the data is compared only up to there."""
        reach = _REACH * np.linalg.norm(self.series.leading @ model.psi, axis=1).max()
        kept = ~windows.since(~(np.linalg.norm(self._codes(model, windows), axis=1) < reach))
        return self._minimize(model, windows.only(kept), iterations, tolerance) if kept.any() else model

    def _codes(self, model: Model, windows: Windows) -> np.ndarray:
        return windows.rollout(self.series, model.field, self.series.leading[windows.starts] @ model.psi)[0]

    def _follows(self, model: Model, windows: Windows) -> bool:
        """Judged on the codes, for a large shift of the mean would hide a lost phase in the states."""
        weights = windows.weights[:, None]
        truth = self.series.leading[windows.rows] @ model.psi * weights
        return (
            np.square(self._codes(model, windows) * weights - truth).sum()
            < _FOLLOWED * np.square(truth).sum()
        )

    def _minimize(self, model: Model, windows: Windows, iterations: int, tolerance: float) -> Model:
        shifts = np.zeros((len(windows.starts), model.psi.shape[1]))
        first = WindowError(self.series, windows, 1e-10).fit(model, shifts)
        if first is None:
            return model
        descent, slow = _Descent(self.series, windows, first), 0
        before = descent.prepare()
        for _ in descend(descent.optimizer, descent.loss, descent.normal_equations, iterations, self.stop):
            self.iterations += 1
            slow = slow + 1 if descent.accept() > (1 - tolerance) * before else 0
            if slow == 2 or descent.fit.loss <= _LEAST_ERROR:
                break
            before = descent.prepare()
        return descent.fit.model


class _Descent:
    """The optimizer's view of the problem: a pair on the manifold, and weights in whitened coordinates."""

    def __init__(self, series: Series, windows: Windows, fit: Fit) -> None:
        self._series, self._windows, self.fit = series, windows, fit
        self._origin = fit.model.vector()
        encoded = series.leading[windows.rows] @ fit.model.psi
        self._anchor = series.leading[windows.rows].T @ encoded @ np.linalg.pinv(encoded.T @ encoded)
        # A normal form must find its own modes, so its coordinates are held only as firmly as the error.
        self._anchor *= math.sqrt(fit.loss) if fit.model.frequencies else 1.0
        self._anchored = self._anchor.T @ fit.model.psi
        self._basis = self._whitening(np.hstack([encoded, series.drive[2 * windows.rows]]))
        pair = torch.from_numpy(np.stack([fit.model.phi, fit.model.psi]))
        self._pair = geoopt.ManifoldParameter(pair, Biorthogonal())
        self._weights = torch.zeros(
            self._basis.shape[1] - pair.numel(), dtype=torch.float64, requires_grad=True
        )
        self.optimizer = RiemannianLM([self._pair, self._weights], scaled=False)
        self._level = math.inf

    def prepare(self) -> float:
        """Fit the penalties and the starts to the present model. Returns its loss."""
        if max(self.fit.loss, _LEAST_ERROR) < self._level / 3:
            self._set_penalties()
        before = self._loss(self.fit)
        self.fit = self._trial = self._error.with_better_starts(self.fit)
        self._following: np.ndarray | None = None
        return before

    def accept(self) -> float:
        """Move to where the optimizer's step went, if it took one. Returns the loss there."""
        if not (self.optimizer.converged or self.optimizer.stalled):
            self.fit = self._trial
        return self._loss(self.fit)

    def _set_penalties(self) -> None:
        series, model, (d, r) = self._series, self.fit.model, self.fit.model.psi.shape
        level = self._level = max(self.fit.loss, _LEAST_ERROR)
        self._error = WindowError(series, self._windows, RIDGE * level)
        # Noise in the starts costs tr(Ψᵀ · noise² · Ψ · amplification), whether or not shifts hide it.
        amplification = self._error.start_equations(self.fit)[0].sum(0)
        scatter = model.psi.T * series.noise**2 @ model.psi
        shifts = np.zeros_like(self.fit.shifts)
        encoder = np.zeros((d * r, d * r))
        if np.sum(scatter * amplification) > 0.03 * level:
            stiffness = _START_STIFFNESS * level / len(shifts) * np.linalg.pinv(scatter, hermitian=True)
            self._error.stiffness, shifts = np.broadcast_to(stiffness, (len(shifts), r, r)), self.fit.shifts
            share = min(1.0, level / np.sum(scatter * amplification))
            encoder += share * np.kron(np.diag(series.noise**2), amplification)
        self.fit = self._error.fit(model, shifts) or self.fit
        nonlinear = np.arange(model.field.outer.shape[1]) > r + series.drive.shape[1]
        outer = np.tile(np.where(nonlinear, 1.0, _LINEAR_SHARE), r)
        weights = RIDGE * level * np.r_[outer, np.ones(model.field.inner.size)]
        self._penalty = block_diag(np.zeros((d * r, d * r)), encoder, np.diag(weights))

    def _whitening(self, v: np.ndarray) -> np.ndarray:
        """A basis in which unit changes of the weights change the velocities by about as much."""
        model = self.fit.model
        features = model.field.features(v)
        gram, subspace = features.T @ features / len(v), model.subspace
        if subspace is not None:
            gram = subspace.T @ np.kron(np.eye(model.latent), gram) @ subspace
        values, vectors = np.linalg.eigh(gram)
        outer = vectors / np.sqrt(values + (1e-3 if len(model.field.inner) else 1e-7) * values[-1])
        blocks = [outer] * model.latent if subspace is None else [subspace @ outer]
        pair, inner = np.eye(2 * model.psi.size), 3 * np.eye(model.field.inner.size)
        return block_diag(pair, *blocks, inner)

    def _drift(self, model: Model) -> np.ndarray:
        """A linear change of latent coordinates changes no forecast, and would only evade the penalties."""
        return self._anchor.T @ model.psi - self._anchored

    def _loss(self, fit: Fit) -> float:
        vector = fit.model.vector()
        return fit.loss + vector @ self._penalty @ vector + np.square(self._drift(fit.model)).sum()

    def loss(self) -> float:
        trial: Fit | None = self.fit
        if self._following is not None:
            size = self._pair.numel()
            weights = self._origin[size:] + self._basis[size:, size:] @ self._weights.numpy(force=True)
            vector = np.r_[self._pair.numpy(force=True).ravel(), weights]
            shifts = self.fit.shifts + self._following @ (vector - self.fit.model.vector())
            try:
                trial = self._error.fit(self.fit.model.at(vector), shifts)
            except np.linalg.LinAlgError:
                trial = None
        self._trial = trial or self.fit
        return self._loss(trial) if trial else math.inf

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        model = self.fit.model
        with np.errstate(all="ignore"):  # The optimizer checks for that.
            gram, gradient, self._following = self._error.normal_equations(self.fit)
            gram += self._penalty
            gradient += self._penalty @ model.vector()
            psi = slice(model.psi.size, 2 * model.psi.size)
            gram[psi, psi] += np.kron(self._anchor @ self._anchor.T, np.eye(model.psi.shape[1]))
            gradient[psi] += (self._anchor @ self._drift(model)).ravel()
            gram, gradient = self._basis.T @ gram @ self._basis, gradient @ self._basis
            # The optimizer's first damping is a share of the curvature, which one sensitive start inflates.
            share = _DAMPING * self._level * (gradient @ gradient) / (gradient @ gram @ gradient)
        self.optimizer.param_groups[0]["damping"] = share
        return gram, gradient
