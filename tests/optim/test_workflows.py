"""What torch users do with a model and its optimizer."""

import copy
import io
import pickle
import subprocess
import sys
import warnings

import geoopt
import pytest
import torch
from torch.optim import lr_scheduler, swa_utils
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, OffManifoldWarning, SingularError
from biortho.models import BiorthogonalLinear
from biortho.optim import NonFiniteGradientError, RiemannianAdam, RiemannianLBFGS, RiemannianSGD

pytestmark = pytest.mark.filterwarnings("error::biortho.manifolds.OffManifoldWarning")

DATA = torch.randn(32, 6, generator=torch.Generator().manual_seed(0)) * torch.linspace(0.2, 2, 6) + 1
OPTIMIZERS = {
    "adam": lambda p: RiemannianAdam(p, lr=0.02, amsgrad=True, weight_decay=1e-3),
    "plain adam": lambda p: RiemannianAdam(p, lr=0.02, fused=False),
    "entrywise": lambda p: RiemannianAdam(p, lr=0.02, second_moment="entrywise"),
    "sgd": lambda p: RiemannianSGD(p, lr=0.02, momentum=0.8),
    "nesterov": lambda p: RiemannianSGD(p, lr=0.02, momentum=0.8, nesterov=True, weight_decay=1e-3),
    "lbfgs": lambda p: RiemannianLBFGS(p, max_iter=1, history_size=4),
}
FIRST_ORDER = [name for name in OPTIMIZERS if name != "lbfgs"]


@pytest.fixture(params=OPTIMIZERS)
def make(request):
    return OPTIMIZERS[request.param]


def new_layer(seed=0, **options):
    return BiorthogonalLinear(6, 2, generator=torch.Generator().manual_seed(seed), **options)


def loss_of(model, data=DATA):
    data = data.to(next(model.parameters()).dtype)
    return (model(data) - data).square().mean()


def train(model, optimizer, steps, loss_of=loss_of):
    def closure():
        optimizer.zero_grad()
        loss = loss_of(model)
        loss.backward()
        return loss.item()

    return [optimizer.step(closure) for _ in range(steps)]


def assert_same(first, second):
    assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_resumed_run_equals_an_unbroken_one(make, dtype):
    layer, resumed, file = new_layer(dtype=dtype), new_layer(1, dtype=dtype), io.BytesIO()
    optimizer, resumed_optimizer = make(layer.parameters()), make(resumed.parameters())
    train(layer, optimizer, 5)
    torch.save([layer.state_dict(), optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    values = [value for entry in state["state"].values() for value in entry.values()]
    assert all(isinstance(value, torch.Tensor | int | float | list) for value in values)
    resumed.load_state_dict(weights)
    resumed_optimizer.load_state_dict(state)
    assert train(resumed, resumed_optimizer, 5) == train(layer, optimizer, 5)
    assert_same(resumed.state_dict(), layer.state_dict())


def test_a_deep_copy_trains_on_alone(make):
    layer = new_layer()
    optimizer = make(layer.parameters())
    train(layer, optimizer, 3)
    twin, twin_optimizer = copy.deepcopy((layer, optimizer))
    assert isinstance(twin.weight.manifold, Biorthogonal)
    assert train(twin, twin_optimizer, 3) == train(layer, optimizer, 3)


def test_a_pickle_trains_on_in_a_new_process():
    layer = new_layer()
    optimizer = OPTIMIZERS["adam"](layer.parameters())
    train(layer, optimizer, 3)
    code = """import pickle, sys
layer, optimizer, data = pickle.load(sys.stdin.buffer)
optimizer.zero_grad()
(layer(data) - data).square().mean().backward()
optimizer.step()
pickle.dump(layer, sys.stdout.buffer)"""
    sent = pickle.dumps((layer, optimizer, DATA))
    child = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True)
    returned = pickle.loads(child.stdout)
    train(layer, optimizer, 1)
    assert isinstance(returned.weight.manifold, Biorthogonal)
    assert_close(returned.state_dict(), layer.state_dict())


@pytest.mark.parametrize("convert", [torch.nn.Module.double, lambda m: m.to("cpu", torch.float64)])
@pytest.mark.parametrize("when", ["before the optimizer", "after the optimizer", "after some steps"])
def test_conversion_to_float64(make, convert, when):
    layer = convert(new_layer()) if when == "before the optimizer" else new_layer()
    optimizer = make(layer.parameters())
    train(layer, optimizer, 3 if when == "after some steps" else 0)
    assert convert(layer).constraint_error() < 1e-14
    losses = train(layer, optimizer, 5)
    assert losses[-1] < losses[0]
    assert layer.constraint_error() < 1e-14


SCHEDULERS = {
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=8),
    "cyclic": lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.1, step_size_up=2),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 8),
}


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize("name", FIRST_ORDER)
def test_a_scheduler_sets_the_step(name, schedule):
    layer, by_hand = new_layer(), new_layer()
    optimizer, hand_optimizer = (OPTIMIZERS[name](model.parameters()) for model in (layer, by_hand))
    scheduler, (group,), rates = SCHEDULERS[schedule](optimizer), optimizer.param_groups, set()
    unscheduled = new_layer()
    train(unscheduled, OPTIMIZERS[name](unscheduled.parameters()), 7)
    for _ in range(7):
        hand_optimizer.param_groups[0].update(
            {k: group[k] for k in ("lr", "betas", "momentum") if k in group}
        )
        rates.add(group["lr"])
        assert train(layer, optimizer, 1) == train(by_hand, hand_optimizer, 1)
        scheduler.step()
    assert len(rates) > 2 and (layer.weight - unscheduled.weight).abs().max() > 1e-3


def test_clipping_bounds_the_step():
    layer = new_layer()
    start = layer.weight.detach().clone()
    loss_of(layer).backward()
    assert torch.nn.utils.clip_grad_norm_(layer.parameters(), 1e-3) > 0.1
    RiemannianSGD(layer.parameters(), lr=1).step()
    assert 1e-4 < (layer.weight - start).norm() <= 1e-3


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_accumulated_gradients_equal_one_batch_and_a_step_leaves_them(name):
    whole, parts = new_layer().double(), new_layer().double()
    train(whole, OPTIMIZERS[name](whole.parameters()), 3)
    optimizer = OPTIMIZERS[name](parts.parameters())
    for _ in range(3):
        optimizer.zero_grad(set_to_none=False)
        for batch in DATA.chunk(4):
            (loss_of(parts, batch) / 4).backward()
        gradients = [parameter.grad.clone() for parameter in parts.parameters()]
        optimizer.step()
        assert_same([parameter.grad for parameter in parts.parameters()], gradients)
    assert_close(parts.state_dict(), whole.state_dict())


def test_frozen_and_unused_parameters_stay(make):
    layers = torch.nn.ModuleList(new_layer(seed) for seed in range(3))
    layers[0].requires_grad_(False)
    before = copy.deepcopy(layers)
    train(layers, make(layers.parameters()), 3, lambda layers: loss_of(layers[:1][0]) + loss_of(layers[1]))
    assert [torch.equal(a.weight, b.weight) for a, b in zip(layers, before, strict=True)] == [
        True,
        False,
        True,
    ]


@pytest.mark.parametrize("method", ["retraction", "overparam"])
def test_bfloat16_autocast_leaves_the_constraint_in_float32(make, method):
    layer = new_layer(method=method)
    # Even the step runs under autocast, as it must for L-BFGS's closure.
    with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):
        assert layer.encode(DATA).dtype == torch.bfloat16
        losses = train(layer, make(layer.parameters()), 10)
        assert layer.constraint_error() < 1e-6
    assert losses[-1] < 0.9 * losses[0]


@pytest.mark.parametrize("method", ["retraction", "overparam"])
def test_a_compiled_model_trains_like_the_eager_one(method):
    eager, layer = new_layer(method=method), new_layer(method=method)
    # This backend traces both passes as the default one does, and needs no C++ compiler.
    # torch 2.6 breaks its graph at a subclass of Parameter.
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=torch.__version__ >= "2.7")
    for model in eager, compiled:
        train(model, OPTIMIZERS["adam"](model.parameters()), 4)
    assert_close(layer.state_dict(), eager.state_dict())


def test_averaged_weights_are_reprojected():
    layer = new_layer()
    optimizer, averaged = RiemannianAdam(layer.parameters(), lr=0.05), swa_utils.AveragedModel(layer)
    for _ in range(20):
        train(layer, optimizer, 1)
        averaged.update_parameters(layer)
    with pytest.warns(OffManifoldWarning, match="reproject"):
        averaged(DATA)
    mean_psi = averaged.module.weight[1].clone()
    averaged.module.reproject()
    assert_same(averaged.module.weight[1], mean_psi)
    assert_close(averaged(averaged(DATA)), averaged(DATA))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("index", [0, 1])
def test_a_gradient_that_is_not_finite_changes_nothing(make, index, bad):
    layer = new_layer()
    optimizer = make(layer.parameters())
    train(layer, optimizer, 3)
    before = copy.deepcopy((layer.state_dict(), optimizer.state_dict()["state"]))
    list(layer.parameters())[index].grad.view(-1)[-1] = bad
    with pytest.raises(FloatingPointError, match=f"parameter {index} .* not finite") as error:
        optimizer.step(lambda: 1.0)
    assert error.type is NonFiniteGradientError
    assert_same((layer.state_dict(), optimizer.state_dict()["state"]), before)


def test_a_huge_gradient_is_finite_and_its_step_is_shortened():
    layer = new_layer()
    (1e15 * loss_of(layer)).backward()
    RiemannianSGD([layer.weight], lr=1).step()
    Biorthogonal().assert_check_point_on_manifold(layer.weight)


@pytest.mark.parametrize("perpendicular", [False, True])
def test_a_singular_pair_is_named(make, perpendicular):
    start = torch.stack(torch.eye(4).chunk(2, 1)) if perpendicular else torch.ones(2, 4, 2)
    pair = geoopt.ManifoldParameter(start.clone(), Biorthogonal())
    with pytest.raises(SingularError, match="singular"):
        train(pair, make([pair]), 1, lambda pair: (pair * DATA[:8, :2].view(2, 4, 2)).sum())
    assert_same(pair.detach(), start)


def test_a_state_with_the_other_second_moment_is_named():
    layer = new_layer()
    optimizer = OPTIMIZERS["entrywise"](layer.parameters())
    train(layer, optimizer, 1)
    optimizer.param_groups[0]["second_moment"] = "scalar"
    with pytest.raises(InputError, match="made with second_moment='entrywise' or"):
        train(layer, optimizer, 1)


@pytest.mark.parametrize("options", [{}, {"foreach": True}, {"fused": True}], ids=str)
def test_a_plain_optimizer_on_a_retraction_layer_is_reported_once(options):
    layer = new_layer()
    with pytest.warns(OffManifoldWarning, match="plain torch optimizer.*RiemannianAdam") as caught:
        train(layer, torch.optim.Adam(layer.parameters(), **options), 5)
    assert len(caught) == 1


def test_geoopts_optimizer_is_not_reported():
    layer = new_layer()
    with warnings.catch_warnings(action="error", category=OffManifoldWarning):
        losses = train(layer, geoopt.optim.RiemannianAdam(layer.parameters(), lr=0.1), 10)
    assert losses[-1] < losses[0]


@pytest.mark.parametrize(("fused", "steps"), [(None, 100_000), (False, 2_000)])
def test_float32_steps_do_not_drift(fused, steps):
    layer, generator = new_layer(), torch.Generator().manual_seed(0)
    pair, start = layer.weight, layer.weight.detach().clone()
    optimizer = RiemannianAdam([pair], lr=0.01, weight_decay=0.1, fused=fused)
    for _ in range(steps // 1000):
        for pair.grad in torch.randn(1000, 2, 6, 2, generator=generator):
            optimizer.step()
        assert layer.constraint_error() < 1e-6
    assert (pair - start).norm() > 0.5
