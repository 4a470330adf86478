"""Dates as seconds, in every order of day, month and year that fits them all."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_HOUR = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?"
_DATE = re.compile(rf"(\w+)([-/. ] ?)(\w+)([-/., ] ?)(\d+)(?:(?:T|,? +){_HOUR})?", re.IGNORECASE)
# Monthly data often name no day.
_MONTH_FORMATS = ("%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y", "%YM%m", "%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y-%b")


class Dates(NamedTuple):
    """Seconds after `origin`, and the `strftime` format of their text: "" for ISO 8601."""

    seconds: np.ndarray
    origin: datetime | None = None
    format: str = ""


def is_time_of_day(text: str) -> bool:
    return re.fullmatch(_HOUR, text, re.IGNORECASE) is not None


def read(texts: Sequence[str], order: str | None = None) -> dict[str, Dates]:
    """The different readings of these dates, by their order: "dmy", "mdy" or "ymd". Often there is one."""
    with suppress(ValueError, TypeError):
        return {"ymd": _counted([datetime.fromisoformat(text) for text in texts], "")}
    for form in _MONTH_FORMATS:
        with suppress(ValueError):
            return {"ymd": _counted([datetime.strptime(text, form) for text in texts], form)}
    matches = [match for text in texts if (match := _DATE.fullmatch(text))]
    readings: dict[str, Dates] = {}
    for each in [order] if order else ["dmy", "mdy", "ymd"] if len(matches) == len(texts) else []:
        with suppress(ValueError):
            dates = _counted([_moment(match, each) for match in matches], _format(matches, each))
            is_new = not any(np.array_equal(dates.seconds, other.seconds) for other in readings.values())
            # Read with its year first, 25/12/24 would be a year from the next day.
            is_wild = any(np.ptp(dates.seconds) > np.ptp(other.seconds) for other in readings.values())
            if len(matches) == len(texts) and is_new and not (each == "ymd" and is_wild):
                readings[each] = dates
    rising = {each: dates for each, dates in readings.items() if (np.diff(dates.seconds) >= 0).all()}
    return rising or readings


def spelled(moments: list[datetime], date_format: str) -> list[str]:
    """The inverse of `read`. A format that would lose part of a time gives way to ISO 8601."""
    are_days = all(str(moment).endswith(" 00:00:00") for moment in moments)
    if date_format in _MONTH_FORMATS and any(moment.day > 1 for moment in moments):
        date_format = ""
    if date_format and (are_days or "%M" in date_format) and not any(m.microsecond for m in moments):
        extra = ":%S" * ("%S" not in date_format and any(moment.second for moment in moments))
        return [moment.strftime(date_format.replace("%M", "%M" + extra)) for moment in moments]
    return [str(moment).removesuffix(" 00:00:00" * are_days) for moment in moments]


def _counted(moments: list[datetime], date_format: str) -> Dates:
    seconds = np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return Dates(seconds, moments[0], date_format)


def _moment(match: re.Match[str], order: str) -> datetime:
    day, month, year = (match[1 + 2 * order.index(part)] for part in "dmy")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(match[0])
    number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    hour, half = int(match[6] or 0), (match[9] or "").lower()
    start = datetime(century + int(year), number, int(day), hour % 12 + 12 * (half == "pm") if half else hour)
    return start + timedelta(minutes=int(match[7] or 0), seconds=float((match[8] or "0").replace(",", ".")))


def _format(matches: list[re.Match[str]], order: str) -> str:
    match = max(matches, key=lambda match: len(match[0]))
    month, year = (match[1 + 2 * order.index(part)] for part in "my")
    codes = {"d": "%d", "m": "%b" if month.isalpha() else "%m", "y": "%Y" if len(year) == 4 else "%y"}
    first, second, third = (codes[part] for part in order)
    hour = (" %I:%M" if match[9] else " %H:%M") + ":%S" * bool(match[8]) + " %p" * bool(match[9])
    return f"{first}{match[2]}{second}{match[4]}{third}" + hour * bool(match[6])
