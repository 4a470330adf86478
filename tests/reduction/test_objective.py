import math
import tracemalloc
from dataclasses import replace

import pytest
import torch

from biortho import InputError
from biortho.dynamics import System, ThreeStateToy, Trajectories, sample_gradients, simulate
from biortho.manifolds import Biorthogonal
from biortho.models import LinearProjection, ProjAE, StandAE
from biortho.reduction import ForecastError, refine
from biortho.reduction.equations.networks import lifted
from biortho.reduction.probing import as_polynomial
from biortho.rom import EncoderROM, TensorROM, cobras
from biortho.training import Execution


class Cubic(System):
    """Only f, as a user writes it."""

    def f(self, x, u):
        return -x - 0.3 * x**3 + 0.4 * x.roll(1, -1) * x.roll(2, -1) + u * (1 + 0.2 * x)


class CurvedOutput(Cubic):
    def g(self, x):
        return torch.stack([x[..., 0].sin(), x[..., 1] * x[..., 3]], -1)


class ManyOutputs(Cubic):
    def g(self, x):
        return torch.cat([x.tanh(), x[..., :2] ** 2], -1)


class Sine(Cubic):
    def f(self, x, u):
        return super().f(x, u) + 0.1 * x.sin()


def forcing(t):
    return [0.3 * math.cos(3 * t)]


def data(system, count=3, steps=4, seed=0):
    starts = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return simulate(system, 0.4 * starts, 0.2, steps, u=forcing, substeps=4)


@torch.no_grad()
def perturbed(model):
    generator = torch.Generator().manual_seed(1)
    for layer in [model.layer] if isinstance(model, LinearProjection) else model.layers:
        noise = 0.05 * torch.randn(layer.weight.shape, generator=generator)
        layer.set_pair(*(torch.eye(layer.n, layer.r) + noise))
        if layer.bias is not None:
            layer.bias.copy_(noise[0, :, 0])
    model.center.fill_(0.1)
    model.scale.fill_(1.5)
    return model


def network(widths=(4, 3, 3, 2), method="overparam", **options):
    return perturbed(ProjAE(widths, method, seed=0, dtype=torch.float64, **options))


def linear(n=4, r=2, method="overparam"):
    return perturbed(LinearProjection(n, r, method, seed=0, dtype=torch.float64))


def by_autograd(error, model):
    residuals, parameters = error.residuals(model), [p for p in model.parameters() if p.requires_grad]
    rows = torch.autograd.grad(
        residuals, parameters, torch.eye(len(residuals)).double(), is_grads_batched=True
    )
    jacobian, residuals = torch.cat([part.flatten(1) for part in rows], 1), residuals.detach()
    assert error(model) == pytest.approx(float(residuals @ residuals), rel=1e-11)
    return jacobian.T @ jacobian, residuals @ jacobian


def test_the_error_is_that_of_the_encoder_rom():
    system, model, weights = CurvedOutput(), network(), torch.tensor([0.0, 1, 2, 0, 3]).double()
    truth = data(system)
    y, forecast = system.g(truth.x), EncoderROM(model, system).forecast(truth.x[:, 0], 0.2, 4, forcing)
    squares, sizes = ((a.square().sum(-1) @ weights) for a in (forecast.y - y, y))
    assert ForecastError(system, truth, time_weights=weights)(model) == pytest.approx(
        (squares / sizes).mean()
    )
    plain = ForecastError(system, truth, time_weights=lambda t: weights, normalize=False)
    assert plain(model) == pytest.approx(squares.mean() / 6)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize(
    "system, make",
    [
        (Cubic(), network),
        (CurvedOutput(), linear),
        (ManyOutputs(), lambda: network((4, 3, 1), equilibrium=torch.zeros(4))),
    ],
    ids=["state", "curved", "many"],
)
def test_sensitivities_match_autograd(system, make, backend, monkeypatch):
    monkeypatch.setattr("biortho.reduction.rollouts._BLOCK_ENTRIES", 1500)
    model, unequal = make(), [data(system), data(system, 2, 2, seed=1)]
    error = ForecastError(
        system, unequal, time_weights=[1, 0, 2, 1, 3], substeps=3, execution=Execution(backend=backend)
    )
    torch.testing.assert_close(
        error.normal_equations(model), by_autograd(error, model), rtol=1e-9, atol=1e-10
    )


def test_on_the_manifold_they_match_along_it_and_skip_frozen_parameters():
    error, model = ForecastError(Cubic(), data(Cubic())), network((4, 3, 2), "retraction")
    model.layers[0].requires_grad_(False)
    model.layers[1].bias.requires_grad_(False)
    pair = model.layers[1].weight.detach()
    tangent = Biorthogonal().proju(pair, torch.eye(12).double().reshape(12, 2, 3, 2)).flatten(1)
    ours, theirs = error.normal_equations(model), by_autograd(error, model)
    torch.testing.assert_close(tangent @ ours[0] @ tangent.T, tangent @ theirs[0] @ tangent.T)
    torch.testing.assert_close(tangent @ ours[1], tangent @ theirs[1])


def test_a_model_within_coordinates_has_the_error_of_its_lift():
    truth, within = data(Cubic()), linear(4, 3, "retraction")
    inside, whole = ForecastError(Cubic(), truth, within=within), ForecastError(Cubic(), truth)
    model = network((3, 3, 2), "retraction")
    assert inside(model) == pytest.approx(whole(lifted(model, within)), rel=1e-10)


def test_only_a_polynomial_reaches_the_kernels():
    assert ForecastError(Cubic(), data(Cubic())).compiled
    assert not ForecastError(Sine(), data(Sine())).compiled
    with pytest.raises(InputError, match="polynomial"):
        ForecastError(Sine(), data(Sine()), execution=Execution(backend="kernel"))
    points = torch.rand(20, 2, generator=torch.Generator().manual_seed(0)).double() * torch.tensor(
        [1e-3, 1e4]
    )
    assert as_polynomial(lambda v: v**3 + v.flip(1), points) is not None
    for function in (lambda v: v + 1e-6 * v**4, torch.abs, lambda v: v.clamp(max=2e4), torch.sqrt):
        assert as_polynomial(function, points) is None


def test_memory_does_not_grow_with_the_trajectories():
    model, peaks = network(), []
    for count in (256, 256, 2048):
        error = ForecastError(Cubic(), data(Cubic(), count), execution=Execution(workers=1))
        tracemalloc.start()
        error.normal_equations(model)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert 1e5 < peaks[2] < 1.5 * peaks[1]


def test_threads_share_the_trajectories_and_give_the_same_sums():
    model, truth = network(), data(Cubic(), 37)
    one, three, plain = (
        ForecastError(Cubic(), truth, execution=Execution(**options))
        for options in ({"workers": 1}, {"workers": 3}, {"backend": "torch"})
    )
    assert one(model) == three(model) == pytest.approx(plain(model), rel=1e-10)
    for alone, shared, expected in zip(
        *(e.normal_equations(model) for e in (one, three, plain)), strict=True
    ):
        torch.testing.assert_close(shared, alone, rtol=1e-11, atol=1e-14)
        torch.testing.assert_close(shared, expected, rtol=1e-8, atol=1e-11)


def test_a_blow_up_counts_only_within_a_trajectory():
    class Explosive(System):
        def f(self, x, u):
            return x * x

    short, long = simulate(Explosive(), [1.0, 0.5], 0.1, 4), simulate(Explosive(), [-1.0, -0.5], 0.1, 30)
    error, model = ForecastError(Explosive(), [short, long]), linear(2, 1)
    assert error(model) < 1 and all(part.isfinite().all() for part in error.normal_equations(model))
    lost = ForecastError(Explosive(), replace(long, x=-long.x))
    assert lost(model) == math.inf
    with pytest.raises(InputError, match="blow up"):
        refine(model, lost)


def test_bad_arguments_are_named():
    truth = data(Cubic())
    for options, words in [({"time_weights": [1, 2]}, "5 numbers"), ({"substeps": 0}, "substeps")]:
        with pytest.raises(InputError, match=words):
            ForecastError(Cubic(), truth, **options)
    with pytest.raises(InputError, match="outputs are zero"):
        ForecastError(Cubic(), Trajectories(truth.t, 0 * truth.x, truth.u))
    for model, words in [(linear(5), "5 entries"), (StandAE([4, 2]), "residuals")]:
        with pytest.raises(InputError, match=words):
            ForecastError(Cubic(), truth)(model)


@pytest.mark.parametrize("method", ["retraction", "overparam"])
def test_refining_a_pair_reaches_the_published_error_on_the_toy(method):
    system = ThreeStateToy()
    training, test = (
        system.impulse_responses([0.5, 1.0]),
        system.impulse_responses(torch.linspace(0.02, 1, 20)),
    )
    gradients = sample_gradients(system, training, 2, substeps=16)
    start = LinearProjection.from_pair(*cobras(training.x, gradients.gradient, 2).pair(), method)
    before = start.layer.weight.clone()
    run = refine(start, ForecastError(system, training, substeps=32), iterations=20)
    assert ForecastError(system, test, substeps=64)(run.model) < 1.1e-3
    assert run.model.constraint_error() < 1e-12 and torch.equal(start.layer.weight, before)


def test_an_interrupted_refinement_resumes_exactly(tmp_path):
    error, calls = ForecastError(Cubic(), data(Cubic())), []
    execution = Execution(checkpoints=tmp_path, checkpoint_seconds=0)

    def score(model):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return error(model)

    start = network(method="retraction")
    with pytest.raises(KeyboardInterrupt):
        refine(start, error, score, iterations=6, execution=execution)
    resumed, whole = (
        refine(start, error, score, iterations=6, execution=execution),
        refine(start, error, iterations=6),
    )
    assert resumed.history == whole.history and len(calls) == 4 + 1 + 4
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("make", [network, linear])
def test_a_tensor_rom_forecasts_many_starts_as_the_encoder_rom_does(make):
    model, truth = make(), data(Cubic(), 70)
    starts, u = truth.x[:, 0].clone(), truth.u * torch.linspace(0, 1, 70)[:, None, None]
    starts[3] = 1e3
    ours, plain = (
        rom.forecast(starts, 0.2, 4, u, substeps=2)
        for rom in (TensorROM(model, Cubic(), inputs=1), EncoderROM(model, Cubic()))
    )
    assert ours.blew_up.nonzero().tolist() == [[3]]
    torch.testing.assert_close((ours.z, ours.x), (plain.z, plain.x), equal_nan=True)
