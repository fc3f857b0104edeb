"""Batched linear algebra: the one place where the core multiplies, factorises and solves."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import Protocol

import numpy as np

from .fields import Array
from .kernels.matrices import (
    cross,
    fitted,
    gram,
    orthonormalise,
    product,
    project,
    solve,
    weighted_cross,
    weighted_gram,
)

__all__ = ["cross", "gram", "product", "project", "solve", "weighted_cross", "weighted_gram"]


def aligned(*shape: int) -> Array:
    """An empty array that begins with a line of the cache, as vectors that straddle two load slowly."""
    spare = np.empty(prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: prod(shape)].reshape(shape)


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


class Unstored(Protocol):
    """Rows that are quicker made anew for each product than fetched."""

    def whole(self) -> Array: ...

    def leading(self, k: int, counts: Array | None) -> "Unstored": ...

    def cross(self, y: Array) -> Array: ...

    def product(self, c: Array) -> Array: ...


@dataclass(frozen=True)
class Span:
    """The space of some rows, with the basis ``transform @ rows``, which is formed only on demand.

    From `span`, the basis is orthonormal, with zeros for rows that depend on earlier ones.
    """

    terms: Array | Unstored  # (R, k, n)
    transform: Array  # (R, k, k)

    @cached_property
    def rows(self) -> Array:
        return self.terms if isinstance(self.terms, np.ndarray) else self.terms.whole()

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
        own = self.terms
        return Span(own[:, :k] if isinstance(own, np.ndarray) else own.leading(k, counts), transform)

    def taken(self, some: Array) -> "Span":
        """Of some replications."""
        return Span(self.rows[some], self.transform[some])

    def coordinates(self, y: Array) -> Array:
        """Products with the basis: ``(R, n) -> (R, k)`` or ``(R, p, n) -> (R, p, k)``."""
        return self.transformed(self.products(y))

    def stable_coordinates(self, terms: Array) -> Array:
        """`coordinates` of ``(R, p, n)`` nearly dependent terms, whose products with the rows lose their rank."""
        return cross(terms, self.basis) if type(self) is Span else self.coordinates(terms)

    @property
    def nearly_dependent(self) -> Array:
        """``(R,)``: whether rows cancel to four digits or more in the basis."""
        return project(self.transform**2, np.vecdot(self.rows, self.rows)).max(-1, initial=0) > 1e8

    def products(self, y: Array) -> Array:
        """The same with the rows. Those beyond a replication's count may be left at zero."""
        if isinstance(self.terms, np.ndarray):
            return project(self.terms, y) if y.ndim == 2 else cross(y, self.terms)
        return self.terms.cross(y[:, None])[:, 0] if y.ndim == 2 else self.terms.cross(y)

    def combined(self, c: Array) -> Array:
        """Combinations of the rows: ``(R, k) -> (R, n)`` or ``(R, p, k) -> (R, p, n)``."""
        if c.ndim == 2:
            return self.combined(c[:, None])[:, 0]
        return product(c, self.terms) if isinstance(self.terms, np.ndarray) else self.terms.product(c)

    def transformed(self, products: Array) -> Array:
        """Coordinates from products with the rows."""
        return project(self.transform, products) if products.ndim == 2 else cross(products, self.transform)

    def expand(self, coordinates: Array) -> Array:
        """The same of the basis."""
        return self.combined((combine if coordinates.ndim == 2 else product)(coordinates, self.transform))

    def fitted(self, y: Array) -> Array:
        """Least-squares fitted values of ``(R, n)`` or ``(R, p, n)`` variables."""
        if type(self) is Span and isinstance(self.terms, np.ndarray):
            return fitted(self.terms, self.transform, y.reshape(len(y), -1, y.shape[-1])).reshape(y.shape)
        return self.expand(self.coordinates(y))

    def inverse_gram(self) -> Array:
        """A generalised inverse of ``rows @ rows'``."""
        return product(transpose(self.transform), self.transform)


def span(rows: Array, grams: Array | None = None) -> Span:
    return Span(rows, orthonormalise(rows, gram(rows) if grams is None else grams))
