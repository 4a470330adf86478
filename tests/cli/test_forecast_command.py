"""`biortho reduce FILE` and `biortho forecast`, on forced and free linear oscillators."""

import json

import numpy as np
import pandas
import pytest

import biortho
from biortho.cli.main import main
from biortho.models import ProjAE

NAMES = ["time", "x", "<b>v</b>", "sum", "force", "gain"]


def oscillator(start, gain, length=50):
    """dz/dt = (i − 0.2) z + force + gain / 10, for the force cos(t / 2), in closed form."""
    t, pole = 0.25 * np.arange(length), 1j - 0.2
    forced = sum(np.exp(s * t) / (s - pole) for s in (0.5j, -0.5j)) / 2 - gain / 10 / pole
    z = forced + (start - forced[0]) * np.exp(pole * t)
    return np.c_[t + 10, z.real, z.imag, z.real + z.imag, np.cos(t / 2), np.full(length, gain)]


def write(path, rows, columns=range(6)):
    np.savetxt(path, rows[:, columns], delimiter=",", header=",".join(NAMES[c] for c in columns), comments="")
    return str(path)


def read(path):
    return path.read_text().splitlines()[0].split(","), np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reduce")
    runs = [oscillator(*case) for case in ((1, 1), (-1j, 2), (0.2, 3), (-1, 1.5), (1j, 2.5))]
    options = ["--latent", "2", "--inputs", "force", "--parameters", "gain", "--dynamics", "polynomial"]
    assert (
        main(["reduce", write(folder / "runs.csv", np.vstack(runs)), *options, "--out", str(folder / "out")])
        == 0
    )
    return folder / "out"


@pytest.fixture
def forecast(study, tmp_path):
    def run(file, *options):
        arguments = [str(study / "rom.safetensors"), file, "--out", str(tmp_path / "next.csv"), "--overwrite"]
        return main(["forecast", *arguments, *options])

    return run


def test_reduce_leaves_a_rom_a_report_and_results(study):
    results, page = json.loads((study / "results.json").read_text()), (study / "report.html").read_text()
    assert results["files"] == ["rom.safetensors", "report.html", "results.json"]
    assert results["held_out_errors"]["biortho"] < 0.01
    assert page.count("<img") == 3
    assert "operator inference" in list(results["held_out_errors"])[1]
    assert "dz1/dt = " in page


def test_forecast_matches_columns_by_name_and_keeps_the_form(forecast, tmp_path, capsys):
    truth, order = oscillator(0.5j, 2), [0, 5, 3, 4, 2, 1]
    assert forecast(write(tmp_path / "in.csv", truth, order), "--start", "5", "--steps", "40") == 0
    names, rows = read(tmp_path / "next.csv")
    assert names == [NAMES[column] for column in order]
    np.testing.assert_allclose(rows, truth[5:46, order], atol=0.01)
    assert not capsys.readouterr().err


def test_forecast_continues_from_the_last_snapshot_under_given_inputs(forecast, tmp_path):
    truth = oscillator(0.5j, 2)
    past, inputs = (
        write(tmp_path / "in.csv", truth[:20], range(4)),
        write(tmp_path / "u.csv", truth[19:], [0, 4]),
    )
    assert forecast(past, "--steps", "30", "--inputs", inputs, "--parameters", "2") == 0
    np.testing.assert_allclose(read(tmp_path / "next.csv")[1], truth[19:, :4], atol=0.01)


def test_inputs_are_found_by_run_and_time(forecast, tmp_path):
    east, west = (pandas.DataFrame(oscillator(start, 2), columns=NAMES) for start in (0.5j, -0.5))
    east, west = east.assign(run="east"), west.assign(run="west", time=west.time + 1)
    pandas.concat([east[:20], west[:30]]).drop(columns="force").to_csv(tmp_path / "in.csv", index=False)
    pandas.concat([west, east])[["run", "time", "force"]].to_csv(tmp_path / "u.csv", index=False)
    assert forecast(str(tmp_path / "in.csv"), "--steps", "15", "--inputs", str(tmp_path / "u.csv")) == 0
    found, truth = pandas.read_csv(tmp_path / "next.csv"), pandas.concat([east[19:35], west[29:45]])
    assert list(found.run) == list(truth.run)
    np.testing.assert_allclose(found[["time", "x", "gain"]], truth[["time", "x", "gain"]], atol=0.01)


def test_a_table_of_starts_has_one_row_for_each_run(forecast, tmp_path):
    runs = [oscillator(start, 2)[4 * k :] for k, start in enumerate((0.5j, -0.5))]
    pandas.DataFrame([run[0] for run in runs], columns=NAMES).assign(run=[7, 3]).to_csv(
        tmp_path / "in.csv", index=False
    )
    inputs = write(tmp_path / "u.csv", runs[0], [0, 4])
    assert forecast(str(tmp_path / "in.csv"), "--steps", "5", "--inputs", inputs) == 0
    found = pandas.read_csv(tmp_path / "next.csv")
    assert list(found.run) == [7] * 6 + [3] * 6
    np.testing.assert_allclose(found[NAMES], np.vstack([run[:6] for run in runs]), atol=0.01)


def test_a_schedule_may_begin_after_the_start_but_no_later(forecast, tmp_path, capsys):
    truth = oscillator(0.5j, 2)
    options = write(tmp_path / "in.csv", truth[:20]), "--steps", "9", "--inputs"
    assert forecast(*options, write(tmp_path / "u.csv", truth[20:], [0, 4])) == 0
    np.testing.assert_allclose(read(tmp_path / "next.csv")[1], truth[19:29], atol=0.01)
    assert forecast(*options, write(tmp_path / "u.csv", truth[21:], [0, 4])) == 2
    assert "no sample at 14.75" in capsys.readouterr().err


def test_a_log_with_the_newest_first_and_long_steps_that_skip_no_input(forecast, tmp_path):
    truth = oscillator(0.5j, 2)
    assert forecast(write(tmp_path / "in.csv", truth[::-1]), "--start", "2", "--steps", "3", "--dt", "3") == 0
    np.testing.assert_allclose(read(tmp_path / "next.csv")[1], truth[2:39:12], atol=0.01)


def test_forecast_warns_outside_the_data(forecast, tmp_path, capsys):
    assert (
        forecast(write(tmp_path / "in.csv", oscillator(0, 2)), "--steps", "1", "--inputs", "2", "--quiet")
        == 0
    )
    assert "leaves the region of the training data" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([0, 1, 2, 4, 5], [], "needs the column 'sum'"),
        (range(6), [], "no sample at 22.5"),
        (range(4), [], "1 input (force)"),
        (range(4), ["--inputs", "0"], "1 parameter (gain)"),
        (range(6), ["--inputs", "0,1"], "must be 1 number"),
        (range(6), ["--inputs", "0", "--steps", str(10**13)], "Use fewer --steps"),
        (range(6), ["--start", "50"], "count from 0 to 49"),
        (range(6), ["--start", "0", "--dt", "0.1"], "no sample at 10.1"),
    ],
)
def test_forecast_names_what_is_wrong(forecast, tmp_path, capsys, columns, options, message):
    assert forecast(write(tmp_path / "in.csv", oscillator(0, 2), columns), "--steps", "5", *options) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "next.csv").exists()


def test_masked_fields_without_times(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fields = np.cos(0.4 * np.arange(70)[:, None, None] + np.arange(12).reshape(3, 4))
    fields[:, 1, 2] = np.nan
    np.save("fields.npy", fields[:60])
    reading = ["fields.npy", "--time-axis", "0", "--trajectory-axis", "none"]
    assert main(["reduce", *reading, "--latent", "2"]) == 2
    assert "--dt" in capsys.readouterr().err
    assert main(["reduce", *reading, "--latent", "2", "--dt", "0.1", "--dynamics", "network"]) == 0
    assert main(["forecast", "biortho-reduce/rom.safetensors", *reading, "--steps", "10"]) == 0
    np.testing.assert_allclose(np.load("fields-forecast.npy"), fields[59:], atol=1e-3)
    assert main(["encode", "biortho-reduce/rom.safetensors", *reading]) == 0
    biortho.save(ProjAE([11, 2], seed=0), "model.safetensors")
    assert main(["forecast", "model.safetensors", *reading, "--steps", "1"]) == 2
    assert "holds no dynamics" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.delete(oscillator(1, 1), 7, 0), ["--latent", "2"], "uneven"),
        (oscillator(1, 1), [], "--latent"),
        (oscillator(1, 1), ["--latent", "2", "--dt", "1"], "--dt 1 contradicts the times"),
        (oscillator(1, 1), ["--latent", "2", "--inputs", "torque"], "no column 'torque'"),
        (oscillator(1, 1), ["--latent", "2", "--parameters", "force"], "changes within a trajectory"),
    ],
)
def test_reduce_names_what_is_wrong(tmp_path, capsys, rows, options, message):
    assert main(["reduce", write(tmp_path / "in.csv", rows), *options, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
