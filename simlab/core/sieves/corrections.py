"""The terms that a bias correction adds to a sieve (see ../estimators/parts/correction.py).

A corrected function is ``p'a + E'c``. p is the sieve itself, c is the fit on the sieve q of the next degree, and E'c
estimates the error of approximating the function by p. Under ``least_squares``, E is q itself. Under ``plug_in`` it is
the leading term of that error, which for splines of degree m - 1 is::

    E = q^(m)(x) w^m B_m(t) / m!

Here w is the width of the segment that holds x, t in [0, 1] is the position of x within it, and B_m is Bernoulli's
polynomial. With several variables, E is the sum of such a term for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import comb, factorial

import numpy as np
from scipy import special

from ...fields import Array
from .additive import Component, Points
from .basis import Basis
from .spline import Spline, segments_of


class LeadingError(Basis):
    """The terms E of one variable, given the splines q. They share q's scaling, and the first is zero."""

    def __init__(self, higher: Spline) -> None:
        vars(self).update(vars(higher), _sample=None)
        self._higher = higher

    def basis_values(self, z: Array, derivative: int) -> Array:
        m = self.sieve.degree
        knots, _ = self._higher.pieces()
        segment, start, width = segments_of(z, knots)
        starts = np.hstack([np.zeros((len(z), 1)), knots])
        top_derivative = self._higher.basis_values(starts, m)  # which is constant on a segment

        order = m - derivative
        shape = np.zeros(z.shape)
        if order >= 0:  # B_m / m! has the derivative B_(m-1) / (m - 1)!
            numbers = special.bernoulli(order)
            bernoulli = np.polyval(
                [comb(order, j) * numbers[j] for j in range(order + 1)], (z - start) / width
            )
            shape = width**order * bernoulli / factorial(order)
        values = np.stack(
            [terms.take(places, 1) for terms, places in zip(top_derivative, segment, strict=True)]
        )
        values *= shape[:, None]
        return values


@dataclass(frozen=True)
class _LeadingErrors(Component):
    """The terms E of a function, whose `bases` are the splines q: the sum of a `LeadingError` in each variable."""

    @cached_property
    def _by_variable(self) -> list[Component]:
        components = []
        for j, basis in enumerate(self.bases):
            assert isinstance(basis, Spline)
            bases = *self.bases[:j], LeadingError(basis), *self.bases[j + 1 :]
            components.append(Component(bases, self.samples, self.location, self.interactions))
        return components

    def basis_values(self, points: Points | None = None, derivative: int = 0) -> Array:
        return super().basis_values(self.samples if points is None else points, derivative)

    def partials(self, points: Points, orders: Sequence[int]) -> Array:
        return reduce(np.add, (component.partials(points, orders) for component in self._by_variable))


@dataclass(frozen=True, kw_only=True)
class CorrectedComponent(Component):
    """A function's terms p, which are those of its `sieve`, followed by the terms E of its `error`."""

    sieve: Component
    error: Component

    @classmethod
    def of(cls, p: Component, q: Component, plug_in: bool) -> "CorrectedComponent":
        """Return the corrected terms. A piecewise p lies within q, so that both corrections agree."""
        if plug_in and isinstance(q.bases[0], Spline):
            q = _LeadingErrors(q.bases, q.samples, q.location, q.interactions)
        return cls(p.bases, p.samples, p.location, p.interactions, sieve=p, error=q)

    @cached_property
    def size(self) -> int:
        return self.sieve.size + self.error.size

    def basis_values(self, points: Points | None = None, derivative: int = 0) -> Array:
        return np.concatenate([part.basis_values(points, derivative) for part in (self.sieve, self.error)], 1)

    def partials(self, points: Points, orders: Sequence[int]) -> Array:
        return np.concatenate([part.partials(points, orders) for part in (self.sieve, self.error)], 1)
