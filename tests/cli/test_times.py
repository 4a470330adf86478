"""Units, calendars and named arrays, from `biortho reduce FILE` through to `biortho forecast`."""

from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lsim

import biortho
from biortho.cli.main import main
from biortho.experiments.output import OutputFolder
from biortho.io.named_values import constant_in_runs, named_values

REDUCE = "--latent 2 --dynamics linear --effort quick --out fit --quiet"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(line.split())


def spiral(count, first=0):
    z = np.exp((0.5j - 0.01) * np.arange(first, first + count))
    return np.c_[z.real, z.imag]


def write_field(name, times, units, calendar):
    clock = ("time", times, {"units": units, "calendar": calendar})
    xarray.Dataset({"u": (("time", "x"), spiral(len(times)))}, {"time": clock}).to_netcdf(name)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_rom_remembers_its_unit_of_time(calendar):
    write_field("hours.nc", 6.0 * np.arange(40), "hours since 2020-01-01", calendar)
    write_field("days.nc", 0.25 * np.arange(8), "days since 2021-02-27", calendar)
    assert run(f"reduce hours.nc {REDUCE}") == 0
    assert run("forecast fit/rom.safetensors days.nc --steps 3 --out next.nc") == 0
    found = xarray.load_dataset("next.nc")
    dates = xarray.date_range("2021-02-28 18:00", periods=4, freq="6h", calendar=calendar)
    assert list(found.indexes["time"]) == list(dates)
    assert_allclose(found.u, spiral(4, 7), atol=1e-4)


def test_the_ends_of_months_go_on():
    dates = pandas.date_range("2001-04-30", periods=50, freq="ME", name="date")
    pandas.DataFrame(spiral(46), dates[:46], ["a", "b"]).to_csv("months.csv")
    assert run(f"reduce months.csv {REDUCE}") == 0
    assert run("forecast fit/rom.safetensors months.csv --steps 4 --out next.csv") == 0
    found = pandas.read_csv("next.csv", index_col=0, parse_dates=True)
    assert list(found.index) == list(dates[45:])
    assert_allclose(found, spiral(5, 45), atol=1e-4)

    Path("short.csv").write_text("month,a,b\nNov 2020,0,1\nDec 2020,0.5,0.8\n")
    assert run("forecast fit/rom.safetensors short.csv --steps 2") == 0
    assert list(pandas.read_csv("short-forecast.csv").month) == ["Dec 2020", "Jan 2021", "Feb 2021"]


def test_times_that_count_the_snapshots_take_a_dt_and_keep_counting(capsys):
    np.savez("counted.npz", t=np.arange(40), x=spiral(40))
    np.savez("other.npz", t=60.0 * np.arange(40), x=spiral(40))
    assert run(f"reduce counted.npz --dt 0.1 {REDUCE}") == 0
    assert biortho.load("fit/rom.safetensors").dt == 0.1
    assert run("forecast fit/rom.safetensors counted.npz --steps 2 --out next.npz") == 0
    assert_allclose(np.load("next.npz")["t"], [39, 40, 41])
    assert "one unit" not in capsys.readouterr().err
    assert run("forecast fit/rom.safetensors other.npz --steps 2") == 0
    assert "taken to be in one unit" in capsys.readouterr().err


def test_arrays_drive_a_reduction_and_its_forecasts():
    t, mu = 0.5 * np.arange(40), np.array([0.1, 0.4, 0.2, 0.3, 0.25])
    u = np.random.default_rng(0).normal(size=(5, 40, 2))
    plant = [[-0.3, 0.7], [-0.7, -0.3]], np.eye(2), np.eye(2), np.zeros((2, 2))
    x = np.array([lsim(plant, signal, t, interp=False)[1] for signal in u + mu[:, None, None]])
    np.savez("runs.npz", t=t, x=x, u=u, mu=mu)
    np.savez("past.npz", t=t[:20], x=x[4, :20], mu=mu[4])
    np.savez("plan.npz", t=t, u=u[4], other=x[0])
    assert run(f"reduce runs.npz --inputs u --parameters mu --hold {REDUCE}") == 0
    assert biortho.load("fit/rom.safetensors").drive_names == ("u[0]", "u[1]", "mu")
    assert run("forecast fit/rom.safetensors runs.npz --start 3 --steps 9 --out own.npz") == 0
    assert_allclose(np.load("own.npz")["x"], x[:, 3:13], atol=0.01)
    assert run("forecast fit/rom.safetensors past.npz --inputs plan.npz --steps 9 --out next.npz") == 0
    assert_allclose(np.load("next.npz")["x"], x[4, 19:29], atol=0.01)


def test_a_rom_of_one_signal_starts_from_the_files_last_samples(capsys):
    t, u = 0.5 * np.arange(260), np.random.default_rng(0).normal(size=260)
    record = pandas.DataFrame({"t": t, "y": lsim(([1], [1, 0.3, 1]), u, t)[1], "u": u})
    record[:200].to_csv("past.csv", index=False)
    record[200:].drop(columns="y").to_csv("plan.csv", index=False)
    assert run(f"reduce past.csv --inputs u --history 4 {REDUCE}") == 0
    assert run("forecast fit/rom.safetensors past.csv --inputs plan.csv --steps 30 --out next.csv") == 0
    assert_allclose(pandas.read_csv("next.csv"), record[199:230], atol=0.05)
    assert run("forecast fit/rom.safetensors past.csv --start 1 --steps 3") == 2
    assert "no sample at -1" in capsys.readouterr().err


X, U, MU = (np.random.default_rng(0).random(shape) for shape in [(4, 4, 7), (4, 4, 2), (4, 4)])


def as_matlab():
    scipy.io.savemat("runs.mat", {"x": X.T, "u": U.T, "mu": MU[:, :2].T})
    return "runs.mat", {"time_axis": 1, "trajectory_axis": 2}


def as_netcdf():
    arrays = {
        "x": (("run", "time", "p"), X),
        "u": (("m", "time", "run"), U.T),
        "mu": (("k", "run"), MU[:, :2].T),
    }
    xarray.Dataset(arrays, {"time": np.arange(4.0)}).to_netcdf("runs.nc")
    return "runs.nc", {}


def as_groups():
    with h5py.File("runs.h5", "w") as file:
        for k, number in enumerate([1, 2, 10, 11]):
            file.update({f"run{number}/x": X[k], f"run{number}/u": U[k], f"run{number}/mu": MU[k, :2]})
    return "runs.h5", {"variable": "run*/x", "time_axis": 0}


def as_files():
    for k, number in enumerate([1, 2, 10, 11]):
        np.savez(f"run{number}.npz", x=X[k], u=U[k], mu=MU[k, :2])
    return "run*.npz", {"time_axis": 0}


@pytest.mark.parametrize("write", [as_matlab, as_netcdf, as_groups, as_files])
def test_named_arrays_follow_the_states_though_runs_are_as_many_as_times(write):
    name, options = write()
    data = biortho.read_snapshots(name, keep_columns=["u", "mu"], **options)
    assert_array_equal(data.values, X.reshape(16, 7))
    assert_array_equal(named_values(Path(name), data, ["u"]).values, U.reshape(16, 2))
    assert_array_equal(constant_in_runs(named_values(Path(name), data, ["mu"], per_run=True)), MU[:, :2])
    with pytest.raises(biortho.InputError, match="no array 'v'"):
        named_values(Path(name), data, ["v"])


@pytest.mark.parametrize("source", ["steps", "steps/*.npy"])
def test_resuming_notices_any_other_file(source, capsys):
    Path("steps").mkdir()
    for k, state in enumerate(spiral(20) @ np.ones((2, 3)).cumsum(0).cumprod(1)):
        np.save(f"steps/step{k}.npy", state)
    np.save("w.npy", np.ones(3))
    command = f"reduce {source} --dt 1 --weights w.npy {REDUCE}"
    assert run(command) == 0
    for name in ("steps/step7.npy", "w.npy"):
        content = np.load(name)
        np.save(name, 2 * content)
        assert run(f"{command} --resume") == 2
        np.save(name, content)
        assert run(f"{command} --resume") == 0
    assert capsys.readouterr().err.count("content has changed") == 2


@pytest.mark.parametrize("option", ["--members 1000000000", "--steps 1000000000000"])
def test_a_hopeless_request_is_refused_at_once(option, capsys):
    assert run(f"fit unread.npy --latent 1 {option}") == 2
    assert "more than" in capsys.readouterr().err


def test_a_running_study_keeps_its_folder(capsys):
    np.save("x.npy", spiral(30))
    running = OutputFolder(Path("fit"), {})
    checkpoints = running.open(resume=False, overwrite=False)
    for flag in ("--overwrite", "--resume"):
        assert run(f"reduce x.npy --dt 1 {REDUCE} {flag}") == 2
        assert "another study is running" in capsys.readouterr().err
    assert list(checkpoints.parent.iterdir()) == [checkpoints]
    running.close()
    assert run(f"reduce x.npy --dt 1 {REDUCE} --overwrite") == 0
