import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import chisquare

from biortho.errors import InputError
from biortho.models import ProjAE, ReconstructionLoss, Samples
from biortho.training import Execution, Member, Recipe, train, train_ensemble
from biortho.training.schedule import Schedule

LOSS = ReconstructionLoss()
BACKENDS = ["torch", "kernel"]
METHODS = ["retraction", "overparam"]


def parabola(count=64):
    s = torch.linspace(-1, 1, count, dtype=torch.float64)
    return Samples(torch.stack([s, s**2, 0.3 * s], dim=1))


def model(method="retraction", seed=0, dtype=torch.float64):
    return ProjAE([3, 3, 3, 1], method, seed=seed, dtype=dtype)


def assert_same_weights(first, second):
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict(), rtol=0, atol=0)
    assert first.history.losses == second.history.losses


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_a_curve_is_learned_and_the_model_stays_a_projection(method, dtype, tolerance):
    samples = parabola()
    run = train(model(method, dtype=dtype), LOSS, samples, parabola(37), Recipe(steps=20_000, rate=0.01))
    pod_loss = torch.linalg.svdvals(samples.x - samples.x.mean(0))[1:].square().sum() / len(samples)
    assert run.validation_loss < pod_loss / 100
    z = run.model.encode(samples.x.to(dtype))
    assert (run.model.encode(run.model.decode(z)) - z).abs().max() < tolerance
    assert run.constraint_error < tolerance


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("optimizer", ["adam", "sgd", "lbfgs"])
def test_an_interrupted_run_resumes_bit_for_bit(backend, method, optimizer, tmp_path, monkeypatch):
    recipe = Recipe(steps=12, validate_every=4, batch_size=16, optimizer=optimizer, warmup=0)
    planned, plan = [], Schedule.plan

    def go(**options):
        execution = Execution(backend=backend, checkpoint_seconds=0, **options)
        return train(model(method), LOSS, parabola(), parabola(9), recipe, execution=execution)

    def interrupt_once(self, start, stop):
        planned.append(start)
        if planned == [0, 4, 8]:
            raise KeyboardInterrupt
        return plan(self, start, stop)

    unbroken = go()
    assert unbroken.validation_loss < unbroken.history.losses[0]
    monkeypatch.setattr(Schedule, "plan", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        go(checkpoints=tmp_path)
    assert_same_weights(go(checkpoints=tmp_path), unbroken)
    assert_same_weights(go(checkpoints=tmp_path), unbroken)
    assert planned == [0, 4, 8, 8]


def test_a_checkpoint_serves_only_its_own_run_and_damage_is_named(tmp_path):
    def go(samples, **settings):
        recipe = Recipe(steps=4, **settings)
        return train(model(), LOSS, samples, parabola(9), recipe, execution=Execution(checkpoints=tmp_path))

    runs = go(parabola()), go(parabola(), rate=0.1), go(parabola(65))
    assert len({run.validation_loss for run in runs}) == 3
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        go(parabola())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", METHODS)
def test_a_member_that_diverges_is_reported_and_the_others_go_on(backend, method):
    calm = Recipe(steps=20, optimizer="sgd", clip=None, validate_every=10)
    members = [Member(model(method), replace(calm, rate=1e30)), Member(model(method), calm)]
    wild, tame = train_ensemble(members, LOSS, parabola(), parabola(9), Execution(backend=backend))
    assert "diverged" in wild.failure
    assert wild.model(parabola().x).isfinite().all()
    assert tame.failure is None
    assert tame.history.steps == [0, 10, 20]
    with pytest.warns(UserWarning, match="diverged"):
        train(model(method), LOSS, parabola(), parabola(9), members[0].recipe)


def test_threads_change_nothing_and_neither_starts_nor_global_state_change():
    members = [Member(model(seed=seed), Recipe(steps=200, batch_size=16), seed) for seed in range(4)]
    before = torch.get_rng_state(), torch.get_num_threads()
    one, two = (train_ensemble(members, LOSS, parabola(), parabola(9), Execution(workers=n)) for n in (1, 2))
    for first, second in zip(one, two, strict=True):
        assert_same_weights(first, second)
    torch.testing.assert_close(members[0].model.state_dict(), model().state_dict(), rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert torch.get_num_threads() == before[1]


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_best_model_is_kept(backend):
    recipe = Recipe(steps=30, rate=0.5, schedule="constant", validate_every=1, second_moment="entrywise")
    run = train(model(), LOSS, parabola(), parabola(9), recipe, execution=Execution(backend=backend))
    assert run.history.losses[-1] > run.validation_loss
    assert LOSS(run.model, parabola(9)).item() == pytest.approx(min(run.history.losses), rel=1e-10)


def test_the_plateau_schedule_equals_torchs():
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1e-3)
    reference = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=3)
    schedule = Schedule(Recipe(rate=1e-3, schedule="plateau", patience=3), parabola(), 0)
    for loss in np.random.default_rng(0).random(100) + np.linspace(2, 0, 100):
        reference.step(loss)
        schedule.observe(loss)
        assert schedule.plan(0, 1).rates[0] == optimizer.param_groups[0]["lr"]
    assert optimizer.param_groups[0]["lr"] < 1e-6


def test_batches_cover_each_epoch_once_and_mix_evenly():
    def schedule():
        return Schedule(Recipe(batch_size=12), replace(parabola(66), group=3), 5)

    batches = schedule().plan(0, 20_000).batches
    np.testing.assert_array_equal(schedule().plan(1234, 1700).batches, batches[1234:1700])
    assert all(len(set(epoch)) == 60 for epoch in batches.reshape(-1, 60))
    assert (np.diff(batches.reshape(-1, 3)) == 1).all()
    assert chisquare(np.bincount(batches[:, 0] // 3)).pvalue > 1e-3
    companions = np.bincount(batches[(batches == 0).any(1)].ravel())[3::3]
    assert companions.min() > 0.7 * companions.mean()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Recipe(rate=0), "rate"),
        (lambda: Recipe(steps=1.5), "steps"),
        (lambda: Recipe(optimizer="newton"), "'adam', 'sgd', 'lbfgs'"),
        (lambda: Execution(backend="gpu"), "backend"),
        (lambda: train_ensemble([], LOSS, parabola(), parabola()), "no members"),
        (lambda: train(model(), LOSS, parabola().x, parabola()), "must be Samples"),
        (lambda: train(model(), LOSS, parabola(), Samples(torch.zeros(4, 2))), "validation data.*shape"),
        (lambda: train(model(), LOSS, Samples(parabola().x * math.nan), parabola()), "NaN"),
        (lambda: train(model(), lambda m, s: m(s.x), parabola(), parabola()), "without dimensions"),
        (
            lambda: train(model(), LOSS, parabola(), parabola(), execution=Execution(distribute="runs")),
            "torchrun",
        ),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
