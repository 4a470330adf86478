import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from biortho.dynamics import Burgers
from biortho.errors import InputError
from biortho.models import GAPLoss, ProjAE, ReconstructionLoss, RVPLoss, StandAE, initialize_from_data
from biortho.sensing import sparsify
from biortho.sensing.reduced_space import space_in_span
from biortho.sensing.selection import choose_rows
from biortho.sensing.sparse_encoder import PATH, REFIT, prepared
from biortho.sensing.starts import smooth_start
from biortho.training import Execution, Recipe, train
from biortho.training.checkpoints import Checkpoint

N, WIDTH, COUNT = 30, 4, 7
SYSTEM = Burgers(N, viscosity=0.1)
LOSSES = {
    "reconstruction": ReconstructionLoss(),
    "rvp": RVPLoss(SYSTEM, gamma=0.05),
    "gap": GAPLoss(SYSTEM, horizon=4),
}
SHORT = {"recipe": replace(REFIT, steps=300), "path_recipe": replace(PATH, steps=400)}


@cache
def trained(name="reconstruction", method="retraction"):
    """A dense model, its loss, and its training and validation samples."""
    loss = LOSSES[name]
    data = SYSTEM.simulate(SYSTEM.random_initial_conditions(9), 0.03, 12)
    training, validation = (loss.samples(replace(data, x=x)) for x in data.x.split([7, 2]))
    start = initialize_from_data(ProjAE([N, WIDTH, 3], method, seed=0, dtype=torch.float64), training.x)
    recipe = Recipe(steps=1000, outer_rate=0.1, batch_size=32)
    return train(start, loss, training, validation, recipe).model, loss, training, validation


def assert_reads_only(model, rows, x):
    assert model.outer_layer()[1].any(1).nonzero().ravel().tolist() == rows.tolist()
    z = model.encode(x).detach()
    elsewhere = torch.full_like(x, 7.0).index_copy(1, rows, x[:, rows])
    assert torch.equal(model.encode(elsewhere), z)
    assert_allclose(model.encode(model.decode(z)).detach(), z, rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize("name", LOSSES)
def test_it_reads_the_wanted_rows_at_little_cost(name, method):
    dense, loss, training, validation = trained(name, method)
    before = copy.deepcopy(dense.state_dict())
    result = sparsify(dense, loss, training, validation, COUNT, **SHORT)
    assert (len(result.rows), result.model.method, result.path.failure) == (COUNT, method, None)
    assert_reads_only(result.model, result.rows, validation.x)
    assert result.validation_loss == pytest.approx(loss(result.model, validation).item())
    assert result.validation_loss < 2 * loss(dense, validation).item()
    assert all(torch.equal(value, before[key]) for key, value in dense.state_dict().items())


@pytest.mark.parametrize("choice", ["group-lasso", "l1", "q-deim", "grid", "random"])
def test_the_rivals(choice):
    result = sparsify(*trained(), COUNT, choice=choice, **SHORT)
    assert len(result.rows) == COUNT
    assert_reads_only(result.model, result.rows, trained()[3].x)


def test_q_deim_is_the_pivoted_qr_of_the_pod_modes():
    model, _, training, _ = trained()
    modes = scipy.linalg.svd(training.x - model.center)[2][:COUNT]
    expected = sorted(scipy.linalg.qr(modes, pivoting=True)[2][:COUNT])
    assert choose_rows("q-deim", prepared(*trained()), COUNT, 0).tolist() == expected


def test_along_its_path_l1_trades_psi_for_phi_and_r12_does_not():
    ours, l1 = (sparsify(*trained(), WIDTH, choice=choice, **SHORT).path for choice in ("r12", "l1"))
    assert ours.counts[-1] == WIDTH
    assert ours.psi_norms[-1] > ours.psi_norms[0] > 2 * l1.psi_norms[-1]
    assert l1.phi_norms[-1] > 2 * ours.phi_norms[-1]


def noisy_loss(model, x, noise):
    readings = x.repeat(50, 1) + noise * torch.randn(
        50 * len(x), N, generator=torch.Generator().manual_seed(1)
    )
    return (model(readings) - x.repeat(50, 1)).square().sum(1).mean().item()


def test_a_refit_under_noise_resists_it():
    rows, noise, x = [6, 9, 12, 15, 18, 21, 24], 0.1, trained()[3].x
    recipe = replace(REFIT, steps=1000, rate=5e-3, outer_rate=1.0)
    clean, robust = (sparsify(*trained(), rows, noise=level, recipe=recipe) for level in (None, noise))
    assert noisy_loss(robust.model, x, noise) < 0.9 * noisy_loss(clean.model, x, noise)
    assert robust.validation_loss == pytest.approx(noisy_loss(robust.model, x, noise), rel=0.1)


@pytest.mark.parametrize(
    ("name", "choice", "noise"),
    [
        *(("reconstruction", choice, None) for choice in ("r12", "l1", "q-deim", "grid", "random")),
        ("reconstruction", "r12", 0.02),
        ("rvp", "secant", np.linspace(0.01, 0.02, N)),
    ],
)
def test_every_choice_keeps_fixed_rows_and_avoids_forbidden_ones(name, choice, noise):
    constraints = {"fixed": [0, 29], "forbidden": range(13, 19)}
    result = sparsify(*trained(name), COUNT, choice=choice, noise=noise, **constraints, **SHORT)
    rows = set(result.rows.tolist())
    assert len(rows) == COUNT
    assert rows >= {0, 29}
    assert not rows & set(range(13, 19))
    assert_reads_only(result.model, result.rows, trained()[3].x)


def test_a_default_refit_goes_on_from_a_checkpoint_of_adam(tmp_path):
    execution, rows = Execution(checkpoints=tmp_path), [6, 9, 12, 15, 18, 21, 24]
    begun = sparsify(*trained(), rows, recipe=REFIT, execution=execution)
    assert sparsify(*trained(), rows, execution=execution).run.history == begun.run.history
    assert sparsify(*trained(), rows).run.history.losses != begun.run.history.losses


def test_rows_fixed_beforehand_stay_the_only_ones_in_further_training():
    _, loss, training, validation = trained()
    result = sparsify(*trained(), [25, 3, 8, 14, 17, 21], **SHORT)
    assert result.path is None
    run = train(result.model, loss, training, validation, Recipe(steps=100, rate=1e-4))
    assert_reads_only(run.model, torch.tensor([3, 8, 14, 17, 21, 25]), validation.x)


def test_a_path_from_fewer_candidates_than_states():
    result = sparsify(*trained("rvp"), COUNT, candidates=15, **SHORT)
    assert result.path.counts[0] < N
    assert_reads_only(result.model, result.rows, trained()[3].x)


def test_a_users_loss_and_an_equilibrium():
    def absolute(model, batch):
        return (model(batch.x) - batch.x).abs().mean()

    _, _, training, validation = trained()
    rest = torch.zeros(N, dtype=torch.float64)
    model = initialize_from_data(ProjAE([N, WIDTH, 3], equilibrium=rest, seed=0).double(), training.x)
    recipes = {name: replace(recipe, steps=50) for name, recipe in SHORT.items()}
    result = sparsify(model, absolute, training, validation, COUNT, **recipes)
    assert_reads_only(result.model, result.rows, validation.x)
    assert_allclose(result.model.decode(torch.zeros(3)).detach(), rest, atol=1e-10)


@pytest.mark.parametrize("name", LOSSES)
def test_the_loss_in_a_reduced_space_is_nearly_the_loss_on_whole_states(name):
    _, loss, training, _ = trained(name)
    snapshots = prepared(*trained(name))
    start = smooth_start(snapshots, torch.arange(1, N, 3))
    space = space_in_span(snapshots, start)
    small, model = space.problem(snapshots.problem), space.reduce(start.model)
    assert model.widths[0] < N
    whole = loss(space.lift(model), training).item()
    assert small.loss(model, small.training).item() == pytest.approx(whole, rel=0.02)


def test_an_interrupted_path_goes_on_to_the_same_model(tmp_path, monkeypatch):
    unbroken, save, saves = sparsify(*trained(), COUNT, **SHORT), Checkpoint.save, []

    def interrupted(*arguments):
        save(*arguments)
        saves.append(None)
        if len(saves) == 10:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", interrupted)
    execution = Execution(checkpoints=tmp_path, checkpoint_seconds=0)
    with pytest.raises(KeyboardInterrupt):
        sparsify(*trained(), COUNT, execution=execution, **SHORT)
    resumed = sparsify(*trained(), COUNT, execution=execution, **SHORT)
    assert resumed.path.thresholds == unbroken.path.thresholds
    assert torch.equal(resumed.model.layers[0].weight, unbroken.model.layers[0].weight)


@pytest.mark.parametrize(
    ("rows", "options", "told"),
    [
        (3, {}, "fewer than the outer layer's width 4"),
        ([1, 2, 3], {}, "fewer than the outer layer's width 4"),
        (31, {}, "more than the 30"),
        ([1, 2, 3, 30], {}, "30"),
        (COUNT, {"forbidden": range(25)}, "25 of the 30 are forbidden"),
        ([1, 2, 3, 4], {"fixed": [9]}, "lack the fixed rows 9"),
        ([1, 2, 3, 4], {"forbidden": [2]}, "include the forbidden rows 2"),
        (COUNT, {"noise": -1}, "noise must be"),
        (COUNT, {"choice": "deim"}, "'q-deim'"),
        (COUNT, {"path_recipe": Recipe(optimizer="lbfgs")}, "Adam or SGD"),
    ],
)
def test_bad_input_is_named(rows, options, told):
    with pytest.raises(InputError, match=told):
        sparsify(*trained(), rows, **options)


def test_only_a_projae_can_be_sparsified():
    with pytest.raises(InputError, match="StandAE"):
        sparsify(StandAE([N, 3]), *trained()[1:], np.int64(COUNT))
