"""The B-splines of one sample in sparse form, for the adaptive dimension, which tries hundreds of terms.

At any point only degree + 1 neighbouring B-splines are not zero. To store just those makes time and memory grow in
proportion to n, whatever the dimension.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fields import Array


@dataclass(frozen=True)
class LocalTerms:
    """A sparse n-by-size matrix X. Row i holds ``values[:, i]`` from the column ``first[i]`` on, and else zeros."""

    first: Array  # (n,)
    values: Array  # (degree + 1, n)
    size: int

    @classmethod
    def bsplines(cls, z: Array, knots: Array, degree: int) -> "LocalTerms":
        """Return the B-splines at ``(n,)`` points, by de Boor's recurrence. The end pieces go on beyond the knots."""
        interior_knots = knots[degree + 1 : len(knots) - degree - 1]
        first = np.searchsorted(interior_knots, z, "right")
        gaps = knots[first + np.arange(1, 2 * degree + 1)[:, None]] - z  # to the nearest knots on both sides
        values = np.zeros((degree + 1, len(z)))
        values[0] = 1
        for d in range(1, degree + 1):
            below, above = gaps[degree - d : degree], gaps[degree : degree + d]
            scaled = values[:d] / (above - below)
            values[:d] = above * scaled
            values[1 : d + 1] -= below * scaled
        return cls(first, values, len(knots) - degree - 1)

    @cached_property
    def _columns(self) -> Array:
        """The column of each of the `values`."""
        return self.first + np.arange(len(self.values))[:, None]

    def times(self, weights: Array) -> "LocalTerms":
        """Return X with each row multiplied by its entry of the ``(n,)`` weights."""
        return replace(self, values=self.values * weights)

    def combine(self, coef: Array) -> Array:
        """Return X times `coef`: ``(size,) -> (n,)``."""
        return (coef[self._columns] * self.values).sum(0)

    def project(self, y: Array) -> Array:
        """Return X'y: ``(n,) -> (size,)``."""
        return np.bincount(self._columns.ravel(), (self.values * y).ravel(), self.size)

    def cross(self, other: "LocalTerms") -> Array:
        """Return X' times the `other` matrix, ``(size, other.size)``."""
        entries = self._columns[:, None] * other.size + other._columns
        products = self.values[:, None] * other.values
        sums = np.bincount(entries.ravel(), products.ravel(), self.size * other.size)
        return sums.reshape(self.size, other.size)
