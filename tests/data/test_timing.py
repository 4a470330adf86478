import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from biortho import InputError
from biortho.data.clock import Clock
from biortho.data.timing import even_step, samples_at
from biortho.reduction.task import checked_task

FRAMES = np.arange(400) / 30
T = 0.5 * np.arange(6)


def frame(index, **columns):
    return pandas.DataFrame(columns or {"a": np.sin(np.arange(len(index)))}, index)


def runs(labels, times, name):
    """Each value is its time, plus 100 in the west."""
    index = pandas.MultiIndex.from_product([labels, times], names=["run", "t"])
    return frame(index, **{name: [t + 100 * (run == "west") for run, t in index]})


@pytest.mark.parametrize(
    "printed",
    [
        FRAMES.round(2),
        FRAMES.round(3),
        np.array([float(f"{t:.4g}") for t in FRAMES]),
        (1.7e9 + FRAMES).round(3),
        (3e4 + FRAMES).astype(np.float32).astype(float),
    ],
)
def test_rounded_times_are_even_but_a_missing_sample_is_not(printed):
    assert even_step([printed[:150], printed[150:]], Clock())[0] == pytest.approx(1 / 30, rel=1e-4)
    with pytest.raises(InputError, match="uneven"):
        even_step([np.delete(printed, 200)], Clock())


@pytest.mark.parametrize("times", [[0, 1, 2, 4, 5, 6], [0, 10, 20, 40, 50], [0, 0.5, 1, 1.75, 2.25, 2.75]])
def test_round_numbers_are_no_excuse(times):
    with pytest.raises(InputError, match="uneven"):
        even_step([np.array(times, float)], Clock())


@pytest.mark.parametrize(("frequency", "months"), [("MS", 1), ("ME", 1), ("BMS", 1), ("QE", 3), ("YS", 12)])
def test_months_are_even(frequency, months):
    dates = pandas.date_range("2001-02-01", periods=30, freq=frequency)
    task = checked_task(frame(dates), 1)
    assert Clock("months").duration(task.dt, task.clock) == pytest.approx(months)
    with pytest.raises(InputError, match="uneven"):
        checked_task(frame(dates.delete(9)), 1)


def test_days_are_even_through_summer_time():
    dates = pandas.date_range("2021-03-01", periods=400, tz="Europe/Paris")
    texts = np.array([(date - dates[0]).total_seconds() for date in dates])
    assert even_step([texts], Clock.since(dates[0]))[0] == pytest.approx(86400, rel=1e-3)


def test_samples_are_found_through_rounding_and_a_drifting_step():
    assert_array_equal(samples_at(FRAMES[50:90:2], FRAMES.round(3)[::-1]), 399 - np.arange(50, 90, 2))
    assert_array_equal(samples_at(1.002 * FRAMES, FRAMES), np.arange(400))
    for times in (FRAMES + 0.01, np.delete(FRAMES, 7), FRAMES[:9], FRAMES[::2]):
        with pytest.raises(InputError, match="no sample at"):
            samples_at(FRAMES[:10], times)
    with pytest.raises(InputError, match=r"several samples at 0\.1"):
        samples_at(FRAMES[:10], np.r_[FRAMES, 0.1])


def test_inputs_and_parameters_are_found_by_run_and_time():
    u = runs(["west", "north", "east"], 0.25 * np.arange(-3, 20), "force")
    q = pandas.Series({"west": 2.0, "east": 1.0}, name="gain")
    task = checked_task(runs(["east", "west"], T, "a"), 1, u=u, q=q)
    for item, gain in zip(task.trajectories, (1, 2), strict=True):
        assert_array_equal(item.u, item.x)
        assert item.q.item() == gain
    assert task.drive_names == ("force", "gain")
    with pytest.raises(InputError, match="u: There is no run 'south'"):
        checked_task(runs(["south"], T, "a"), 1, u=u)


def test_dated_inputs_are_found_by_date():
    dates = pandas.date_range("2020-01-01", periods=20, freq="6h")
    u = xarray.DataArray(np.arange(20.0), {"time": dates}, name="u")
    assert checked_task(frame(dates[4:12:2]), 1, u=u).trajectories[0].u.ravel().tolist() == [4, 6, 8, 10]
    with pytest.raises(InputError, match="no sample at 2020-01-01 06:00"):
        checked_task(frame(dates[1:]), 1, u=u[2:])


@pytest.mark.parametrize("labelled", [True, False])
def test_a_log_with_the_newest_first_is_turned_with_its_inputs(labelled):
    log = frame(pandas.Index(T, name="t"), a=T, x=T)[::-1]
    (item,) = checked_task(log[["a"]], 1, u=log.x if labelled else log.x.to_numpy()).trajectories
    assert_array_equal([item.t, item.x.ravel(), item.u.ravel()], [T] * 3)


def test_a_dt_beside_dates_sets_the_unit_of_time():
    days = frame(pandas.date_range("2020-01-01", periods=9))
    task = checked_task(days, 1, dt=1, validation=days[3:])
    assert_allclose(Clock("hours").duration(task.dt, task.clock), 24)
    assert (task.validation[0].dt, len(task.notes)) == (1, 1)
    with pytest.raises(InputError, match="steps are unequal"):
        checked_task(days, 1, validation=days[::2])
