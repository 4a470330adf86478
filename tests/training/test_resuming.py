"""A checkpoint serves its own run and no other, and settings are honoured or refused by name."""

import shutil
from pathlib import Path

import pytest
import torch

from biortho.errors import InputError
from biortho.models import ProjAE, ReconstructionLoss, Samples
from biortho.training import Execution, Recipe, checkpoints, train

SAMPLES = Samples(torch.randn(48, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(3)))


def model(**settings):
    return ProjAE([5, 3, 2], **{"seed": 1, "dtype": torch.float64} | settings)


def run(start, folder=None, backend="auto", loss=None, **recipe):
    execution = Execution(backend=backend, checkpoints=folder, checkpoint_seconds=0)
    recipe = Recipe(**{"steps": 6, "rate": 0.03} | recipe)
    return train(start, loss or ReconstructionLoss(), SAMPLES, SAMPLES, recipe, execution=execution)


class Damped(ProjAE):
    damping = 0.0


def variants():
    """Models with one `state_dict` and, to four digits, one loss."""
    plain = model().restricted([0, 1, 2, 3])
    frozen, damped, other = (
        plain.copy_with(),
        Damped(**plain.settings()).double(),
        Damped(**plain.settings()).double(),
    )
    frozen.layers[1].bias.requires_grad_(False)
    damped.damping, other.damping = 1.0, 2.0
    blind = torch.linalg.svd(plain.outer.pair()[0].detach())[0][:, -1:].mT
    settings = [{"rows": None}, {"rows": range(5)}, {"alpha": plain.alpha + 1e-9}, {"constraint": blind}]
    models = [plain, frozen, damped, other, *(plain.copy_with(plain.state_dict(), **s) for s in settings)]
    for each in models:
        each.load_state_dict(plain.state_dict())
    return models


def test_every_setting_of_a_model_has_its_own_checkpoint(tmp_path):
    first = [run(start, tmp_path, "torch").seconds for start in variants()]
    assert len(list(tmp_path.iterdir())) == len(set(first)) == len(first)
    assert [run(start, tmp_path, "torch").seconds for start in variants()] == first


@pytest.mark.filterwarnings("ignore::biortho.manifolds.OffManifoldWarning")
def test_a_name_of_format_1_is_not_trusted_for_other_rows(tmp_path, monkeypatch):
    narrow = model().restricted([0, 1, 2, 3])
    with monkeypatch.context() as patch:
        patch.setattr("biortho.training.resuming.model_settings", lambda model: model.method)
        wide = run(narrow.restricted(None), tmp_path)
    assert run(narrow.restricted(None), tmp_path).seconds == wide.seconds
    assert run(narrow, tmp_path).history.losses == run(narrow).history.losses


def test_a_field_that_format_1_lacks_counts_once_it_is_changed():
    assert checkpoints.fingerprint([], Recipe()) != checkpoints.fingerprint([], Recipe(momentum=0.5))


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_a_stored_checkpoint_of_format_2_resumes(backend, tmp_path):
    """The fixtures are this run, stopped after three steps."""
    stored = Path(__file__).parents[1] / "fixtures" / f"checkpoint-2-{backend}.safetensors"
    start = model()
    start.load_state_dict(checkpoints.read(stored)["start"])
    whole = run(start, tmp_path, backend, optimizer="muon")
    shutil.copy(stored, next(tmp_path.iterdir()))
    resumed = run(start, tmp_path, backend, optimizer="muon")
    assert resumed.history.seconds[:4] == checkpoints.read(stored)["record"]["history"]["seconds"]
    assert resumed.history.losses == pytest.approx(whole.history.losses, rel=1e-8)


def test_a_mistake_in_a_loss_is_raised_as_it_is():
    def loss(model, samples):
        return model.decode(samples.x if torch.is_grad_enabled() else samples.x[:, :2]).square().mean()

    for backend in ("torch", "kernel"):
        with pytest.raises(InputError, match="latent vector"):
            run(model(), None, backend, loss, warmup=0)


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("optimizer", ["adam", "muon", "sgd", "lbfgs"])
@pytest.mark.parametrize("method", ["retraction", "overparam"])
def test_an_outer_rate_of_zero_holds_the_outer_layer(method, optimizer, backend):
    start = model(method=method)
    trained = run(start, None, backend, optimizer=optimizer, outer_rate=0).model
    torch.testing.assert_close(trained.outer.state_dict(), start.outer.state_dict(), atol=1e-14, rtol=0)
    assert not torch.allclose(trained.layers[1].weight, start.layers[1].weight)


def test_a_model_with_nothing_to_train_is_refused():
    with pytest.raises(InputError, match="frozen"):
        run(model().requires_grad_(False))


@pytest.mark.parametrize(
    "name", ["steps", "rate", "batch_size", "decay", "eps", "betas", "patience", "momentum"]
)
@pytest.mark.parametrize("value", [None, "3"])
def test_a_setting_that_is_no_number_is_named(name, value):
    with pytest.raises(InputError, match=name):
        Recipe(**{name: value})


def test_the_default_rule_goes_on_from_an_entrywise_run_and_an_explicit_one_does_not(tmp_path):
    stored = run(model(), tmp_path, second_moment="entrywise")
    assert run(model(), tmp_path).history == stored.history
    oblique = run(model(), tmp_path, second_moment="oblique")
    assert run(model()).history.losses == oblique.history.losses != stored.history.losses
