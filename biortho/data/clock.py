"""What the numbers on a time axis mean: their unit, origin and calendar."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from typing import Any

import cftime
import numpy as np
from numpy.typing import ArrayLike

from biortho.errors import InputError

DAY = 86400.0
_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0}
_SECONDS |= {"hours": 3600.0, "days": DAY, "weeks": 7 * DAY, "common_years": 365 * DAY}
_MONTHS = {"months": 1, "years": 12}
_SHORT_UNITS = {"ns": "nanoseconds", "us": "microseconds", "μs": "microseconds", "ms": "milliseconds"}
_SHORT_UNITS |= {"msec": "milliseconds", "s": "seconds", "sec": "seconds", "min": "minutes"}
_SHORT_UNITS |= {"h": "hours", "hr": "hours", "d": "days", "yr": "years"}
_CALENDAR_NAMES = {"": "standard", "gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_MODEL_YEARS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0}
_REAL_YEARS = {"standard": 365.2425, "proleptic_gregorian": 365.2425, "julian": 365.25}
_FIRST_GREGORIAN_YEAR = 1583
_JULIAN_DAY_OF_ORDINAL_0 = 1721425
_DATE = re.compile(
    r"(-?\d+)(?:-(\d\d?))?(?:-(\d\d?))?(?:[T _]+(\d\d?)(?::(\d\d?))?(?::(\d\d?(?:\.\d*)?))?)?"
    r"\s*(Z|UTC|GMT)?\s*(?:([+-]|(?<=\s))(\d\d?)(?::?(\d\d))?)?",
    re.IGNORECASE,
)
_UNIT_IN_HEADING = re.compile(r"(?:^|[\s_(\[/,])([^\W\d_]+)[\s)\]]*$")


@dataclass(frozen=True, eq=False)
class Clock:
    """The meaning of times, as in section 4.4 of the CF conventions. `Clock()` is that of bare numbers.

    Attributes:
        unit: "seconds", "days", "months" and so on, or "" if it is not known. Months are the calendar's.
        origin: the date of time 0, or None. It is a `datetime` where that can hold it, and else cftime's.
        calendar: CF's name for it.
        scale: the number of units in a time of 1.

    Example:
        >>> hours, days = Clock.parse("hours since 2020-01-02"), Clock.parse("days since 2020-01-01")
        >>> days.convert([6.0], hours)
        array([1.25])
    """

    unit: str = ""
    origin: Any = None
    calendar: str = "standard"
    scale: float = 1.0

    @classmethod
    def parse(cls, units: str, calendar: str = "") -> "Clock":
        """From attributes such as "ms" or "days since 2000-01-01". What is not understood stays unknown."""
        word, *date = re.split(r"\s+(?:since|after|from)\s+", units.strip(), maxsplit=1, flags=re.IGNORECASE)
        calendar = _CALENDAR_NAMES.get(calendar.strip().lower(), calendar.strip().lower())
        unit = _unit(word)
        if calendar not in _MODEL_YEARS | _REAL_YEARS:
            return cls(unit)
        return cls(unit, _parsed_date(date[0], calendar) if unit and date else None, calendar)

    @classmethod
    def in_heading(cls, heading: str) -> "Clock":
        """From the name of a column, such as "time (ms)", "t_h" or "seconds"."""
        match = _UNIT_IN_HEADING.search(heading)
        return cls(_unit(match[1]) if match else "")

    @classmethod
    def since(cls, origin: Any) -> "Clock":
        """Seconds after a `datetime`, or after one of cftime's."""
        calendar = getattr(origin, "calendar", "standard")
        is_early = isinstance(origin, datetime) and origin.year < _FIRST_GREGORIAN_YEAR
        return cls.parse(f"seconds since {origin}", "proleptic_gregorian" if is_early else calendar)

    def __eq__(self, other: object) -> bool:
        # Dates of unlike calendars refuse to be compared.
        return isinstance(other, Clock) and self.to_content() == other.to_content()

    def __hash__(self) -> int:
        return hash(self.units)

    @property
    def units(self) -> str:
        """As CF spells them, without the scale."""
        return self.unit if self.origin is None else f"{self.unit} since {self.origin}"

    @property
    def attributes(self) -> dict[str, str]:
        """Those of a netCDF variable that holds these times."""
        calendar = {} if self.origin is None else {"calendar": self.calendar}
        return {"units": self.units, **calendar} if self.unit else {}

    def to_content(self) -> dict[str, Any]:
        """Text and numbers for `container.pack`."""
        return {"units": self.units, "calendar": self.calendar, "scale": self.scale}

    @classmethod
    def from_content(cls, content: Mapping[str, Any] | None) -> "Clock":
        """The clock that `to_content` stored, or that of bare numbers for None."""
        if content is None:
            return cls()
        if not 0 < content["scale"] < np.inf:
            raise InputError("the scale of its times is not a positive number")
        clock = cls.parse(str(content["units"]), str(content["calendar"]))
        return replace(clock, scale=float(content["scale"]))

    def duration(self, span: float, source: "Clock") -> float:
        """A length of time on the clock `source`, on this one. An unknown unit is taken to be the other's."""
        ratio = source._unit_seconds / self._unit_seconds if self.unit and source.unit else 1.0
        return span * ratio * source.scale / self.scale

    def convert(self, times: ArrayLike, source: "Clock") -> np.ndarray:
        """Times on the clock `source`, on this one. An unknown origin is taken to be the other's.

        Raises:
            InputError: if the calendars differ, or only one of the clocks is in a time zone other than UTC.
        """
        numbers = np.asarray(times, np.float64)
        if self.origin is None or source.origin is None or source == self:
            return numbers * self.duration(1.0, source)
        if source.calendar != self.calendar and {source.calendar, self.calendar} & set(_MODEL_YEARS):
            raise InputError(
                f"Dates in the calendars {source.calendar} and {self.calendar} cannot be compared."
            )
        zones = [_zone(source.origin), _zone(self.origin)]
        if None in zones and any(zones):
            raise InputError(f"Only one of {source.origin} and {self.origin} names its time zone.")
        return self._from_seconds(source._to_seconds(numbers) + _seconds_between(self.origin, source.origin))

    def dates(self, times: ArrayLike) -> list[Any]:
        """The dates of times, to a microsecond. The clock must have an origin.

        Raises:
            InputError: if the calendar ends before them.
        """
        seconds = self._to_seconds(np.ravel(times).astype(np.float64))
        try:
            return [self.origin + timedelta(seconds=offset) for offset in seconds.tolist()]
        except (OverflowError, ValueError):
            raise InputError(f"A time of {np.abs(times).max():g} {self.units} is not a date.") from None

    def label(self, time: float) -> str:
        """A time in words, for a message."""
        if self.origin is None:
            return self.span_label(time)
        return str(self.dates(time)[0]).removesuffix(" 00:00:00")

    def span_label(self, span: float) -> str:
        """A length of time in words, for a message."""
        number = f"{span * self.scale:.10g}"
        return f"{number} {self.unit.removesuffix('s' * (number == '1'))}".strip()

    @property
    def _unit_seconds(self) -> float:
        """The length of the unit, which for months is their mean."""
        year = (_MODEL_YEARS | _REAL_YEARS)[self.calendar] * DAY
        return _SECONDS.get(self.unit) or _MONTHS[self.unit] * year / 12

    def _to_seconds(self, times: np.ndarray) -> np.ndarray:
        if self.unit not in _MONTHS or not times.size:
            return times * (self.scale * self._unit_seconds)
        months = times * (self.scale * _MONTHS[self.unit])
        # A month counted through other units must still land on its day.
        months = np.where(np.abs(months - months.round()) < 1e-9, months.round(), months)
        return np.interp(months, *self._month_marks(months))

    def _from_seconds(self, seconds: np.ndarray) -> np.ndarray:
        if self.unit not in _MONTHS or not seconds.size:
            return seconds / (self.scale * self._unit_seconds)
        months, marks = self._month_marks(seconds / self._unit_seconds * _MONTHS[self.unit])
        return np.interp(seconds, marks, months) / (self.scale * _MONTHS[self.unit])

    def _month_marks(self, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole months on both sides of these, and their seconds after the origin."""
        months = np.unique(np.add.outer(np.floor(near), [-1, 0, 1, 2]))
        try:
            dates = [_months_later(self.origin, int(count)) for count in months]
        except (OverflowError, ValueError):
            raise InputError(f"{np.abs(near).max():g} months after {self.origin} is not a date.") from None
        return months, np.array([(date - self.origin).total_seconds() for date in dates])


def _unit(word: str) -> str:
    word = word.strip().casefold()
    singular = word.removesuffix("s")
    if f"{singular}s" in _SECONDS | _MONTHS:
        return f"{singular}s"
    return _SHORT_UNITS.get(word) or _SHORT_UNITS.get(singular if len(singular) > 1 else "", "")


def _parsed_date(text: str, calendar: str) -> Any:
    """CF's form is looser than ISO 8601: "1-1-1 0:0:0.0 -6" is a date."""
    if (match := _DATE.fullmatch(text.strip())) is None:
        return None
    day = [int(part or 1) for part in match.group(1, 2, 3)]
    hour, minute, second = (float(part or 0) for part in match.group(4, 5, 6))
    time = timedelta(hours=hour, minutes=minute, seconds=second)
    offset = timedelta(hours=int(match[9] or 0), minutes=int(match[10] or 0)) * (-1 if match[8] == "-" else 1)
    first_year = {"standard": _FIRST_GREGORIAN_YEAR, "proleptic_gregorian": 1}.get(calendar, np.inf)
    with suppress(ValueError):
        if day[0] >= first_year:
            zone = timezone(offset) if match[7] or match[9] else None
            return datetime(day[0], day[1], day[2], tzinfo=zone) + time
        settings: dict[str, Any] = {"calendar": calendar, "has_year_zero": day[0] == 0 or None}
        return cftime.datetime(day[0], day[1], day[2], **settings) + time - offset
    return None


def _zone(date: Any) -> timedelta | None:
    return date.utcoffset() if isinstance(date, datetime) else None


def _seconds_between(first: Any, second: Any) -> float:
    """By Julian day numbers, which all the real calendars share."""
    days, rests = [], []
    for date in (first, second):
        days.append(date.toordinal() + _JULIAN_DAY_OF_ORDINAL_0 * isinstance(date, datetime))
        rests.append(date - _midnight(date) - (_zone(date) or timedelta()))
    return (days[1] - days[0]) * DAY + (rests[1] - rests[0]).total_seconds()


def _midnight(date: Any) -> Any:
    return date.replace(hour=0, minute=0, second=0, microsecond=0)


def _months_later(date: Any, count: int) -> Any:
    """The same day of a later month. A month's last day leads to the last, and its middle to the middle."""
    (start, length), (new_start, new_length) = _month(date, 0), _month(date, count)
    day = timedelta(days=1)
    if date - start == length / 2:
        return new_start + new_length / 2
    days_in = _midnight(date) - start
    days_in = new_length - day if days_in == length - day else min(days_in, new_length - day)
    return new_start + days_in + (date - _midnight(date))


def _month(date: Any, count: int) -> tuple[Any, timedelta]:
    """The start and the length of the month that comes `count` after that of `date`."""
    places = (divmod(12 * date.year + date.month - 1 + count + more, 12) for more in (0, 1))
    start, end = (_midnight(date).replace(year=year, month=month + 1, day=1) for year, month in places)
    return start, end - start
