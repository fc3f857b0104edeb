"""Piecewise polynomials: a separate polynomial in each cell of a partition (Cattaneo and Farrell 2013).

A variable's range is cut into ``dim / (degree + 1)`` cells, at knots that lie as a spline's do. A point on a knot
belongs to the upper cell. Each cell has Legendre's polynomials up to `degree`, which are zero outside it. The terms
run through one cell after another, and the constant stands in the place of the first cell's indicator.

With several variables a cell is a box, whose polynomial has the total degree `degree` (see additive.py).

No cell borrows from its neighbours, so one with too few rows leaves its polynomial open. What depends on that is left
empty, by ../inference/undetermined.py.
"""

from typing import Any

import numpy as np

from ...fields import Array, Trait, traits
from .basis import DEGREE, KNOTS, SUPPORT, Sieve
from .polynomial import polynomials
from .spline import Partition, segments_of

_ON_KNOT = 1e-9  # of the range: a point that rounding leaves no further below a knot lies on it


class Piecewise(Partition):
    """A separate polynomial in each cell, cubic by default, with degree + 1 terms to a cell."""

    kind = "piecewise"
    jumps = True

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return {DEGREE} | traits(dict.fromkeys([KNOTS, SUPPORT], sieve.dim != sieve.degree + 1))

    @staticmethod
    def whole(sieve: Sieve, dim: int) -> int:
        return dim + -dim % (sieve.degree + 1)

    @staticmethod
    def higher_dim(degree: int, dim: Any) -> Any:
        return dim // degree * (degree + 1)

    def adapt(self, z: Array) -> None:
        order = self.sieve.degree + 1
        dims = np.array([self.size]) if self.dims is None else self.dims
        knots = self.distinct_knots(dims[:, None] // order - 1, self.size // order - 1)
        self.interior = np.broadcast_to(knots, (len(z), knots.shape[1]))

    def basis_values(self, z: Array, derivative: int) -> Array:
        order, cells = self.sieve.degree + 1, self.interior.shape[1] + 1
        cell, start, width = segments_of(z + _ON_KNOT, self.interior)
        j = np.arange(order)
        shift = np.full((len(z), order), 0.5)
        scale = np.tile(j / (2 * np.sqrt(np.abs(4 * j * j - 1))), (len(z), 1))
        legendre = polynomials((z - start) / width, shift, scale, order, derivative)
        if derivative:
            legendre /= width[:, None] ** derivative

        values = np.zeros((len(z), self.size, z.shape[-1]))
        for c in range(cells):
            np.multiply(legendre, (cell == c)[:, None], out=values[:, c * order : (c + 1) * order])
        values[:, 0] = derivative == 0
        return values

    def pieces(self) -> tuple[Array, int]:
        return self.interior, self.sieve.degree + 1

    def ridge_root(self) -> Array:
        """A ridge shrinks each cell's own coefficients. The constant's adds to the level of every cell."""
        root = super().ridge_root()
        cell, degree = np.divmod(np.arange(self.size), self.sieve.degree + 1)
        root[:, 0] = degree == 0
        in_use = cell <= (self.interior < 1).sum(-1, keepdims=True)
        return root * in_use[:, None]
