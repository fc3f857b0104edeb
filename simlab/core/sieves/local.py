"""B-splines of one sample, stored as the few at each observation that are not zero."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fields import Array


@dataclass(frozen=True)
class LocalTerms:
    """`size` terms at n observations. Observation i has the `values` of the terms from ``first[i]`` on."""

    first: Array  # (n,)
    values: Array  # (order, n)
    size: int

    @classmethod
    def bsplines(cls, z: Array, knots: Array, degree: int) -> "LocalTerms":
        """At ``(n,)`` points, by de Boor's recurrence. The end pieces continue beyond the knots."""
        first = np.searchsorted(knots[degree + 1 : len(knots) - degree - 1], z, "right")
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
    def _positions(self) -> Array:
        return self.first + np.arange(len(self.values))[:, None]

    def times(self, weights: Array) -> "LocalTerms":
        return replace(self, values=self.values * weights)

    def combine(self, coef: Array) -> Array:
        """``(size,) -> (n,)``."""
        return (coef[self._positions] * self.values).sum(0)

    def project(self, y: Array) -> Array:
        """``(n,) -> (size,)``."""
        return np.bincount(self._positions.ravel(), (self.values * y).ravel(), self.size)

    def cross(self, other: "LocalTerms") -> Array:
        """``(size, other.size)`` sums of products."""
        entries = self._positions[:, None] * other.size + other._positions
        products = self.values[:, None] * other.values
        sums = np.bincount(entries.ravel(), products.ravel(), self.size * other.size)
        return sums.reshape(self.size, other.size)
