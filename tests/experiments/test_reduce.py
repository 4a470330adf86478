import json

import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.dynamics import Trajectories, VortexShedding, vortex_data
from biortho.experiments.reduce import ginzburg_landau
from biortho.experiments.reduce.wake import refined_wake_model
from biortho.experiments.vortex_metrics import LATE, prediction_error
from biortho.models import ProjAE
from biortho.rom import EncoderROM, SteppedROM


def test_the_study_leaves_a_report_and_a_model_with_the_reported_error(tmp_path, monkeypatch, capsys):
    for name, value in {"POINTS": 96, "STEPS": 40, "TRAINING": 4, "VALIDATION": 2, "TEST": 3}.items():
        monkeypatch.setattr(ginzburg_landau, name, value)
    monkeypatch.setattr("biortho.reduction.equations.trainer._MOST_ITERATIONS", 4)
    monkeypatch.setattr("biortho.reduction.equations.route._ENOUGH", 8)
    assert main(["reduce", "--latent", "4", "--quiet", "--out", str(tmp_path / "out")]) == 0
    assert "linear pair from balanced" in capsys.readouterr().out
    assert (tmp_path / "out/report.html").read_text(encoding="utf-8").count("<img") == 2
    (found,) = json.loads((tmp_path / "out/results.json").read_text())["orders"]
    assert found["test_errors"]["reduce"] < found["test_errors"]["balanced truncation"]

    system, (_, _, test) = ginzburg_landau.impulse_data(seed=0)
    rom = SteppedROM(biortho.load(tmp_path / "out/model.safetensors"), system, found["max_step"])
    y = system.g(test.x)
    shares = (rom.forecast(test.x[:, 0], 0.5, 40).y - y).square().sum((1, 2)) / y.square().sum((1, 2))
    assert float(shares.mean()) == pytest.approx(found["test_errors"]["reduce"])


def test_the_study_refuses_the_options_of_a_file(tmp_path, capsys):
    assert main(["reduce", "--dt", "1", "--out", str(tmp_path / "out")]) == 2
    assert "--dt needs a FILE" in capsys.readouterr().err


def test_refining_lowers_the_late_error_of_a_wake_model():
    system = VortexShedding()
    training, validation, test = (Trajectories(d.t[:31], d.x[:200:7, :31]) for d in vortex_data())
    flat = ProjAE([3, 3, 3, 2], "overparam", seed=0)
    for layer in flat.layers:
        layer.set_pair(*[torch.eye(3, layer.r)] * 2)
    bent = refined_wake_model(flat, system, training, validation, iterations=20)
    before, after = (
        prediction_error(EncoderROM(model, system).forecast(test.x[:, 0], 0.1, 30).x, test, LATE)
        for model in (flat, bent)
    )
    assert after < before / 10 and bent.method == "overparam"
