import numpy as np
import pytest
import scipy.special
import torch
from numpy.testing import assert_allclose

from biortho.dynamics import Burgers, simulate
from biortho.errors import InputError


def cole_hopf(x, t, viscosity):
    """The exact solution from −sin(πx)."""
    k = np.arange(1, 60)[:, None]
    weights = (-1.0) ** k * scipy.special.ive(k, 1 / (2 * np.pi * viscosity))
    weights = weights * np.exp(-viscosity * (k * np.pi) ** 2 * t)
    below = scipy.special.ive(0, 1 / (2 * np.pi * viscosity)) + 2 * (weights * np.cos(k * np.pi * x)).sum(0)
    return 4 * np.pi * viscosity * (k * weights * np.sin(k * np.pi * x)).sum(0) / below


def test_it_converges_to_the_exact_solution_at_second_order():
    errors = []
    for n in (63, 127):
        system = Burgers(n, viscosity=0.1)
        end = system.simulate(system.initial_conditions(1.0), 0.5, 1, tolerance=1e-9).x[0, -1]
        errors.append(np.abs(end.numpy() - cole_hopf(system.grid, 0.5, 0.1)).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_all_forms_of_f_agree():
    system, generator = Burgers(9), torch.Generator().manual_seed(0)
    x, u = torch.randn(10, generator=generator, dtype=torch.float64).split([9, 1])
    assert_allclose(system.polynomial()(x, u), system.f(x, u), atol=1e-13)
    assert_allclose(system.ivp_function(0, x.numpy()), system.f(x), atol=1e-13)
    jacobian = torch.autograd.functional.jacobian(system.f, x)
    upper, main, lower = system.banded_jacobian(0, x.numpy())
    assert_allclose(np.diag(upper[1:], 1) + np.diag(main) + np.diag(lower[:-1], -1), jacobian, atol=1e-13)


def test_the_stiff_solver_agrees_with_rk4_under_an_input():
    system = Burgers(20, viscosity=0.1)
    starts = system.random_initial_conditions(2)
    stiff = system.simulate(starts, 0.01, 30, u=lambda t: [2 * t], tolerance=1e-9)
    explicit = simulate(system, starts, 0.01, 30, u=lambda t: [2 * t])
    assert_allclose(stiff.x, explicit.x, atol=1e-6)
    assert_allclose(stiff.u, explicit.u)


@pytest.mark.parametrize(
    ("call", "told"),
    [
        (lambda: Burgers(2), "at least 3"),
        (lambda: Burgers(10, 0.0), "viscosity"),
        (lambda: Burgers(10).f(torch.zeros(9)), r"\(\.\.\., 10\)"),
        (lambda: Burgers(10).f(torch.zeros(10), torch.zeros(2)), "one input"),
    ],
)
def test_bad_input_is_named(call, told):
    with pytest.raises(InputError, match=told):
        call()
