import errno
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import biortho
from biortho.cli.main import main
from biortho.experiments import fit_figures, fit_report
from biortho.experiments.report import Report
from biortho.io.snapshots import Snapshots
from biortho.training.checkpoints import Checkpoint

SMALL = ["--latent", "2", "--widths", "5,5", "--members", "2", "--steps", "400"]
RESULTS = ["model.safetensors", "report.html", "results.json"]


def pulse(count=60, n=40):
    return np.exp(-(((np.linspace(0, 1, n) - np.linspace(0.35, 0.65, count)[:, None]) / 0.15) ** 2))


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Runs the command in a folder that holds data.npy."""
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", pulse())
    return lambda *options, file="data.npy": main(["fit", str(file), "--out", "out", *SMALL, *options])


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small study's time."""
    monkeypatch.setattr(Report, "figure", lambda *_: None)


def contents(folder="out"):
    return {
        str(file.relative_to(folder)): file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()
    }


def results(folder="out"):
    return json.loads(Path(folder, "results.json").read_text())


def test_fit_prints_and_saves_what_the_python_function_gives(fit, capsys):
    assert fit("--seed", "3", "--method", "overparam") == 0
    expected = biortho.fit(pulse(), 2, widths=[5, 5], members=2, steps=400, seed=3, method="overparam")
    assert sorted(os.listdir("out")) == RESULTS
    x = torch.tensor(pulse())
    assert torch.equal(biortho.load("out/model.safetensors")(x), expected.model(x))
    assert str(expected) in capsys.readouterr().out
    record = results()
    assert record["errors"]["held_out"] == expected.errors.held_out < record["pod_errors"]["held_out"]
    assert (record["settings"]["seed"], len(record["runs"])) == (3, 2)
    assert record["versions"]["biortho"] == biortho.__version__
    sources = re.findall(r'(?:src|href)="(.{15})', Path("out/report.html").read_text())
    assert sources == ["data:image/png;"] * 4


def test_training_options_reach_the_runs(fit, no_figures):
    options = ["--optimizer", "sgd", "--rate", "0.02", "--batch-size", "16", "--dtype", "float32"]
    assert fit(*options, "--scaling", "30,10", "--no-compress", "--quiet") == 0
    record = results()
    recipe = record["runs"][1]["recipe"]
    assert (recipe["optimizer"], recipe["rate"], recipe["batch_size"]) == ("sgd", 0.02, 16)
    assert [variable["entries"] for variable in record["variables"]] == ["1 to 30", "31 to 40"]
    assert biortho.load("out/model.safetensors").dtype == torch.float32


def test_names_stay_plain_text(fit, capsys):
    names = ["<script>a</script>", "$\\frac{$", "[bold]c[/x]"]
    file = Path("<img src=x>[red]&.csv")
    rows = pulse(n=5)[:, 1:4] * [1e6, 1, 1e-3]
    np.savetxt(file, rows, delimiter=",", header=",".join(names), comments="")
    assert fit("--widths", "3", file=file) == 0
    page, printed = Path("out/report.html").read_text(), capsys.readouterr().out
    assert "<script" not in page and "<img src=x" not in page
    assert "&lt;img src=x&gt;[red]&amp;.csv" in page and "&lt;script&gt;a" in page
    assert all(name in printed for name in [*names, file.name])


def test_an_exact_linear_model_is_announced(fit, capsys):
    np.save("line.npy", np.outer(np.sin(np.arange(30)), np.arange(8)))
    assert main(["fit", "line.npy", "--latent", "1", "--out", "out"]) == 0
    assert "A linear model is already exact" in capsys.readouterr().out
    assert results()["pod_is_exact"] and sorted(os.listdir("out")) == RESULTS


def test_a_field_of_two_dimensions_is_drawn_as_images():
    x = pulse(20, 90)
    result = biortho.fit(x, 2, steps=1, members=1)
    figure, caption = fit_figures.worst_snapshot(Snapshots(x, (20,), (9, 10)), result)
    row = int(re.search(r"number (\d+)", caption)[1]) - 1
    assert row in result.split.held_out
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array(), x[row].reshape(9, 10))
    assert fit_report.results(result)["widths"] == result.model.widths


@pytest.mark.parametrize("name", ["burgers_shock.mat", "NLS.mat", "vonKarman_a.dat", "data_driven_heat.h5"])
def test_public_files_beat_pod(shared_data, tmp_path, no_figures, name):
    options = ["--latent", "2", "--steps", "5000", "--members", "1", "--out", str(tmp_path)]
    assert main(["fit", str(shared_data / name), *options]) == 0
    assert results(tmp_path)["errors"]["held_out"] < results(tmp_path)["pod_errors"]["held_out"] / 1.5


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("absent.npy", [], "absent.npy"),
        ("nan.mat", [], "NaN"),
        ("data.npy", ["--latent", "41"], "above the state size 40"),
        ("data.npy", ["--widths", "4,8"], "must not grow"),
        ("data.npy", ["--scaling", "3"], "does not divide"),
        ("data.npy", ["--max-memory", "1kB", "--no-compress"], "--max-memory"),
        ("data.npy", ["--device", "abacus"], "not a device's name"),
        ("data.npy", ["--device", "cuda:99"], "not available"),
        ("data.npy", ["--out", "data.npy"], "is a file"),
        ("data.npy", ["--out", "data.npy/out"], "cannot write"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(fit, capsys, file, options, message):
    scipy.io.savemat("nan.mat", {"u": np.full((9, 20), np.nan)})
    assert fit(*options, file=file) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and sorted(os.listdir()) == ["data.npy", "nan.mat"]


def test_results_are_replaced_only_when_asked(fit, no_figures, capsys):
    assert fit() == 0
    Path("out/notes.txt").write_text("mine")
    before = contents()
    assert fit("--seed", "1") == 2 and "--overwrite" in capsys.readouterr().err
    assert fit("--resume") == 0 and "nothing to resume" in capsys.readouterr().err
    assert fit("--overwrite", "--latent", "41") == 2
    assert contents() == before
    assert fit("--seed", "1", "--overwrite") == 0
    assert [name for name, content in contents().items() if content == before[name]] == ["notes.txt"]


def interrupt_after(monkeypatch, saves):
    """Press Ctrl-C once that many checkpoints are written. Returns the steps of all that are written."""
    save, steps = Checkpoint.save, []

    def save_and_interrupt(self, state):
        save(self, state)
        steps.append(state["record"]["history"]["steps"][-1])
        if len(steps) == saves:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)

    monkeypatch.setattr(Checkpoint, "save", save_and_interrupt)
    return steps


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize(
    "options",
    [
        ["--workers", "1"],
        ["--workers", "2", "--dtype", "float32"],
        ["--backend", "torch", "--steps", "30", "--members", "1"],
        ["--optimizer", "lbfgs", "--steps", "30", "--members", "1"],
    ],
    ids=" ".join,
)
def test_resuming_after_ctrl_c_equals_an_unbroken_run(fit, no_figures, monkeypatch, capsys, options):
    assert fit(*options, "--out", "unbroken") == 0
    steps = interrupt_after(monkeypatch, 7)
    options = [*options, "--checkpoint-seconds", "1e-9"]
    assert fit(*options) == 130 and "--resume" in capsys.readouterr().err
    assert fit(*options) == 2 and "unfinished" in capsys.readouterr().err
    assert fit(*options, "--resume") == 0

    runs = results()["runs"]
    assert len(steps) == sum(len(run["history"]["steps"]) - 1 for run in runs), "a stretch was trained twice"
    assert contents()["model.safetensors"] == contents("unbroken")["model.safetensors"]
    losses = [[run["history"]["losses"] for run in record] for record in (runs, results("unbroken")["runs"])]
    assert losses[0] == losses[1] and sorted(os.listdir("out")) == RESULTS


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.usefixtures("ctrl_c")
def test_resuming_refuses_other_settings_other_data_and_a_damaged_checkpoint(fit, monkeypatch, capsys):
    interrupt_after(monkeypatch, 1)
    assert fit("--workers", "1") == 130
    before = contents()
    assert fit("--resume", "--steps", "500") == 2
    assert "--steps was 400 and is now 500" in capsys.readouterr().err
    np.save("other.npy", 2 * pulse())
    assert fit("--resume", file="other.npy") == 2 and "content has changed" in capsys.readouterr().err
    assert contents() == before

    (checkpoint,) = Path("out").rglob("*.safetensors")
    checkpoint.write_bytes(checkpoint.read_bytes()[:-40])
    assert fit("--resume") == 2 and "truncated" in capsys.readouterr().err


# The writes of a study: its settings, two checkpoints, the model, the report and the results.
@pytest.mark.parametrize("writes", range(1, 6))
def test_a_full_disk_loses_nothing(fit, no_figures, monkeypatch, capsys, writes):
    assert fit("--seed", "1", "--out", "unbroken") == 0 and fit() == 0
    before, room = contents(), iter(range(writes))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        assert fit("--seed", "1", "--overwrite", "--workers", "1") == 1
    assert "No space left" in capsys.readouterr().err
    assert before.items() <= contents().items()
    # Before the first checkpoint there is nothing to resume, and the message must not promise it.
    assert fit("--seed", "1", "--resume" if writes > 1 else "--overwrite") == 0
    assert contents()["model.safetensors"] == contents("unbroken")["model.safetensors"]


def test_resuming_after_a_kill_equals_an_unbroken_run(fit, no_figures):
    options = ["--steps", "10000", "--checkpoint-seconds", "1e-9"]
    assert fit("--steps", "10000", "--out", "unbroken") == 0
    command = [sys.executable, "-m", "biortho", "fit", "data.npy", "--out", "out", *SMALL, *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(Path("out").rglob("run-*.safetensors")):
            time.sleep(0.01)
        process.kill()
    assert not Path("out/results.json").exists() and any(Path("out").rglob("run-*.safetensors"))
    assert fit("--steps", "10000", "--resume") == 0
    assert contents()["model.safetensors"] == contents("unbroken")["model.safetensors"]
    assert sorted(os.listdir("out")) == RESULTS
