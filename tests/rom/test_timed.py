"""The released ROM with an input `force`, under inputs that must be found by time."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from torch.testing import assert_close

import biortho
from biortho.dynamics import Trajectories

pytestmark = pytest.mark.filterwarnings("ignore::biortho.rom.ExtrapolationWarning")
FIXTURES = Path(__file__).parents[1] / "release" / "second" / "fixtures"
ROM = biortho.load(FIXTURES / "driven.safetensors")
RUNS = pandas.read_csv(FIXTURES / "driven.csv").set_index(["run", "time"])
RUNS["force"] *= RUNS.k


def by_position(run, start):
    rows = RUNS.loc[run].to_numpy()[start : start + 6]
    return ROM.forecast(rows[0, :3], steps=5, u=rows[:, 3:4], q=[1.0]).x[0]


@pytest.mark.parametrize("kind", ["row", "table", "xarray", "dates"])
def test_inputs_follow_the_time_of_the_start(kind):
    frame = RUNS.loc[1]
    if kind == "dates":
        frame = frame.set_axis(pandas.Timestamp("2020-01-01") + pandas.to_timedelta(frame.index, "s"))
    states, u = frame[["c", "b", "a"]], frame.force
    start = states.iloc[[10]] if kind == "table" else states.iloc[10]
    if kind == "xarray":
        start, u = states.to_xarray().isel(time=10), u.to_xarray()
    assert_close(ROM.forecast(start, steps=5, u=u, q=[1.0]).x[0], by_position(1, 10))
    with pytest.raises(biortho.InputError, match="no sample at"):
        ROM.forecast(start, steps=5, u=u[:6], q=[1.0])


def test_each_run_gets_its_own_inputs():
    starts = RUNS.loc[[(3, 1.0), (0, 2.0)], ["a", "b", "c"]]
    found = ROM.forecast(starts, steps=5, u=RUNS[["force"]], q=[1.0]).x
    assert_close(list(found), [by_position(3, 4), by_position(0, 8)])


def test_a_record_is_continued_from_its_latest_time():
    frame = RUNS.loc[2]
    past = frame[["a", "b", "c"]].iloc[np.arange(12, 6, -1)]
    assert_close(ROM.forecast_after(past, 5, frame.force, q=[1.0]).x[0], by_position(2, 12))


def test_a_track_takes_its_inputs_at_the_times_of_the_readings():
    frame, rom = RUNS.loc[1], biortho.load(FIXTURES / "driven.safetensors")
    x, u, q = (torch.tensor(frame[names].to_numpy()) for names in (["a", "b", "c"], ["force"], ["k"]))
    rom.calibrate([Trajectories(torch.tensor(frame.index.to_numpy()), x[None], u[None], q[:1])])
    readings = frame[["a"]].iloc[10:16].mask(lambda table: table == table.max())
    options = {"rows": [0], "noise": 0.1, "q": [1.0]}
    by_time, by_row = (biortho.track(rom, readings, u=each, **options) for each in (frame.force, u[10:16]))
    assert_close(by_time.x, by_row.x)
