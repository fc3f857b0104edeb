"""B-splines of one sample, stored as the few at each observation that are not zero."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..fields import Array
from ..kernels.sparse import local_bsplines, local_cross


@dataclass(frozen=True)
class LocalTerms:
    """`size` terms at n observations. Observation i has the `values` of the terms from ``first[i]`` on."""

    first: Array  # (n,)
    values: Array  # (order, n)
    size: int

    @classmethod
    def bsplines(cls, z: Array, knots: Array, degree: int) -> "LocalTerms":
        first, values = local_bsplines(z, knots, degree)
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
        return local_cross(
            self.first * 1.0, self.values, self.size, other.first * 1.0, other.values, other.size
        )
