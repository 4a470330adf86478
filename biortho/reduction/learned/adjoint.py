"""Training large models by L-BFGS on short forecasts. A gradient costs in proportion to the weights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField, rk4_step
from biortho.reduction.learned.inference import Regression
from biortho.reduction.learned.model import Model
from biortho.reduction.learned.series import Series, Spans
from biortho.reduction.learned.windows import sizes

ITERATIONS = 20
WINDOW_STEPS = 20_000  # RK4 steps in all the windows together.
_LONGEST = 12  # Steps of one window. Each costs the same overhead, however few windows there are.


@torch.enable_grad()
def refined(series: Series, spans: Spans, model: Model, stop: Callable[[], bool]) -> Model:
    """The model with the weights of its polynomial trained on windows of a quarter of a period.

    The regression's own penalty goes on holding them back, and its Gram matrix preconditions them.
    """
    substeps = round(series.dt / model.field.step)
    length = max(1, min(round(series.period / 4), _LONGEST // substeps, max(map(len, spans)) - 1))
    begins, weights = _starts(series, spans, length, WINDOW_STEPS // (length * substeps))
    codes = torch.from_numpy(series.leading[begins + np.arange(length + 1)[:, None]] @ model.psi).mT
    drives = torch.from_numpy(_stage_drives(series, begins, length, substeps)).mT
    regression = Regression(series, spans, model)
    penalties = model.ridge * regression.penalties + 1e-12 * regression.gram.diagonal()
    whitening = np.linalg.inv(np.linalg.cholesky(regression.gram + np.diag(penalties)))
    # A constant error in the velocity grows linearly over a window.
    penalties = torch.from_numpy(penalties * (length * series.dt) ** 2 / 3)
    change = torch.zeros(model.field.outer.shape, dtype=torch.float64, requires_grad=True)

    def outer() -> Tensor:
        return torch.from_numpy(model.field.outer) + 1e-3 * change @ torch.from_numpy(whitening)

    def loss() -> Tensor:
        velocity, z, total = _velocity(model, outer()), codes[0], (outer().square() * penalties).sum()
        for sample in range(length):
            for stages in drives[sample]:
                z = rk4_step(velocity, z, model.field.step, tuple(stages))
            total = total + (z - codes[sample + 1]).square().sum(0) @ torch.from_numpy(weights) / length
        return total

    first = float(loss().detach())
    if not 0 < first < np.inf:
        return model
    optimizer = torch.optim.LBFGS([change], max_iter=ITERATIONS // 4, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        value = loss() / first
        if not value.isfinite():
            raise FloatingPointError("a forecast blew up in training")
        (change.grad,) = torch.autograd.grad(value, change)
        return value

    for _ in range(4):
        if not stop():
            optimizer.step(closure)
    return replace(model, field=replace(model.field, outer=outer().detach().numpy()))


def _starts(series: Series, spans: Spans, length: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows spread over the data, and the weights that make their windows' errors a relative mean."""
    begins = [np.arange(len(span) - length) for span in spans]
    rows = np.concatenate([span.start + own for span, own in zip(spans, begins, strict=True)])
    squares = [sizes(series, span, own, own + length + 1) for span, own in zip(spans, begins, strict=True)]
    picks = np.unique(np.linspace(0, len(rows) - 1, count).astype(int))
    return rows[picks], 1 / np.concatenate(squares)[picks] / len(picks)


def _stage_drives(series: Series, begins: np.ndarray, length: int, substeps: int) -> np.ndarray:
    """The drives (length, substeps, 3, W, m) at the start, middle and end of each RK4 step."""
    offsets = (2 * np.arange(substeps)[:, None] + np.arange(3)) / substeps * (not series.held)
    places = 2 * (begins + np.arange(length)[:, None, None, None]) + offsets[..., None]
    below = places.astype(int)
    share = (places - below)[..., None]
    return (1 - share) * series.drive[below] + share * series.drive[below + 1]


def _velocity(model: Model, outer: Tensor) -> VectorField:
    """The polynomial at columns z (r, W) and drives (m, W). Each degree multiplies the one before."""
    monomials = model.field.monomials
    counts = np.bincount([len(term) for term in monomials.terms])
    factors, firsts = torch.from_numpy(monomials.factors).split(counts.tolist()), np.cumsum(counts) - counts
    blocks = outer.split(counts.tolist(), dim=1)

    def velocity(z: Tensor, drive: Tensor | None) -> Tensor:
        v = values = z if drive is None else torch.cat([z, drive])
        total = torch.addmm(blocks[0], blocks[1], v)
        for block, pairs, first in zip(blocks[2:], factors[2:], firsts[1:-1].tolist(), strict=True):
            values = values.index_select(0, pairs[:, 0] - first) * v.index_select(0, pairs[:, 1])
            total = torch.addmm(total, block, values)
        return total

    return velocity
