import json
from datetime import datetime

import cftime
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

from biortho import InputError
from biortho.data.clock import Clock

CALENDARS = ["standard", "proleptic_gregorian", "julian", "365_day", "all_leap", "360_day"]
UNITS = ["hours since 1-1-1 00:00:0.0", "days since 2001-02-28", "minutes since 1999-12-30T06:30:00Z"]


@pytest.mark.parametrize("calendar", CALENDARS)
def test_times_convert_as_in_cftime(calendar):
    times = np.random.default_rng(0).integers(0, 10**5, 5) / 4
    for old in UNITS:
        source, dates = Clock.parse(old, calendar), cftime.num2date(times, old, calendar)
        assert [date.isoformat()[:19] for date in source.dates(times)] == [date.isoformat() for date in dates]
        assert Clock.from_content(json.loads(json.dumps(source.to_content()))) == source
        for new in UNITS:
            found = Clock.parse(new, calendar).convert(times, source)
            assert_allclose(found, cftime.date2num(dates, new, calendar).astype(float), rtol=1e-13, atol=1e-6)


@pytest.mark.parametrize(("first", "frequency"), [("2001-01-01", "MS"), ("2003-11-30", "ME")])
def test_months_are_the_calendars(first, frequency):
    dates = pandas.date_range(first, periods=30, freq=frequency)
    months, days = Clock.parse(f"months since {first}"), Clock.parse(f"days since {first}")
    assert months.dates(np.arange(30)) == list(dates)
    assert_allclose(months.convert((dates - dates[0]).days, days), np.arange(30), atol=1e-12)


def test_the_middle_of_a_month_leads_to_the_middle():
    days, months = (Clock.parse(unit, "noleap") for unit in ("days since 1-1-1", "months since 1-1-16 12"))
    assert days.convert([0, 1, 2, 3], months).tolist() == [15.5, 45, 74.5, 105]


def test_time_zones_count():
    utc, paris = (
        Clock.parse("hours since 2020-01-01 00:00 UTC"),
        Clock.parse("h since 2020-01-01 00:00+01:00"),
    )
    assert Clock.parse("hours since 2020-01-01 00:00 -6").convert([7], paris) == [0]
    assert utc.convert([1], paris) == [0]
    with pytest.raises(InputError, match="time zone"):
        Clock.since(datetime(2020, 1, 1)).convert([1], paris)


def test_a_models_calendar_is_not_the_real_one():
    with pytest.raises(InputError, match="360_day and standard"):
        Clock.parse(UNITS[1]).convert([0], Clock.parse(UNITS[1], "360_day"))


def test_units_in_headings():
    units = {"time (ms)": "milliseconds", "t [µs]": "microseconds", "Time/h": "hours", "time in Days": "days"}
    units |= {"t_s": "seconds", "seconds": "seconds", "times": "", "ts": "", "t (m)": "", "t": ""}
    assert {heading: Clock.in_heading(heading).unit for heading in units} == units
