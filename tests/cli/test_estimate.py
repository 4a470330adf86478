from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import biortho
from biortho.cli.main import main
from biortho.models import LinearProjection

FIXTURES = Path(__file__).parents[1] / "fixtures"
# They read "T, top", "inlet" and "wall" of the states (t, t², 1 − t, 2t − t², 3 + t).
SENSORS = FIXTURES / "sensors-format-1.safetensors"
STATES = [[0.5, 0.25, 0.5, 0.75, 3.5], [0.2, 0.04, 0.8, 0.36, 3.2]]


@pytest.fixture
def estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *options, sensors=SENSORS):
        Path("readings.csv").write_text(text)
        return main(["estimate", str(sensors), "readings.csv", *options])

    return run


@pytest.mark.parametrize(
    "text",
    [
        "0.75,0.5,0.25\n0.36,0.2,0.04\n",
        'Wall,spare,inlet,"T, top"\n0.25,9,0.5,0.75\n0.04,7,0.2,0.36\n',
        "wall;inlet;T, top\n0,25;;0,75\n0,04;0,2;NaN\n",
        'wall,inlet,"T, top"\n,0.5,0.75\n,0.2,0.36\n',
        "0.5,0.25,0.5,0.75,3.5\n0.2,0.04,0.8,0.36,3.2\n",
        "0.75,0.5,0.25\n",
    ],
    ids=["in order", "by name", "gaps", "dead sensor", "whole states", "one time"],
)
def test_readings_become_states(text, estimate):
    assert estimate(text) == 0
    states = np.load("readings-estimated.npy")
    assert_allclose(states, STATES[: max(1, text.count("\n") - text[0].isalpha())], atol=0.02)


def test_the_outputs_have_names_and_times_and_wild_readings_get_a_warning(estimate, capsys):
    text = 'time,inlet,wall,"T, top"\n10,0.5,0.25,0.75\n20,0,0.9,0.9\n'
    assert estimate(text, "--out", "states.csv", "--std", "std.csv", "--quiet") == 0
    assert "they are: 2." in capsys.readouterr().err
    states, deviations = map(biortho.read_snapshots, ("states.csv", "std.csv"))
    assert states.state_names == deviations.state_names == ("inlet", "wall", "core", "T, top", "outlet")
    assert states.times.tolist() == [10, 20]
    expected = biortho.load(SENSORS).estimate([0.75, 0.5, 0.25], return_std=True)
    assert_allclose([states.values[0], deviations.values[0]], expected)


def test_the_sensors_of_a_field_are_found_by_row_and_give_fields(estimate):
    fields = np.linspace(0, 1, 8)[:, None, None] * np.arange(1, 7).reshape(2, 3)
    sensors = biortho.place_sensors(LinearProjection(6, 1), fields, 2, 1e-3, fixed=[5, 2])
    biortho.save(sensors, "field.safetensors")
    assert estimate("2,5\n1.5,3\n", sensors="field.safetensors") == 0
    assert_allclose(np.load("readings-estimated.npy"), fields[-1:] / 2, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "options", "told"),
    [
        ("inlet,wall,top\n1,2,3\n", [], "The sensors read 'T, top'"),
        ("1,2\n3,4\n", [], "The sensors give 3 readings"),
        ("1,2,3\n", ["--out", "a.csv", "--std", "a.csv"], "Name two files"),
        ("1,2,3\n", ["--std", "readings.csv"], "--std readings.csv is the input"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(text, options, told, estimate, capsys):
    assert estimate(text, *options) == 2
    assert told in capsys.readouterr().err
    assert [file.name for file in Path().iterdir()] == ["readings.csv"]


def test_models_and_sensors_are_told_apart(estimate, capsys):
    assert estimate("1,2,3\n", sensors=FIXTURES / "model-format-1.safetensors") == 2
    assert "holds a biortho model, not a set of sensors" in capsys.readouterr().err
    assert main(["encode", str(SENSORS), "readings.csv"]) == 2
    assert "holds a biortho set of sensors, not a model" in capsys.readouterr().err
