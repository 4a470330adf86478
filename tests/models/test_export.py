"""Frozen models, and models through torch.export, TorchScript and ONNX."""

import io
import math

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import NullSpace
from biortho.models import BiorthogonalLinear, LinearProjection, ProjAE, StandAE, freeze

pytestmark = [
    pytest.mark.filterwarnings(f"ignore::{kind}") for kind in ("DeprecationWarning", "FutureWarning")
]
pytestmark.append(pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning"))

OPTIONS = {"equilibrium": [1, -1, 2, -2, 0, 0], "constraint": np.ones((1, 6)), "rows": [0, 1, 2, 4, 5]}
MODELS = {
    "plain": lambda method: ProjAE([6, 3, 2], method, alpha=math.pi / 10),
    "options": lambda method: ProjAE([6, 3, 2], method, **OPTIONS),
    "parameters": lambda method: ProjAE([6, 3, 2], method, parameter_size=2, constraint=np.ones((1, 6))),
    "options and parameters": lambda method: ProjAE([6, 4, 3, 2], method, parameter_size=2, **OPTIONS),
    "linear": lambda method: LinearProjection(6, 2, method),
    "standard": lambda method: StandAE([6, 3, 2]),
    "layer": lambda method: BiorthogonalLinear(
        6, 2, method=method, phi_space=NullSpace(np.ones(6)), mass=np.arange(1.0, 7)
    ),
}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@torch.no_grad()
def trained(name, method):
    """A model with no weight at its start, and arguments for it."""
    model = MODELS[name](method).eval()
    for tensor in model.state_dict().values():
        tensor += 0.1 * torch.randn(tensor.shape)
    for layer in model.modules():
        if isinstance(layer, BiorthogonalLinear) and method == "retraction":
            layer.reproject()
    return model, arguments(model, 4)


def arguments(model, count):
    size = getattr(model, "parameter_size", 0)
    return (torch.randn(count, 6), torch.randn(count, size))[: 1 + bool(size)]


def reloaded(script):
    file = io.BytesIO()
    torch.jit.save(script, file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize("name", MODELS)
def test_frozen_and_scripted_models_compute_the_same_maps(name, method):
    model, (x, *q) = trained(name, method)
    frozen, z = freeze(model), model.encode(x, *q)
    assert {type(tensor) for tensor in frozen.buffers()} == {torch.Tensor} and not list(frozen.parameters())
    for copy in frozen, reloaded(torch.jit.script(frozen if method == "overparam" else model)):
        assert_close(copy(x, *q), model(x, *q), atol=1e-4, rtol=1e-4)
        assert_close(copy.encode(x, *q), z, atol=1e-4, rtol=1e-4)
        assert_close(copy.decode(z, *q), model.decode(z, *q), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("method", ["retraction", "overparam"])
def test_tracing_gives_the_same_numbers(method):
    model, given = trained("options and parameters", method)
    other = arguments(model, 7)
    for module in model, freeze(model):
        assert_close(torch.jit.trace(module, given)(*other), model(*other), atol=1e-4, rtol=1e-4)


def test_an_exported_frozen_model_has_no_inverse_and_takes_any_batch():
    model, given = trained("options and parameters", "overparam")
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(freeze(model), given, dynamic_shapes=(batch, batch))
    assert "linalg" not in str(program.graph)
    other = arguments(model, 7)
    assert_close(program.module()(*other), model(*other), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "method", "frozen", "dynamo"),
    [
        ("parameters", "overparam", True, True),
        ("options and parameters", "retraction", True, False),
        ("layer", "overparam", True, False),
        ("options and parameters", "retraction", False, False),
        ("plain", "overparam", False, False),
        ("standard", "retraction", False, False),
    ],
)
def test_onnxruntime_gives_the_same_numbers(name, method, frozen, dynamo, tmp_path):
    (model, given), path = trained(name, method), str(tmp_path / "model.onnx")
    names = ["x", "q"][: len(given)]
    torch.onnx.export(freeze(model) if frozen else model, given, path, input_names=names, dynamo=dynamo)
    other = arguments(model, 4)
    feed = {key: value.numpy() for key, value in zip(names, other, strict=True)}
    (result,) = onnxruntime.InferenceSession(path).run(None, feed)
    assert_close(torch.tensor(result), model(*other), atol=1e-4, rtol=1e-4)


def test_a_network_keeps_its_own_parts_and_a_copy_does_not_follow_them():
    network = nn.Sequential(nn.Linear(6, 6), BiorthogonalLinear(6, 2), ProjAE([6, 2], "overparam"))
    parts, x = list(network), torch.randn(4, 6)
    expected, frozen, script = network(x), freeze(network), torch.jit.script(network)
    assert list(network) == parts and network.training
    assert_close(script(x), expected)
    network[1].reset_parameters()
    assert_close(frozen(x), expected)
    assert_close(torch.jit.script(network)(x), network(x))


def test_what_cannot_be_frozen_or_run_is_named():
    class Doubled(BiorthogonalLinear):
        def forward(self, x):
            return 2 * super().forward(x)

    with pytest.raises(InputError, match="Doubled overrides forward"):
        freeze(Doubled(3, 2))
    with pytest.raises(InputError, match="needs parameters q"):
        freeze(ProjAE([3, 2], parameter_size=1))(torch.ones(3))
