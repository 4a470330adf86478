"""What users stored with release 0.1.0 opens or resumes, and gives what it gave there."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import biortho

from . import programs
from .programs import FIXTURES

with np.load(FIXTURES / "expected.npz") as arrays:
    EXPECTED = dict(arrays)
STAGES = ["unfinished", "finished"]


def assert_same(found, key, single=False):
    """Up to the rounding of another processor or another order of operations."""
    tolerance = 1e-4 if single else 1e-8
    np.testing.assert_allclose(found, EXPECTED[key], rtol=tolerance, atol=tolerance)


def header(file):
    with safe_open(file, "pt") as stored:
        return json.loads(stored.metadata()["biortho"])


def stored_seconds(folder):
    """Each stored run's clock readings, which a run that started again could not repeat."""
    contents = [header(file)["content"] for file in folder.rglob("run-*.safetensors")]
    return [content["record"]["history"]["seconds"] for content in contents if "record" in content]


def round_as_the_writer_did(name, monkeypatch):
    """A checkpoint is named by a hash of its start, which `fit` and `sparsify` compute.

    So where arithmetic rounds otherwise than it did for the fixtures, the hash is given the writer's
    arrays in place of any that equal them up to rounding. Elsewhere the bytes must be the same.
    """
    if programs.arithmetic() == EXPECTED["arithmetic"]:
        return
    written = np.split(EXPECTED[f"{name}/hashed"], np.cumsum(EXPECTED[f"{name}/hashed-sizes"])[:-1])
    sha256 = hashlib.sha256

    def as_written(data):
        found = np.frombuffer(data, np.float64)
        near = [old for old in written if old.shape == found.shape and np.allclose(found, old, 0, 1e-9)]
        return min(near, key=lambda old: np.abs(old - found).max(), default=data)

    class Digest:
        def __init__(self, *args, **kwargs):
            self._digest = sha256(*args, **kwargs)

        def update(self, data):
            is_array = isinstance(data, memoryview) and data.nbytes and data.nbytes % 8 == 0
            self._digest.update(as_written(data) if is_array else data)

        def __getattr__(self, name):
            return getattr(self._digest, name)

    monkeypatch.setattr(hashlib, "sha256", Digest)


@pytest.mark.parametrize("name", sorted(file.stem for file in FIXTURES.glob("models/*")))
def test_models_open_and_survive_another_save(name, tmp_path):
    model = programs.load_model(name)
    assert str(model.dtype) == ("torch.float32" if "float32" in name else "torch.float64")
    biortho.save(model, tmp_path / "again.safetensors")
    for opened in (model, biortho.load(tmp_path / "again.safetensors")):
        assert_same(programs.outputs(opened), f"models/{name}", single="float32" in name)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("name", programs.TRAININGS)
def test_runs_resume(name, stage, tmp_path):
    folder = shutil.copytree(FIXTURES / stage / name, tmp_path / "checkpoints")
    (seconds,) = stored_seconds(folder)
    run = programs.run_training(name, folder)
    assert run.history.seconds[: len(seconds)] == seconds, "the run started again"
    assert_same(run.history.losses, f"{name}/losses", single="float32" in name)
    assert_same(programs.outputs(run.model), f"{name}/outputs", single="float32" in name)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("name", programs.PATHS)
def test_penalty_paths_resume(name, stage, tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / stage / name, tmp_path / "checkpoints")
    # A path records no times, so mark a number that it only carries along.
    (file,) = (file for file in folder.iterdir() if "path" in header(file)["content"])
    marked = header(file)
    marked["content"]["path"]["phi_norms"][0] = -1.0
    tensors = {key: tensor.clone() for key, tensor in load_file(file).items()}
    save_file(tensors, file, {"biortho": json.dumps(marked)})
    refits = stored_seconds(folder)
    round_as_the_writer_did(name, monkeypatch)

    result = programs.run_path(name, folder)
    assert result.path.phi_norms[0] == -1.0, "the path started again"
    assert stage == "unfinished" or result.run.history.seconds in refits, "the refit started again"
    assert result.rows.tolist() == EXPECTED[f"{name}/rows"].tolist()
    assert_same(result.path.psi_norms, f"{name}/norms")
    assert_same(programs.outputs(result.model), f"{name}/outputs")


def test_an_interrupted_fit_goes_on_with_its_optimizer(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "fit", tmp_path / "fit"))
    finished, unfinished = sorted(stored_seconds(Path("folder")), key=len, reverse=True)
    round_as_the_writer_did("fit", monkeypatch)

    assert programs.run_fit("--resume") == 0
    runs = json.loads(Path("folder/results.json").read_text())["runs"]
    assert [run["recipe"]["optimizer"] for run in runs] == ["adam", "adam"]
    assert runs[0]["history"]["seconds"] == finished, "the first member started again"
    assert runs[1]["history"]["seconds"][: len(unfinished)] == unfinished, "the second member started again"
    assert_same([run["history"]["losses"] for run in runs], "fit/losses")
    assert_same(programs.outputs(biortho.load("folder/model.safetensors")), "fit/outputs")
