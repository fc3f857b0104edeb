"""The order of a fit's rows in time, on which a long-run variance depends.

With the key ``time``, `time_order` sorts the rows. Without it they stay as the file has them, and
`unordered_dates` looks for signs that this order is wrong. In a panel, `periods` tells a variance which rows of a
unit share a time.
"""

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

_TIME_NAMES = re.compile(r"year|yr|date|time|period|yearmonth|yyyymm(dd)?", re.IGNORECASE)
_MOST_ROWS = 20_000  # so many, evenly spaced, show whether a long table is in order


def time_order(
    table: Table, columns: Sequence[Column], rows: Mask, clusters: Array | None
) -> NDArray[np.intp]:
    """Return the positions that sort the `rows` by cluster, and then by each column, such as year and month."""
    names = ",".join(column.name for column in columns)
    readings = [_sortable_readings(table, column, rows) for column in columns]
    orders = []
    for times in product(*readings):
        keys = list(times) if clusters is None else [clusters, *times]
        orders.append(np.lexsort(keys[::-1]))  # lexsort's last key counts most
    order = orders[0]
    if not all(np.array_equal(order, other) for other in orders):
        raise SimlabError(
            f"time: the dates of {names} may start with the day or the month; give dayfirst=true or dayfirst=false"
        )

    sorted_times = [column_readings[0][order] for column_readings in readings]
    repeats = np.all([times[1:] == times[:-1] for times in sorted_times], axis=0)
    if clusters is None and repeats.any():
        sorted_rows = np.flatnonzero(rows)[order]
        first = sorted_rows[repeats.argmax()]
        second = sorted_rows[repeats.argmax() + 1]
        time = ", ".join(column.strings[first] for column in columns)
        raise SimlabError(
            f"time: {names} repeats, as {shorten(time)} is in {table.place(first)} and {table.place(second)}; "
            f"in a panel give cluster=UNIT too, and else add a finer column, as in time={names},month"
        )
    return order


def periods(table: Table, columns: Sequence[Column], rows: Mask, order: NDArray[np.intp]) -> Array:
    """Return a number for each of the `rows` that rises with time within a cluster, given their `time_order`."""
    sorted_times = [_sortable_readings(table, column, rows)[0][order] for column in columns]
    is_later = np.any([times[1:] != times[:-1] for times in sorted_times], axis=0)
    numbers = np.zeros(len(order))
    numbers[order[1:]] = np.cumsum(is_later)
    return numbers


def _sortable_readings(table: Table, column: Column, rows: Mask) -> list[NDArray[np.generic]]:
    """Return values that sort as a column's times do: one array, or two for dates such as 01/02/2000."""
    if column.holds_dates and not column.calendar:
        return [dates[rows] for dates in table.dates(column.name, rows)]
    words = column.words & rows
    if words.any():
        raise table.fault(
            column, words, "is no date, period or number; write times as 2002-01-31, 2002q1 or 17"
        )
    numbers = table.numbers(column.name, rows)[rows]
    if identifiers.is_long(column):  # such as nanoseconds
        return [identifiers.levels(table, column, rows).position]
    return [numbers]


def unordered_dates(table: Table, rows: Mask, clusters: Array | None) -> str | None:
    """Return the name of a column of dates that shows the rows out of order, unless another shows them in order.

    In a table without dates, numbers under a name such as year or date stand in for them.
    """
    step = 1 + int(rows.sum()) // _MOST_ROWS
    positions = np.flatnonzero(rows)[::step]
    if clusters is not None:
        clusters = clusters[::step]
    date_columns = [column for column in table.columns if column.holds_dates]
    named_columns = [column for column in table.columns if _TIME_NAMES.fullmatch(column.name)]

    unordered = []
    for column in date_columns or named_columns:
        sample = column.take(positions)
        readings = _best_readings(sample) if date_columns else [sample.numbers]
        known = readings[0][~np.isnan(readings[0])]
        if len(np.unique(known)) < 2:
            continue
        if not date_columns and not _are_calendar_numbers(known):
            continue
        if any(_is_ordered(times, clusters) for times in readings):
            return None
        unordered.append(column.name)
    return unordered[0] if unordered else None


def _best_readings(column: Column) -> list[Array]:
    """Return dates in seconds, read with the month or the day first, whichever reads more cells; or both ways."""
    readings = []
    for dayfirst in (False, True):
        readings.append((column.dates(dayfirst) - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    fewest_unread = min(np.isnan(seconds).sum() for seconds in readings)
    return [seconds for seconds in readings if np.isnan(seconds).sum() == fewest_unread]


def _are_calendar_numbers(numbers: Array) -> bool:
    """Return whether all are like 2002, 2002.25, 200201 or 20020131, and so are not durations."""
    return any(((numbers >= 1500 * scale) & (numbers < 2200 * scale)).all() for scale in (1, 100, 10_000))


def _is_ordered(times: Array, clusters: Array | None) -> bool:
    """Return whether times run forwards or backwards, throughout or within one cluster after another."""
    known = ~np.isnan(times)
    steps = np.diff(times[known])
    if clusters is not None:
        within_cluster = np.diff(clusters[known]) == 0
        runs = (~within_cluster).sum() + 1
        if runs == len(np.unique(clusters[known])):  # each cluster's rows lie together
            steps = steps[within_cluster]
    return bool((steps >= 0).all() or (steps <= 0).all())
