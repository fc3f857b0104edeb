"""Polynomial splines, and the spaces of spline wavelets.

A spline of dimension dim has ``dim - degree - 1`` interior knots. Its terms are the B-splines, with the constant in the
place of the first. They add up to one, so the space is the same.

Each replication has its own row of `knots` in z: degree + 1 zeros, the interior knots, and then ones. A replication
that needs fewer knots, as when quantiles are tied, has more ones, and its last terms are zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...fields import Array, Trait, traits
from ..numerics.selection import CandidateTerms
from .basis import DEGREE, KNOTS, SUPPORT, Basis, Sieve
from .local import LocalTerms
from .term_kernels import bspline_products, bsplines

_TIED = 1e-12  # knots that are no further apart count once


class Partition(Basis):
    """A kind that is a polynomial of some degree on each segment between its knots."""

    nested = False

    @staticmethod
    def smallest(sieve: Sieve) -> int:
        return sieve.degree + 1

    @staticmethod
    def smoothness(sieve: Sieve) -> int:
        return sieve.degree

    def interior_knots(self, number: Array, count: Array) -> Array:
        """Return the knots with these numbers, from 1, of an ``(R, 1)`` count. Those beyond the count are ignored."""
        share = np.minimum(number / (count + 1), 1)
        if self.sieve.knots == "distinct":
            shares = np.broadcast_to(share, (len(self._z), share.shape[-1]))
            return np.stack(
                [np.quantile(np.unique(z), levels) for z, levels in zip(self._z, shares, strict=True)]
            )
        return share if self.sieve.knots == "even" else self.quantiles(share, self._scaled)

    def distinct_knots(self, count: Array, most: int) -> Array:
        """Return an ``(R, 1)`` count of interior knots, less any ties. Ones fill them up to ``(R, most)``."""
        number = np.arange(1, most + 1)
        interior = np.clip(self.interior_knots(number, count), 0, 1)
        interior = np.sort(np.where(number <= count, interior, 1))
        is_distinct = (np.diff(interior, prepend=0) > _TIED) & (interior < 1 - _TIED)
        return np.sort(np.where(is_distinct, interior, 1))


def segments_of(z: Array, knots: Array) -> tuple[Array, Array, Array]:
    """Return the number, the start and the width of the segment that holds each of ``(R, m)`` points.

    `knots` are `Partition.distinct_knots`. A knot belongs to the upper segment, and the outer ones go on beyond [0, 1].
    """
    segment = np.zeros(z.shape, np.intp)
    for knot in np.where(knots < 1, knots, np.inf).T:
        segment += z >= knot[:, None]
    edges = np.pad(knots, ((0, 0), (1, 1)), constant_values=(0, 1))
    positions = segment + edges.shape[1] * np.arange(len(z))[:, None]
    start = edges.take(positions)
    return segment, start, edges.take(positions + 1) - start


class Spline(Partition):
    """Splines of any degree, cubic by default. The knots are even, or quantiles of the rows or the distinct values.

    In a sample with fewer values than terms, the spline has one term for each value. Its knots then lie among the
    inner values, and below degree + 1 values it is the polynomial through them.

    Attributes
    ----------
    knots : (R, size + degree + 1)
    degrees : (R,), which is below the sieve's degree only in such a sample.
    """

    kind = "spline"

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return {DEGREE, SUPPORT} | traits({KNOTS: sieve.dim != sieve.degree + 1})

    def adapt(self, z: Array) -> None:
        order = self.sieve.degree + 1
        dims = np.array([self.size]) if self.dims is None else self.dims
        interior = self.distinct_knots(dims[:, None] - order, self.size - order)

        self.knots = np.ones((len(z), self.size + order))
        self.knots[:, :order] = 0
        self.knots[:, order : self.size] = interior
        self.degrees = np.full(len(z), self.sieve.degree)
        for r, values in _few_values(z, dims):
            self._interpolate(r, values)

    def _interpolate(self, r: int, values: Array) -> None:
        """Give one replication de Boor's knots for interpolation: the means of `degree` neighbouring inner values."""
        degree = min(self.sieve.degree, len(values) - 1)
        if degree:
            interior = [values[j : j + degree].mean() for j in range(1, len(values) - degree)]
        else:  # a step function changes halfway between two values
            interior = list((values[:-1] + values[1:]) / 2)
        first = self.sieve.degree + 1
        self.degrees[r] = degree
        self.knots[r, first:] = 1
        self.knots[r, first : first + len(interior)] = np.clip(interior, 0, 1)

    def basis_values(self, z: Array, derivative: int) -> Array:
        values = bsplines(z, self.knots, self.sieve.degree, derivative)
        for r in np.flatnonzero(self.degrees < self.sieve.degree):
            degree = int(self.degrees[r])
            end_knots = np.repeat([[0.0, 1.0]], degree + 1, 1)
            values[r] = 0
            values[r, : degree + 1] = bsplines(z[r, None], end_knots, degree, derivative)[0]
        return values

    def as_candidate(self) -> CandidateTerms:
        if (self.degrees < self.sieve.degree).any():
            return super().as_candidate()  # whose sums are the same to the bit
        return _UnstoredSplines(self._z, self.knots, self.sieve.degree)

    def pieces(self) -> tuple[Array, int]:
        return self.knots[:, self.sieve.degree + 1 : self.size], self.sieve.degree + 1

    def ridge_root(self) -> Array:
        """A ridge shrinks the B-splines' own coefficients, to each of which the constant's adds."""
        root = super().ridge_root()
        root[:, 0] = 1
        in_use = self.knots[:, None, : self.size] < 1
        return root * in_use

    def bsplines(self, x: Array, derivative: int = 0) -> Array:
        """Return the B-splines in use at ``(m,)`` points, with the first one restored, for a batch of one sample."""
        values = self(x, derivative)[0, : np.count_nonzero(self.knots < 1)]
        values[0] -= values[1:].sum(0)
        return values

    def local(self) -> LocalTerms:
        """Return those `bsplines` at the observations, in sparse form."""
        knots = self.knots[0, : np.count_nonzero(self.knots < 1) + self.sieve.degree + 1]
        return LocalTerms.bsplines(self._z[0], knots, self.sieve.degree)


@dataclass(frozen=True)
class _UnstoredSplines(CandidateTerms):
    """A candidate's B-splines, which are made anew where they are used. That takes half the time of storing them."""

    z: Array
    knots: Array
    degree: int

    def products(self, others: Array) -> tuple[Array, Array]:
        return bspline_products(self.z, self.knots, self.degree, others)

    def rows_in(self, mask: Array) -> Array:
        return bsplines(self.z[mask], self.knots[mask], self.degree, 0)


def _few_values(z: Array, dims: Array) -> Iterator[tuple[int, Array]]:
    """Yield each replication whose variable has fewer values than its dimension, with those values."""
    dims = np.broadcast_to(dims, len(z))
    first_rows = np.sort(z[:, : 2 * dims.max()])  # which rule out a continuous variable, without a full sort
    distinct_in_first_rows = 1 + (np.diff(first_rows) > 0).sum(-1)
    for r in np.flatnonzero(distinct_in_first_rows < dims):
        values = np.unique(z[r])
        if 1 < len(values) < dims[r]:
            yield int(r), values


class SplineWavelet(Spline):
    """Cardinal B-spline wavelets: resolution J has 2^J + degree terms.

    A resolution spans the splines with knots at the multiples of 2^-J. Other dimensions refine it from
    the left, so the knots arrive in the order 1/2, 1/4, 3/4, 1/8, ...
    """

    kind = "spline_wavelet"

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return {DEGREE, SUPPORT}

    def interior_knots(self, number: Array, count: Array) -> Array:
        in_resolution = 2 ** np.floor(np.log2(number))  # the new knots of each one's resolution
        return (number - in_resolution + 0.5) / in_resolution
