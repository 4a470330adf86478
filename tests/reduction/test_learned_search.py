"""The methods of `reduce` without equations, and how its search stops, on systems with known answers."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import biortho
from biortho import InputError
from biortho.reduction.learned import adjoint, inference, long_run
from biortho.reduction.learned.judge import Judge
from biortho.reduction.learned.normal_form import resonant_fields
from biortho.reduction.learned.refine import Refiner
from biortho.reduction.learned.series import to_series
from biortho.reduction.task import checked_task
from biortho.rom.monomials import Monomials
from biortho.training import Execution

pytestmark = pytest.mark.filterwarnings("ignore::biortho.rom.ExtrapolationWarning")


def reduce(data, latent, dt, execution=None, **options):
    return biortho.reduce(data, latent, dt=dt, execution=execution or Execution(), **options)


def solved(f, start, dt, length):
    times = dt * np.arange(length)
    return solve_ivp(f, times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-11).y.T


def error(rom, truth, dt, **drives):
    states = rom.forecast(truth[0], dt, len(truth) - 1, **drives).x[0].numpy()
    return np.linalg.norm(states - truth) / np.linalg.norm(truth)


def duffing(start, length=120):
    return solved(lambda t, x: [x[1], -x[0] - 0.04 * x[1] - 0.2 * x[0] ** 3], start, 0.4, length)


@pytest.fixture(scope="module")
def runs():
    return [duffing(start) for start in ([0.8, 0], [0, 0.6], [-0.5, 0.3])]


@pytest.fixture(scope="module")
def lorenz():
    def f(t, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    return solved(f, [-6, -7, 22], 0.025, 1700)


def test_quick_repeats_bit_for_bit(runs):
    first, second = (reduce(runs, 2, 0.4, effort="quick") for _ in range(2))
    assert first.candidates == second.candidates
    assert np.array_equal(first.rom.field.outer, second.rom.field.outer)
    assert error(first.rom, duffing([0.3, -0.6]), 0.4) < 1e-2


@pytest.mark.parametrize(("dynamics", "degree"), [("linear", 1), ("quadratic", 2), ("cubic", 3), (5, 5)])
def test_a_named_model_is_the_one_returned(runs, dynamics, degree):
    result = reduce(runs[:2], 2, 0.4, validation=runs[2:], dynamics=dynamics, effort="quick")
    assert result.rom.field.monomials.degree == degree


def test_the_time_limit_leaves_the_first_usable_model(runs):
    result = reduce(runs, 2, 0.4, time_limit=1e-6)
    assert len(result.candidates) == 1
    assert "time limit" in str(result)


@pytest.mark.parametrize(
    ("failure", "note"), [(KeyboardInterrupt, "was interrupted"), (np.linalg.LinAlgError, "dropped")]
)
def test_a_training_that_ends_badly_leaves_the_best_so_far(runs, monkeypatch, failure, note):
    def fail(*args):
        raise failure

    monkeypatch.setattr(Refiner, "through", fail)
    result = reduce(runs, 2, 0.4, dynamics="cubic")
    assert note in str(result)
    assert error(result.rom, duffing([0.3, -0.6]), 0.4) < 1e-2


def test_a_second_run_takes_its_trainings_from_the_checkpoints(runs, monkeypatch, tmp_path):
    options = {"validation": runs[2:], "dynamics": "linear", "execution": Execution(checkpoints=tmp_path)}
    first = reduce(runs[:2], 2, 0.4, **options)
    monkeypatch.setattr(Refiner, "through", lambda *args: pytest.fail("it trained again"))
    assert reduce(runs[:2], 2, 0.4, **options).candidates == first.candidates


@pytest.mark.parametrize("setting", [{"device": "cuda"}, {"backend": "torch"}])
def test_a_setting_that_cannot_be_honoured_is_refused_by_name(runs, setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        reduce(runs, 2, 0.4, Execution(**setting))


@pytest.mark.parametrize("held", [True, False])
def test_validation_finds_whether_inputs_are_held(held):
    # The input and its slope as two more states make the step exact.
    plant = np.array([[-0.2, 0.4, 0, 0], [-0.4, -0.2, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]])

    def response(u):
        x = [np.zeros(2)]
        for now, slope in zip(u, np.diff(u) * (not held), strict=False):
            x.append((expm(plant) @ np.r_[x[-1], now, slope])[:2])
        return np.array(x)

    u, new = np.random.default_rng(0).normal(size=(2, 100))
    rom = reduce(response(u), 2, 1.0, u=u, dynamics="linear").rom
    assert rom.held == held
    assert error(rom, response(new), 1.0, u=new[:, None]) < 1e-3


def test_a_normal_form_gives_the_backbone_of_averaging_theory(runs):
    (backbone,) = reduce(runs[:2], 2, 0.4, validation=runs[2:], dynamics="normal form").backbones
    inside = backbone.amplitude > 0.2
    expected = 1 + 3 / 8 * 0.2 * backbone.amplitude[inside] ** 2
    np.testing.assert_allclose(2 * np.pi * backbone.frequency[inside], expected, rtol=5e-3)
    assert np.median(backbone.damping[inside]) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize(("ratio", "count"), [(2.02, 4), (2.5, 0)])
def test_a_normal_form_has_quadratic_terms_only_in_resonance(ratio, count):
    monomials = Monomials(4, 0, 2)
    fields = resonant_fields(monomials, (1.0, -1.0, ratio, -ratio)).reshape(4, len(monomials), -1)
    assert np.linalg.matrix_rank(fields[:, 5:].reshape(40, -1)) == count


def test_chaos_is_judged_on_a_horizon_and_keeps_its_attractor(lorenz):
    result = reduce(lorenz[:1500], 3, 0.025, effort="quick")
    assert 0.2 < result.horizon < 10
    assert error(result.rom, lorenz[1600:1680], 0.025) < 0.05
    long = result.rom.forecast(lorenz[1600], 0.025, 8000).x[0]
    np.testing.assert_allclose(long.std(0), lorenz.std(0), rtol=0.1)


def test_a_limit_cycle_with_a_wrong_phase_beats_one_that_dies_out():
    t = 0.3 * np.arange(600)
    series, spans = to_series(checked_task(np.c_[np.cos(t), np.sin(t)], 2, dt=0.3))
    assert long_run.horizon(series, spans, 2) is None
    right = inference.Regression(series, spans, inference.polynomial(series, spans, np.eye(2), 1)).solve(0)
    detuned = right.at(np.r_[right.vector()[:8], 1.05 * right.field.outer.ravel()])
    damped = right.at(detuned.vector() - np.r_[np.zeros(8), 0.05 * np.eye(2, 3, 1).ravel()])
    judge = Judge(series, spans, spans, 2, 0)
    assert judge(damped).mismatch > 0.9
    assert judge(right).score < 1e-6 < judge(detuned).score < judge(damped).score / 2


def test_the_adjoint_training_mends_a_biased_model(lorenz):
    series, spans = to_series(checked_task(lorenz, 3, dt=0.025))
    right = inference.Regression(series, spans, inference.polynomial(series, spans, np.eye(3), 2)).solve(0)
    biased = right.at(np.r_[right.vector()[:18], 0.9 * right.field.outer.ravel()])
    with torch.no_grad():
        mended = adjoint.refined(series, spans, biased, lambda: False)
    misses = [np.abs(model.field.outer - right.field.outer).max() for model in (biased, mended)]
    assert misses[1] < misses[0] / 20


def test_the_least_order_that_meets_the_tolerance_is_taken():
    t, mixing = 0.3 * np.arange(80)[:, None], np.random.default_rng(0).standard_normal((4, 9))
    waves = [np.exp([1j - 0.03, 2.3j - 0.03] * t + 1j * np.array([k, -2 * k])) * [1, 0.03] for k in range(4)]
    data = [np.c_[a.real, a.imag] @ mixing for a in waves]
    loose, tight = (reduce(data, "auto", 0.3, tolerance=e, dynamics="linear") for e in (0.1, 1e-3))
    assert (loose.rom.latent_size, tight.rom.latent_size) == (2, 4)
    assert list(tight.orders) == [1, 2, 3, 4]
    with pytest.raises(InputError, match="tolerance"):
        reduce(data, 2, 0.3, tolerance=0.1)


def test_a_limit_cycle_whose_phase_wanders_keeps_its_amplitude():
    generator = np.random.default_rng(0)
    phases = np.cumsum(0.5 + 0.09 * generator.standard_normal((5, 150)), axis=1)
    phases[:, 40:] += np.linspace(0, 2 * np.pi, 5, endpoint=False)[:, None] * np.linspace(0, 1, 110)
    result = reduce(list(np.stack([np.cos(phases), np.sin(phases)], axis=2)), 2, 1.0, effort="quick")
    assert result.horizon < 75
    assert result.rom.forecast([1, 0], 1.0, 150).x[0, -30:].norm(dim=1).mean() == pytest.approx(1, abs=0.1)
