"""The default search of `fit`, and the map from parameters to fields."""

import _thread
import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.interpolate import RBFInterpolator

import biortho
from biortho.errors import InputError
from biortho.fitting import Split, candidates, plan, runs
from biortho.training import Execution, loop

FIXTURES = Path(__file__).parents[1] / "fixtures"
LINE, TIMES = np.linspace(0, 1, 40), np.linspace(0, 1, 10)
PATH = np.exp(-(((LINE - 0.35 - 0.3 * np.linspace(0, 1, 50)[:, None]) / 0.15) ** 2))


def draw(count, seed, margin=0.0):
    return np.random.default_rng(seed).uniform(margin, 1 - margin, (count, 2))


def pulses(q):
    return (1 + q[:, 1:]) * np.exp(-(((LINE - 0.2 - 0.6 * q[:, :1]) / 0.06) ** 2))


def waves(speeds):
    return np.array(
        [np.sin(3 * LINE - speed * TIMES[:, None]) * np.exp(-TIMES[:, None] * LINE) for speed in speeds]
    )


def error(found, x):
    return np.linalg.norm(
        np.asarray(found.detach() if torch.is_tensor(found) else found) - x
    ) / np.linalg.norm(x)


@cache
def family():
    q = draw(150, 0)
    return biortho.fit(pulses(q), 2, q=pd.DataFrame(q, columns=["place", "height"]), effort="quick")


@cache
def by_runs():
    speeds = np.linspace(1, 2, 10)
    return biortho.fit(list(waves(speeds)), 2, q={"speed": speeds}, effort="quick")


def test_a_travelling_pulse_is_far_below_a_tuned_kernel_regression():
    x, new = pulses(draw(150, 0)), pulses(draw(50, 1, 0.1))
    modes = np.linalg.svd(x - x.mean(0))[2][:2].T
    rival = min(
        error(
            RBFInterpolator(x @ modes, x, kernel="gaussian", epsilon=size, smoothing=ridge)(new @ modes), new
        )
        for size in (0.3, 1, 3)
        for ridge in (1e-8, 1e-5, 1e-2)
    )
    result = family()
    assert error(result.model(new), new) < rival / 15
    assert result.round_trip_error < 1e-10 and result.model.constraint_error() < 1e-10
    assert "trained" in result.table() and result.runs[result.chosen].model.closure is not None


def test_the_error_is_that_of_the_model_before_it_saw_the_held_out_snapshots():
    result = family()
    held = pulses(draw(150, 0))[result.split.held_out]
    assert result.errors.held_out == pytest.approx(error(result.tested_model(held), held), rel=1e-3)
    assert error(result.model(held), held) < result.errors.held_out / 3


def test_held_out_snapshots_decide_nothing_and_a_quick_fit_repeats():
    rows, x = np.arange(50), PATH.copy()
    split = Split(rows[rows % 5 < 3], rows[rows % 5 == 3], rows[rows % 5 == 4])
    first = biortho.fit(x, 1, split=split, effort="quick")
    x[split.held_out] = np.random.default_rng(0).normal(size=(10, 40))
    second = biortho.fit(x, 1, split=split, effort="quick")
    assert first.model is first.tested_model and first.novelty == "new times"
    assert all(map(torch.equal, first.model.state_dict().values(), second.model.state_dict().values()))


def test_units_weights_and_single_precision_carry_over():
    x = np.hstack([1e6 * PATH, 1e-3 * PATH**2]).astype(np.float32)
    model = biortho.fit(x, 1, weights=np.tile(1 + LINE, 2), effort="quick").model
    found = model(x).detach().numpy()
    assert found.dtype == np.float32 and model.closure is not None
    assert max(error(found[:, part], x[:, part]) for part in (slice(40), slice(40, 80))) < 1e-4


def test_named_networks_stay_plain_unless_they_are_to_be_closed():
    plain, closed = (biortho.fit(PATH, 2, steps=100, members=1, closed=flag) for flag in (None, True))
    assert plain.model.closure is None and plain.model is plain.tested_model
    assert closed.model.widths == plain.model.widths and closed.errors.held_out < plain.errors.held_out / 10


def test_runs_are_found_in_a_joined_array():
    joined = waves(np.linspace(1, 2, 8)).reshape(-1, 40)
    assert runs.lengths_from_jumps(joined) == (10,) * 8
    assert runs.lengths_from_jumps(PATH) == (50,) and runs.lengths_from_jumps(pulses(draw(60, 0))) == (60,)
    q = np.c_[np.arange(6).repeat(10), np.tile(TIMES, 6)]
    assert runs.lengths_from_parameters(q) == (10,) * 6 and runs.lengths_from_parameters(draw(60, 0)) == (60,)


def test_modes_of_noise_are_left_out():
    x = np.tile(PATH, (4, 4)) + 1e-2 * np.random.default_rng(0).normal(size=(200, 160))
    assert 3 <= plan.signal_modes(np.linalg.svd(x - x.mean(0))[1]) <= 10
    assert plan.signal_modes(1 / np.arange(1.0, 200)) is None


def test_a_time_limit_gives_the_best_model_so_far():
    result = biortho.fit(PATH, 1, time_limit=1e-6)
    assert result.chosen is None and "time limit" in str(result) and "already exact" not in str(result)


def test_ctrl_c_keeps_the_networks_best_weights(monkeypatch, ctrl_c):
    step = loop._train_and_validate

    def interrupting(engine, schedule, record, start, stop):
        step(engine, schedule, record, start, stop)
        if len(record.history.steps) == 2:
            _thread.interrupt_main()

    monkeypatch.setattr(loop, "_train_and_validate", interrupting)
    result = biortho.fit(PATH, 1, steps=200_000, members=1)
    assert result.chosen == 0 and result.runs[0].history.steps[-1] < 200_000 and "interrupted" in str(result)


def test_a_candidate_that_fails_is_dropped_with_a_note(monkeypatch):
    monkeypatch.setattr(candidates, "encoder_starts", lambda *_: np.linalg.inv(np.zeros((1, 1))))
    result = biortho.fit(pulses(draw(40, 0)), 2, effort="quick")
    assert "dropped: Singular matrix" in result.table() and result.winner.name == "kernel regression"


def test_predictions_beat_radial_basis_functions_and_know_their_error():
    q, new = draw(150, 0), draw(50, 1, 0.1)
    rival = min(
        error(
            RBFInterpolator(q, pulses(q), kernel="gaussian", epsilon=size, smoothing=1e-10)(new), pulses(new)
        )
        for size in (2, 4, 8)
    )
    states, expected = family().predict({"height": new[:, 1], "place": new[:, 0]}, return_error=True)
    assert error(states, pulses(new)) < rival / 1.4
    assert error(states, pulses(new)) < 3 * np.sqrt(np.mean(expected**2)) < 10 * family().prediction_error
    with pytest.warns(RuntimeWarning, match="height = 2 is outside"):
        assert family().predict([0.5, 2.0], return_error=True)[1] > 3 * expected.max()


def test_predictions_are_differentiable():
    q = torch.tensor([0.4, 0.6], dtype=torch.float64, requires_grad=True)
    family().predict(q)[18].backward()
    assert q.grad[1] == pytest.approx(pulses(np.array([[0.4, 0.0]]))[0, 18], rel=1e-2)


def test_runs_are_predicted_whole_and_stored(tmp_path):
    result = by_runs()
    assert "new runs" in str(result) and result.predictor.parameter_names == ("speed",)
    assert error(result.predict([1.23, 1.77]), waves([1.23, 1.77])) < 1e-4
    biortho.save(result.predictor, tmp_path / "predictor.safetensors")
    loaded = biortho.load(tmp_path / "predictor.safetensors")
    for ours, theirs in zip(
        *(p.predict(1.5, times=[0, 4.5], return_error=True) for p in (result, loaded)), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
    with pytest.raises(InputError, match="do not fit each other"):
        replace(loaded, names=("speed",))


def test_a_stored_predictor_gives_its_stored_values():
    stored = json.loads((FIXTURES / "predictor-format-1.json").read_text())
    states, errors = biortho.load(FIXTURES / "predictor-format-1.safetensors").predict(
        stored["q"], return_error=True
    )
    np.testing.assert_allclose(states, stored["states"], atol=1e-7)
    np.testing.assert_allclose(errors, stored["errors"], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": np.ones((7, 2))}, "a row for each of the 50 snapshots, but has 7"),
        ({"q": np.ones(50)}, "the same for all"),
        ({"q": np.full(50, np.nan)}, "finite"),
        ({"q": {"a": np.arange(50), "b": np.arange(3)}}, "equally long"),
        ({"closed": True, "compress": False}, "POD coordinates"),
        ({"effort": "most"}, "effort must be"),
        ({"execution": Execution(device="meta")}, "device='meta' cannot be used"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        biortho.fit(PATH, 1, **options)


@pytest.mark.parametrize(
    ("q", "options", "message"),
    [
        ({"place": 0.5}, {}, "lacks the parameter 'height'"),
        ([0.5], {}, "for place, height"),
        ([0.5, 0.5], {"times": [0]}, "times needs"),
    ],
)
def test_bad_parameters_are_named(q, options, message):
    with pytest.raises(InputError, match=message):
        family().predict(q, **options)
