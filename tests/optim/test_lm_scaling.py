"""Badly scaled problems of Moré, Garbow and Hillstrom (1981), beside MINPACK in scipy."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from biortho.models import BiorthogonalLinear
from biortho.optim import RiemannianLM

MEYER = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
MEYER += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]


def count(p, number):
    return torch.arange(1, number + 1, dtype=p.dtype)


def decay(p):
    t = 25 * count(p, 40)
    return p[0] * (-p[1] * t).exp() - 2e6 * (-3e-3 * t).exp() + 1e3 * t.sin()


def box(p):
    t = count(p, 10) / 10
    return (-t * p[0]).exp() - (-t * p[1]).exp() - p[2] * ((-t).exp() - (-10 * t).exp())


def jennrich(p):
    i = count(p, 10)
    return 2 + 2 * i - (i * p[0]).exp() - (i * p[1]).exp()


CLASSICS = {
    "Powell": (lambda p: torch.stack([1e4 * p[0] * p[1] - 1, (-p).exp().sum() - 1.0001]), [0, 1]),
    "Brown": (lambda p: torch.stack([p[0] - 1e6, p[1] - 2e-6, p[0] * p[1] - 2]), [1, 1]),
    "Meyer": (
        lambda p: p[0] * (p[1] / (45 + 5 * count(p, 16) + p[2])).exp() - p.new_tensor(MEYER),
        [0.02, 4000, 250],
    ),
    "Box": (box, [0, 10, 20]),
    "Jennrich": (jennrich, [0.3, 0.4]),
    "decay": (decay, [1e6, 1e-3]),
}


@cache
def minpack(name):
    residuals, start = CLASSICS[name]
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return least_squares(
        lambda p: residuals(torch.tensor(p)).numpy(),
        np.array(start, float),
        method="lm",
        x_scale="jac",
        **tight,
    ).x


def solved(residuals, start, dtype=torch.float64, max_iter=500, **options):
    p = torch.tensor(start, dtype=dtype, requires_grad=True)
    optimizer = RiemannianLM([p], max_iter=max_iter, **options)
    optimizer.step(lambda: residuals(p))
    return p.detach(), optimizer


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-6), (torch.float32, 5e-3)])
@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("name", CLASSICS)
def test_it_converges_where_minpack_does(name, solver, dtype, tolerance):
    p, optimizer = solved(*CLASSICS[name], dtype, solver=solver)
    np.testing.assert_allclose(p, minpack(name), rtol=tolerance)
    assert optimizer.converged and not optimizer.stalled


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_the_steps_do_not_depend_on_units(solver):
    residuals, start = CLASSICS["Box"]
    units = torch.tensor([1e-9, 1.0, 1e7], dtype=torch.float64)
    plain, _ = solved(residuals, start, solver=solver, max_iter=3)
    other_start = (torch.tensor(start) * units).tolist()
    other, _ = solved(lambda p: 1e-20 * residuals(p / units), other_start, solver=solver, max_iter=3)
    torch.testing.assert_close(other / units, plain)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("options", [{"scaled": False}, {"damping": 1e30}], ids=str)
def test_too_much_damping_is_not_taken_for_convergence(solver, options):
    p, optimizer = solved(*CLASSICS["decay"], torch.float32, solver=solver, **options)
    assert optimizer.converged == np.allclose(p, minpack("decay"), rtol=1e-3)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("size", [1e-25, 1e-12, 1e12, 1e25])
def test_residuals_of_any_size_in_float32(solver, size):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x, layer = torch.randn(20, 2) @ torch.randn(2, 4), BiorthogonalLinear(4, 2, bias=False)
    optimizer = RiemannianLM(layer.parameters(), max_iter=25, solver=solver)
    optimizer.step(lambda: size * (layer(x) - x))
    assert optimizer.loss / size**2 < 1e-9


def test_a_wrong_jacobian_stalls():
    p = torch.ones(2, dtype=torch.float64, requires_grad=True)
    optimizer = RiemannianLM([p], max_iter=5)
    optimizer.step(lambda: p, lambda: (torch.eye(2), -p))
    assert optimizer.stalled and not optimizer.converged and p.tolist() == [1, 1]


def test_a_state_saved_without_scales_continues_without_them():
    p, optimizer = solved(*CLASSICS["Box"], max_iter=2, scaled=False)
    saved = optimizer.state_dict()
    del saved["param_groups"][0]["scaled"]
    resumed = RiemannianLM([p.requires_grad_()])
    resumed.load_state_dict(saved)
    resumed.step(lambda: box(p))
    assert torch.equal(p, solved(*CLASSICS["Box"], max_iter=4, scaled=False)[0])
