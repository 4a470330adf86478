"""The kernels against the plain torch path."""

import copy
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

from biortho.dynamics import Polynomial, System, simulate
from biortho.errors import InputError
from biortho.kernels.simd import AVX512
from biortho.models import GAPLoss, ProjAE, ReconstructionLoss, RVPLoss, Samples, StandAE
from biortho.training import Execution, Member, Recipe, train
from biortho.training.engines.choice import choose_engine
from biortho.training.engines.compiled_model import CompiledModel
from biortho.training.engines.support import unsupported_model
from biortho.training.ensemble import make_problem
from biortho.training.schedule import Schedule


class Cubic(System):
    """A ring with terms of every degree and one input."""

    def __init__(self, n):
        self.n = n

    def f(self, x, u):
        return 0.1 - x + 0.5 * x.roll(1, -1) * x - 0.3 * x**3 + u * x

    def polynomial(self):
        n, terms = self.n, []
        for i in range(n):
            terms += [
                (i, 0.1, ()),
                (i, -1, (i,)),
                (i, 0.5, ((i - 1) % n, i)),
                (i, -0.3, (i, i, i)),
                (i, 1, (n, i)),
            ]
        return Polynomial.from_terms(n, 1, terms)


class Pendula(Cubic):
    """It inherits coefficients that are not its own."""

    def f(self, x, u):
        return torch.sin(x.roll(1, -1)) - x + u


class Observed(Cubic):
    def g(self, x):
        return torch.tanh(x[..., :2])


def quartic_loss(model, samples):
    return (samples.x - model(samples.x)).pow(4).sum(-1).mean()


LOSSES = {
    "reconstruction": lambda n: ReconstructionLoss(),
    "gap": lambda n: GAPLoss(Cubic(n), horizon=4, draws=5),
    "rvp": lambda n: RVPLoss(Cubic(n)),
    "own system": lambda n: RVPLoss(Pendula(n)),
    "own output": lambda n: RVPLoss(Observed(n)),
    "own loss": lambda n: quartic_loss,
}


def make_samples(loss, n):
    starts = torch.randn(9, n, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 2
    data = simulate(Cubic(n), starts, 0.1, 16, u=lambda t: [np.sin(t)])
    return getattr(loss, "samples", ReconstructionLoss().samples)(data)


def make_model(kind, widths, dtype=torch.float64, noise=0.05, **options):
    """A model away from every special case: oblique pairs, biases, a centre and a scale."""
    generator = torch.Generator().manual_seed(1)
    if kind == "standard":
        model = StandAE(widths, seed=0, dtype=torch.float64)
    else:
        model = ProjAE(widths, "overparam", seed=0, dtype=torch.float64, **options)
    with torch.no_grad():
        for tensor in [*model.parameters(), model.center]:
            tensor += (
                noise
                * torch.randn(tensor.shape, generator=generator, dtype=torch.float64)
                * (tensor != 0 if tensor.ndim == 3 else 1)
            )
        model.scale.fill_(1.7)
    return (model.converted(kind) if kind == "retraction" else model).to(dtype)


def engines(model, loss_name, recipe):
    loss = LOSSES[loss_name](model.widths[0])
    samples = make_samples(loss, model.widths[0])
    samples = replace(samples, q=samples.x[:, :1].cos() * torch.linspace(-1, 2, model.parameter_size))
    problem = make_problem([Member(model)], loss, samples, samples[:70], Execution())
    kinds = [choose_engine(model, problem, recipe, Execution(backend=name)) for name in ("kernel", "torch")]
    plan = Schedule(recipe, problem.training, 0).plan(0, recipe.steps)
    return *(kind(copy.deepcopy(model), problem, recipe) for kind in kinds), plan


def distance(first, second):
    first, second = (torch.cat([tensor.detach().flatten() for tensor in side]) for side in (first, second))
    return float((first - second).abs().max() / second.abs().max())


def assert_same_training(model, loss_name, tolerance=1e-9, **settings):
    defaults = {
        "steps": 20,
        "batch_size": 75,
        "warmup": 0.5,
        "outer_rate": 0.5,
        "beta": 1e-2,
        "frobenius": 1e-3,
    }
    fast, plain, plan = engines(model, loss_name, Recipe(**defaults | settings))
    for ramp in (0.0, 0.4, 1.0):
        values = [float(engine.gradient(plan.batches[0], ramp)) for engine in (fast, plain)]
        assert values[0] == pytest.approx(values[1], rel=tolerance)
        assert (
            distance(
                *([p.grad for p in engine.model.parameters() if p.requires_grad] for engine in (fast, plain))
            )
            < tolerance
        )
    for engine in (fast, plain):
        engine.advance(plan)
        engine.pull()
    assert distance(fast.model.parameters(), model.parameters()) > 1e-3
    assert distance(fast.model.parameters(), plain.model.parameters()) < tolerance
    assert fast.validation_loss() == pytest.approx(plain.validation_loss(), rel=tolerance)
    return fast


@pytest.mark.parametrize("kind", ["retraction", "overparam", "standard"])
@pytest.mark.parametrize("loss", LOSSES)
def test_gradients_and_twenty_steps(kind, loss):
    engine = assert_same_training(make_model(kind, [3, 3, 3, 3, 3, 2]), loss)
    assert engine.name == ("hybrid" if loss.startswith("own") else "kernel")


@pytest.mark.parametrize("kind", ["retraction", "overparam", "standard"])
@pytest.mark.parametrize("widths", [[2, 1], [4, 4, 1], [23, 9, 9, 5, 4]])
def test_other_widths_and_depths(kind, widths):
    assert_same_training(make_model(kind, widths), "rvp")


@pytest.mark.parametrize("kind", ["retraction", "overparam"])
@pytest.mark.parametrize(
    "settings",
    [
        {"second_moment": "entrywise"},
        {"second_moment": "scalar"},
        {"optimizer": "sgd"},
        {"optimizer": "muon", "momentum": 0.8},
        {"clip": None, "batch_size": 999},
    ],
)
def test_other_recipes_with_fixed_rows(kind, settings):
    engine = assert_same_training(make_model(kind, [9, 3, 3, 2], rows=[0, 2, 3, 7, 8]), "gap", **settings)
    assert not engine.model.layers[0].weight[1, [1, 4, 5, 6]].any()


@pytest.mark.parametrize("kind", ["retraction", "overparam", "standard"])
@pytest.mark.parametrize("loss", ["reconstruction", "gap", "rvp", "own system"])
def test_muon(kind, loss):
    assert_same_training(make_model(kind, [7, 5, 5, 2]), loss, optimizer="muon", steps=10)


SUM, REST = torch.ones(1, 6), [1.0, -1.0, 0.5, 0.0, -0.25, -0.25]
EVERY_OPTION = {"equilibrium": REST, "constraint": SUM, "parameter_size": 5, "rows": [0, 1, 3, 4, 5]}


@pytest.mark.parametrize("kind", ["retraction", "overparam"])
@pytest.mark.parametrize(
    ("options", "loss", "optimizer"),
    [
        ({"equilibrium": REST}, "reconstruction", "adam"),
        ({"constraint": SUM}, "gap", "adam"),
        ({"parameter_size": 2}, "rvp", "sgd"),
        ({"constraint": SUM, "parameter_size": 2}, "reconstruction", "muon"),
        (EVERY_OPTION, "rvp", "muon"),
        (EVERY_OPTION, "own system", "adam"),
    ],
)
def test_options_of_the_model(kind, options, loss, optimizer):
    assert_same_training(make_model(kind, [6, 4, 3, 2], **options), loss, optimizer=optimizer, steps=10)


@pytest.mark.parametrize("kind", ["retraction", "overparam", "standard"])
def test_frozen_parameters_stay_and_do_not_count_in_clipping(kind):
    model = make_model(kind, [5, 3, 3, 2])
    for parameter in list(model.parameters())[::3]:
        parameter.requires_grad_(False)
    trained = assert_same_training(model, "gap", clip=1e-3, optimizer="sgd", rate=1.0).model
    for before, after in zip(model.parameters(), trained.parameters(), strict=True):
        assert torch.equal(before, after) != before.requires_grad


@pytest.mark.parametrize(
    ("kind", "optimizer"), [("retraction", "adam"), ("retraction", "muon"), ("overparam", "muon")]
)
def test_widths_that_take_several_blocks_and_tiles(kind, optimizer):
    model = make_model(kind, [601, 101, 19, 2], noise=0.005)
    assert_same_training(model, "reconstruction", 1e-8, optimizer=optimizer, steps=3, rate=0.01, eps=1e-5)


def test_long_steps_are_shortened_alike():
    assert_same_training(make_model("retraction", [5, 3, 2]), "reconstruction", steps=3, rate=3.0)


def test_line_search_takes_the_same_steps():
    assert_same_training(make_model("retraction", [5, 3, 2]), "rvp", 1e-7, optimizer="lbfgs", steps=6)


@pytest.mark.parametrize("kind", ["retraction", "overparam", "standard"])
@pytest.mark.parametrize("loss", ["reconstruction", "gap", "rvp"])
def test_single_precision(kind, loss):
    assert_same_training(make_model(kind, [5, 3, 3, 2], torch.float32), loss, 2e-4)


@pytest.mark.parametrize("kind", ["retraction", "overparam", "standard"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
def test_compiled_maps(kind, dtype, tolerance):
    model = make_model(kind, [5, 4, 2], dtype)
    generator = torch.Generator().manual_seed(0)
    x, v = torch.randn(2, 3, 50, 5, generator=generator, dtype=dtype) * torch.logspace(-2, 1.5, 50)[:, None]
    for fast, plain in zip(
        *(m.maps().project_tangent(x, v) for m in (CompiledModel(model), model)), strict=True
    ):
        assert distance([fast], [plain]) < tolerance


def test_backend_is_chosen_by_width_and_can_be_forced():
    def backend(widths, choice, **options):
        samples = Samples(torch.randn(64, widths[0], generator=torch.Generator().manual_seed(0)))
        model, execution = ProjAE(widths, seed=0, **options), Execution(backend=choice)
        return train(
            model, ReconstructionLoss(), samples, samples, Recipe(steps=1), execution=execution
        ).backend

    assert backend([6, 3, 2], "auto") == "kernel"
    assert backend([6, 3, 2], "torch") == "torch"
    assert backend([4000, 100, 2], "auto") == "torch"
    assert backend([4000, 100, 2], "kernel") == "kernel"
    assert backend([3, 2], "auto", equilibrium=[1, 2, 3]) == "kernel"
    differences = scipy.sparse.eye_array(500, 1000) - scipy.sparse.eye_array(500, 1000, k=1)
    assert backend([1000, 2], "auto", constraint=differences) == "torch"
    with pytest.raises(InputError, match="sparse constraint"):
        backend([1000, 2], "kernel", constraint=differences)


def test_what_the_kernels_do_not_know_takes_the_plain_path():
    tied, hooked, known = (make_model("overparam", [3, 3, 3]) for _ in range(3))
    tied.layers[1].bias = tied.layers[0].bias
    hooked.layers[0].bias.register_hook(torch.zeros_like)
    assert unsupported_model(known) is None
    assert "tied" in unsupported_model(tied)
    assert "hooks" in unsupported_model(hooked)


@pytest.mark.skipif(not AVX512, reason="the other tests already run on narrower registers")
def test_the_kernels_for_avx2(tmp_path):
    """They have other tiles and another form of the activation. The first use says that it compiles."""
    program = """if True:
        from test_kernel_engine import *
        assert not AVX512
        model, x = make_model("retraction", [23, 9, 3, 2]), Samples(torch.ones(9, 23))
        train(model, ReconstructionLoss(), x, x, Recipe(steps=1), execution=Execution(progress=True))
        assert_same_training(model, "rvp", steps=5)
    """
    processor = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = os.environ | processor | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Compiling the kernels") == 1
