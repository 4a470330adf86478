import math

import pytest
import torch

from biortho.errors import InputError
from biortho.models.activations import Hyperbola, gelu

X = torch.linspace(-30, 30, 601, dtype=torch.float64)


def as_printed(x, alpha, sign):
    """The formula as the paper writes it."""
    sin, cos = math.sin(alpha), math.cos(alpha)
    a, b = sin**-2 - cos**-2, sin**-2 + cos**-2
    root = ((2 * x / (sin * cos) - sign * math.sqrt(2) / cos) ** 2 + 2 * a).sqrt()
    return (b * x - sign * math.sqrt(2) / sin + sign * root) / a


@pytest.mark.parametrize("alpha", [0.05, math.pi / 8, 0.7])
def test_both_signs_follow_the_paper_and_undo_each_other(alpha):
    plus = Hyperbola.with_angle(alpha)
    torch.testing.assert_close(plus(X)[0], as_printed(X, alpha, 1), rtol=1e-11, atol=1e-12)
    torch.testing.assert_close(plus.inverse()(X)[0], as_printed(X, alpha, -1), rtol=1e-11, atol=1e-12)
    torch.testing.assert_close(plus.inverse()(plus(X)[0])[0], X, rtol=1e-12, atol=1e-14)


def test_known_values():
    values, _ = Hyperbola.with_angle(math.pi / 8)(torch.tensor([-1, 0.5, 2], dtype=torch.float64))
    assert values.tolist() == pytest.approx([-0.66465050765, 0.69114676020, 4.00391148161], abs=1e-10)


def test_single_precision_does_not_cancel_near_zero():
    x = torch.logspace(-20, -2, 50)
    plus = Hyperbola.with_angle(math.pi / 8)
    torch.testing.assert_close(plus(x)[0].double(), plus(x.double())[0], rtol=1e-6, atol=0)
    assert plus(x[:1])[0] / x[0] == pytest.approx(1)


@pytest.mark.parametrize("function", [Hyperbola.with_angle(0.3), Hyperbola.with_angle(0.3).inverse(), gelu])
def test_tangents_equal_finite_differences(function):
    difference = (function(X + 1e-6)[0] - function(X - 1e-6)[0]) / 2e-6
    torch.testing.assert_close(function(X, torch.ones_like(X))[1], difference, rtol=0, atol=1e-7)


@pytest.mark.parametrize("alpha", [0, math.pi / 4, math.nan])
def test_bad_angles(alpha):
    with pytest.raises(InputError, match="alpha"):
        Hyperbola.with_angle(alpha)
