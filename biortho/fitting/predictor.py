"""From parameters to fields."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.data.layout import StateLayout
from biortho.errors import InputError
from biortho.fitting.parameters import parameter_table
from biortho.models.projae import ProjAE
from biortho.models.radial import KernelSum, radial, squared_distances, viewed

# Random samples stop short of the ends of their range, so a little beyond them is no extrapolation.
_SLACK = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """A kernel regression from parameters to codes, and a model that decodes them. `fit(..., q=q)` makes it.

    `biortho.save` and `biortho.load` store it whole.

    Attributes:
        model: the closed model of the fit; or POD with many modes, where that validated better.
        names, low, high: the parameters' names and their trained range. After a fit by runs, time comes last.
        times: after a fit by runs, those at which a run is predicted by default. Otherwise None.
        bends: how each parameter's axis is stretched, between linear (0) and logarithmic.
        regression, ridge: from the stretched parameters to the codes.
        error_scales: a and b of the expected squared error a + b·v, where v is the regression's variance.
    """

    model: ProjAE
    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    times: np.ndarray | None
    bends: np.ndarray
    regression: KernelSum
    ridge: float
    error_scales: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        count, latent = len(self.names), self.model.widths[-1]
        sizes = (len(self.regression.homography) - 1, self.regression.coefficients.shape[1])
        if sizes != (count, latent) or {array.shape for array in (self.low, self.high, self.bends)} != {
            (count,)
        }:
            raise InputError("the predictor's parameters, regression and model do not fit each other")

    @property
    def layout(self) -> StateLayout | None:
        return self.model.layout

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The columns that `predict` takes."""
        return self.names if self.times is None else self.names[:-1]

    def predict(self, q: Any, *, times: Any = None, return_error: bool = False) -> Any:
        """The states for new parameters. It warns of any outside the range that was trained on.

        Args:
            q: (K, p), or (p,) for one state. A pandas table or a dict is matched by name.
            times: after a fit with one row of q for each run, the times (T,) of the runs to predict. By
                default those of the longest training run.
            return_error: also return each state's expected error, relative to a typical state's norm. It is
                the variance of the regression as a Gaussian process (Rasmussen and Williams, 2006, equation
                2.26), scaled to the errors on the held-out snapshots.

        Returns:
            States (K, n), or runs (K, T, n), and perhaps their errors (K,) or (K, T). If q is a tensor, so
            are they, and the states are differentiable by it.

        Raises:
            InputError: if q has another shape, lacks a name, or is not finite.

        Example:
            >>> states, errors = biortho.fit(x, latent=2, q=q).predictor.predict(new_q, return_error=True)
        """
        points = self._points(q, times)
        self._warn_outside(points.detach().numpy().reshape(-1, len(self.names)))
        with torch.set_grad_enabled(points.requires_grad):
            found = [self.model.decode(self.codes(points))]
        if return_error:
            floor, factor = self.error_scales
            found.append((floor + factor * self.variances(points.detach())).sqrt())
        results = [array.to(q.device) if isinstance(q, Tensor) else array.numpy() for array in found]
        return tuple(results) if return_error else results[0]

    def codes(self, points: Tensor) -> Tensor:
        """The codes (..., r) for rows of all the parameters, with time."""
        return self.regression(self._stretched(points))

    def variances(self, points: Tensor) -> Tensor:
        """The regression's, (...), between its ridge and about one far from the data."""
        seen = viewed(self._stretched(points), self.regression.homography).reshape(-1, len(self.names))
        near = radial(self.regression.kind, squared_distances(seen, self.regression.centres))
        known = torch.linalg.solve_triangular(self._factor, near.mT, upper=False).square().sum(0)
        return ((1 - known).clamp(min=0) + self.ridge).reshape(points.shape[:-1])

    def __repr__(self) -> str:
        return f"<Predictor from {', '.join(self.names)} to {self.model.widths[0]} entries>"

    @cached_property
    def _factor(self) -> Tensor:
        centres = self.regression.centres
        matrix = radial(self.regression.kind, squared_distances(centres, centres))
        matrix.diagonal().add_(self.ridge + 10 * len(centres) * torch.finfo(matrix.dtype).eps)
        return torch.linalg.cholesky(matrix)

    def _stretched(self, points: Tensor) -> Tensor:
        return stretched(points, *(torch.from_numpy(a).to(points) for a in (self.low, self.high, self.bends)))

    def _points(self, q: Any, times: Any) -> Tensor:
        names = self.parameter_names
        values, given = parameter_table(q, names)
        points = q.to("cpu", torch.float64) if isinstance(q, Tensor) else torch.from_numpy(values)
        if len(names) == 1 and points.ndim < 2 and not given:
            points = points[..., None]
        if points.shape[-1:] != (len(names),):
            raise InputError(
                f"q must have shape (..., {len(names)}), for {', '.join(names)}; got {values.shape}"
            )
        if self.times is None:
            if times is not None:
                raise InputError("times needs a fit with one row of q for each run; here q says everything")
            return points
        clock = torch.from_numpy(parameter_table(self.times if times is None else times)[0].reshape(-1, 1))
        shape = (*points.shape[:-1], len(clock), -1)
        return torch.cat([points[..., None, :].expand(shape), clock.expand(shape)], -1)

    def _warn_outside(self, points: np.ndarray) -> None:
        slack = _SLACK * (self.high - self.low)
        beyond = np.maximum(self.low - points, points - self.high) - slack
        worst = points[beyond.argmax(0), np.arange(len(self.names))]
        outside = [
            f"{self.names[at]} = {worst[at]:.4g} is outside {self.low[at]:.4g} to {self.high[at]:.4g}"
            for at in np.flatnonzero(beyond.max(0) > 0)
        ]
        if outside:
            message = (
                f"{', and '.join(outside)}, the range that was trained on: the prediction may be far off"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)


def stretched(q: Tensor, low: Tensor, high: Tensor, bends: Tensor) -> Tensor:
    """Each range mapped to [0, 1]: linearly for a bend of 0, and by the logarithm for log(high/low)."""
    shares = (q - low) / torch.where(high > low, high - low, 1.0)
    bends = torch.where(bends.abs() > 1e-6, bends, bends + 2e-6)
    # Outside the range a logarithm would soon end, so there the map goes on along its tangent.
    inside, rate = shares.clamp(0, 1), torch.expm1(bends)
    return (torch.log1p(rate * inside) + (shares - inside) * rate / (1 + rate * inside)) / bends
