"""`reduce` on a few signals, against plants whose response scipy gives."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch

import biortho
from biortho.cli.main import main
from biortho.dynamics import Trajectories
from biortho.reduction.history import committee, starts, window
from biortho.reduction.history.objective import OutputError
from biortho.reduction.history.records import Records, Stretches, folds
from biortho.rom import ROM
from biortho.training import Execution

pytestmark = pytest.mark.filterwarnings("ignore::biortho.rom.ExtrapolationWarning")

DT = 0.25
A = np.array([[0, 1], [-4, -0.6]])
PLANT = scipy.signal.StateSpace(A, [[0, 0.3], [1, 0]], [[1, 0], [0.2, 30]], [[0.5, 0], [0, 0]])


def reduce(*args, **options):
    return biortho.reduce(*args, **{"dt": DT, "effort": "quick", "execution": Execution()} | options)


def record(seed, count=300):
    """Two outputs of unlike size, with offsets and a direct term, under two inputs."""
    u = np.random.default_rng(seed).standard_normal((count, 2))
    return scipy.signal.lsim(PLANT, u, DT * np.arange(count), X0=[1, 0])[1] + [3, -70], 10 * u + 5


def hammerstein(seed, count=400):
    u = np.random.default_rng(seed).uniform(-1, 1, count)
    return scipy.signal.lfilter([0, 0.5, 0.3], [1, -1.3, 0.6], u + 0.6 * u**2), u


def records_of(y, u=None):
    inputs = None if u is None else torch.tensor(u).reshape(1, len(y), -1)
    times = torch.arange(len(y)).double()
    return Records.of([Trajectories(times, torch.tensor(y).reshape(1, len(y), -1), inputs)], 1)


def relative(forecast, truth):
    return np.abs((np.asarray(forecast) - truth) / truth.std(0)).max()


@pytest.fixture(scope="module")
def linear():
    y, u = record(0)
    y, u = pd.DataFrame(y, columns=["level", "flow rate"]), pd.DataFrame(u, columns=["pump", "valve"])
    return reduce(y, 2, u=u, history="auto", dynamics="linear", hold=False)


def test_a_linear_plant_is_identified_with_its_direct_term(linear):
    rom, (y, u) = linear.rom, record(1)
    forecast = rom.forecast_after(y[:20], 280, u=u)
    assert isinstance(rom, ROM) and forecast.y.shape == (1, 281, 2)
    assert relative(forecast.y[0], y[19:]) < 1e-3
    jacobian = torch.autograd.functional.jacobian(lambda z: rom.rhs(z, u[0])[0], torch.zeros(2).double())
    assert np.sort_complex(np.linalg.eigvals(jacobian)) == pytest.approx(
        np.sort_complex(np.linalg.eigvals(A)), rel=2e-3
    )


def test_the_encoder_is_a_projection_of_the_history(linear):
    rom, z = linear.rom, np.random.default_rng(0).standard_normal((5, 2))
    assert rom.state_size == 4 * rom.history.length
    assert rom.model.constraint_error() < 1e-12
    assert rom.encode(rom.decode(z)) == pytest.approx(z, abs=1e-10)


def test_a_saved_rom_continues_records_by_name(linear, tmp_path):
    biortho.save(linear.rom, tmp_path / "rom.safetensors")
    rom, (y, u) = biortho.load(tmp_path / "rom.safetensors"), record(1, 40)
    past = pd.DataFrame({"flow rate": y[:20, 1], "level": y[:20, 0]})
    named = rom.forecast_after(past, 20, u=pd.DataFrame({"valve": u[:, 1], "pump": u[:, 0]}))
    assert torch.equal(named.y, linear.rom.forecast_after(y[:20], 20, u=u).y)
    lines = rom.equations(named=True).splitlines()
    assert [line.split(" = ")[0] for line in lines] == ["dz1/dt", "dz2/dt", "level", "[flow rate]"]
    values = dict(zip(("z1", "z2", "pump", "valve"), (*named.z[0, -1].tolist(), *u[-1]), strict=True))
    formula = lines[2].split(" = ")[1].replace(" z", " * z").replace(" (", " * (")
    assert eval(formula, values) == pytest.approx(float(named.y[0, -1, 0]), rel=1e-4)


def test_several_records_are_continued_at_once_and_differentiably(linear):
    y, u = (torch.tensor(np.stack(part)) for part in zip(record(1, 14), record(2, 14), strict=True))
    both = linear.rom.forecast_after(y[:, :10], 4, u=u).y
    assert torch.allclose(both[1], linear.rom.forecast_after(y[1, :10], 4, u=u[1]).y[0])
    arguments = y[0, :10].requires_grad_(), u[0].requires_grad_()
    assert torch.autograd.gradcheck(
        lambda past, u: linear.rom.forecast_after(past, 4, u=u).y, arguments, fast_mode=True
    )


def test_bad_pasts_and_inputs_are_refused(linear):
    y, u = record(1, 40)
    for past, inputs, message in [
        (y[:1], u, "starts from the last"),
        (y[:20], u[19:], "must cover the 20 past samples and the 20 steps"),
        (y[:20], None, "takes 2 inputs"),
        (y[:20].T, u, r"past must have shape \(N, 2\)"),
        (np.r_[y[:19], [[np.nan, 0]]], u, "end of the past"),
    ]:
        with pytest.raises(biortho.InputError, match=message):
            linear.rom.forecast_after(past, 20, u=inputs)


def test_one_signal_gets_a_history_by_default_and_held_inputs_are_found():
    y, u = hammerstein(0)
    result, (later, inputs) = reduce(y[:, None], 2, u=u, dynamics="polynomial"), hammerstein(1)
    assert result.rom.held
    assert relative(result.rom.forecast_after(later[:20], 380, u=inputs).y[0, :, 0], later[19:]) < 0.05
    assert result.chosen.validation_error < result.candidates[0].validation_error / 100


def test_parameters_and_own_validation_data():
    def run(gain, seed):
        u = np.random.default_rng(seed).standard_normal(120)
        return scipy.signal.lfilter([0, gain], [1, -1.3, 0.6], u)[:, None], u

    def batch(gains):
        y, u = map(np.stack, zip(*(run(gain, int(10 * gain)) for gain in gains), strict=True))
        parts = DT * np.arange(120), y, u[..., None], np.array(gains)[:, None]
        return Trajectories(*map(torch.tensor, parts))

    options = {"validation": batch([1.2]), "history": 4, "dynamics": "quadratic", "hold": True, "dt": None}
    result, (y, u) = reduce(batch([1.0, 1.5, 2.0]), 2, **options), run(1.7, 0)
    assert result.rom.field.monomials.degree == 2 and result.rom.history.length == 4
    assert relative(result.rom.forecast_after(y[:10], 110, u=u, q=[1.7]).y[0, 20:], y[29:]) < 0.05


def test_a_free_decay_is_continued_from_one_signal():
    t = DT * np.arange(200)
    runs = [np.exp(-0.05 * t) * np.cos(t + phase) + 2 for phase in (0, 1, 2.5)]
    rom = reduce([y[:, None] for y in runs[:2]], 2, dynamics="linear").rom
    assert relative(rom.forecast_after(runs[2][:20], 180).y[0, :, 0], runs[2][19:]) < 1e-3
    with pytest.warns(UserWarning, match="only 6. The earlier ones are estimated"):
        assert relative(rom.forecast_after(runs[2][:6], 194).y[0, :, 0], runs[2][5:]) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": 0}, "history must be"),
        ({"history": True}, "history must be"),
        ({"history": 1}, "history of at least 2"),
        ({"history": 300}, "needs records of 600"),
        ({"dynamics": "normal form"}, "not available"),
        ({"latent": 60}, "too short"),
    ],
)
def test_bad_settings_are_refused(options, message):
    y, u = hammerstein(0)
    with pytest.raises(biortho.InputError, match=message):
        reduce(y[:, None], **{"latent": 2} | options, u=u)


def test_the_gradient_matches_finite_differences():
    records, generator = records_of(*record(0, 60)), np.random.default_rng(0)
    model = starts.linear(records, records.with_history(3), starts.delay_encoder(records, 2, 3))
    parts = (starts.enlarged(part, 2, 2, generator) for part in (model.field, model.readout))
    model = type(model)(model.psi, *parts, model.dt)
    vector = model.vector() + 0.01 * generator.standard_normal(len(model.vector()))
    objective = OutputError(records, Stretches(np.array([2, 30]), np.array([9, 5])), model, ridge=0.01)
    steps = 1e-6 * np.eye(len(vector))
    losses = np.array([[objective.loss(model.at(vector + s * step)) for s in (1, -1)] for step in steps])
    assert 2 * objective.normal_equations(model.at(vector))[1] == pytest.approx(
        (losses[:, 0] - losses[:, 1]) / 2e-6, rel=1e-5, abs=1e-7
    )
    plain = OutputError(records, Stretches(np.array([2, 30]), np.array([9, 5])), model)
    slopes = np.array(
        [plain.misses(model.at(vector + step)) - plain.misses(model.at(vector - step)) for step in steps]
    )
    jacobian = slopes.reshape(len(vector), -1) / 2e-6
    assert plain.normal_equations(model.at(vector))[0] == pytest.approx(jacobian @ jacobian.T / 28, abs=1e-6)


def test_the_committee_outvotes_a_model_that_blows_up():
    u = np.random.default_rng(0).standard_normal(300)
    records = records_of(scipy.signal.lfilter([0, 1], [1, -0.8], u), u)
    spans = records.with_history(2)
    good = starts.linear(records, spans, starts.delay_encoder(records, 1, 2))
    wild = good.at(-5 * good.vector())
    found = [
        committee.extended(records, spans, models, np.random.default_rng(0))
        for models in ([good], [good, wild, good])
    ]
    assert np.array_equal(found[1][0].values[:300], records.values)
    assert found[1][0].values == pytest.approx(found[0][0].values)
    longer, made_up = found[1]
    assert longer.y[300:].std() > 0.5
    assert (
        np.abs(OutputError(longer, Stretches.whole([s[1:] for s in made_up]), good).misses(good)).max() < 1e-6
    )


def test_windows_follow_the_signal():
    t = np.arange(3000)
    assert window.unforced_length(records_of(np.sin(2 * np.pi * t / 120)), 2) in (40, 42)
    u = np.random.default_rng(0).standard_normal(3000)
    delayed = scipy.signal.lfilter([0] * 6 + [1], [1, -0.5], u)
    assert window.forced_length(records_of(delayed, u), 2) == 6


@pytest.mark.parametrize("spans", [[range(3, 50)], [range(20 * k, 20 * k + 17) for k in range(6)]])
def test_every_sample_is_held_out_once(spans):
    rows = sorted(row for span in spans for row in span)
    assert sorted(row for fold in folds(spans) for span in fold.held_out for row in span) == rows
    for fold in folds(spans):
        assert sorted(row for span in fold.training + fold.held_out for row in span) == rows


def test_the_commands_learn_a_table_and_continue_another(tmp_path):
    for seed, name in enumerate(("training.csv", "test.csv")):
        y, u = record(seed)
        columns = {"time": DT * np.arange(300), "pump": u[:, 0], "valve": u[:, 1], "level": y[:, 0]}
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
    options = "--latent auto --inputs pump,valve --dynamics linear --effort quick --out"
    assert main(["reduce", str(tmp_path / "training.csv"), *options.split(), str(tmp_path / "model")]) == 0
    results = json.loads((tmp_path / "model/results.json").read_text())
    assert list(results["orders"]) == ["1", "2"]
    assert results["equations"][-1].startswith("level = ") and "(pump - " in results["equations"][0]
    files = [str(tmp_path / name) for name in ("model/rom.safetensors", "test.csv", "next.csv")]
    assert main(["forecast", *files[:2], "--start", "19", "--steps", "280", "--out", files[2]]) == 0
    assert relative(pd.read_csv(files[2])["level"], y[19:, 0]) < 0.01
