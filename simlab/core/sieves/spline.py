"""Polynomial splines, and the spline wavelet spaces."""

from collections.abc import Iterator

import numpy as np

from ...fields import Array, Trait, traits
from .basis import DEGREE, KNOTS, SUPPORT, Basis, Sieve
from .local import LocalTerms
from .term_kernels import bsplines


class Spline(Basis):
    """Splines of any degree (cubic by default) with dim - degree - 1 even or quantile knots.

    The terms are B-splines, the first replaced by the constant. Tied knots count once.
    In a sample with fewer values than terms, the spline has one term for each value: its knots lie at the inner
    values, and below degree + 1 values it is the polynomial through them.
    """

    kind = "spline"
    nested = False

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return {DEGREE, SUPPORT} | traits({KNOTS: sieve.dim != sieve.degree + 1})

    @staticmethod
    def smallest(sieve: Sieve) -> int:
        return sieve.degree + 1

    @staticmethod
    def smoothness(sieve: Sieve) -> int:
        return sieve.degree

    def interior_knots(self, rank: Array, count: Array) -> Array:
        """Knot number `rank` (from 1) of `count`, ``(R, 1)``; those beyond the count are ignored."""
        share = np.minimum(rank / (count + 1), 1)
        return share if self.sieve.knots == "even" else self.quantiles(share, self._scaled)

    def adapt(self, z: Array) -> None:
        order = self.sieve.degree + 1
        count = (np.array([self.size]) if self.dims is None else self.dims)[:, None] - order
        rank = np.arange(1, self.size - order + 1)
        knots = np.sort(np.where(rank <= count, np.clip(self.interior_knots(rank, count), 0, 1), 1))
        ends = np.zeros((len(knots), order))
        new = np.diff(np.hstack([ends[:, :1], knots])) > 1e-12
        knots = np.hstack([ends, np.sort(np.where(new & (knots < 1 - 1e-12), knots, 1)), ends + 1])
        self.knots = np.broadcast_to(knots, (len(z), knots.shape[1]))
        self.degrees = np.full(len(z), self.sieve.degree)
        for rep, values in _few_values(z, count[:, 0] + order):
            self._interpolate(rep, values)

    def _interpolate(self, rep: int, values: Array) -> None:
        """Give one replication de Boor's knots for interpolation: the means of `degree` neighbouring values."""
        degree = self.degrees[rep] = min(self.sieve.degree, len(values) - 1)
        window = degree or 2  # a step function changes halfway between two values
        inner = values[1:-1] if degree else values
        interior = [inner[j : j + window].mean() for j in range(len(values) - degree - 1)]
        self.knots = np.require(self.knots, requirements="W")
        self.knots[rep, self.sieve.degree + 1 :] = 1
        self.knots[rep, self.sieve.degree + 1 :][: len(interior)] = np.clip(interior, 0, 1)

    def basis_values(self, z: Array, derivative: int) -> Array:
        values = bsplines(z, self.knots, self.sieve.degree, derivative)
        for rep in np.flatnonzero(self.degrees < self.sieve.degree):
            degree = int(self.degrees[rep])
            ends = np.repeat([[0.0, 1.0]], degree + 1, 1)
            values[rep] = 0
            values[rep, : degree + 1] = bsplines(z[rep, None], ends, degree, derivative)[0]
        return values

    def bsplines(self, x: Array, derivative: int = 0) -> Array:
        """The B-splines themselves, ``(count, m)``, if there is one sample."""
        values = self(x, derivative)[0, : np.count_nonzero(self.knots < 1)]
        values[0] -= values[1:].sum(0)
        return values

    def local(self) -> LocalTerms:
        """The same at the observations."""
        knots = self.knots[0, : np.count_nonzero(self.knots < 1) + self.sieve.degree + 1]
        return LocalTerms.bsplines(self._z[0], knots, self.sieve.degree)

    def ridge_root(self) -> Array:
        """The B-splines' own coefficients. The constant is the sum of them all."""
        root = super().ridge_root()
        root[:, 0] = 1
        return root * (self.knots[:, None, : self.size] < 1)

    def pieces(self) -> tuple[Array, int]:
        return self.knots[:, self.sieve.degree + 1 : self.size], self.sieve.degree + 1


def _few_values(z: Array, dims: Array) -> Iterator[tuple[int, Array]]:
    """The replications whose variable has fewer values than their dimension, each with those values."""
    dims = np.broadcast_to(dims, len(z))
    head = np.sort(z[:, : 2 * dims.max()])  # which settles it for a continuous variable
    for rep in np.flatnonzero(1 + (np.diff(head) > 0).sum(-1) < dims):
        values = np.unique(z[rep])
        if 1 < len(values) < dims[rep]:
            yield int(rep), values


class SplineWavelet(Spline):
    """Cardinal B-spline wavelets: resolution J has 2^J + degree terms.

    A resolution spans the splines with knots at the multiples of 2^-J. Other dimensions refine it from
    the left, so the knots arrive in the order 1/2, 1/4, 3/4, 1/8, ...
    """

    kind = "spline_wavelet"

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return {DEGREE, SUPPORT}

    def interior_knots(self, rank: Array, count: Array) -> Array:
        level = 2 ** np.floor(np.log2(rank))
        return (rank - level + 0.5) / level
