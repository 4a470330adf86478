import numpy as np
import pytest
import torch
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, NullSpace, OffManifoldWarning, RowSupport, SingularError
from biortho.models import BiorthogonalLinear

pytestmark = pytest.mark.filterwarnings("error::biortho.manifolds.OffManifoldWarning")


def gaussian(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


@pytest.fixture(params=["retraction", "overparam"])
def method(request):
    return request.param


def oblique_layer(method, **options):
    layer = BiorthogonalLinear(6, 2, method=method, dtype=torch.float64, **options)
    layer.set_pair(*gaussian(2, 6, 2))
    with torch.no_grad():
        layer.bias.copy_(gaussian(6))
        if method == "overparam":
            layer.weight.add_(0.1 * gaussian(2, 6, 2, seed=1))
    return layer


def test_it_is_the_oblique_projection_with_these_ranges(method):
    layer, x, z = oblique_layer(method), gaussian(3, 4, 6), gaussian(3, 4, 2)
    phi, psi = layer.weight
    expected = (x - layer.bias) @ psi @ torch.linalg.solve(phi.T @ psi, phi.T) + layer.bias
    assert_close(layer(x), expected)
    assert_close(layer.decode(layer.encode(x)), expected)
    assert_close(layer.encode(layer.decode(z)), z)
    assert_close(torch.func.jvp(layer, (x,), (x,))[1], layer(x) - layer(0 * x))


def test_one_seed_gives_both_methods_one_start_and_leaves_the_global_generator():
    state = torch.get_rng_state()
    layers = [
        BiorthogonalLinear(6, 2, method=method, generator=torch.Generator().manual_seed(3))
        for method in ("retraction", "overparam")
    ]
    assert torch.equal(layers[0].weight, layers[1].weight)
    assert torch.equal(torch.get_rng_state(), state)


def test_values_and_gradients_stay_in_the_subspaces(method):
    layer = oblique_layer(method, phi_space=NullSpace(np.ones(6)), psi_space=RowSupport(6, [0, 2, 5]))
    output = layer(gaussian(4, 6))
    output.square().sum().backward()
    for columns in output.T, layer.weight.grad[0], layer.bias.grad:
        assert columns.sum(0).abs().max() < 1e-13 * columns.abs().max()
    for psi in layer.pair()[1], layer.weight.grad[1]:
        assert psi.any(1).tolist() == [True, False, True, False, False, True]


def test_the_regularizer_follows_its_formula():
    layer = BiorthogonalLinear(6, 2, method="overparam")
    with torch.no_grad():
        layer.weight[0] *= 3
    assert layer.regularizer().item() == pytest.approx((2 * 2**2) * (2 / 3**2))


def test_the_manifold_survives_meta_construction_and_assignment():
    source, empty, assigned = (BiorthogonalLinear(6, 2, device=device) for device in ("cpu", "meta", "meta"))
    empty.to_empty(device="cpu").reset_parameters()
    assigned.load_state_dict(source.state_dict(), assign=True)
    for layer in empty, assigned:
        assert isinstance(layer.weight.manifold, Biorthogonal)
        assert layer.constraint_error() < 1e-6


def smooth_pair(n):
    """Smooth columns make rounding errors pile up instead of cancel."""
    grid = torch.linspace(0, 1, n, dtype=torch.float64)[:, None]
    phi = torch.cos(torch.pi * grid * torch.arange(10)) * (2 / n) ** 0.5
    return phi, phi + 3 * torch.cos(torch.pi * grid * torch.arange(10, 20)) * (2 / n) ** 0.5


def test_float32_stays_exact_over_many_states(method):
    layer = BiorthogonalLinear(200_001, 10, method=method)
    layer.set_pair(*smooth_pair(layer.n))
    z = gaussian(100, 10).float()
    assert layer.eval().constraint_error() < 2e-5
    assert_close(layer.encode(layer.decode(z)), z, atol=5e-5, rtol=0)


def test_gradients_over_many_states_equal_those_in_float64(method):
    gradients = []
    for dtype in torch.float32, torch.float64:
        layer = BiorthogonalLinear(10_001, 10, method=method, dtype=dtype)
        layer.set_pair(*smooth_pair(layer.n))
        (layer(gaussian(2, 3, layer.n).to(dtype)) - 1).square().mean().backward()
        gradients.append(layer.weight.grad.double())
    assert (gradients[0] - gradients[1]).norm() < 1e-4 * gradients[1].norm()


def test_conversion_hides_no_broken_constraint():
    layer = BiorthogonalLinear(6, 2)
    with torch.no_grad():
        layer.weight.mul_(1.1)
    with pytest.warns(OffManifoldWarning):
        layer.double().eval()


def test_a_singular_pair_leaves_the_weight(method):
    layer = oblique_layer(method)
    before = layer.weight.clone()
    with pytest.raises(SingularError, match="singular"):
        layer.set_pair(np.ones((6, 2)), np.ones((6, 2)))
    assert torch.equal(layer.weight, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BiorthogonalLinear(2, 3), "n = 2 and r = 3"),
        (lambda: BiorthogonalLinear(3, 2, method="free"), "'free'"),
        (lambda: BiorthogonalLinear(3, 2, dtype=torch.int64), "floating-point or complex"),
        (lambda: BiorthogonalLinear(3, 2).encode(torch.ones(3, 4)), r"\(..., 3\), but got \(3, 4\)"),
        (lambda: BiorthogonalLinear(3, 2).decode(torch.ones(3)), r"\(..., 2\), but got \(3,\)"),
        (lambda: BiorthogonalLinear(3, 2).set_pair(np.eye(3), np.eye(3)), r"\(3, 2\), but got \(3, 3\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
