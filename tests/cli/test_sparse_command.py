import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.data.layout import StateLayout, Variable
from biortho.data.snapshots import Snapshots
from biortho.experiments.report import new_figure
from biortho.experiments.sparse.comparison import METHODS, UNDER_NOISE, Settings
from biortho.experiments.sparse.figures import Field
from biortho.experiments.sparse.on_file import dense_model, scaled_problem
from biortho.fitting.pipeline import prepare
from biortho.training import Execution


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


def test_with_noise_it_places_sensors_by_name_and_leaves_them(sparse, capsys):
    names = ["<b>inlet</b>", *(f"p{place}" for place in range(1, 14))]
    pulse = np.load("pulse.npy")[::2, ::3]
    np.savetxt("named.csv", pulse, delimiter=",", header=",".join(names), comments="")
    np.save("volumes.npy", np.linspace(1, 2, 14))
    options = (
        "--latent 1 --widths 3 --rows 3 --effort 0.02 --noise 1% --forbidden p6,7-8 --weights volumes.npy"
    )
    assert sparse("named.csv", *options.split(), "--fixed", names[0]) == 0
    sensors, found = biortho.load("out/sensors.safetensors"), results()
    assert sensors.labels == found["sensors"]["labels"] == [names[row] for row in sensors.rows]
    assert sensors.noise == pytest.approx(0.01 * np.sqrt(np.mean(pulse**2)))
    for rows in (sensors.rows.tolist(), *(run["rows"] for run in found["runs"])):
        assert 0 in rows
        assert not {6, 7, 8} & set(rows)
    by_noise = found["error_by_noise"]["errors"]
    assert set(by_noise) == set(found["error_by_count"]["errors"]) == set(UNDER_NOISE)
    assert by_noise["secants"][0] < by_noise["secants"][2] < by_noise["secants"][4]
    assert found["sensors"]["error"] < found["sparse"]["errors"]["noisy"]
    assert "<b>inlet</b>" in capsys.readouterr().out
    assert "<b>inlet" not in Path("out/report.html").read_text()


def test_the_dense_model_of_a_weighted_study_does_not_depend_on_the_mesh():
    pulse = np.exp(-(((np.linspace(0, 1, 20) - np.linspace(0.35, 0.65, 30)[:, None]) / 0.15) ** 2))
    cells, states = np.r_[np.arange(20), np.arange(10)], []
    for columns, volumes in ((cells[:20], np.ones(20)), (cells, 1 / np.bincount(cells)[cells])):
        task = prepare(pulse[:, columns], 1, widths=[3], weights=volumes)
        dense = dense_model(task, Settings(3, "retraction", 0.002, 0, "muon"), Execution())
        states.append(scaled_problem(task, dense, None)[1](dense)(pulse[:, columns]).detach()[:, :20])
    assert torch.allclose(*states, atol=1e-6)
    assert (states[0] - torch.tensor(pulse)).norm() < 0.5 * np.linalg.norm(pulse)


def test_sensors_are_drawn_where_they_are_in_a_plane():
    x, y = np.linspace(0, 3, 7), np.linspace(-1, 1, 6)
    mask = np.zeros((2, 6, 7), bool)
    mask[:, 2, 3] = True
    variables = [Variable(name, (6, 7), ("y", "x")) for name in "uv"]
    layout = StateLayout.stacking(variables, coordinates={"x": x, "y": y}, mask=mask)
    field = Field.of_snapshots(Snapshots.of(np.random.default_rng(0).random((5, layout.size)), [5], layout))
    places = field.draw(new_figure()[1])
    for row in (0, 20, 70):
        assert layout.label(row).endswith("y={1:g}, x={0:g}".format(*places[row]))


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
        ("--noise 0.1", "--noise needs a FILE"),
        ("pulse.npy --groups 2", "needs --noise"),
        ("pulse.npy --noise 0.1 --groups 3", "does not divide into 3"),
        ("pulse.npy --noise 0.1 --fixed outlet", "'outlet' is no entry's name"),
        ("pulse.npy --noise 0.1 --fixed 3 --forbidden 0-5", "share the rows 3"),
        ("pulse.npy --noise 0.1 --forbidden 0-30", "31 of the 40 are forbidden"),
        ("pulse.npy --noise pulse.npy", "one for each of the state's 40 entries"),
        ("--variable u", "--variable needs a FILE"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(options, told, sparse, capsys):
    assert sparse(*options.split()) == 2
    assert told in capsys.readouterr().err
    assert not Path("out").exists()
