"""`SparseSystem`: its implicit steps, Jacobians and adjoints, and pyMOR's models."""

import copy

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from scipy.integrate import solve_ivp

from biortho import InputError
from biortho.dynamics import SparseSystem, sample_gradients, simulate
from biortho.dynamics.implicit import Adjoint
from biortho.dynamics.rosenbrock import GAMMA, rosenbrock_step
from biortho.dynamics.sparse_jacobian import find_pattern

N = 40
GRID = np.linspace(0, 1, N + 2)[1:-1]
MASS = sp.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(N, N))
A = sp.diags_array([1800.0, -3400, 1600], offsets=[-1, 0, 1], shape=(N, N))


def reaction(x):
    return 3 * MASS @ np.expm1(x)


def reactor(**options):
    return SparseSystem(A, GRID, **{"E": MASS, "nonlinear": reaction} | options)


def test_the_scheme_has_third_order_with_a_wrong_jacobian():
    def error(steps):
        x, h = np.ones(1), 1 / steps
        for k in range(steps):
            x, _ = rosenbrock_step(
                lambda x, share, k=k: -2 * (k + share) * h * x**2,
                lambda b, v: (b + v) / (1 / (GAMMA * h) + 0.7),
                x,
                h,
            )
        return abs(x[0] - 0.5)

    assert error(40) / error(80) == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize("term", [reaction, lambda x: 1e6 * (np.sin(3 * GRID) - x) * (1 + x**2)])
def test_a_stiff_system_agrees_with_radau(term):
    start, inverse = 1.0 * (GRID < 0.5), np.linalg.inv(MASS.toarray())
    ours = simulate(reactor(nonlinear=term), start, 0.05, 8, u=lambda t: [30 * np.sin(9 * t)])
    exact = solve_ivp(
        lambda t, x: inverse @ (A @ x + term(x) + GRID * 30 * np.sin(9 * t)),
        (0, 0.4),
        start,
        "Radau",
        ours.t,
        rtol=1e-6,
        atol=1e-8,
    )
    np.testing.assert_allclose(ours.x[0], exact.y.T, atol=1e-3)


def test_a_blow_up_is_reported():
    with pytest.raises(InputError, match="no longer finite"):
        simulate(SparseSystem(-sp.eye_array(2), nonlinear=np.exp), [3.0, 3.0], 1.0, 2)


def test_the_users_stepper_reads_the_inputs_at_its_own_times():
    def step(x, dt, u):
        return x + dt * u(dt)

    found = simulate(SparseSystem(np.zeros((1, 1)), [1.0], step=step), [0.0], 1.0, 2, lambda t: t, substeps=2)
    assert found.x.flatten().tolist() == [0, 0.75, 2.5]


def test_a_redundant_constraint_acts_as_a_projection():
    divergence = np.random.default_rng(0).normal(size=(3, N))
    basis = scipy.linalg.null_space(divergence)
    system = SparseSystem(A / 100, E=MASS, constraint=np.vstack([divergence, divergence.sum(0)]))
    rates = np.linalg.solve(basis.T @ MASS @ basis, basis.T @ A @ basis / 100)
    found = simulate(copy.deepcopy(system), basis[:, 0], 0.1, 2).x[0, -1]
    np.testing.assert_allclose(found, basis @ scipy.linalg.expm(0.2 * rates)[:, 0], atol=2e-4)
    assert np.abs(divergence @ found.numpy()).max() < 1e-10


def test_the_pattern_of_coupled_fields_in_any_order_is_found():
    order = np.random.default_rng(0).permutation(301)
    pattern = find_pattern(lambda x: x[order] * np.exp(np.roll(x, 1)), np.zeros(301))
    assert np.array_equal(pattern.toarray(), np.eye(301)[order] + np.roll(np.eye(301), 1, 0) > 0)
    assert find_pattern(lambda x: x * x.mean(), np.ones(3000)) is None


@pytest.mark.parametrize("jacobian", [None, lambda x: 3 * MASS @ sp.diags_array(np.exp(x))])
def test_autograd_agrees_with_differences(jacobian):
    system = reactor(C=sp.eye_array(N).tocsr()[[3, 20]], jacobian=jacobian)
    x, u = torch.tensor(np.stack([GRID, GRID**2]), requires_grad=True), torch.ones(2, 1).double()
    assert torch.autograd.gradcheck(lambda x, u: system.g(system.f(x, u)), (x, u.requires_grad_()))


def test_adjoints_agree_with_the_matrix_exponential():
    mass = MASS + sp.diags_array(0.1 * np.ones(N - 1), offsets=1)
    system = SparseSystem(A, C=GRID, E=mass, nonlinear=reaction)
    flow = scipy.linalg.expm(0.02 * np.linalg.solve(mass.toarray(), (A + 3 * MASS).toarray()))
    np.testing.assert_allclose(Adjoint(system, 0 * GRID, 0.02, 64)(GRID[None])[0], GRID @ flow, atol=1e-5)
    samples = sample_gradients(system, simulate(system, 0 * GRID, 0.02, 1), 1, 6, substeps=64).gradient
    wanted = torch.tensor(np.stack([GRID, GRID @ flow]))
    cosines = torch.cosine_similarity(samples[:, None], wanted, dim=2).abs()
    assert (cosines.amax(1) > 1 - 1e-8).all() and cosines.argmax(1).any()


def test_bad_input_is_named():
    laplacian = sp.csgraph.laplacian(abs(A) / 7)
    for options, words in [
        ({"E": sp.diags_array(1.0 * (GRID > 0.1))}, "E is singular: 4 of its rows"),
        ({"E": laplacian}, "E is singular"),
        ({"E": sp.eye_array(3)}, f"E must have {N} rows"),
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": 1j * A}, "A is complex"),
        ({"B": np.ones((2, N))}, f"B must have {N} rows"),
        ({"C": np.ones((N, 2))}, f"C must have {N} columns"),
        ({"B": np.full(N, np.nan)}, "B holds NaN"),
        ({"nonlinear": MASS}, "nonlinear must be a function"),
        ({"jacobian": np.diag}, "need nonlinear="),
        ({"nonlinear": lambda x: x[:, None]}, rf"nonlinear must return {N} real numbers"),
        ({"nonlinear": lambda x: x.exp()}, "nonlinear failed for a NumPy state"),
        ({"step": lambda x, dt, u: None}, "step must return"),
        ({"B": np.ones((N, 2))}, "B has 2 columns, but u has 1"),
        ({"A": np.eye(3), "B": np.ones(3)}, f"A has 3 rows, but the state has {N}"),
    ]:
        with pytest.raises(InputError, match=words):
            simulate(SparseSystem(**{"A": A, "B": GRID} | options), GRID, 0.1, 1, u=[1.0])


def test_pymors_models_keep_their_solutions():
    pytest.importorskip("pymor")
    from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
    from pymor.basic import InstationaryModel, LTIModel, NumpyGenericOperator, NumpyMatrixOperator
    from pymor.operators.constructions import LinearInputOperator, VectorOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional

    linear = LTIModel.from_matrices(A.tocsc(), GRID[:, None], GRID[None] ** 2, E=MASS.tocsc())
    steady = simulate(SparseSystem.from_pymor(linear), 0 * GRID, 5.0, 2, u=[1.0]).x[0, -1]
    assert GRID**2 @ steady.numpy() == pytest.approx(linear.transfer_function.eval_tf(0)[0, 0], rel=1e-4)

    space, diffusion = linear.solution_space, -NumpyMatrixOperator(A.tocsc())
    model = InstationaryModel(
        0.1,
        space.zeros(),
        diffusion * ProjectionParameterFunctional("nu")
        - NumpyGenericOperator(reaction, dim_source=N, dim_range=N),
        LinearInputOperator(linear.B) + VectorOperator(space.ones()),
        mass=linear.E,
        time_stepper=ImplicitMidpointTimeStepper(4),
    )
    system, x = SparseSystem.from_pymor(model, {"nu": 0.5}), space.from_numpy(GRID**2)
    mu = model.parameters.parse({"nu": 0.5}).with_(input=np.array([2.0]))
    rate = model.mass.apply_inverse(model.rhs.as_range_array(mu) - model.operator.apply(x, mu=mu))
    np.testing.assert_allclose(system.f(torch.tensor(GRID**2), torch.tensor([2.0])), rate.to_numpy().ravel())
    assert abs(system.A - A / 2).max() == 0
    for wrong, words in [
        (model, "mu must give"),
        (linear.with_(sampling_time=1), "discrete"),
        (A, "LTIModel"),
    ]:
        with pytest.raises(InputError, match=words):
            SparseSystem.from_pymor(wrong)
