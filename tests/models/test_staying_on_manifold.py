"""Whatever torch does to a layer's weight, the constraint holds or the user hears of it."""

from contextlib import contextmanager

import geoopt
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, OffManifoldWarning, RowSupport, ShapeError, SingularError
from biortho.models import BiorthogonalLinear, ProjAE
from biortho.optim import RiemannianAdam, RiemannianLBFGS, RiemannianLM

pytestmark = pytest.mark.filterwarnings("error::biortho.manifolds.OffManifoldWarning")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@contextmanager
def conversion_flag(name):
    setter = getattr(torch.__future__, f"set_{name}_module_params_on_conversion")
    setter(True)
    try:
        yield
    finally:
        setter(False)


def train(function, optimizer, dtype=torch.float32):
    x = torch.randn(20, 6, dtype=dtype)
    for _ in range(3):
        optimizer.zero_grad()
        (function(x) - x).square().mean().backward()
        optimizer.step()


def assert_trains_on_manifold(layer, optimizer):
    before = layer.weight.detach().clone()
    train(layer, optimizer, layer.weight.dtype)
    assert not torch.equal(layer.weight, before) and layer.constraint_error() < 1e-5


@pytest.mark.parametrize(
    "wrap", [nn.Parameter, geoopt.ManifoldParameter, lambda x: geoopt.ManifoldParameter(x, Biorthogonal())]
)
def test_an_assigned_parameter_joins_the_layers_manifold(wrap):
    layer = BiorthogonalLinear(6, 2, psi_space=RowSupport(6, [0, 1, 2]))
    weight = wrap(layer.weight.detach().clone())
    optimizer = RiemannianAdam([weight], lr=0.05)
    layer.weight = weight
    assert layer.weight is weight
    assert_trains_on_manifold(layer, optimizer)
    assert not weight[1, 3:].any()


def test_an_assigned_parameter_off_the_manifold_is_projected_with_a_warning():
    layer, values = BiorthogonalLinear(6, 2), torch.randn(2, 6, 2)
    kept = values.clone()
    with pytest.warns(OffManifoldWarning, match="set_pair"):
        layer.weight = nn.Parameter(values)
    assert_close(layer.weight, Biorthogonal().projx(kept))
    assert torch.equal(values, kept)


@pytest.mark.parametrize(
    ("weight", "error"),
    [
        (nn.Parameter(torch.ones(2, 6, 2)), SingularError),
        (nn.Parameter(torch.ones(6, 2)), ShapeError),
        (geoopt.ManifoldParameter(geoopt.Stiefel().origin(2, 6, 2)), InputError),
    ],
)
def test_a_refused_assignment_leaves_the_weight(weight, error):
    layer = BiorthogonalLinear(6, 2)
    before = layer.weight
    with pytest.raises(error):
        layer.weight = weight
    assert layer.weight is before


@pytest.mark.parametrize("load", [False, True])
def test_swapping_keeps_the_weight_in_its_optimizer_and_its_metric(load):
    layer = BiorthogonalLinear(6, 2)
    layer.weight = geoopt.ManifoldParameter(layer.weight.detach(), Biorthogonal(metric="oblique"))
    optimizer = RiemannianAdam(layer.parameters(), lr=0.05)
    train(layer, optimizer)
    with conversion_flag("swap"):
        layer.load_state_dict(BiorthogonalLinear(6, 2).state_dict()) if load else layer.double()
    assert layer.weight.manifold.metric == "oblique"
    assert_trains_on_manifold(layer, optimizer)


def test_swapping_works_after_a_compiled_step():
    layer = BiorthogonalLinear(6, 2)
    optimizer = RiemannianAdam(layer.parameters(), lr=0.05)
    train(layer, optimizer)
    with conversion_flag("swap"):
        layer.double()
    assert_trains_on_manifold(layer, optimizer)


def test_overwriting_gives_a_new_weight_on_the_manifold():
    with conversion_flag("overwrite"):
        layer = BiorthogonalLinear(6, 2).double()
    assert_trains_on_manifold(layer, RiemannianAdam(layer.parameters(), lr=0.05, fused=False))


def test_an_optimizer_notices_that_a_parameter_lost_its_manifold():
    module = nn.ParameterList([geoopt.ManifoldParameter(Biorthogonal().random(2, 6, 2))])
    optimizer = RiemannianAdam(module.parameters())
    with conversion_flag("swap"):
        module.double()
    with pytest.raises(InputError, match="lost its manifold"):
        optimizer.step()


def test_a_stacked_ensemble_is_refused_until_it_has_its_manifold():
    layers = [BiorthogonalLinear(6, 2) for _ in range(3)]

    def ensemble(x):
        return torch.func.vmap(lambda member: torch.func.functional_call(layers[0], member, (x,)))(weights)

    weights, _ = torch.func.stack_module_state(layers)
    with pytest.raises(InputError, match=r"geoopt\.ManifoldParameter"):
        train(ensemble, RiemannianAdam(weights.values(), lr=0.05))

    weights, _ = torch.func.stack_module_state(layers)
    weights["weight"] = geoopt.ManifoldParameter(weights["weight"], manifold=layers[0].weight.manifold)
    train(ensemble, RiemannianAdam(weights.values(), lr=0.05))
    Biorthogonal().assert_check_point_on_manifold(weights["weight"])


def test_functional_gradients_are_the_ordinary_ones():
    model, x = ProjAE([6, 3, 2]), torch.randn(4, 6)
    weights = {name: weight.detach() for name, weight in model.named_parameters()}
    gradient = torch.func.grad(lambda weights, x: torch.func.functional_call(model, weights, (x,)).sum())
    each = torch.func.vmap(gradient, (None, 0))(weights, x)
    model(x).sum().backward()
    assert_close(each["layers.0.weight"].sum(0), model.outer.weight.grad)


@pytest.mark.parametrize(
    "wrap", [lambda layer: prune.l1_unstructured(layer, "weight", 0.5), parametrizations.spectral_norm]
)
def test_a_weight_that_is_computed_off_the_manifold_is_refused(wrap):
    layer = BiorthogonalLinear(6, 2)
    wrap(layer)
    with pytest.raises(InputError, match="off its manifold"):
        layer(torch.ones(6))


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize(
    "write",
    [
        lambda weight: weight.data.normal_(),
        lambda weight: setattr(weight, "data", torch.randn(2, 6, 2)),
        nn.init.xavier_uniform_,
    ],
)
def test_a_write_is_noticed_at_the_next_inference(write, used):
    layer = BiorthogonalLinear(6, 2)
    layer.reset_parameters()
    if used:
        layer(torch.ones(6))
    write(layer.weight)
    with torch.no_grad(), pytest.warns(OffManifoldWarning):
        layer(torch.ones(6))


@pytest.mark.parametrize("option", [{"rows": [0, 1, 2, 3]}, {"constraint": torch.ones(6)}])
def test_the_error_and_the_warning_measure_the_pair_in_use(option):
    model = ProjAE([6, 3], **option)
    model.load_state_dict(ProjAE([6, 3]).state_dict())
    with pytest.warns(OffManifoldWarning):
        phi, psi = model.outer.pair()
    assert model.constraint_error() == pytest.approx((psi.T @ phi - torch.eye(3)).norm().item(), rel=1e-5)
    assert model.double().constraint_error() > 0.1


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianLM])
def test_a_search_that_starts_at_a_minimum_off_the_manifold_ends_on_it(kind):
    target = 2 * Biorthogonal().random(2, 4, 2, dtype=torch.float64)
    pair = geoopt.ManifoldParameter(target.clone(), Biorthogonal())

    def closure():
        pair.grad = 2 * (pair - target).detach()
        return pair - target if kind is RiemannianLM else (pair - target).square().sum().item()

    kind([pair], max_iter=2).step(closure)
    Biorthogonal().assert_check_point_on_manifold(pair)
