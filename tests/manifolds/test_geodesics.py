"""The logarithm and the distance: against the exponential, closed forms and finite differences."""

import numpy as np
import pytest
import scipy.integrate
import torch
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, Grassmann, NullSpace

REAL, COMPLEX = torch.float64, torch.complex128
EVERYTHING = {"phi_space": NullSpace(np.ones(4)), "mass": [1.0, 2, 3, 0.5], "metric": "oblique"}
CASES = {
    "pair": (Biorthogonal(), (2, 3, 2), REAL),
    "oblique": (Biorthogonal(metric="oblique"), (2, 3, 2), REAL),
    "every option": (Biorthogonal(**EVERYTHING), (2, 4, 1), COMPLEX),
    "Grassmann": (Grassmann(), (5, 2), REAL),
    "complex Grassmann": (Grassmann(), (4, 2), COMPLEX),
}


def point_and_unit(manifold, shape, dtype, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = manifold.random(shape, generator=generator, dtype=dtype).detach()
    u = manifold.proju(x, torch.randn(shape, generator=generator, dtype=dtype))
    return x, u / manifold.norm(x, u, keepdim=True)


@pytest.mark.parametrize("name", CASES)
def test_the_logarithm_inverts_the_exponential_and_has_the_length_of_the_distance(name):
    manifold = CASES[name][0]
    x, unit = point_and_unit(*CASES[name])
    lengths = torch.tensor([0, 1e-6, 0.6], dtype=REAL)
    u = lengths.view(-1, *[1] * unit.ndim) * unit
    y = manifold.expmap(x, u)
    assert_close(manifold.logmap(x, y), u, atol=1e-8, rtol=0)
    assert_close(manifold.dist(y, x), lengths, atol=1e-13, rtol=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("length", [0, 0.6])
def test_the_logarithm_has_first_and_second_derivatives(name, length):
    manifold = CASES[name][0]
    x, unit = point_and_unit(*CASES[name])
    ends = x.requires_grad_(), manifold.retr(x, length * unit).detach().requires_grad_()

    def logarithm(x, y):
        return manifold.logmap(manifold.projx(x), manifold.projx(y))

    with torch.random.fork_rng():
        assert torch.autograd.gradcheck(logarithm, ends, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(logarithm, ends, fast_mode=True)


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_of_the_squared_distance_is_the_logarithm_also_under_vmap(name):
    manifold = CASES[name][0]
    x, unit = point_and_unit(*CASES[name])
    y = torch.stack([x, manifold.retr(x, 0.5 * unit)])
    gradient = torch.func.vmap(torch.func.grad(manifold.dist2), (None, 0))(x, y)
    assert_close(manifold.egrad2rgrad(x, gradient), -2 * manifold.logmap(x, y), atol=1e-9, rtol=0)
    assert torch.func.grad(manifold.dist)(x, x).isfinite().all()


def test_the_distance_on_a_hyperbola_is_its_arc_length():
    x, y = (torch.tensor([phi, 1 / phi], dtype=REAL).view(2, 1, 1) for phi in (0.1, 20))
    arc = scipy.integrate.quad(lambda phi: np.sqrt(1 + phi**-4), 0.1, 20, epsabs=1e-12)[0]
    assert Biorthogonal().dist(x, y).item() == pytest.approx(arc, rel=1e-10)
    assert Biorthogonal().dist(x, x) == 0
    with pytest.raises(InputError, match="no geodesic"):
        Biorthogonal().dist(x, -y)


def test_opposite_points_are_joined_although_their_chord_passes_through_zero():
    x = Biorthogonal().origin(2, 2, 1, dtype=REAL)
    assert Biorthogonal().dist(x, -x).item() == pytest.approx(np.sqrt(2) * np.pi, rel=1e-10)


def test_an_oblique_geodesic_that_leaves_for_infinity_is_named():
    x, u = np.ones((2, 1, 1)), np.array([3.0, -3]).reshape(2, 1, 1)
    with pytest.raises(InputError, match="too long"):
        Biorthogonal(metric="oblique").expmap(x, u)


@pytest.mark.parametrize("angle", [0.0, 0.3])
def test_grassmanns_logarithm_has_its_derivative_at_equal_angles(angle):
    manifold, (x, unit) = Grassmann(), torch.eye(4, dtype=REAL).chunk(2, 1)
    jacobian = torch.func.jacrev(lambda u: manifold.logmap(x, manifold.expmap(x, manifold.proju(x, u))))
    assert_close(jacobian(angle * unit), torch.func.jacrev(manifold.proju, 1)(x, unit))
