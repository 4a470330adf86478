import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from biortho.dynamics import LinearSystem, System, Trajectories, VortexShedding, simulate
from biortho.errors import InputError


class Driven(System):
    def f(self, x, u):
        return torch.stack([x[..., 1], u[..., 0] - x[..., 0].sin()], dim=-1)


def system_with(f, g=System.g):
    return type("Mine", (System,), {"f": lambda self, x, u: f(x), "g": g})()


def reference(fun, x0, end):
    return solve_ivp(fun, (0, end), x0, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def test_vortex_trajectory_matches_scipy():
    def fun(t, x):
        growth = 0.1 - 0.1 * x[2]
        return [growth * x[0] - x[1], x[0] + growth * x[1], 10 * (x[0] ** 2 + x[1] ** 2 - x[2])]

    x0 = [0.3, -0.8, -1.0]
    result = simulate(VortexShedding(), x0, 0.01, 300)
    assert result.x.dtype == torch.float64
    np.testing.assert_allclose(result.x[0, -1], reference(fun, x0, 3), atol=1e-8)


def test_a_function_as_input_keeps_the_fourth_order():
    exact = reference(lambda t, x: [x[1], math.cos(3 * t) - math.sin(x[0])], [1.0, 0.0], 2)
    ends = [simulate(Driven(), [1, 0], 2 / n, n, u=lambda t: math.cos(3 * t)).x[0, -1] for n in (40, 80)]
    coarse, fine = (np.linalg.norm(end.numpy() - exact) for end in ends)
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    ("u", "integrals"),
    [
        ([2.0], [2, 2]),
        ([[[2.0]], [[3.0]]], [2, 3]),
        (np.linspace(0, 1, 5)[:, None], [0.5, 0.5]),
        (np.linspace([0, 0], [1, 4], 5).T[..., None], [0.5, 2]),
        (lambda t: [[t**2], [t**3]], [1 / 3, 1 / 4]),
    ],
)
def test_every_form_of_input_is_integrated(u, integrals):
    result = simulate(LinearSystem([[0]], [1]), [[0], [0]], 0.25, 4, u=u)
    assert result.u.shape == (2, 5, 1)
    np.testing.assert_allclose(result.x[:, -1, 0], integrals)


def test_one_parameter_vector_labels_every_trajectory():
    result = simulate(VortexShedding(), torch.zeros(2, 3), 0.1, 1, q=[4, 5])
    assert result.q.tolist() == [[4, 5], [4, 5]]
    assert result.x.dtype == result.q.dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [math.nan, 0]}, "NaN"),
        ({"x0": [1j, 0]}, "complex"),
        ({"x0": ["a", "b"]}, "not an array of numbers"),
        ({"x0": []}, "one vector or a batch"),
        ({"dt": 0}, "dt must be positive"),
        ({"steps": 2.5}, "positive integer"),
        ({"u": None}, "u = None"),
        ({"u": np.zeros(5)}, r"expected samples \(5, m\)"),
        ({"u": np.zeros((4, 1))}, r"expected samples \(5, m\)"),
        ({"u": lambda t: np.zeros((3, 1))}, "must always have shape"),
        ({"q": np.zeros((3, 1))}, "q has shape"),
        ({"system": Driven}, "an instance"),
        ({"system": system_with(lambda x: torch.stack([x[1], x[0]]))}, r"x\[..., 0\], not x\[0\]"),
        ({"system": system_with(lambda x: x.numpy())}, "must return a torch tensor"),
        ({"system": system_with(lambda x: x.float())}, "returned torch.float32"),
        ({"system": system_with(lambda x: x, lambda self, x: x[..., 0])}, "keeps its axis"),
        ({"system": system_with(lambda x: 1e3 * x**3)}, "no longer finite at t = 0.2"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"system": Driven(), "x0": [1.0, 0.0], "dt": 0.1, "steps": 4, "u": [0.0]} | change
    with pytest.raises(InputError, match=message):
        simulate(**arguments)


def test_trajectories_check_their_shapes():
    with pytest.raises(InputError, match=r"shape \(K, N, n\)"):
        Trajectories(torch.arange(4.0), torch.zeros(4, 3))
    with pytest.raises(InputError, match="u has shape"):
        Trajectories(torch.arange(4.0), torch.zeros(2, 4, 3), u=torch.zeros(2, 3, 1))
