import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.experiments.sparse.comparison import METHODS


@pytest.fixture
def sparse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pulse = np.exp(-(((np.linspace(0, 1, 40) - np.linspace(0.35, 0.65, 60)[:, None]) / 0.15) ** 2))
    np.save("pulse.npy", pulse)
    return lambda *options: main(["sparse", "--out", "out", "--quiet", *options])


def results():
    return json.loads(Path("out/results.json").read_text())


def test_on_a_file(sparse, capsys):
    assert sparse("pulse.npy", "--latent", "2", "--widths", "6,4", "--rows", "8", "--effort", "0.05") == 0
    assert sorted(os.listdir("out")) == [
        "dense.safetensors",
        "report.html",
        "results.json",
        "sparse.safetensors",
    ]
    x = torch.tensor(np.load("pulse.npy")[results()["split"]["held_out"]])
    for name, read in (("sparse", 8), ("dense", 40)):
        model = biortho.load(f"out/{name}.safetensors")
        assert torch.func.jacrev(model.encode)(x[0]).any(0).sum() == read
        error = (model(x) - x).norm() / x.norm()
        assert results()[name]["errors"]["reconstruction"] == pytest.approx(error.item())
        assert error < results()["pod_error"]
    assert {run["method"] for run in results()["runs"] if run["count"] == 8} == set(METHODS)
    assert "Against Q-DEIM" in capsys.readouterr().out
    assert Path("out/report.html").read_text().count("<img") == 3


def test_on_burgers_the_sparse_rom_beats_pod_galerkin(sparse):
    assert sparse("--grid", "64", "--widths", "8,8", "--rows", "12", "--effort", "0.1") == 0
    errors = {name: lap["mean_error"] for name, lap in results()["forecasts"].items()}
    assert errors["sparse ROM"] < errors["POD-Galerkin"]
    assert errors["sparse ROM"] == pytest.approx(errors["tensor ROM"], rel=1e-6)
    assert len(biortho.load("out/sparse.safetensors").rows) == 12


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ("pulse.npy --latent 2 --widths 6 --rows 5", "fewer than the outer layer's width 6"),
        ("pulse.npy --rows 41", "more than the 40"),
        ("pulse.npy --grid 100", "--grid"),
        ("missing.npy", "missing.npy"),
        ("--rows 2", "fewer than the outer layer's width 3"),
        ("--variable u", "--variable needs a FILE"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(options, told, sparse, capsys):
    assert sparse(*options.split()) == 2
    assert told in capsys.readouterr().err
    assert not Path("out").exists()
