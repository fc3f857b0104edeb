"""Where a row stands: its index, its group, and the rows before it.

These are the values of ``index()``, ``groups()``, ``sum(x, by=g)`` and ``b[g]``, and what ``normal(by=g)`` and a
lag within groups need. Nothing here is random.

A variable is ``(length,)`` if it is the same in all replications, and else ``(R, length)``. The length is n plus
the burn-in.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..fields import Array


def row_functions(n: int, burn_in: int) -> dict[str, Callable[..., Any]]:
    """Return the functions that know where a row stands, under the names by which equations call them.

    The burn-in ends at index 0, and is group 0 of ``groups()``. None of its rows counts in a group of the sample.
    """
    length = burn_in + n

    def grouping(by: Any) -> Grouping:
        if not burn_in:
            return Grouping(by, length)
        in_sample = np.arange(length) >= burn_in
        return Grouping(2 * Grouping(by, length).codes + in_sample, length)

    def index(by: Any = None) -> Array:
        return np.arange(1.0 - burn_in, n + 1) if by is None else grouping(by).positions()

    def groups(sizes: Array) -> Array:
        return np.repeat(np.arange(len(sizes) + 1.0), np.r_[burn_in, sizes])

    def earlier(by: Any, steps: int) -> Array:
        return grouping(by).earlier(steps)

    def total(values: Any, by: Any) -> Array:
        return grouping(by).total(values)

    def mean(values: Any, by: Any) -> Array:
        rows = grouping(by)
        return rows.total(values) / rows.total(1.0)

    return {
        "#index": index,
        "#groups": groups,
        "#earlier": earlier,
        "#sum": total,
        "#mean": mean,
        "#pick": _pick,
    }


class Grouping:
    """The groups of rows on which a variable has the same value. They need not be adjacent.

    Attributes
    ----------
    codes : each row's group, from 0 in the order of the values: ``(length,)`` or ``(R, length)``.
    count : a number above all codes. If the groups differ between replications it is the length, so that the
        shocks which one replication draws for its groups do not depend on the others in its batch.
    """

    def __init__(self, values: Any, length: int) -> None:
        if np.ndim(values) < 2:
            distinct, self.codes = np.unique(np.broadcast_to(values, length), return_inverse=True)
            self.count = len(distinct)
        else:
            self.codes = np.array([np.unique(sample, return_inverse=True)[1] for sample in values])
            self.count = length

    def spread(self, values: Array) -> Array:
        """Give each row the value of its group: ``(R, ..., count) -> (R, ..., length)``."""
        if self.codes.ndim == 1:
            return np.take(values, self.codes, -1)
        middle_axes = tuple(range(1, values.ndim - 1))
        return np.take_along_axis(values, np.expand_dims(self.codes, middle_axes), -1)

    def total(self, values: Any) -> Array:
        """Return, in each row, the sum of the values over its group."""
        values, codes = np.broadcast_arrays(values, self.codes)
        if codes.ndim == 2:  # each replication gets codes of its own
            codes = codes + self.count * np.arange(len(codes))[:, None]
        return np.bincount(codes.ravel(), values.ravel())[codes]

    def positions(self) -> Array:
        """Return each row's number in its group, from 1."""
        order, rows_before = self._sorted()
        positions = np.empty(self.codes.shape)
        np.put_along_axis(positions, order, rows_before + 1, -1)
        return positions

    def earlier(self, steps: int) -> Array:
        """Return, for each row, the row that comes so many steps before it in its group, or -1 if there is none."""
        order, rows_before = self._sorted()
        earlier_in_order = np.where(rows_before >= steps, np.roll(order, steps, -1), -1)
        earlier = np.empty(self.codes.shape, int)
        np.put_along_axis(earlier, order, earlier_in_order, -1)
        return earlier

    def _sorted(self) -> tuple[Array, Array]:
        """The rows sorted by group, and in that order, how many rows of its group come before each."""
        order = np.argsort(self.codes, kind="stable")
        return order, since_change(np.take_along_axis(self.codes, order, -1))


def since_change(values: Array) -> Any:
    """Return, for each row, how many rows just before it have its value: 0 1 2 0 1 for a a a b b."""
    rows = np.arange(values.shape[-1])
    changes = np.diff(values, prepend=np.nan) != 0
    last_change = np.maximum.accumulate(np.where(changes, rows, 0), -1)
    return rows - last_change


def apportioned(n: int, shares: Sequence[float]) -> Any:
    """Return whole sizes that add up to n, in about these proportions, by the method of largest remainders.

    Quotas are rounded to seven digits, so that ties go to the first group whatever the rounding errors are.
    """
    quotas = np.round(n * (np.array(shares) / np.sum(shares)), 7)
    sizes = np.floor(quotas).astype(int)
    by_remainder = np.argsort(np.round(sizes - quotas, 7), kind="stable")
    sizes[by_remainder[: n - sizes.sum()]] += 1
    return sizes


def _pick(position: Any, *entries: Any) -> Any:
    """``b[g]``: in each row the entry at that row's position, from 1, or NaN if there is no such entry."""
    if any(map(np.ndim, entries)):
        return np.select([position == j + 1 for j in range(len(entries))], entries, np.nan)
    exists = np.isin(position, np.arange(1, len(entries) + 1))
    return np.array([np.nan, *entries])[np.where(exists, position, 0).astype(int)]
