"""The closed decoder, and the kernel regression behind it."""

import copy
import io
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.interpolate import RBFInterpolator
from torch.testing import assert_close

import biortho
from biortho.errors import InputError
from biortho.models import (
    ProjAE,
    ReconstructionLoss,
    Samples,
    close,
    freeze,
    initialize_from_data,
    regression,
)
from biortho.models.leave_out import Groups, LeaveOutError, errors_by_ridge, typical
from biortho.models.radial import KERNELS
from biortho.models.regression import Kernel, TrialPoints, choose_kernel, regress
from biortho.training import Execution, Recipe, train

pytestmark = [
    pytest.mark.filterwarnings(f"ignore::{kind}") for kind in ("DeprecationWarning", "FutureWarning")
]

FIXTURES = Path(__file__).parents[1] / "fixtures"
GRID = torch.linspace(0, 1, 20, dtype=torch.float64)


def states(count, seed):
    """A curved surface through the origin, whose states sum to zero."""
    a, b = torch.rand(2, count, 1, generator=torch.Generator().manual_seed(seed), dtype=torch.float64) - 0.5
    x = torch.sin(2 * a * torch.cos(3 * GRID) + b * torch.sin(7 * GRID)) + 0.2 * a * b * GRID
    return x - x.mean(1, keepdim=True)


X, NEW = states(120, 0), states(30, 1)
PINNED = {"equilibrium": np.zeros(20), "constraint": np.ones((1, 20))}


@cache
def closed(pinned=False, method="retraction"):
    plain = ProjAE([20, 4, 3, 2], method, seed=0, dtype=torch.float64, **PINNED if pinned else {})
    return close(initialize_from_data(plain, X, gain=0.02), X)


def view(size, tilt=0):
    return torch.tensor([[size, 0, tilt], [0, size, 0], [0, 0, 1]], dtype=torch.float64)


def error(model, x):
    with torch.no_grad():
        return float((model(x) - x).norm() / x.norm())


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize("pinned", [False, True])
def test_closing_beats_the_outer_width_and_keeps_the_projection(pinned, method):
    model = closed(pinned, method)
    bound = torch.linalg.svdvals(NEW - NEW.mean(0))[4:].norm() / NEW.norm()
    assert error(model, NEW) < bound / 20
    z = torch.randn(50, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert_close(model.encode(model.decode(z)), z, atol=1e-10, rtol=0)
    assert torch.equal(model.encode(NEW), model.opened().encode(NEW))


def test_the_equilibrium_and_the_constraint_stay():
    model = closed(pinned=True)
    z = torch.cat([torch.zeros(1, 2), model.encode(NEW)])
    for decoder in model, freeze(model):
        assert decoder.decode(z)[0].abs().max() < 1e-14
        assert decoder.decode(z).sum(1).abs().max() < 1e-13


def test_the_term_fades_far_from_the_data():
    model, far = closed(), torch.tensor([[1e4, -1e4]], dtype=torch.float64)
    assert_close(model.decode(far), model.opened().decode(far), atol=0, rtol=1e-3)


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("pinned", [False, True])
def test_derivatives_are_those_of_finite_differences(kind, pinned):
    model = copy.deepcopy(closed(pinned))
    codes = model.encode(X).detach()
    kernel = Kernel(kind, view(50, tilt=5), 1e-4)
    model.closure.sum = regress(kernel, codes, model.closure.sum(codes), pinned)
    z, w = codes[:3].clone().requires_grad_(), codes[3:6]  # At centres, where Matérn's root is steep.
    difference = (model.decode(z + 1e-7 * w) - model.decode(z - 1e-7 * w)) / 2e-7
    assert_close(model.decode_tangent(z, w)[1], difference, atol=1e-5, rtol=0)
    assert torch.autograd.gradcheck(model.decode, z, eps=1e-7, atol=1e-4, fast_mode=True)


def test_single_precision_keeps_the_accuracy():
    for model in copy.deepcopy(closed()).float(), closed().copy_with(dtype=torch.float32):
        assert error(model, NEW.float()) < error(closed(), NEW) + 1e-5
    assert error(freeze(closed()).float(), NEW.float()) < error(closed(), NEW) + 1e-5


def test_copies_and_files_are_whole(tmp_path):
    model = closed(pinned=True)
    biortho.save(model, tmp_path / "model.safetensors")
    rebuilt = ProjAE(**model.settings(), dtype=torch.float64)
    rebuilt.load_state_dict(model.state_dict())
    copies = [biortho.load(tmp_path / "model.safetensors"), rebuilt, pickle.loads(pickle.dumps(model))]
    for other in *copies, model.converted("overparam"), freeze(model), torch.jit.script(model):
        assert_close(other(NEW), model(NEW), atol=1e-7, rtol=0)


def test_a_stored_closed_model_gives_its_stored_values():
    model = biortho.load(FIXTURES / "model-format-2.safetensors")
    stored = json.loads((FIXTURES / "model-format-2.json").read_text())
    np.testing.assert_allclose(model.decode(stored["z"]).detach(), stored["decoded"], atol=1e-9)


def test_a_damaged_kernel_term_is_named():
    state = closed().state_dict()
    with pytest.raises(InputError, match="does not fit the widths"):
        closed().opened().load_state_dict(state | {"closure.modes_1": torch.zeros(1, 9)})


def test_onnx_computes_the_same():
    model, file = closed(pinned=True), io.BytesIO()
    torch.onnx.export(freeze(model).float(), (NEW.float(),), file, input_names=["x"], dynamo=False)
    (found,) = onnxruntime.InferenceSession(file.getvalue()).run(None, {"x": NEW.float().numpy()})
    np.testing.assert_allclose(found, model(NEW).detach(), atol=1e-5)


def test_a_model_with_parameters_is_closed_and_frozen():
    model = ProjAE([20, 4, 3, 2], parameter_size=1, seed=0, dtype=torch.float64, **PINNED)
    initialize_from_data(model, X, gain=0.02).bias_slopes[0].data.fill_(1e-6)
    q = X[:, :1]
    model = close(model, X, q=q)
    assert (model(X, q) - X).norm() < (model.opened()(X, q) - X).norm() / 100
    assert_close(freeze(model)(X, q), model(X, q), atol=1e-4, rtol=0)


def test_noise_is_smoothed_and_copies_do_not_hide_it():
    noisy = X + 0.01 * torch.randn(X.shape, generator=torch.Generator().manual_seed(0))
    assert error(close(closed(), noisy.repeat(2, 1)), NEW) < 0.75 * (noisy - X).norm() / X.norm()


def test_training_closes_again_or_keeps_the_start():
    data, plain = (ReconstructionLoss(), Samples(X), Samples(NEW)), Execution(backend="torch")
    rough = close(closed(), X[:8])
    trained = train(rough, *data, Recipe(steps=5, rate=1e-5), execution=plain).model
    assert error(trained, NEW) < error(rough, NEW) / 10
    with pytest.warns(UserWarning, match="did not improve on the closed model"):
        kept = train(closed(), data[0], Samples(X[:8]), data[2], Recipe(steps=5), execution=plain).model
    assert torch.equal(kept(NEW), closed()(NEW))


def test_sparsify_closes_again():
    data, plain = (ReconstructionLoss(), Samples(X), Samples(NEW)), Execution(backend="torch")
    result = biortho.sparsify(closed(), *data, [1, 5, 9, 13, 17], recipe=Recipe(steps=5), execution=plain)
    blinded = torch.zeros_like(NEW).index_copy(1, result.rows, NEW[:, result.rows])
    assert_close(result.model(blinded), result.model(NEW), atol=1e-6, rtol=0)
    assert error(result.model, NEW) < error(result.model.opened(), NEW) / 5


def test_restricting_says_what_it_drops():
    with pytest.warns(UserWarning, match="kernel term .* was dropped"):
        assert closed().restricted(range(0, 20, 2)).closure is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((X[:1],), "at least 2"), ((X[:, :5],), r"shape \(samples, 20\)"), ((X, [0, 1]), "one label for each")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        close(closed(), *arguments)


@pytest.mark.parametrize("kind", KERNELS[:2])
def test_the_regression_is_scipys(kind):
    points, new = X[:, [3, 9]], NEW[:, [3, 9]]
    ours = regress(Kernel(kind, view(3), 1e-4), points, X)
    theirs = RBFInterpolator(points, X, kernel=kind, epsilon=3, smoothing=1e-4, degree=-1)
    np.testing.assert_allclose(ours(new), theirs(new), atol=1e-9)


@pytest.mark.parametrize("kind", KERNELS)
def test_the_leave_out_error_is_that_of_refitting(kind):
    points, targets = 3 * X[:14, [3, 9]], X[:14, :4].clone()
    labels = np.array([0, 1, 0, 2, 2, 3, 4, 0, 1, 5, 6, 6, 6, 7])
    kernel, squares = Kernel(kind, view(1), 1e-3), torch.zeros(14).double()
    for out in map(torch.from_numpy, labels == np.arange(8)[:, None]):
        squares[out] = (
            (regress(kernel, points[~out], targets[~out])(points[out]) - targets[out]).square().sum(1)
        )
    ridge, groups = torch.tensor(1e-3, dtype=torch.float64), Groups(labels)
    spectrum = torch.linalg.eigh(kernel.matrix(points, points))
    assert_close(errors_by_ridge(*spectrum, targets, groups, ridge[None])[0][0], squares)
    assert_close(LeaveOutError.apply(points, ridge, targets, kind, groups), typical(squares))
    leaves = [tensor.requires_grad_() for tensor in (points, ridge, targets)]
    assert torch.autograd.gradcheck(lambda *given: LeaveOutError.apply(*given, kind, groups), leaves)


@pytest.mark.parametrize("pinned", [False, True])
def test_inducing_points_do_nearly_as_well_as_all(monkeypatch, pinned):
    points, new = (closed(True).encode(x).detach() for x in (X, NEW))
    kernel = choose_kernel(TrialPoints.of(points, X), pinned=pinned)
    exact = (regress(kernel, points, X, pinned)(new) - NEW).norm()
    monkeypatch.setattr(regression, "MOST_CENTRES", 55)
    few = regress(kernel, points, X, pinned)
    assert len(few.centres) == 55 + pinned
    assert (few(new) - NEW).norm() < max(30 * exact, 1e-3 * NEW.norm())
