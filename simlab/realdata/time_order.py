"""The order of a fit's rows in time, on which a long-run variance depends."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..errors import SimlabError, shorten
from ..fields import Array
from .reading import identifiers
from .reading.column import Column, Mask
from .reading.table import Table

_CALENDAR_NAMES = re.compile(r"year|yr|date|time|period|yearmonth|yyyymm(dd)?", re.IGNORECASE)
_MOST_ROWS = 20_000  # so many, evenly spaced, show whether a long table is in order


def time_order(
    table: Table, columns: Sequence[Column], rows: Mask, clusters: Array | None
) -> NDArray[np.intp]:
    """The positions that sort the `rows` by cluster and then by each of the columns, such as year and month."""
    readings = [_times(table, column, rows) for column in columns]
    leading = [] if clusters is None else [clusters]
    order, *others = (np.lexsort([*leading, *times][::-1]) for times in product(*readings))
    names = ",".join(column.name for column in columns)
    if not all(np.array_equal(order, other) for other in others):
        raise SimlabError(
            f"time: the dates of {names} may start with the day or the month; give dayfirst=true or dayfirst=false"
        )
    in_order = [times[0][order] for times in readings]
    repeats = np.all([times[1:] == times[:-1] for times in in_order], axis=0)
    if clusters is None and repeats.any():
        first, second = np.flatnonzero(rows)[order[repeats.argmax() :][:2]]
        value = ", ".join(column.strings[first] for column in columns)
        raise SimlabError(
            f"time: {names} repeats, as {shorten(value)} is in {table.place(first)} and {table.place(second)}; "
            f"in a panel give cluster=UNIT too, and else add a finer column, as in time={names},month"
        )
    return order


def _times(table: Table, column: Column, rows: Mask) -> list[NDArray[np.generic]]:
    """Values that sort as the times do. Dates such as 01/02/2000 may have two readings."""
    if column.holds_dates and not column.calendar:
        return [dates[rows] for dates in table.dates(column.name, rows)]
    if (column.words & rows).any():
        raise table.fault(
            column,
            column.words & rows,
            "is no date, period or number; write times as 2002-01-31, 2002q1 or 17",
        )
    numbers = table.numbers(column.name, rows)[rows]
    if identifiers.is_long(column):  # such as nanoseconds
        return [identifiers.levels(table, column, rows).position]
    return [numbers]


def unordered_dates(table: Table, rows: Mask, clusters: Array | None) -> str | None:
    """A column of dates that shows the rows out of order, unless another shows them in order.

    Forwards and backwards are both in order, and so is a panel that runs through one cluster after another.
    In a table without dates, numbers under a name such as year or date stand in for them.
    """
    step = 1 + int(rows.sum()) // _MOST_ROWS
    positions = np.flatnonzero(rows)[::step]
    dated = [column for column in table.columns if column.holds_dates]
    named = [column for column in table.columns if _CALENDAR_NAMES.fullmatch(column.name)]
    unordered = []
    for column in dated or named:
        part = column.take(positions)
        if dated:
            readings = [
                (part.dates(dayfirst) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
                for dayfirst in (False, True)
            ]
        else:
            readings = [part.numbers]
        times = [own for own in readings if np.isnan(own).sum() == np.isnan(readings).sum(1).min()]
        known = times[0][~np.isnan(times[0])]
        if len(np.unique(known)) < 2 or not (dated or _are_years_or_days(known)):
            continue
        if any(_is_ordered(own, None if clusters is None else clusters[::step]) for own in times):
            return None
        unordered.append(column.name)
    return unordered[0] if unordered else None


def _are_years_or_days(numbers: Array) -> bool:
    """As in 2002, 2002.25, 200201 or 20020131, and unlike a duration."""
    return any(((numbers >= 1500 * scale) & (numbers < 2200 * scale)).all() for scale in (1, 100, 10_000))


def _is_ordered(times: Array, clusters: Array | None) -> bool:
    known = ~np.isnan(times)
    steps = np.diff(times[known])
    if clusters is not None:
        same = np.diff(clusters[known]) == 0
        if (~same).sum() + 1 == len(np.unique(clusters[known])):  # each cluster's rows lie together
            steps = steps[same]
    return bool((steps >= 0).all() or (steps <= 0).all())
