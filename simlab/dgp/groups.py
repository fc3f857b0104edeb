"""The observation's index, and rows in groups.

A variable is ``(length,)`` if it is the same in all replications, and else ``(R, length)``.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..fields import Array


class Grouping:
    """The rows on which a variable has the same value. Each has a code below `count`."""

    def __init__(self, values: Any, length: int) -> None:
        if np.ndim(values) < 2:
            distinct, self.codes = np.unique(np.broadcast_to(values, length), return_inverse=True)
            self.count = len(distinct)
        else:  # room for a group a row, so that no replication's draws depend on the others in its batch
            self.codes = np.array([np.unique(row, return_inverse=True)[1] for row in values])
            self.count = length

    def spread(self, values: Array) -> Array:
        """``(R, ..., count) -> (R, ..., length)``."""
        if self.codes.ndim == 1:
            return np.take(values, self.codes, -1)
        return np.take_along_axis(values, np.expand_dims(self.codes, tuple(range(1, values.ndim - 1))), -1)

    def total(self, values: Any) -> Array:
        """In each row, the sum over its group."""
        values, codes = np.broadcast_arrays(values, self.codes)
        if codes.ndim == 2:
            codes = codes + self.count * np.arange(len(codes))[:, None]
        return np.bincount(codes.ravel(), values.ravel())[codes]

    def positions(self) -> Array:
        """Each row's number in its group, from 1."""
        order = np.argsort(self.codes, kind="stable")
        found = np.empty(self.codes.shape)
        np.put_along_axis(found, order, since_change(np.take_along_axis(self.codes, order, -1)) + 1, -1)
        return found

    def earlier(self, steps: int) -> Array:
        """For each row, the row that comes so many steps before it in its group, or -1 if there is none."""
        order = np.argsort(self.codes, kind="stable")
        exists = since_change(np.take_along_axis(self.codes, order, -1)) >= steps
        rows = np.empty(self.codes.shape, int)
        np.put_along_axis(rows, order, np.where(exists, np.roll(order, steps, -1), -1), -1)
        return rows


def since_change(values: Array) -> Any:
    """For each row, how many rows just before it have its value."""
    rows, starts = np.arange(values.shape[-1]), np.diff(values, prepend=np.nan) != 0
    return rows - np.maximum.accumulate(np.where(starts, rows, 0), -1)


def apportioned(n: int, shares: Sequence[float]) -> Any:
    """Sizes that add up to n. The rows that rounding down leaves over go to the largest remainders."""
    exact = np.round(n * (np.array(shares) / np.sum(shares)), 7)
    sizes = np.floor(exact).astype(int)
    sizes[np.argsort(np.round(sizes - exact, 7), kind="stable")[: n - sizes.sum()]] += 1
    return sizes


def _pick(position: Any, *entries: Any) -> Any:
    valid = np.isin(position, np.arange(1, len(entries) + 1))
    if not any(map(np.ndim, entries)):
        return np.array([np.nan, *entries])[np.where(valid, position, 0).astype(int)]
    return np.select([position == j + 1 for j in range(len(entries))], entries, np.nan)


def layout(n: int, burn_in: int) -> dict[str, Callable[..., Any]]:
    """The functions that know where a row stands. The burn-in ends at index 0, and is group 0."""
    length = burn_in + n

    def grouping(by: Any) -> Grouping:
        """No row of the burn-in counts in a group of the sample."""
        kept = np.arange(length) >= burn_in
        return Grouping(2 * Grouping(by, length).codes + kept if burn_in else by, length)

    def index(by: Any = None) -> Array:
        return np.arange(1.0 - burn_in, n + 1) if by is None else grouping(by).positions()

    def total(values: Any, by: Any, mean: bool = False) -> Array:
        groups = grouping(by)
        return groups.total(values) / (groups.total(1.0) if mean else 1)

    return {
        "#index": index,
        "#groups": lambda sizes: np.repeat(np.arange(len(sizes) + 1.0), np.r_[burn_in, sizes]),
        "#earlier": lambda by, steps: grouping(by).earlier(steps),
        "#sum": total,
        "#mean": lambda values, by: total(values, by, True),
        "#pick": _pick,
    }
