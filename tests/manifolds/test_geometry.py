"""The biorthogonal geometry against SciPy, null-space bases and finite differences."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, ShapeError, SingularError

manifold = Biorthogonal()
seeds = st.integers(0, 2**32 - 1)
sizes = st.sampled_from([(1, 1), (6, 1), (4, 4), (7, 3), (30, 9)])


def oblique_pair(rng, n, r, condition=3.0):
    """Φ has this condition number, and Ψ leans out of Φ's range."""
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    mixing = np.geomspace(1, condition, r)[:, None] * np.linalg.qr(rng.standard_normal((r, r)))[0]
    lean = basis[:, r:] @ rng.standard_normal((n - r, r)) / np.sqrt(n)
    return torch.tensor(np.stack([basis[:, :r] @ mixing, (basis[:, :r] + lean) @ np.linalg.inv(mixing).T]))


def point_and_tangent(seed, n, r):
    rng = np.random.default_rng(seed)
    point = oblique_pair(rng, n, r)
    vector = manifold.proju(point, torch.tensor(rng.standard_normal((2, n, r))))
    return point, vector / vector.norm()


def scipy_projection(point, vector):
    (phi, psi), (x, y) = point.double().numpy(), vector.double().numpy()
    a = scipy.linalg.solve_sylvester(psi.T @ psi, phi.T @ phi, y.T @ phi + psi.T @ x)
    return np.stack([x - psi @ a, y - phi @ a.T])


def constraint_jacobian(point):
    return (
        torch.autograd.functional.jacobian(lambda x: x[1].T @ x[0], point).reshape(-1, point.numel()).numpy()
    )


@given(seeds, sizes)
def test_projection_agrees_with_scipy(seed, size):
    rng = np.random.default_rng(seed)
    point, vector = oblique_pair(rng, *size), torch.tensor(rng.standard_normal((2, *size)))
    assert_allclose(manifold.proju(point, vector), scipy_projection(point, vector), atol=1e-12)


@given(seeds, sizes, st.sampled_from([1e2, 1e4, 1e6]))
def test_projection_of_ill_conditioned_pairs_agrees_with_a_null_space_basis(seed, size, condition):
    rng = np.random.default_rng(seed)
    point, vector = oblique_pair(rng, *size, condition), rng.standard_normal((2, *size))
    normals = scipy.linalg.svd(constraint_jacobian(point), full_matrices=False)[2]
    expected = vector.ravel() - normals.T @ (normals @ vector.ravel())
    assert_allclose(manifold.proju(point, torch.tensor(vector)).ravel(), expected, atol=1e-13 * condition)


@given(seeds, st.sampled_from([3.0, 1e2, 1e4]))
def test_float32_projection_stays_accurate(seed, condition):
    rng = np.random.default_rng(seed)
    point, vector = oblique_pair(rng, 12, 4, condition).float(), torch.tensor(rng.standard_normal((2, 12, 4)))
    result = manifold.proju(point, vector.float())
    assert result.dtype == torch.float32
    assert_allclose(result, scipy_projection(point, vector), atol=2e-4)


@given(seeds, sizes)
def test_batches_equal_their_members(seed, size):
    rng = np.random.default_rng(seed)
    points = torch.stack([oblique_pair(rng, *size, condition) for condition in (1, 5, 1e3)])
    steps = manifold.proju(points, torch.tensor(rng.standard_normal(points.shape)))
    # Only the middle step is long enough to be shortened.
    steps = steps * torch.tensor([0.01, 30, 0.01])[:, None, None, None]
    for operation in manifold.proju, manifold.retr:
        members = [operation(point, step) for point, step in zip(points, steps, strict=True)]
        assert_allclose(operation(points, steps), torch.stack(members), rtol=1e-7, atol=1e-9)


@given(seeds, sizes)
def test_a_short_retraction_is_the_formula(seed, size):
    point, step = point_and_tangent(seed, *size)
    phi, psi = (point + step).numpy()
    assert_allclose(manifold.retr(point, step), [phi @ scipy.linalg.inv(psi.T @ phi), psi], atol=1e-12)


@pytest.mark.parametrize("length", [0.9, 1.0, 2.0, 1e8])
def test_a_step_to_or_through_a_singular_pair_is_shortened(length):
    point, step = manifold.origin(2, 3, 2, dtype=torch.float64), torch.zeros(2, 3, 2, dtype=torch.float64)
    # Along this step det(ΨᵀΦ) = 1 − t².
    step[:, 2, 0] = torch.tensor([1.0, -1.0])
    phi, psi = manifold.retr(point, length * step)
    t = 0.75**0.5
    assert_allclose(psi, [[1, 0], [0, 1], [-t, 0]], atol=1e-12)
    assert_allclose(phi, [[4, 0], [0, 1], [4 * t, 0]], atol=1e-12)


def test_a_long_step_that_is_safe_is_taken_whole():
    point, step = manifold.origin(2, 3, 2), torch.zeros(2, 3, 2)
    step[:, 2, 0] = 10
    assert manifold.retr(point, step)[1, 2, 0] == 10


@given(seeds, sizes, st.sampled_from([3.0, 1e3]))
def test_no_step_changes_the_sign_of_the_determinant(seed, size, length):
    point, step = point_and_tangent(seed, *size)
    end = manifold.retr(point, length * step)
    assert manifold.check_point_on_manifold(end)
    taken = float((end[1] - point[1]).norm() / step[1].norm())
    path = point + torch.linspace(0, taken, 50)[:, None, None, None] * step
    assert (torch.linalg.det(path[:, 1].mT @ path[:, 0]) > 0).all()


def test_the_exponential_solves_the_constrained_equation_of_motion():
    point, velocity = point_and_tangent(0, 4, 2)

    def motion(_, state):
        x, v = state.reshape(2, 2, 4, 2)
        # The least acceleration that keeps the constraint.
        a = np.linalg.lstsq(constraint_jacobian(torch.tensor(x)), -2 * (v[1].T @ v[0]).ravel())[0]
        return np.concatenate([v.ravel(), a])

    start = torch.stack([point, velocity]).ravel()
    end = scipy.integrate.solve_ivp(motion, (0, 1), start, "DOP853", rtol=1e-11, atol=1e-12).y[:16, -1]
    assert_allclose(manifold.expmap(point, velocity).ravel(), end, atol=1e-8)


OPERATIONS = {
    "projection": manifold.proju,
    "retraction": lambda x, u: manifold.retr(x, 0.1 * u),
    "long retraction": lambda x, u: manifold.retr(x, 5 * manifold.proju(x, u)),
    "transport": lambda x, u: manifold.transp_follow_retr(x, 0.1 * u, u),
    "transport in place": lambda x, u: manifold.transp(x, x, u),
    "projx": lambda x, u: manifold.projx(x + 0.1 * u),
}


@pytest.mark.parametrize("start", ["origin", "orthonormal", "oblique"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_gradcheck(name, start):
    generator = torch.Generator().manual_seed(1)
    point = {
        "origin": manifold.origin(2, 3, 2, dtype=torch.float64),
        "orthonormal": manifold.random(2, 3, 2, generator=generator, dtype=torch.float64),
        "oblique": oblique_pair(np.random.default_rng(0), 3, 2),
    }[start]
    vector = torch.randn(2, 3, 2, generator=generator, dtype=torch.float64)
    inputs = point.detach().requires_grad_(), vector.requires_grad_()
    assert torch.autograd.gradcheck(OPERATIONS[name], inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(OPERATIONS[name], inputs, fast_mode=True)


def test_projx_keeps_both_ranges():
    pair = torch.tensor(np.random.default_rng(0).standard_normal((2, 8, 3)))
    phi, psi = manifold.projx(pair)
    assert_allclose(psi.T @ phi, np.eye(3), atol=1e-14)
    assert torch.equal(psi, pair[1])
    assert scipy.linalg.subspace_angles(phi, pair[0]).max() < 1e-13


SINGULAR = {
    "zero": torch.zeros(2, 4, 2),
    "repeated column": torch.ones(2, 4, 2),
    "perpendicular ranges": torch.stack([torch.eye(4)[:, :2], torch.eye(4)[:, 2:]]),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_pair_is_named(name):
    with pytest.raises(SingularError, match="singular"):
        manifold.projx(SINGULAR[name])
    with pytest.raises(SingularError, match="singular"):
        manifold.retr(SINGULAR[name], 1e-2 * torch.randn(2, 4, 2, generator=torch.Generator().manual_seed(0)))


@pytest.mark.parametrize("shape", [(4, 2), (3, 4, 2), (2, 2, 4), (2, 4, 0)])
def test_a_wrong_shape_is_stated(shape):
    pair = torch.ones(shape)
    for call in manifold.projx, lambda x: manifold.proju(x, x), lambda x: manifold.random(x.shape):
        with pytest.raises(ShapeError) as error:
            call(pair)
        assert str(shape) in str(error.value)


def test_values_that_are_not_finite_are_named():
    point, bad = manifold.origin(2, 4, 2), torch.full((2, 4, 2), torch.nan)
    for call in manifold.projx, lambda x: manifold.proju(x, point), lambda u: manifold.retr(point, u):
        with pytest.raises(InputError, match="NaN"):
            call(bad)


def test_nothing_forms_an_n_by_n_matrix():
    # Such a matrix would take a terabyte.
    point = manifold.random(2, 500_000, 2, generator=torch.Generator().manual_seed(0))
    step = manifold.proju(point, point.roll(1, -2))
    assert manifold.check_point_on_manifold(manifold.retr(point, 0.1 * step))
