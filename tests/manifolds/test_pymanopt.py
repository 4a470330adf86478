"""The pymanopt manifold, judged by pymanopt's own diagnostics and solvers."""

import re
from unittest.mock import MagicMock

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import torch
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, NelderMead, ParticleSwarm, SteepestDescent, TrustRegions
from pymanopt.tools import diagnostics

from biortho import manifolds
from biortho.errors import InputError
from biortho.manifolds import NullSpace, RowSupport, ShapeError
from biortho.manifolds.pymanopt import Biorthogonal

CASES = {
    "tall": Biorthogonal(6, 2),
    "one column": Biorthogonal(4, 1),
    "square": Biorthogonal(3, 3),
    "restricted": Biorthogonal(6, 2, phi_space=NullSpace(np.ones(6)), psi_space=RowSupport(6, [0, 2, 3, 5])),
    "complex": Biorthogonal(4, 2, dtype=complex),
    "mass": Biorthogonal(4, 2, mass=[1, 2, 3, 4]),
    "oblique": Biorthogonal(5, 2, metric="oblique"),
    "every option": Biorthogonal(
        4, 2, phi_space=NullSpace(np.ones(4)), mass=[1, 2, 3, 4], metric="oblique", dtype=complex
    ),
}
DATA = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0] * [2, 1.5, 0.7, 0.6, 0.5]
LEAST_ERROR = 0.7**2 + 0.6**2 + 0.5**2


def fit_line(log_lengths, log_errors, _):
    window = np.flatnonzero((log_lengths > -3.7) & (log_lengths < -2.5))
    return window, np.polyfit(log_lengths[window], log_errors[window], 1)


@pytest.fixture(autouse=True)
def seeded_and_without_plots(monkeypatch):
    monkeypatch.setattr(diagnostics, "plt", MagicMock())
    # pymanopt 2.2's search for a straight piece raises under NumPy 2.4, on any manifold.
    monkeypatch.setattr(diagnostics, "identify_linear_piece", fit_line)
    state = np.random.get_state()
    np.random.seed(0)
    yield
    np.random.set_state(state)


@pytest.fixture(params=CASES)
def manifold(request):
    return CASES[request.param]


def oblique_point(manifold):
    point = manifold.random_point()
    return manifold.retraction(point, manifold.random_tangent_vector(point))


def quartic_problem(manifold):
    target = np.random.standard_normal(manifold.random_point().shape)
    return pymanopt.Problem(
        manifold, pymanopt.function.autograd(manifold)(lambda x: (abs(x - target) ** 4).sum())
    )


@pytest.mark.parametrize(
    ("check", "slope"), [(diagnostics.check_gradient, 2), (diagnostics.check_hessian, 3)]
)
def test_taylor_errors_have_their_slopes(manifold, check, slope, capsys):
    check(quartic_problem(manifold), oblique_point(manifold))
    lengths, errors = diagnostics.plt.loglog.call_args_list[0].args
    _, (measured, _) = fit_line(np.log10(lengths), np.log10(errors + 1e-300), None)
    assert measured == pytest.approx(slope, abs=0.05)
    # The printed residuals of tangency, and of the Hessian's linearity and symmetry.
    residuals = re.findall(r"[:=] (-?\d[\d.e-]*)\.$", capsys.readouterr().out, re.MULTILINE)
    assert len(residuals) == (1 if slope == 2 else 3)
    assert max(abs(float(residual)) for residual in residuals) < 1e-11


@pytest.mark.parametrize("name", ["tall", "restricted"])
def test_the_retraction_has_slope_two(name, capsys):
    diagnostics.check_retraction(CASES[name], oblique_point(CASES[name]))
    assert float(re.search(r"slope is: (.*)\.", capsys.readouterr().out)[1]) == pytest.approx(2, abs=0.01)


def test_dim_is_the_rank_of_the_projection(manifold):
    point = oblique_point(manifold)
    vectors = [manifold.random_tangent_vector(point).ravel() for _ in range(2 * point.size)]
    assert np.linalg.matrix_rank(np.array(vectors).view(float), tol=1e-10) == manifold.dim


def test_both_frameworks_give_the_same_numbers():
    ours, twin = CASES["tall"], manifolds.Biorthogonal()
    point = oblique_point(ours)
    vector = ours.random_tangent_vector(point)
    for first, second in (ours.retraction, twin.retr), (ours.exp, twin.expmap):
        assert_allclose(first(point, vector), second(torch.tensor(point), torch.tensor(vector)), atol=1e-13)


def test_a_point_changed_in_place_is_factorized_again():
    manifold, vector = Biorthogonal(6, 2), np.ones((2, 6, 2))
    point = manifold.random_point()
    manifold.projection(point, vector)
    point[:] = oblique_point(manifold)
    assert_allclose(manifold.projection(point, vector), Biorthogonal(6, 2).projection(point, vector))


def error(point, data=DATA):
    return ((data - point[0] @ (point[1].T @ data)) ** 2).sum()


def numpy_problem(manifold):
    function, w = pymanopt.function.numpy(manifold), DATA @ DATA.T

    def gradient(point):
        phi, psi = point
        d = 2 * (phi @ psi.T @ w - w)
        return np.stack([d @ psi, d.T @ phi])

    def hessian(point, vector):
        (phi, psi), (x, y) = point, vector
        d, dd = 2 * (phi @ psi.T @ w - w), 2 * (x @ psi.T + phi @ y.T) @ w
        return np.stack([dd @ psi + d @ y, dd.T @ phi + d.T @ x])

    derivatives = {"euclidean_gradient": function(gradient), "euclidean_hessian": function(hessian)}
    return pymanopt.Problem(manifold, function(lambda point: error(point)), **derivatives)


PROBLEMS = {
    "numpy": numpy_problem,
    "autograd": lambda m: pymanopt.Problem(m, pymanopt.function.autograd(m)(lambda x: error(x))),
    "torch": lambda m: pymanopt.Problem(
        m, pymanopt.function.pytorch(m)(lambda x: error(x, torch.tensor(DATA)))
    ),
}
SOLVERS = [SteepestDescent, ConjugateGradient, TrustRegions]


@pytest.mark.parametrize("backend", PROBLEMS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_reach_the_optimum(solver, backend):
    result = solver(verbosity=0, min_gradient_norm=1e-5).run(PROBLEMS[backend](Biorthogonal(5, 2)))
    phi, psi = result.point
    assert result.cost == pytest.approx(LEAST_ERROR, abs=1e-8)
    assert_allclose(psi.T @ phi, np.eye(2), atol=1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
def test_inside_a_product(solver):
    product = pymanopt.manifolds.Product([Biorthogonal(5, 2), pymanopt.manifolds.Sphere(3)])
    cost = pymanopt.function.autograd(product)(lambda pair, unit: error(pair) + unit[0])
    result = solver(verbosity=0, min_gradient_norm=1e-5).run(pymanopt.Problem(product, cost))
    assert result.cost == pytest.approx(LEAST_ERROR - 1, abs=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_find_the_best_complex_projection_in_the_oblique_metric(solver):
    data = DATA * np.exp(1j * np.arange(5))[:, None]
    manifold = Biorthogonal(5, 2, metric="oblique", dtype=complex)

    @pymanopt.function.autograd(manifold)
    def cost(point):
        miss = data - point[0] @ (anp.conj(point[1]).T @ data)
        return anp.real(anp.conj(miss) * miss).sum()

    result = solver(verbosity=0, min_gradient_norm=1e-5).run(pymanopt.Problem(manifold, cost))
    assert result.cost == pytest.approx(LEAST_ERROR, abs=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["tall", "restricted", "mass"])
def test_a_start_off_the_manifold_is_refused(solver, name):
    manifold = CASES[name]
    start = Biorthogonal(*manifold.random_point().shape[1:]).random_point() * (
        1.0001 if name == "tall" else 1
    )
    optimizer, problem = solver(verbosity=0, max_iterations=2), quartic_problem(manifold)
    with pytest.raises(InputError, match="project_point"):
        optimizer.run(problem, initial_point=start)
    start = manifold.project_point(start)
    assert optimizer.run(problem, initial_point=start.astype(np.float32)).cost <= problem.cost(start) * 1.001


def test_a_real_manifold_refuses_a_complex_array():
    with pytest.raises(InputError, match="dtype=complex"):
        CASES["tall"].project_point(1j * CASES["tall"].random_point())


@pytest.mark.parametrize(
    ("solver", "exact", "iterations", "left"),
    [(NelderMead, False, 70, 1e-2), (ParticleSwarm, False, 30, 1e-2), (ParticleSwarm, True, 5, 0.5)],
)
def test_solvers_without_derivatives_approach_the_optimum(solver, exact, iterations, left):
    manifold = Biorthogonal(2, 1, exact_log=exact)
    target = oblique_point(manifold)
    problem = pymanopt.Problem(
        manifold, pymanopt.function.numpy(manifold)(lambda x: ((x - target) ** 2).sum())
    )
    result = solver(verbosity=0, max_iterations=iterations).run(problem)
    assert result.cost < left
    assert_allclose(result.point[1].T @ result.point[0], [[1]], atol=1e-12)


def test_no_run_of_long_steps_reaches_a_singular_pair():
    manifold = Biorthogonal(3, 1)
    point = manifold.random_point()
    for _ in range(100):
        point = manifold.retraction(point, 3 * np.linalg.norm(point) * manifold.random_tangent_vector(point))
        assert_allclose(point[1].T @ point[0], [[1]], atol=1e-6)


def test_the_mean_of_two_far_points_halves_their_distance(manifold):
    first = manifold.random_point()
    second = manifold.exp(first, manifold.random_tangent_vector(first))
    middle = manifold.pair_mean(first, second)
    assert_allclose([manifold.dist(middle, end) for end in (first, second)], 0.5, rtol=1e-6)


def test_a_solver_can_go_on_where_no_geodesic_exists():
    with pytest.warns(RuntimeWarning, match="Using the chord"):
        assert_allclose(Biorthogonal(1, 1).log(np.ones((2, 1, 1)), -np.ones((2, 1, 1))), 0, atol=1e-14)


def test_wrong_sizes_are_stated():
    with pytest.raises(ShapeError, match=r"n ≥ r ≥ 1.*\(2, 2, 3\)"):
        Biorthogonal(2, 3)
    with pytest.raises(ShapeError, match="integers"):
        Biorthogonal(4.0, 2)
    with pytest.raises(ShapeError, match=r"got shape \(6, 2\)"):
        CASES["tall"].project_point(np.ones((6, 2)))
