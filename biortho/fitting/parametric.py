"""Fitting a `Predictor`, which goes through a model's code or straight to the POD modes."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from biortho.fitting.pairs import linear_model
from biortho.fitting.parameters import Parameters
from biortho.fitting.predictor import Predictor, stretched
from biortho.models.projae import ProjAE
from biortho.models.regression import TrialPoints, choose_kernel, regress
from biortho.models.tuning import FEW_POINTS, TRAINING_KIND, Tuning

_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Examples:
    """The coordinates c (N, k) of some `rows` of the snapshots, and which are left out together."""

    rows: np.ndarray
    c: Tensor
    labels: np.ndarray | None


@torch.no_grad()
def fitted_predictor(parameters: Parameters, examples: Examples, model: ProjAE | None) -> Predictor:
    """A predictor of the coordinates through the code of `model`, or without one through all of them."""
    c = examples.c
    if model is None:
        sizes = c.square().sum(0)
        eye = torch.eye(c.shape[1], int((sizes >= 1e-24 * sizes.max()).nonzero().max()) + 1).to(c)
        model = linear_model(eye, eye)
    q = torch.from_numpy(parameters.values[examples.rows]).to(c)
    codes, low, high = model.encode(c), q.amin(0), q.amax(0)
    weighted = codes if model.closure is None else codes @ _decoder_gain(model, codes)
    bends = torch.zeros_like(low).requires_grad_()

    few = TrialPoints.of(q, weighted, examples.labels, FEW_POINTS)
    kernel = choose_kernel(
        replace(few, points=stretched(few.points, low, high, bends)), kinds=[TRAINING_KIND]
    )
    tuning = Tuning(
        kernel, lambda: (stretched(few.points, low, high, bends), few.targets), few.groups, [bends]
    )
    kernel, points = tuning.run(_ITERATIONS), stretched(q, low, high, bends)
    kernel = choose_kernel(TrialPoints.of(points, weighted, examples.labels), kernel.homography)
    return Predictor(
        model,
        parameters.names,
        low=low.numpy(force=True),
        high=high.numpy(force=True),
        times=parameters.times,
        bends=bends.numpy(force=True),
        regression=regress(kernel, points, codes),
        ridge=kernel.ridge,
    )


@torch.no_grad()
def squared_misses(predictor: Predictor, parameters: Parameters, examples: Examples) -> np.ndarray:
    """Each example's, within the span of the coordinates."""
    codes = predictor.codes(torch.from_numpy(parameters.values[examples.rows]).to(examples.c))
    return (predictor.model.decode(codes) - examples.c).square().sum(1).cpu().numpy()


def error_scales(variances: np.ndarray, squares: np.ndarray) -> tuple[float, float]:
    """a and b for which a + b·variance has the mean of the squared errors, and makes them the likeliest."""
    shares = np.linspace(0.05, 0.95, 10)[:, None]
    expected = shares + (1 - shares) * variances / variances.mean()
    share = float(
        shares[(np.log(expected) + squares / (squares.mean() or 1.0) / expected).sum(1).argmin(), 0]
    )
    return share * float(squares.mean()), (1 - share) * float(squares.mean() / variances.mean())


def _decoder_gain(model: ProjAE, codes: Tensor) -> Tensor:
    """A matrix after which a change of code is about as large as the change of state that it makes."""
    some = codes[:: max(1, len(codes) // FEW_POINTS)]
    units = torch.eye(codes.shape[1]).to(codes)
    slopes = torch.stack([model.decode_tangent(some, unit.expand_as(some))[1].flatten() for unit in units], 1)
    return torch.linalg.qr(slopes, "r").R.mT / len(some) ** 0.5
