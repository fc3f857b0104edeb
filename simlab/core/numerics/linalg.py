"""Batched linear algebra: the one place where the core multiplies, factorises and solves.

Arrays hold R replications on their first axis. A design is ``(R, k, n)``: k terms at n observations. No entry of a
product depends, even in its last bit, on the other replications or the other terms, as it would with ``@``.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...fields import Array
from .matrix_kernels import (
    cross_products,
    gram_schmidt,
    inverse_cholesky,
    product,
    solve,
    weighted_cross_products,
)

__all__ = ["product", "solve"]


def cross(a: Array, b: Array) -> Array:
    """Sums over observations, ``a @ b'``: ``(R, p, n), (R, q, n) -> (R, p, q)``."""
    if a.shape[1] < b.shape[1]:  # the kernel takes more rows at a time from its first argument
        return np.ascontiguousarray(transpose(cross_products(b, a, False)))
    return cross_products(a, b, False)


def gram(x: Array) -> Array:
    """``cross(x, x)``."""
    return cross_products(x, x, True)


def project(a: Array, y: Array) -> Array:
    """Sums over observations against one variable: ``(R, p, n), (R, n) -> (R, p)``."""
    return cross(a, y[:, None])[..., 0]


def weighted_cross(a: Array, weights: Array, b: Array, further: Array | None = None) -> Array:
    """`cross` with ``(R, n)`` weights on the observations. Any `further` rows follow those of a, unweighted."""
    return weighted_cross_products(a, weights, a[:, :0] if further is None else further, b, False)


def weighted_gram(x: Array, weights: Array) -> Array:
    """``weighted_cross(x, weights, x)``."""
    return weighted_cross_products(x, weights, x[:, :0], x, True)


def transpose(a: Array) -> Array:
    return a.swapaxes(-1, -2)


@lru_cache(64)
def identity(count: int, k: int) -> Array:
    return np.broadcast_to(np.eye(k), (count, k, k))


def combine(coef: Array, terms: Array) -> Array:
    """One linear combination of rows: ``(R, k), (R, k, n) -> (R, n)``."""
    return product(coef[:, None], terms)[:, 0]


def quadratic_form(matrix: Array, vector: Array) -> Array:
    """``vector' inv(matrix) vector``: ``(R, p, p), (R, p) -> (R,)``."""
    return (vector * solve(matrix, vector[..., None])[..., 0]).sum(-1)


def root(matrix: Array, unique: bool = False) -> Array:
    """A matrix B with ``B' B = matrix``, which must be positive semidefinite; NaN where it is not finite.

    Unless it must be `unique`, rounding may decide the signs of its rows when the matrix is singular.
    """
    finite = np.isfinite(matrix).all((1, 2), keepdims=True)
    matrix = np.where(finite, matrix, 0)
    scale = np.sqrt(np.maximum(np.diagonal(matrix, axis1=1, axis2=2), 1e-300))[:, None]
    values, vectors = np.linalg.eigh(matrix / scale / transpose(scale))
    rows = np.sqrt(np.maximum(values, 0))[..., None] * transpose(vectors) * scale
    return np.where(finite, product(vectors, rows) if unique else rows, np.nan)


@dataclass(frozen=True)
class Span:
    """The space of some rows, with the basis ``transform @ rows``, which is formed only on demand.

    From `span`, the basis is orthonormal, with zeros for rows that depend on earlier ones.
    """

    rows: Array  # (R, k, n)
    transform: Array  # (R, k, k)

    @property
    def kept(self) -> Array:
        """Which rows add a direction: ``(R, k)``."""
        return self.transform.diagonal(0, 1, 2) != 0

    @cached_property
    def rank(self) -> Array:
        return self.kept.sum(-1)

    @cached_property
    def basis(self) -> Array:
        return self.combined(self.transform)

    def leading(self, k: int, counts: Array | None = None) -> "Span":
        """The span of the first k rows, or of fewer as each replication's entry of `counts` says."""
        transform = self.transform[:, :k, :k]
        if counts is not None:
            transform = transform * (np.arange(k) < counts[:, None])[..., None]
        return Span(self.rows[:, :k], transform)

    def taken(self, some: Array) -> "Span":
        """Of some replications."""
        return Span(self.rows[some], self.transform[some])

    def coordinates(self, y: Array) -> Array:
        """Products with the basis: ``(R, n) -> (R, k)`` or ``(R, p, n) -> (R, p, k)``."""
        return self.transformed(self.products(y))

    def stable_coordinates(self, terms: Array) -> Array:
        """`coordinates` of ``(R, p, n)`` nearly dependent terms, whose products with the rows lose their rank."""
        return cross(terms, self.basis)

    @property
    def nearly_dependent(self) -> Array:
        """``(R,)``: whether rows cancel to four digits or more in the basis."""
        return project(self.transform**2, np.vecdot(self.rows, self.rows)).max(-1, initial=0) > 1e8

    def products(self, y: Array) -> Array:
        """The same with the rows. Those that `leading` has dropped may be left at zero."""
        return project(self.rows, y) if y.ndim == 2 else cross(y, self.rows)

    def combined(self, c: Array) -> Array:
        """Combinations of the rows: ``(R, k) -> (R, n)`` or ``(R, p, k) -> (R, p, n)``."""
        return combine(c, self.rows) if c.ndim == 2 else product(c, self.rows)

    def transformed(self, products: Array) -> Array:
        """Coordinates from products with the rows. `product` adds in order, so later rows change no bit of them."""
        columns = transpose(self.transform)
        return combine(products, columns) if products.ndim == 2 else product(products, columns)

    def expand(self, coordinates: Array) -> Array:
        """Combinations of the basis: ``(R, k) -> (R, n)`` or ``(R, p, k) -> (R, p, n)``."""
        multiply = combine if coordinates.ndim == 2 else product
        return self.combined(multiply(coordinates, self.transform))

    def fitted(self, y: Array) -> Array:
        """Least-squares fitted values of ``(R, n)`` or ``(R, p, n)`` variables."""
        return self.expand(self.coordinates(y))

    def inverse_gram(self) -> Array:
        """A generalised inverse of ``rows @ rows'``."""
        return product(transpose(self.transform), self.transform)


def span(rows: Array, grams: Array | None = None) -> Span:
    """Orthonormalise ``(R, k, n)`` rows in their order, given their Gram matrices if those are known.

    Cholesky handles the leading, well-conditioned rows, and Gram-Schmidt the rest.
    """
    grams = gram(rows) if grams is None else grams
    transform, accurate = inverse_cholesky(grams)
    if (accurate < rows.shape[1]).any():
        transform = gram_schmidt(rows, grams, transform, accurate)
    return Span(rows, transform)
