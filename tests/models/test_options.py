"""An equilibrium, linear constraints and parameter-dependent biases, after training and in a file."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch

import biortho
from biortho.dynamics import System, simulate
from biortho.errors import InputError
from biortho.models import ProjAE, RVPLoss, initialize_from_data
from biortho.rom import DecoderROM, EncoderROM
from biortho.training import Recipe, train

L = np.array([[1.0, 1, 1, 1, 1, 1], [1, -1, 0, 0, 0, 0], [2, 0, 1, 1, 1, 1]])  # Its rank is two.
REST = torch.tensor([1.0, 1, -3, 0.5, 0.25, 0.25], dtype=torch.float64)


class Relaxing(System):
    def f(self, x, u):
        away = x - REST.to(x)
        return -away + 0.3 * away * away.roll(1, -1)


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize(
    ("equilibrium", "constraint", "parameter_size"),
    [*itertools.product([None, REST], [None, L], [0, 2]), (REST, scipy.sparse.csr_array(L), 2)][1:],
)
def test_options_hold_after_training_and_loading(method, equilibrium, constraint, parameter_size, tmp_path):
    q = normal(8, 2) if parameter_size else None
    loss = RVPLoss(Relaxing())
    samples = loss.samples(simulate(Relaxing(), REST + normal(8, 6) / 2, 0.1, 10, q=q))
    options = {"equilibrium": equilibrium, "constraint": constraint, "parameter_size": parameter_size}
    start = initialize_from_data(
        ProjAE([6, 4, 3, 2], method, seed=0, dtype=torch.float64, **options), samples.x
    )
    run = train(start, loss, samples, samples, Recipe(steps=12, rate=0.01, warmup=0, validate_every=6))
    assert run.validation_loss < run.history.losses[0]
    biortho.save(run.model, tmp_path / "model.safetensors")
    model = biortho.load(tmp_path / "model.safetensors")

    x, z, zero = normal(8, 6), normal(8, 2), torch.zeros(8, 2, dtype=torch.float64)
    assert torch.equal(model(x, q), run.model(x, q))
    assert (model.encode(model.decode(z, q), q) - z).abs().max() < 1e-10
    if equilibrium is not None:
        assert (model.decode(zero, q) - REST).abs().max() < 1e-10
        for rom in (EncoderROM, DecoderROM):
            assert rom(model, Relaxing(), q).rhs(zero).abs().max() < 1e-10
    if constraint is not None:
        assert (model(x, q) @ torch.from_numpy(L).T).abs().max() < 1e-10
    if parameter_size:
        assert (model.decode(z, q) - model.decode(z, -q)).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("widths", "options", "cause"),
    [
        ([6, 4, 2], {"constraint": L, "equilibrium": REST + 1e-3}, "breaks the linear constraint"),
        ([6, 5, 2], {"constraint": L}, "leaves 4 dimensions, fewer than the outer width 5"),
        ([7, 4, 2], {"constraint": L}, "7 columns"),
        ([7, 4, 2], {"equilibrium": REST}, "7 finite numbers"),
    ],
)
def test_impossible_options(widths, options, cause):
    with pytest.raises(InputError, match=cause):
        ProjAE(widths, **options)
