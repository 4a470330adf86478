"""Which optimizer `fit` takes, and what Muon's sharper starts leave unchanged."""

import numpy as np
import pytest
import torch

import biortho
from biortho.fitting.pipeline import prepare
from biortho.training import Execution

PULSE = np.exp(-30 * (np.linspace(0, 1, 24) - np.linspace(0.2, 0.8, 60)[:, None]) ** 2)


def fitted(**options):
    return biortho.fit(PULSE, 1, steps=40, members=1, **options).runs[0]


@pytest.mark.parametrize(("options", "optimizer"), [({}, "muon"), ({"rate": 0.01}, "adam")])
def test_a_bare_rate_is_adams(options, optimizer):
    assert fitted(**options).member.recipe.optimizer == optimizer


def test_a_fit_begun_with_adam_goes_on_with_it(tmp_path):
    execution = Execution(checkpoints=tmp_path)
    begun = fitted(optimizer="adam", execution=execution)
    assert fitted(execution=execution).history == begun.history
    assert fitted(execution=execution, seed=1).member.recipe.optimizer == "muon"


@pytest.mark.parametrize("gain", [2, 16])
def test_lifting_keeps_the_maps_and_the_balance_of_a_sharp_start(gain):
    task = prepare(PULSE, 1, optimizer="muon")
    start, x = task.start(gain=gain), task.training.x
    assert float(((x - start.center) / start.scale).square().sum(1).mean().sqrt()) == pytest.approx(gain)
    lifted = task.lift(start)
    torch.testing.assert_close(lifted.encode(PULSE[task.split.training]), start.encode(x))
    phi, psi = lifted.outer.weight.detach()
    assert 0.2 < phi.norm() / psi.norm() < 5
