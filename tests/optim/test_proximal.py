import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, Grassmann, ShapeError, SingularError, sparsity_penalty
from biortho.optim import RiemannianSGD, proximal_step

N, R = 12, 3


def oblique_pair(seed=0):
    generator, manifold = torch.Generator().manual_seed(seed), Biorthogonal()
    pair = manifold.random(2, N, R, generator=generator, dtype=torch.float64)
    return manifold.projx(pair + 0.1 * torch.randn(2, N, R, generator=generator, dtype=torch.float64))


def group_shrunk(matrix, threshold):
    return matrix * np.maximum(1 - threshold / np.linalg.norm(matrix, axis=1, keepdims=True), 0)


@pytest.mark.parametrize(
    ("penalty", "shrunk"),
    [
        ("r12", lambda psi: group_shrunk(scipy.linalg.orth(psi), 0.3)),
        ("group-lasso", lambda psi: group_shrunk(psi, 0.3)),
        ("l1", lambda psi: np.sign(psi) * np.maximum(np.abs(psi) - 0.3, 0)),
    ],
)
def test_the_step_is_the_soft_threshold_and_stays_on_the_manifold(penalty, shrunk):
    pair = oblique_pair()
    phi, expected = pair[0].numpy().copy(), shrunk(pair[1].numpy())
    assert proximal_step(pair, 0.3, penalty) == 0.3
    assert R <= expected.any(1).sum() < N
    assert pair[1].any(1).tolist() == expected.any(1).tolist()
    assert scipy.linalg.subspace_angles(pair[1], expected).max() < 1e-12
    assert scipy.linalg.subspace_angles(pair[0], phi).max() < 1e-12
    assert_allclose(pair[1].T @ pair[0], np.eye(R), atol=1e-12)


def test_the_r12_step_keeps_the_decoder_and_lowers_the_penalty():
    pair = oblique_pair()
    before = pair.clone()
    proximal_step(pair, 0.2)
    assert_allclose(pair[0], before[0], atol=1e-13)
    assert sparsity_penalty(pair[1]) < sparsity_penalty(before[1])


def test_a_grassmann_point_stays_orthonormal():
    basis = Grassmann().projx(oblique_pair()[1])
    proximal_step(basis, 100.0, keep=5)
    assert basis.any(1).sum() == 5
    assert_allclose(basis.T @ basis, np.eye(R), atol=1e-12)


def penalized_fit(penalty, steps, factor=2.0, rate=0.02):
    """Proximal gradient steps toward a dense projection."""
    phi, psi = oblique_pair(1)
    pair = geoopt.ManifoldParameter(torch.stack([phi, psi]), Biorthogonal())
    optimizer = RiemannianSGD([pair], lr=rate)
    for _ in range(steps):
        optimizer.zero_grad()
        (0.1 * (pair[0] @ pair[1].T - phi @ psi.T).square().sum()).backward()
        torch.nn.utils.clip_grad_norm_([pair], 1.0)
        optimizer.step()
        proximal_step(pair, rate * factor, penalty)
    phi_growth, psi_growth = pair.detach().norm(dim=(1, 2)) / torch.stack([phi.norm(), psi.norm()])
    return pair.detach(), phi_growth, psi_growth


def test_a_large_factor_leaves_r_rows_where_l1_trades_psi_for_phi():
    pair, phi_growth, psi_growth = penalized_fit("r12", 400)
    assert pair[1].any(1).sum() == R
    assert sparsity_penalty(pair[1]) == 0
    assert psi_growth >= 1
    assert phi_growth < 1.5

    _, phi_growth, psi_growth = penalized_fit("l1", 8)  # A few more steps would take Ψ to zero.
    assert psi_growth < 0.5
    assert phi_growth > 2


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"threshold": -1}, "not negative"),
        ({"threshold": 0.1, "keep": 2}, "width 3"),
        ({"threshold": 0.1, "penalty": "l2"}, "'r12'"),
    ],
)
def test_bad_options_are_named(options, told):
    with pytest.raises(InputError, match=told):
        proximal_step(oblique_pair(), **options)


def test_a_wrong_shape_is_stated():
    with pytest.raises(ShapeError, match=r"\(3, 12, 3\)"):
        proximal_step(torch.ones(3, N, R), 0.1)


def test_a_step_that_would_lose_rank_changes_nothing():
    basis = torch.tensor([[1.0, 0], [0.9, 0], [0, 0.1]])
    before = basis.clone()
    with pytest.raises(SingularError, match="smaller"):
        proximal_step(basis, 0.5, "group-lasso")
    assert torch.equal(basis, before)
