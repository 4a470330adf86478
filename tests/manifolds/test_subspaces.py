"""Subspaces, and the manifold restricted to them."""

import geoopt
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, NullSpace, RowSupport
from biortho.optim import RiemannianAdam, RiemannianLBFGS, RiemannianSGD

N, R, ROWS, OTHERS = 8, 2, [0, 2, 3, 6, 7], [1, 4, 5]
L = np.random.default_rng(0).standard_normal((2, N))


def gaussian(*shape, seed=1):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("fixed_rows", [False, True])
@pytest.mark.parametrize("constrained", [False, True])
def test_projection_agrees_with_a_null_space_basis(constrained, fixed_rows):
    manifold = Biorthogonal(
        NullSpace(L) if constrained else None, RowSupport(N, ROWS) if fixed_rows else None
    )
    point, vector = manifold.projx(gaussian(2, N, R)), gaussian(2, N, R, seed=2)

    def constraints(x):
        parts = x[1].T @ x[0], constrained * torch.tensor(L) @ x[0], fixed_rows * x[1, OTHERS]
        return torch.cat([part.ravel() for part in parts])

    basis = scipy.linalg.null_space(torch.autograd.functional.jacobian(constraints, point).flatten(1))
    expected = basis @ (basis.T @ vector.ravel().numpy())
    assert_allclose(manifold.proju(point, vector).ravel(), expected, atol=1e-12)
    assert torch.autograd.gradcheck(manifold.proju, (point.requires_grad_(), vector), fast_mode=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: RiemannianAdam(p, lr=0.05, weight_decay=0.1),
        lambda p: RiemannianAdam(p, lr=0.05, second_moment="entrywise"),
        lambda p: RiemannianSGD(p, lr=0.01, momentum=0.5),
        lambda p: RiemannianLBFGS(p, max_iter=1),
        lambda p: geoopt.optim.RiemannianAdam(p, lr=0.05),
    ],
    ids=["adam", "entrywise", "sgd", "lbfgs", "geoopt"],
)
def test_training_keeps_zero_rows_and_the_constraint(make):
    manifold = Biorthogonal(NullSpace(L), RowSupport(N, ROWS))
    pair, target = geoopt.ManifoldParameter(manifold.origin(2, N, R, dtype=torch.float64)), gaussian(2, N, R)
    optimizer = make([pair])

    def closure():
        optimizer.zero_grad()
        loss = (pair - target).square().sum()
        loss.backward()
        return loss.item()

    losses = [optimizer.step(closure) for _ in range(20)]
    phi, psi = pair.detach().numpy()
    assert losses[-1] < 0.9 * losses[0]
    assert not psi[OTHERS].any()
    assert_allclose(L @ phi, 0, atol=1e-13)
    assert_allclose(psi.T @ phi, np.eye(R), atol=1e-13)


def test_a_point_outside_a_subspace_is_rejected():
    point = Biorthogonal().projx(gaussian(2, N, R))
    verdict = Biorthogonal(psi_space=RowSupport(N, ROWS)).check_point_on_manifold(point, explain=True)
    assert verdict == (False, "a column lies outside psi_space")


@pytest.mark.parametrize(
    "form", [np.array, torch.tensor, scipy.sparse.csc_matrix, lambda m: torch.tensor(m).to_sparse()]
)
def test_constraint_rows_may_be_redundant_and_of_any_scale(form):
    space = NullSpace(form(np.stack([1e-20 * L[0], 1e9 * L[1], L[0] + L[1], 0 * L[0]])))
    basis = scipy.linalg.null_space(L)
    assert space.dimension == N - 2
    assert_allclose(space.project(np.eye(N)), basis @ basis.T, atol=1e-13)


def test_a_large_sparse_constraint():
    # Periodic differences are redundant by one row, and leave only the constants.
    n = 5000
    identity = scipy.sparse.eye_array(n, format="csr")
    space, columns = NullSpace(identity - identity[np.roll(np.arange(n), 1)]), gaussian(2, n, 3)
    assert space.dimension == 1
    assert_allclose(space.project(columns), columns.mean(1, keepdim=True).expand(2, n, 3), atol=1e-11)
    column = columns[0, :, :1].clone().requires_grad_()
    assert torch.autograd.gradcheck(space.project, column, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("rows", [[7, 0, 2, 2, 3, 6], set(ROWS), torch.tensor(ROWS), np.isin(range(N), ROWS)])
def test_rows_come_in_any_form(rows):
    assert RowSupport(N, rows).rows.tolist() == ROWS


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RowSupport(N, []), "empty"),
        (lambda: RowSupport(N, [0, N]), "between 0 and 7, but got 8"),
        (lambda: RowSupport(N, [0.5]), "integers"),
        (lambda: NullSpace([[1, np.nan]]), "NaN"),
        (lambda: NullSpace([[1j, 1]]), "real numbers"),
        (lambda: Biorthogonal(L), "RowSupport or a NullSpace"),
        (lambda: Biorthogonal(NullSpace(L)).random(2, 5, 2), "length 8"),
        (lambda: Biorthogonal(psi_space=RowSupport(N, [1])).random(2, N, 2), "dimension 1"),
        (lambda: Biorthogonal(RowSupport(N, ROWS), RowSupport(N, OTHERS)).random(2, N, 2), "singular"),
    ],
)
def test_bad_subspaces_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
