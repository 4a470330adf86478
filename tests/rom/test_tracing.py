"""Traced arithmetic, compiled and in torch, against the function itself."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from biortho.rom.tracing import UntraceableError, trace

M = torch.linspace(-1, 2, 15, dtype=torch.float64).reshape(3, 5)
FUNCTIONS = {
    "products": lambda x: torch.cat([(x @ M).flatten(), (M.T @ x.T @ x).flatten(), M.T @ x[0]]),
    "powers": lambda x: x**3 + x.abs() ** 2.5 - (1 + x * x) ** -0.3 + 2 / x - (3 - x).rsqrt(),
    "functions": lambda x: x.tanh() * x.sin() + x.cos().exp() + x.sigmoid().log(),
    "choices": lambda x: torch.where(x > 0.1, x, -x * x) + x.clamp(-0.2, 0.3) + x.relu() + (x <= 0).to(x),
    "sums": lambda x: x.sum(0) * x.mean() + x.prod(1, keepdim=True) + x.norm(dim=1, keepdim=True),
    "moves": lambda x: torch.stack([x.roll(1, 1), x.flip(0), x[:, [2, 2, 0]], torch.ones_like(x)]).mT[1:],
    "distances": lambda x: torch.cdist(x, M.T) + M[:2].index_add(1, torch.tensor([4, 0, 4]), x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_trace_holds_at_other_points(name):
    function, points = FUNCTIONS[name], np.random.default_rng(0).uniform(-1, 1, (12, 2, 3))
    arithmetic, flat = trace(function, points[0]), points.reshape(12, 6)
    expected = [function(torch.tensor(point)).flatten() for point in points]
    assert_allclose(arithmetic(torch.tensor(flat)), expected, atol=1e-12)
    assert_allclose(arithmetic.at(flat), expected, atol=1e-12)


def test_what_is_not_needed_is_dropped():
    wide = torch.ones(3, 1000, dtype=torch.float64)
    assert trace(lambda x: (x @ wide).exp()[:, :2], np.ones((1, 3))).starts[-1] == 3 + 2 + 2


@pytest.mark.parametrize(
    ("function", "told"),
    [
        (lambda x: x if x.sum() > 0 else -x, "branches"),
        (lambda x: x.sort().values, "sort"),
        (lambda x: x.clone().mul_(2), "mul_"),
        (lambda x: x + torch.from_numpy(np.exp(x.numpy())), "outside torch"),
    ],
)
def test_what_is_no_fixed_arithmetic_is_named(function, told):
    with pytest.raises(UntraceableError, match=told):
        trace(function, np.array([0.3, 0.2]))
