"""Dates as people write them (`read_period`), and as statistical packages count them (`Calendar`).

The spellings are listed here, and not left to pandas to guess. Whether a column holds dates at all is decided by
them, and pandas 3 takes codes such as 1st, T1 or May for dates, while it does not know Stata's 2002m1 or 2002h1.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Dates = NDArray[np.datetime64]
INSTANT = "datetime64[us]"

_MONTH_NAMES = ("january", "february", "march", "april", "may", "june", "july", "august", "september",
                "october", "november", "december")  # fmt: skip

_YEAR = r"(?P<year>\d{4})"
_MONTH = r"(?P<month>\d\d?)"
_MONTH_NAME = r"(?P<month_name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)"
_TIME = (
    r"(?:[t :]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<am_pm>[ap]m)? ?(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",  # 2002-01-31
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",  # 20020131
        rf"{_DAY}\.{_MONTH}\.{_YEAR}{_TIME}",  # 31.01.2002
        rf"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/]{_YEAR}{_TIME}",  # 31/01/2002 or 01/31/2002
        rf"{_DAY}[- ]?{_MONTH_NAME}[-, ]*{_YEAR}{_TIME}",  # 31jan2002
        rf"{_MONTH_NAME} {_DAY},? {_YEAR}{_TIME}",  # January 31, 2002
        rf"{_YEAR}(?:[-/]|[-: ]?m){_MONTH}",  # 2002-01 or 2002m1
        rf"{_MONTH}/{_YEAR}",  # 1/2002
        rf"{_MONTH_NAME}[- ]?{_YEAR}",  # Jan 2002
        rf"{_YEAR}[- ]?{_MONTH_NAME}",  # 2002 Jan
        rf"{_YEAR}[-: ]?q(?P<quarter>[1-4])",  # 2002q1
        rf"q(?P<quarter>[1-4])[-/ ]{_YEAR}",  # Q1 2002
        rf"(?P<quarter>[1-4]) q[-/ ]{_YEAR}",  # 1 Q 2002
        rf"{_YEAR}[- ]?[hs](?P<half>[12])",  # 2002h1
        rf"{_YEAR}w(?P<week>[1-9]|[0-4]\d|5[0-2])",  # 2002w1
        _YEAR,
    )
]


@dataclass(frozen=True)
class Period:
    """A written date.

    Attributes
    ----------
    start
        Its first instant.
    end
        For a year, half, quarter, month or week, the start of the next one. A day or an instant has none.
    has_time, has_zone
        Whether a time of day, and a time zone, were written.
    """

    start: datetime
    end: datetime | None = None
    has_time: bool = False
    has_zone: bool = False


def is_date(text: str) -> bool:
    """Return whether a text is a date or a period, with either the day or the month first."""
    return any(read_period(text, dayfirst) for dayfirst in (False, True))


def read_period(text: str, dayfirst: bool) -> Period | None:
    """Return the date in a text, or None if it is none. A time is the clock's, whatever zone follows it."""
    text = " ".join(text.lower().split())
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            parts = {name: part for name, part in match.groupdict().items() if part}
            try:
                return _period(parts, dayfirst)
            except (ValueError, OverflowError):  # such as 30 February
                return None
    return None


def _period(parts: dict[str, str], dayfirst: bool) -> Period:
    """Return the period whose `parts` are the named groups of a spelling."""
    year = int(parts["year"])
    if "first" in parts:
        parts["day"] = parts["first" if dayfirst else "next"]
        parts["month"] = parts["next" if dayfirst else "first"]
    if "month_name" in parts:
        parts["month"] = str(_month_number(parts["month_name"]))

    if "day" in parts:
        return _instant(year, parts)
    if "week" in parts:
        return _stata_week(year, int(parts["week"]))
    for unit, months in (("month", 1), ("quarter", 3), ("half", 6)):
        if unit in parts:
            return _months(year, last=months * int(parts[unit]), count=months)
    return _months(year, last=12, count=12)


def _month_number(abbreviation: str) -> int:
    for number, name in enumerate(_MONTH_NAMES, start=1):
        if name.startswith(abbreviation):
            return number
    raise ValueError(f"{abbreviation} is no month")


def _instant(year: int, parts: dict[str, str]) -> Period:
    hour = int(parts.get("hour", 0))
    if "am_pm" in parts:
        hour = hour % 12 + (12 if parts["am_pm"] == "pm" else 0)
    start = datetime(year, int(parts["month"]), int(parts["day"]), hour, int(parts.get("minute", 0)))
    start += timedelta(seconds=float(parts.get("second", 0)))
    return Period(start, has_time="hour" in parts, has_zone="zone" in parts)


def _stata_week(year: int, week: int) -> Period:
    """Return a week as Stata has them: the first starts on 1 January, and the 52nd takes the spare days."""
    start = datetime(year, 1, 1) + timedelta(weeks=week - 1)
    end = datetime(year + 1, 1, 1) if week == 52 else start + timedelta(weeks=1)
    return Period(start, end)


def _months(year: int, last: int, count: int) -> Period:
    """Return the period of `count` months that ends with the month `last`."""
    start = datetime(year, last - count + 1, 1)
    end = datetime(year + 1, 1, 1) if last == 12 else datetime(year, last + 1, 1)
    return Period(start, end)


def spell_dates(dates: Dates) -> NDArray[np.str_]:
    """Return dates as ISO text: with a time only if some date has one, and empty where the date is missing."""
    known = dates[~np.isnat(dates)]
    unit = next(unit for unit in ("D", "s", "us") if (known == known.astype(f"datetime64[{unit}]")).all())
    return np.where(np.isnat(dates), "", dates.astype(f"datetime64[{unit}]").astype(str))


_MILLISECONDS_IN = {"milliseconds": 1, "seconds": 1000, "days": 86_400_000}
_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6, "years": 12}


@dataclass(frozen=True)
class Calendar:
    """How a package counts dates: in a `unit` since an `origin`.

    `clock` turns the counted instants into the times that the package shows, as in a time zone.
    """

    unit: Literal["milliseconds", "seconds", "days", "weeks", "months", "quarters", "half-years", "years"]
    origin: str
    clock: Callable[[Dates], Dates] | None = None

    def __str__(self) -> str:
        return f"{self.unit} since {self.origin}"

    def dates(self, counts: NDArray[np.float64]) -> Dates:
        """Return the first instant of each count, and NaT for NaN."""
        if self.unit in _MILLISECONDS_IN:
            milliseconds = np.round(counts * _MILLISECONDS_IN[self.unit]).astype("timedelta64[ms]")
            dates = np.datetime64(self.origin, "ms") + milliseconds
        elif self.unit in _MONTHS_IN:
            months = np.round(counts * _MONTHS_IN[self.unit]).astype("timedelta64[M]")
            dates = np.datetime64(self.origin, "M") + months
        else:  # Stata's weeks, 52 to every year
            years = (counts // 52).astype("timedelta64[Y]")
            days = (counts % 52 * 7).astype("timedelta64[D]")
            dates = np.datetime64(self.origin, "Y") + years + days
        dates = dates.astype(INSTANT)
        return self.clock(dates) if self.clock else dates


# Each of these months began after a leap second.
_AFTER_LEAP_SECONDS = sorted(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)


def without_leap_seconds(dates: Dates) -> Dates:
    """Return the clock's times for counts that include leap seconds, as those of Stata's %tC do."""
    seconds_so_far = np.arange(1, len(_AFTER_LEAP_SECONDS) + 1).astype("timedelta64[s]")
    leaps_as_counted = np.array(_AFTER_LEAP_SECONDS, INSTANT) + seconds_so_far
    return dates - np.searchsorted(leaps_as_counted, dates, side="right").astype("timedelta64[s]")
