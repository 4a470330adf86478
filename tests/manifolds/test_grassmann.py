import numpy as np
import pymanopt.manifolds
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from biortho.manifolds import Grassmann, SingularError

manifold = Grassmann()
seeds = st.integers(0, 2**32 - 1)
sizes = st.sampled_from([(5, 1), (3, 2), (9, 4), (3, 3)])


def two_points(seed, size):
    return manifold.random(2, *size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@given(seeds, sizes)
def test_distance_is_the_norm_of_scipys_principal_angles(seed, size):
    x, y = two_points(seed, size)
    assert_allclose(manifold.dist(x, y), np.linalg.norm(scipy.linalg.subspace_angles(x, y)), atol=1e-7)


@given(seeds, sizes)
def test_exp_undoes_log(seed, size):
    x, y = two_points(seed, size)
    u = manifold.logmap(x, y)
    end = manifold.expmap(x, u)
    assert_allclose(end @ end.T, y @ y.T, atol=1e-12)
    assert_allclose(u.norm(), manifold.dist(x, y), atol=1e-12)


@given(seeds)
def test_exp_and_log_agree_with_pymanopt(seed):
    (x, y), peer = two_points(seed, (9, 4)), pymanopt.manifolds.Grassmann(9, 4)
    u = manifold.logmap(x, y)
    assert_allclose(u, peer.log(x.numpy(), y.numpy()), atol=1e-9)
    ours, theirs = manifold.expmap(x, 3 * u), peer.exp(x.numpy(), 3 * u.numpy())
    assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-11)


@pytest.mark.parametrize("angle", [0, 1e-12, 1e-6, 1, np.pi / 2])
def test_tiny_and_right_angles_keep_their_digits(angle):
    x = torch.eye(3, 2, dtype=torch.float64)
    y = torch.tensor([[np.cos(angle), 0], [0, 1], [np.sin(angle), 0]])
    assert_allclose(manifold.dist(x, y), angle, rtol=1e-12)
    assert_allclose(manifold.logmap(x, y).norm(), angle, rtol=1e-12)


@pytest.mark.parametrize("name", ["proju", "retr", "expmap"])
@pytest.mark.parametrize("length", [0, 0.5])
def test_gradcheck(name, length):
    x, y = two_points(0, (4, 2))
    inputs = x.clone().requires_grad_(), (length * manifold.proju(x, y)).requires_grad_()
    assert torch.autograd.gradcheck(getattr(manifold, name), inputs)


def test_the_gradient_of_half_the_squared_distance_is_minus_the_log():
    x, y = two_points(0, (6, 2))
    x = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(manifold.dist2(x, y) / 2, x)
    assert_allclose(manifold.egrad2rgrad(x, gradient).detach(), -manifold.logmap(x, y).detach(), atol=1e-12)


def test_dependent_columns_are_named():
    with pytest.raises(SingularError, match="linearly dependent"):
        manifold.projx(torch.ones(4, 2))
