"""Dates as people write them, and as statistical packages count them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Dates = NDArray[np.datetime64]
INSTANT = "datetime64[us]"

_MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august", "september", "october",
           "november", "december")  # fmt: skip
_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6, "years": 12}
_MILLISECONDS_IN = {"milliseconds": 1, "seconds": 1000, "days": 86_400_000}
# Each of these months began after a leap second.
_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    INSTANT,
)

_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_NAMED = r"(?P<name>[a-z]{3,9})\.?"
_TIME = (
    r"(?:[t :]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<noon>[ap]m)? ?(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_DAY}\.{_MONTH}\.{_YEAR}{_TIME}",
        rf"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/]{_YEAR}{_TIME}",
        rf"{_DAY}[- ]?{_NAMED}[-, ]*{_YEAR}{_TIME}",
        rf"{_NAMED} {_DAY},? {_YEAR}{_TIME}",
        rf"{_YEAR}(?:[-/]|[-: ]?m){_MONTH}",
        rf"{_MONTH}/{_YEAR}",
        rf"{_NAMED}[- ]?{_YEAR}",
        rf"{_YEAR}[- ]?{_NAMED}",
        rf"{_YEAR}[-: ]?q(?P<quarter>[1-4])",
        rf"(?:q(?=\d\b)|(?=\d q))(?P<quarter>[1-4])(?: q)?[-/ ]{_YEAR}",
        rf"{_YEAR}[- ]?[hs](?P<half>[12])",
        rf"{_YEAR}w(?P<week>[1-9]|[0-4]\d|5[0-2])",
        _YEAR,
    )
]


@dataclass(frozen=True)
class Period:
    """A written date. A year, half, quarter, month or week has an `end`, where the next one starts."""

    start: datetime
    end: datetime | None = None
    timed: bool = False
    zoned: bool = False


def read_period(text: str, dayfirst: bool) -> Period | None:
    """The date in a text, if it is one. A time is the clock's, whatever zone follows it."""
    text = " ".join(text.lower().split())
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if not match:
        return None
    parts = {name: part for name, part in match.groupdict().items() if part}
    if "first" in parts:
        parts["day"], parts["month"] = (parts["first"], parts["next"])[:: 1 if dayfirst else -1]
    try:
        if "name" in parts:
            parts["month"] = str([month.startswith(parts["name"]) for month in _MONTHS].index(True) + 1)
        return _period(parts)
    except (ValueError, OverflowError):
        return None


def _period(parts: dict[str, str]) -> Period:
    year = int(parts["year"])
    if "day" in parts:
        hour = int(parts.get("hour", 0))
        hour = hour % 12 + 12 * (parts["noon"] == "pm") if "noon" in parts else hour
        minute = datetime(year, int(parts["month"]), int(parts["day"]), hour, int(parts.get("minute", 0)))
        start = minute + timedelta(seconds=float(parts.get("second", 0)))
        return Period(start, timed="hour" in parts, zoned="zone" in parts)
    if "week" in parts:  # Stata's weeks start on 1 January, and the 52nd takes the spare days.
        start = datetime(year, 1, 1) + timedelta(weeks=int(parts["week"]) - 1)
        return Period(
            start, datetime(year + 1, 1, 1) if parts["week"] == "52" else start + timedelta(weeks=1)
        )
    lengths = {"month": 1, "quarter": 3, "half": 6}
    length, count = next(((lengths[name], int(parts[name])) for name in lengths if name in parts), (12, 1))
    last = length * count
    return Period(datetime(year, last - length + 1, 1), datetime(year + last // 12, last % 12 + 1, 1))


@dataclass(frozen=True)
class Calendar:
    """How a package counts dates. `clock` turns universal time into the time that the package shows."""

    unit: Literal["milliseconds", "seconds", "days", "weeks", "months", "quarters", "half-years", "years"]
    origin: str
    clock: Callable[[Dates], Dates] | None = None

    def __str__(self) -> str:
        return f"{self.unit} since {self.origin}"

    def dates(self, counts: NDArray[np.float64]) -> Dates:
        """The first instant of each count."""
        origin = np.datetime64(self.origin, "M" if self.unit in _MONTHS_IN else "ms")
        if self.unit in _MILLISECONDS_IN:
            found = origin + np.round(counts * _MILLISECONDS_IN[self.unit]).astype("m8[ms]")
        elif self.unit == "weeks":
            found = (
                origin.astype("M8[Y]") + (counts // 52).astype("m8[Y]") + (counts % 52 * 7).astype("m8[D]")
            )
        else:
            found = origin + np.round(counts * _MONTHS_IN[self.unit]).astype("m8[M]")
        return self.clock(found.astype(INSTANT)) if self.clock else found.astype(INSTANT)


def without_leap_seconds(dates: Dates) -> Dates:
    """The clock's time for a count that includes leap seconds."""
    counted = np.sort(_LEAPS) + np.arange(1, len(_LEAPS) + 1).astype("m8[s]")
    return dates - np.searchsorted(counted, dates, side="right").astype("m8[s]")


def spell(dates: Dates) -> NDArray[np.str_]:
    """ISO text, with a time only if some date has one, and empty where the date is missing."""
    known = dates[~np.isnat(dates)]
    exact = next((unit for unit in ("D", "s") if (known == known.astype(f"M8[{unit}]")).all()), "us")
    return np.where(np.isnat(dates), "", dates.astype(f"M8[{exact}]").astype(str))
