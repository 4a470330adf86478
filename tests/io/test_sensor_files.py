import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import biortho
from biortho import InputError, container
from biortho.io import sensor_files

FIXTURE = Path(__file__).parents[1] / "fixtures" / "sensors-format-1.safetensors"


def test_format_1_opens_and_survives_another_save(tmp_path):
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    biortho.save(biortho.load(FIXTURE), tmp_path / "again.safetensors")
    for sensors in map(biortho.load, (FIXTURE, tmp_path / "again.safetensors")):
        assert sensors.labels == ["T, top", "inlet", "wall"]
        found = sensors.estimate(np.array(expected["readings"], float), return_std=True, return_flags=True)
        for array, name in zip(found, ("states", "deviations", "flags"), strict=True):
            assert_allclose(array, expected[name], rtol=1e-6)


def test_a_table_of_readings_is_matched_by_name():
    sensors, table = (
        biortho.load(FIXTURE),
        pandas.DataFrame({"wall": [0.25], "inlet": [0.5], "T, top": [0.75]}),
    )
    assert_allclose(sensors.estimate(table), sensors.estimate([[0.75, 0.5, 0.25]]))
    with pytest.raises(InputError, match="lack the sensor 'wall'"):
        sensors.estimate(table.rename(columns={"wall": "floor"}))


@pytest.mark.parametrize(
    ("damage", "told"),
    [
        (lambda content: content.pop("points"), "lacks 'points'"),
        (lambda content: content["noise"].fill_(np.nan), "NaN"),
        (lambda content: content["probes"].append([5]), "damaged"),
        (lambda content: content["calibration"].update(widening=-1.0), "'widening' is negative"),
        (lambda content: content["families"][0]["shares"].neg_(), "'shares' is negative"),
        (lambda content: content["probes"][0].__setitem__(0, -1), "outside the state"),
        (lambda content: content["families"].pop(), "number of families"),
    ],
)
def test_damage_is_named(damage, told, tmp_path):
    content = container.read(FIXTURE, sensor_files.KIND, 1)
    damage(content)
    (tmp_path / "damaged").write_bytes(container.pack(content, sensor_files.KIND, 1))
    with pytest.raises(InputError, match=told):
        biortho.load(tmp_path / "damaged")
