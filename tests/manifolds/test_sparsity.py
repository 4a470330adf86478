import autograd
import geoopt
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from biortho.manifolds import Biorthogonal, Grassmann, ShapeError, SingularError, sparsity_penalty
from biortho.optim import RiemannianLBFGS

seeds = st.integers(0, 2**32 - 1)
sizes = st.sampled_from([(5, 1), (4, 3), (20, 4)])
forms = pytest.mark.parametrize("form", [np.array, torch.tensor])


def definition(psi):
    return np.linalg.norm(scipy.linalg.orth(psi), axis=1).sum() - psi.shape[1]


@forms
@given(seed=seeds, size=sizes)
def test_batches_follow_the_definition(form, seed, size):
    psi = np.random.default_rng(seed).standard_normal((3, *size))
    assert_allclose(sparsity_penalty(form(psi)), [definition(member) for member in psi], atol=1e-12)


@forms
@given(seed=seeds, size=sizes, spread=st.sampled_from([1, 1e-6]), scale=st.sampled_from([1e-30, 1, 1e30]))
def test_a_change_of_basis_changes_nothing(form, seed, size, spread, scale):
    rng, r = np.random.default_rng(seed), size[1]
    psi, (left, right) = rng.standard_normal(size), np.linalg.qr(rng.standard_normal((2, r, r)))[0]
    change = scale * left * np.geomspace(1, spread, r) @ right
    assert_allclose(sparsity_penalty(form(psi @ change)), definition(psi), atol=1e-13 / spread)


@forms
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=seeds, size=sizes)
def test_it_is_zero_just_at_r_rows(form, dtype, seed, size):
    rng, (n, r) = np.random.default_rng(seed), size
    psi, order = rng.standard_normal(size).astype(dtype), rng.permutation(n)
    psi[order[r + 1 :]] = 0
    assert sparsity_penalty(form(psi)) > 0
    psi[order[r]] = 0
    assert sparsity_penalty(form(psi)) == 0


@pytest.mark.parametrize("zero_rows", [0, 2, 4])
def test_gradients_are_finite_and_match_central_differences(zero_rows):
    psi = np.random.default_rng(0).standard_normal((6, 2))
    psi[:zero_rows] = 0
    steps = 1e-6 * np.eye(12).reshape(12, 6, 2)
    expected = np.reshape([definition(psi + step) - definition(psi - step) for step in steps], (6, 2)) / 2e-6
    assert_allclose(autograd.grad(sparsity_penalty)(psi), expected, atol=1e-8)
    assert_allclose(torch.func.grad(sparsity_penalty)(torch.tensor(psi)), expected, atol=1e-8)


def test_second_derivatives():
    psi = torch.tensor(np.random.default_rng(0).standard_normal((4, 2)), requires_grad=True)
    assert torch.autograd.gradgradcheck(sparsity_penalty, psi)


def large_rows(basis):
    return (np.linalg.norm(scipy.linalg.orth(basis), axis=1) > 1e-3).sum()


@pytest.mark.parametrize("manifold", [Grassmann(), Biorthogonal()], ids=str)
def test_minimizing_it_on_our_manifolds_leaves_r_rows(manifold):
    shape, generator = (2, 6, 2)[-manifold.ndim :], torch.Generator().manual_seed(0)
    point = geoopt.ManifoldParameter(manifold.random(shape, generator=generator, dtype=torch.float64))
    optimizer, psi = RiemannianLBFGS([point], max_iter=60, max_eval=200), point.view(-1, 6, 2)[-1].detach()

    def closure():
        optimizer.zero_grad()
        penalty = sparsity_penalty(point.view(-1, 6, 2)[-1])
        penalty.backward()
        return penalty

    assert large_rows(psi) == 6
    optimizer.step(closure)
    assert large_rows(psi) == 2


@pytest.mark.parametrize("backend", [pymanopt.function.autograd, pymanopt.function.pytorch])
def test_on_pymanopts_grassmann(backend):
    manifold = pymanopt.manifolds.Grassmann(6, 2)
    problem = pymanopt.Problem(manifold, backend(manifold)(lambda basis: sparsity_penalty(basis)))
    start = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 2)))[0]
    unit_rows = start / np.linalg.norm(start, axis=1, keepdims=True)
    assert_allclose(problem.riemannian_gradient(start), manifold.projection(start, unit_rows), atol=1e-12)
    # A smooth solver stalls at the kinks, so it need not get all the way to r rows.
    solver = pymanopt.optimizers.ConjugateGradient(verbosity=0, max_iterations=60)
    assert large_rows(solver.run(problem, initial_point=start).point) <= 3


@forms
def test_bad_input_is_named(form):
    with pytest.raises(ShapeError, match=r"\(2, 3\)"):
        sparsity_penalty(form(np.ones((2, 3))))
    with pytest.raises(SingularError, match="linearly independent"):
        sparsity_penalty(form(np.ones((4, 2))))
