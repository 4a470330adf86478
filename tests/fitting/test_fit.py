import numpy as np
import pytest
import scipy.io
import torch

import biortho
from biortho.errors import InputError
from biortho.fitting import Split
from biortho.models import ProjAE
from biortho.training import Execution

QUICK = {"steps": 1000, "members": 1, "widths": [6, 6, 6]}
BRIEF = QUICK | {"steps": 30}


def pulse(count=60, n=40):
    t = np.linspace(0, 1, count)[:, None]
    return np.exp(-(((np.linspace(0, 1, n) - 0.35 - 0.3 * t) / 0.15) ** 2))


def project(model, x):
    with torch.no_grad():
        return model(torch.tensor(x, dtype=model.dtype)).numpy()


def same_weights(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


def test_reported_errors_are_those_of_the_model_and_of_an_svd():
    x = 3 + 5 * pulse()
    result = biortho.fit(x, 2, **QUICK)
    held, seen = x[result.split.held_out], x[result.split.seen]
    modes = np.linalg.svd(seen - seen.mean(0))[2]
    centred = held - seen.mean(0)
    pod = [np.linalg.norm(centred - centred @ modes[:k].T @ modes[:k]) for k in range(6)]

    miss = np.linalg.norm(held - project(result.model, held))
    assert result.errors.held_out == pytest.approx(miss / np.linalg.norm(held))
    assert result.errors.held_out_centred == pytest.approx(miss / np.linalg.norm(centred))
    assert result.pod_errors.held_out == pytest.approx(pod[2] / np.linalg.norm(held))
    np.testing.assert_allclose(result.pod_curve[:6], pod / pod[0], rtol=1e-8)
    assert miss < pod[2] / 5
    assert f"{result.errors.held_out:.3g}" in str(result)
    assert f"{result.pod_errors.held_out:.3g}" in str(result)


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_model_is_a_projection(method, dtype, tolerance):
    result = biortho.fit(pulse().astype(dtype), 2, method=method, steps=1000, members=1)
    model = result.model
    z = torch.randn(50, 2, generator=torch.Generator().manual_seed(0), dtype=model.dtype)
    assert isinstance(model, ProjAE) and model.method == method and result.chosen == 0
    assert model.center.numpy().dtype == dtype
    assert (model.encode(model.decode(z)) - z).abs().max() < tolerance
    assert model.constraint_error() < tolerance
    assert 0 < result.round_trip_error < tolerance


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize(("optimizer", "steps"), [("adam", 1000), ("sgd", 1000), ("lbfgs", 80)])
def test_every_optimizer_beats_pod(method, optimizer, steps):
    result = biortho.fit(pulse(), 2, method=method, optimizer=optimizer, **QUICK | {"steps": steps})
    assert result.runs[0].member.recipe.optimizer == optimizer
    assert result.errors.held_out < result.pod_errors.held_out / 1.5


def test_held_out_snapshots_decide_nothing():
    x = pulse()
    first = biortho.fit(x, 2, steps=300, members=2)
    x[first.split.held_out] = 1e3 * np.random.default_rng(0).normal(size=x[first.split.held_out].shape)
    second = biortho.fit(x, 2, steps=300, members=2)
    assert first.chosen is not None and same_weights(first.model, second.model)
    assert second.errors.held_out > 0.5


def test_the_member_with_the_best_validation_error_is_kept():
    result = biortho.fit(pulse(), 2, **QUICK | {"members": 3, "steps": 300})
    losses = [run.validation_loss for run in result.runs]
    assert len(set(losses)) == 3 and result.chosen == np.argmin(losses)


def test_the_seed_alone_decides_and_nothing_global_changes():
    x = torch.tensor(pulse(), requires_grad=True)
    before, generator = x.detach().clone(), torch.get_rng_state()
    settings = QUICK | {"steps": 300, "members": 2}
    one, two = (biortho.fit(x, 2, execution=Execution(workers=w), **settings) for w in (1, 2))
    assert same_weights(one.model, two.model)
    assert not same_weights(one.model, biortho.fit(x, 2, seed=1, **settings).model)
    assert torch.equal(x, before) and torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_each_variable_is_learned_in_the_users_units(tmp_path, dtype, tolerance):
    large, small = 1e6 * pulse(), 1e-3 * pulse(n=25) ** 2
    x = np.hstack([large, small]).astype(dtype)
    result = biortho.fit(x, 2, steps=2000, members=1)
    biortho.save(result.model, tmp_path / "model.safetensors")
    model = biortho.load(tmp_path / "model.safetensors")
    miss = (project(model, x) - x)[result.split.held_out]
    for entries in (slice(40), slice(40, None)):
        assert np.linalg.norm(miss[:, entries]) < 0.01 * np.linalg.norm(x[result.split.held_out, entries])
    assert max(model.constraint_error(), result.round_trip_error) < tolerance


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_unit_does_not_matter(unit):
    plain, scaled = (biortho.fit(factor * pulse(), 2, **BRIEF | {"steps": 200}) for factor in (1, unit))
    assert plain.chosen == scaled.chosen == 0
    assert scaled.errors.held_out == pytest.approx(plain.errors.held_out, rel=0.05)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_linear_data_is_called_exact(dtype):
    generator = np.random.default_rng(0)
    x = (7 + generator.normal(size=(50, 2)) @ generator.normal(size=(2, 30))).astype(dtype)
    result = biortho.fit(x, 2)
    assert not result.runs and "already exact here" in str(result)
    np.testing.assert_allclose(project(result.model, x), x, atol=200 * np.finfo(dtype).eps)
    assert biortho.fit(x, 2, widths=[8, 4]).model.widths == (30, 8, 4, 2)


def test_constant_data_is_called_exact():
    result = biortho.fit(np.full((10, 4), 2.5), 1)
    assert result.errors.held_out == 0 and "already exact here" in str(result)


def test_too_few_snapshots_are_not_called_exact():
    result = biortho.fit(np.random.default_rng(0).normal(size=(6, 20)), 5)
    assert "too few snapshots" in str(result)


def test_an_accurate_pod_is_still_beaten():
    result = biortho.fit(pulse(), 6, steps=1000, members=1)
    assert result.pod_errors.held_out_centred < 2e-3
    assert result.errors.held_out < 0.95 * result.pod_errors.held_out


def test_pod_is_kept_when_training_fails():
    result = biortho.fit(pulse(), 2, rate=1e6, **BRIEF)
    assert result.chosen is None and "the model is POD" in str(result)
    assert result.errors.held_out == pytest.approx(result.pod_errors.held_out)


def test_whole_states_and_a_split_of_the_users():
    rows = np.arange(60)
    split = Split(rows[rows % 3 == 0], rows[rows % 3 == 1], rows[rows % 3 == 2])
    result = biortho.fit(pulse(), 2, compress=False, split=split, **QUICK)
    assert result.runs[0].model.widths[0] == 40 and len(result.split.held_out) == 20
    assert result.errors.held_out < result.pod_errors.held_out / 3


def test_burgers_is_twenty_times_better_than_pod_with_the_defaults(shared_data):
    result = biortho.fit(scipy.io.loadmat(shared_data / "burgers_shock.mat")["usol"].T, latent=2)
    assert result.errors.held_out < result.pod_errors.held_out / 20
    assert max(result.model.constraint_error(), result.round_trip_error) < 1e-10


def with_entry(value):
    x = pulse()
    x[7, 3] = value
    return x


@pytest.mark.parametrize(
    ("snapshots", "options", "message"),
    [
        (with_entry(np.nan), {}, r"\[7, 3\] is NaN"),
        (with_entry(-np.inf), {}, r"\[7, 3\] is infinite"),
        (np.zeros((0, 5)), {}, "empty"),
        (np.zeros(5), {}, r"shape \(samples, n\)"),
        (pulse(3), {}, "at least 4 snapshots"),
        (1j * pulse(), {}, "complex"),
        ("data.npy", {}, "array of numbers, got a str"),
        ([[1, 2], [3]], {}, "must form an array"),
        (np.ma.masked_greater(pulse(), 0.9), {}, "masked"),
        (1e60 * pulse(), {"dtype": torch.float32}, "beyond the range"),
        (pulse(), {"latent": 41}, "above the state size 40"),
        (pulse(), {"latent": 0}, "latent size must be"),
        (pulse(), {"latent": 2.0}, "latent size must be"),
        (pulse(), {"widths": [4, 8]}, "must not grow"),
        (pulse(), {"widths": [50]}, "must not grow"),
        (pulse(), {"widths": 8}, "sequence"),
        (pulse(), {"method": "newton"}, "method must be"),
        (pulse(), {"optimizer": "newton"}, "optimizer must be"),
        (pulse(), {"optimizer": "lbfgs", "rate": 0.1}, "takes no rate"),
        (pulse(), {"steps": 0}, "steps must be"),
        (pulse(), {"rate": 0}, "rate must be"),
        (pulse(), {"members": 0}, "members must be"),
        (pulse(), {"seed": -1}, "seed must be"),
        (pulse(), {"dtype": torch.float16}, "dtype must be"),
        (pulse(), {"scaling": 3}, "does not divide"),
        (pulse(), {"scaling": [10, 10]}, "add up to 20"),
        (pulse(), {"scaling": "all"}, "scaling must be"),
        (pulse(), {"split": ([0, 1], [1], [2])}, "snapshot 1 more than once"),
        (pulse(), {"split": ([0, 1], [2], [60])}, "outside 0 to 59"),
    ],
)
def test_bad_input_is_named(snapshots, options, message):
    with pytest.raises(InputError, match=message):
        biortho.fit(snapshots, **{"latent": 2} | options)
