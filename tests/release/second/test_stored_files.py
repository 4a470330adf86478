"""What users stored with release 2eef1e9 opens or resumes, and gives what it gave there."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from safetensors.torch import load_file, save_file

import biortho
from biortho.cli.main import main
from biortho.rom import LearnedROM

from ..test_stored_files import STAGES, header, stored_seconds
from . import programs
from .programs import FIXTURES

with np.load(FIXTURES / "expected.npz") as arrays:
    EXPECTED = dict(arrays)


def assert_same(found, key):
    assert_allclose(found, EXPECTED[key], rtol=1e-8, atol=1e-8)


def opened_twice(name, folder):
    """As the release stored it, and after another save."""
    biortho.save(programs.load(name), folder / "again.safetensors")
    return programs.load(name), biortho.load(folder / "again.safetensors")


@pytest.mark.parametrize("name", programs.ROMS)
def test_learned_roms_open(name, tmp_path):
    for rom in opened_twice(name, tmp_path):
        assert isinstance(rom, LearnedROM)
        assert_same(programs.rom_outputs(rom), name)
        assert rom.equations(digits=3) == EXPECTED[f"{name}/equations"]
        assert rom.drive_names == (("force", "k") if name == "driven" else ())


def test_a_learned_projection_opens(tmp_path):
    for model in opened_twice("projection", tmp_path):
        assert_same(programs.projection_outputs(model), "projection")
        assert model.layout.names == ("a", "b", "c")


def test_a_model_opens_with_its_layout(tmp_path):
    for model in opened_twice("layout", tmp_path):
        assert_same(programs.projection_outputs(model), "layout")
        assert programs.layout_text(model.layout) == EXPECTED["layout/text"]


def test_sensors_open(tmp_path):
    for sensors in opened_twice("sensors", tmp_path):
        assert_same(programs.sensor_outputs(sensors), "sensors")


@pytest.mark.parametrize("name", programs.COMMANDS)
def test_commands_apply_stored_files(name, tmp_path):
    columns, values = programs.run_command(name, tmp_path)
    assert columns == EXPECTED[f"{name}/header"]
    assert_same(values, name)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("name", programs.TRAININGS)
def test_runs_resume(name, stage, tmp_path):
    folder = shutil.copytree(FIXTURES / stage / name, tmp_path / "checkpoints")
    (seconds,) = stored_seconds(folder)
    run = programs.run_training(name, folder)
    assert run.history.seconds[: len(seconds)] == seconds, "the run started again"
    assert_same(run.history.losses, f"{name}/losses")
    assert_same(programs.projection_outputs(run.model), f"{name}/outputs")


def test_an_interrupted_refinement_goes_on(tmp_path):
    (stored,) = (FIXTURES / "unfinished" / "refinement").iterdir()
    fresh = programs.run_refinement(tmp_path)
    (file,) = tmp_path.iterdir()
    # The name holds the errors at the start to the last bit, so it lasts only where they round alike.
    if list(fresh.history[0]) == EXPECTED["refinement"][0].tolist():
        assert file.name == stored.name
    marked = header(stored)
    marked["content"]["history"][1][1] = 1e9
    save_file(load_file(stored), file, {"biortho": json.dumps(marked)})

    history = programs.run_refinement(tmp_path).history
    assert history[1][1] == 1e9, "the refinement started again"
    assert_allclose(history[2], EXPECTED["refinement"][2], rtol=1e-12)
    assert history[-1][0] <= 1.1 * EXPECTED["refinement"][-1, 0]


def test_an_interrupted_reduce_resumes(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "folder", tmp_path / "folder")
    shutil.copy(FIXTURES / "decay.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main([*programs.REDUCE, "--resume"]) == 0
    x = biortho.read_snapshots("decay.csv").values
    forecast = biortho.load("folder/rom.safetensors").forecast(x[0], programs.DT, len(x) - 1)
    assert_allclose(forecast.x[0], x, atol=1e-3)
