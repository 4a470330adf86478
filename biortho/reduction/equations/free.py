"""Free latent dynamics that starts from the projected one.

The projected dynamics lacks what the dropped coordinates do to the kept ones. Free terms supply that.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from biortho.coordinates.pod import principal_axes
from biortho.reduction.equations.curvature import Curvature
from biortho.reduction.equations.pairs import LatentError
from biortho.reduction.equations.runs import LatentModel, Runs
from biortho.reduction.equations.sensitivity import by_outer_weights, sensitivities
from biortho.rom.latent_field import LatentField

_MOST_WEIGHTS = 600  # An iteration's cost grows with their square.
_FAINT = 1e-3  # Features that the data excite less than this share are not scaled up to the rest.
_OVER_SAMPLES = (0, 1), (0, 1)


class Weights(nn.Module):
    """Those (F, r) of the free terms."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__()
        self.values = nn.Parameter(torch.from_numpy(values))


class FreeError(LatentError):
    """For `start` with free terms added to its dynamics.

    Attributes:
        curvature: if there is one, the decoder is fitted to the forecasts at every evaluation (Golub and
            Pereyra, 1973; the Jacobian is Kaufman's, 1975).
        penalty: the cost of free coefficients that are as large as the projected dynamics' rates.
    """

    def __init__(self, runs: Runs, shared: bool, start: LatentModel, pinned: bool) -> None:
        super().__init__(runs, shared)
        self._start = replace(start, field=_at_least_quadratic(start.field))
        self._mixing, self._coefficients = _free_features(runs, self._start, pinned)
        self.curvature: Curvature | None = None
        self.penalty = 0.0

    def __call__(self, module: Any) -> float:
        size = np.square(self._coefficients @ module.values.numpy(force=True)).sum()
        return super().__call__(module) + self.penalty * float(size)

    def curved(self, curvature: Curvature) -> Self:
        """The same objective for another encoder and decoder."""
        other = self.on(self.runs)
        other.curvature = curvature
        return other

    def zero(self) -> Weights:
        """The projected dynamics itself."""
        return Weights(np.zeros((self._mixing.shape[1], self._start.psi.shape[1])))

    def model(self, module: Weights) -> LatentModel:
        field = self._start.field
        outer = field.outer + (self._mixing @ module.values.numpy(force=True)).T
        model = replace(self._start, field=replace(field, outer=outer))
        return model if self.curvature is None else self.curvature.flat(model)

    def normal_equations(self, module: Weights) -> tuple[Tensor, Tensor]:
        (model, z, misfits), runs, size = self.forecast(module), self._own, module.values.numel()
        z, r, curvature = np.nan_to_num(z), z.shape[2], self.curvature

        def forcing(v: np.ndarray, effects: np.ndarray) -> np.ndarray:
            features = model.field.features(v.reshape(-1, v.shape[2])) @ self._mixing
            return by_outer_weights(effects, features.reshape(len(v), 3, -1))

        slopes, misfits = self._linearized(model.decode(z), misfits)
        tangents = slopes @ model.tangents(z)
        # However many the outputs are, they move in only r directions.
        directions, triangles = np.linalg.qr(tangents)
        misfits = (misfits[:, :, None] @ directions)[:, :, 0]
        total, moments = np.zeros((size + 1, size)), np.zeros(())
        features = np.zeros(0) if curvature is None else curvature.features(runs, z)
        for samples, derivatives in sensitivities(
            runs, model, self.scheme, np.zeros((len(runs), r, size)), forcing
        ):
            rows = (triangles[:, samples] @ derivatives).reshape(-1, size)
            total[:-1] += rows.T @ rows
            total[-1] += misfits[:, samples].ravel() @ rows
            if curvature is not None:
                along = curvature.seen.T @ tangents[:, samples] @ derivatives
                moments = moments + np.tensordot(features[:, samples], along, _OVER_SAMPLES)
        total = self._summed(total)
        if curvature is not None:  # The decoder follows the forecasts, and so undoes a part of each change.
            whitening = curvature.whitening(self._summed(np.tensordot(features, features, _OVER_SAMPLES)))
            undone = np.tensordot(whitening, self._summed(moments), 1).reshape(-1, size)
            total[:-1] -= undone.T @ undone
        penalty = np.kron(self.penalty * self._coefficients.T @ self._coefficients, np.eye(r))
        total = total / len(self.runs) + np.vstack(
            [penalty, penalty @ module.values.numpy(force=True).ravel()]
        )
        return torch.from_numpy(total[:-1]), torch.from_numpy(total[-1])

    def _model_and_codes(self, module: nn.Module) -> tuple[LatentModel, np.ndarray]:
        model, z = super()._model_and_codes(module)
        if self.curvature is None:
            return model, z
        features, missed = self.curvature.features(self._own, z), self._own.misfits(model.decode(z))
        gram, moments = (
            self._summed(np.tensordot(features, part, _OVER_SAMPLES)) for part in (features, missed)
        )
        return (self.curvature.bent(model, gram, moments) if np.isfinite(moments).all() else model), z


def _at_least_quadratic(field: LatentField) -> LatentField:
    monomials = replace(field.monomials, degree=max(field.monomials.degree, 2))
    places = [len(field.monomials)] * (len(monomials) - len(field.monomials))
    return replace(field, monomials=monomials, outer=np.insert(field.outer, places, 0, 1))


def _free_features(runs: Runs, model: LatentModel, pinned: bool) -> tuple[np.ndarray, np.ndarray]:
    """Combinations (M + H, F) of the field's features: the linear ones, and those of the rest that vary most.

    They are about orthonormal on the data, so that a step in any weight changes the velocities alike. Also
    returned are their coefficients, in units of the rate at which the data's codes change.
    """
    points, weights = (np.concatenate(part) for part in runs.points(model.psi))
    (r, field), variables = (model.psi.shape[1], model.field), points.shape[1]
    # Inputs count in units of their size, as the codes do.
    units = np.r_[np.ones(r), np.abs(points[:, r:]).max(0)]
    scales = np.r_[field.monomials(units[None])[0], np.ones(len(field.inner))]
    mixing = np.diag(np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0))
    if pinned:  # Every free term is zero at the equilibrium.
        mixing[0] -= field.features(np.zeros((1, variables)))[0] @ mixing
    features = weights[:, None] / np.linalg.norm(weights) * field.features(points)
    linear = _whitened(features, mixing[:, : variables + 1], variables + 1)
    rest = mixing[:, variables + 1 :]
    rest = rest - linear @ np.linalg.lstsq(features @ linear, features @ rest)[0]
    free = np.c_[linear, _whitened(features, rest, max(_MOST_WEIGHTS // r - linear.shape[1], 0))]
    rate = np.linalg.norm(weights[:, None] * field(points)) / np.linalg.norm(weights[:, None] * points[:, :r])
    return rate * free, scales[:, None] * free


def _whitened(features: np.ndarray, mixing: np.ndarray, count: int) -> np.ndarray:
    values, axes = principal_axes(np.asarray(np.linalg.qr(features @ mixing, mode="r")))
    count = min(count, int((values > _FAINT**2 * values[0]).sum()))
    return mixing @ axes[:, :count] / np.hypot(values[:count], _FAINT * values[0])
