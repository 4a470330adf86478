"""`biortho fit --parameters` and `biortho predict`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from biortho.cli.main import main
from biortho.experiments.report import Report

LINE, TIMES = np.linspace(0, 1, 12), np.linspace(0, 2, 6)
Q = np.random.default_rng(0).uniform(1, 2, (30, 2))
QUICK = ["--latent", "2", "--effort", "quick", "--out", "out", "--quiet"]
PREDICT = ["predict", "out/predictor.safetensors"]


def fields(q):
    return np.sin(q[:, :1] * LINE) * np.exp(-q[:, 1:] * LINE)


@pytest.fixture(autouse=True)
def captions(tmp_path, monkeypatch):
    """Works in an empty folder. Figures are made, but not drawn."""
    monkeypatch.chdir(tmp_path)
    shown = []
    monkeypatch.setattr(Report, "figure", lambda _, figure, caption: shown.append((figure, caption)))
    return shown


def test_columns_of_a_table_are_parameters_by_name(captions, capsys):
    columns = ["wave", "decay", *(f"u{entry}" for entry in range(12))]
    pd.DataFrame(np.c_[Q, fields(Q)], columns=columns).to_csv("solves.csv", index=False)
    assert main(["fit", "solves.csv", "--parameters", "wave,decay", *QUICK]) == 0
    assert json.loads(Path("out/results.json").read_text())["prediction_error"] < 1e-3
    (figure,) = (figure for figure, caption in captions if "against each parameter" in caption)
    assert [panel.get_xlabel() for panel in figure.axes] == ["wave", "decay"]

    new = np.array([[1.3, 1.6], [1.5, 1.4], [1.7, 1.5]])
    pd.DataFrame({"decay": new[:, 1], "wave": new[:, 0]}).to_csv("new.csv", index=False)
    assert main([*PREDICT, "new.csv", "--out", "fields.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("fields.csv")[columns[2:]], fields(new), atol=1e-3)

    assert main([*PREDICT, "wave=3,decay=1.5"]) == 0 and "wave = 3 is outside" in capsys.readouterr().err
    for values, message in (
        ("wave=1.5", "lacks the parameter 'decay'"),
        ("wave=x", "numbers"),
        ("no.csv", "no file"),
    ):
        assert main([*PREDICT, values, "--overwrite"]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize("source", ["speed", "speeds.csv"])
def test_runs_are_predicted_at_any_times(source):
    speeds = np.linspace(1, 2, 7)
    np.savez(
        "runs.npz", u=np.sin(3 * LINE - speeds[:, None, None] * TIMES[:, None]) ** 3, t=TIMES, speed=speeds
    )
    pd.DataFrame({"speed": speeds}).to_csv("speeds.csv", index=False)
    reading = ["--variable", "u", "--trajectory-axis", "0"]
    assert main(["fit", "runs.npz", *reading, "--parameters", source, *QUICK]) == 0
    assert main([*PREDICT, "speed=1.4", "--times", "0.4,1.2"]) == 0
    expected = np.sin(3 * LINE - 1.4 * np.array([[0.4], [1.2]])) ** 3
    np.testing.assert_allclose(np.load("fields-predicted.npy").reshape(2, 12), expected, atol=1e-2)


def test_a_time_limit_leaves_a_model_and_says_so(capsys):
    np.save("x.npy", fields(Q))
    assert main(["fit", "x.npy", "--time-axis", "rows", "--time-limit", "1e-6", *QUICK]) == 0
    assert "time limit" in capsys.readouterr().out and Path("out/model.safetensors").exists()
