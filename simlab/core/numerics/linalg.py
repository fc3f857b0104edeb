"""Batched linear algebra: the one place where the core multiplies, factorises and solves.

Arrays hold R replications on their first axis. A design is ``(R, k, n)``: k terms at n observations. No entry of a
product depends, even in its last bit, on the other replications or the other terms, as it would with ``@``. That is why
a product is one dot product for each entry, or a loop in matrix_kernels.py.

The main object is the `Span` of a design, which `span` makes. It stands for the orthonormal basis Q of the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...fields import Array
from .matrix_kernels import (
    STRETCH,
    gram_schmidt,
    inverse_cholesky,
    product,
    solve,
    weighted_cross_products,
)

__all__ = ["product", "solve"]  # a @ b and a^-1 b in each replication, which are kernels themselves


@np.errstate(all="ignore")  # a replication that is not finite fails later, with its cause
def cross(a: Array, b: Array) -> Array:
    """Return the sums over observations ``a @ b'``: ``(R, p, n), (R, q, n) -> (R, p, q)``.

    Each is a dot product by itself, whose rounding depends only on n.
    """
    left, right = _adjacent(a)[:, :, None], _adjacent(b)[:, None]
    sums = np.vecdot(left[..., :STRETCH], right[..., :STRETCH])
    for start in range(STRETCH, a.shape[-1], STRETCH):
        sums += np.vecdot(left[..., start : start + STRETCH], right[..., start : start + STRETCH])
    return sums


def _adjacent(rows: Array) -> Array:
    """Return floats whose observations are adjacent in memory, as BLAS adds others in another order."""
    is_adjacent = rows.dtype == float and rows.strides[-1] == rows.itemsize
    return rows if is_adjacent else np.ascontiguousarray(rows, float)


def gram(x: Array) -> Array:
    """Return the sums of squares and products of some terms: ``(R, p, n) -> (R, p, p)``."""
    return cross(x, x)


def project(a: Array, y: Array) -> Array:
    """Return the sums over observations against one variable: ``(R, p, n), (R, n) -> (R, p)``."""
    return cross(a, y[:, None])[..., 0]


def combine(coef: Array, terms: Array) -> Array:
    """Return one linear combination of rows: ``(R, k), (R, k, n) -> (R, n)``."""
    return product(coef[:, None], terms)[:, 0]


def weighted_cross(a: Array, weights: Array, b: Array, further: Array | None = None) -> Array:
    """Return `cross` with ``(R, n)`` weights on the observations. Any `further` rows follow those of a, unweighted."""
    return weighted_cross_products(a, weights, a[:, :0] if further is None else further, b, False)


def weighted_gram(x: Array, weights: Array) -> Array:
    """Return ``weighted_cross(x, weights, x)``, in half the time."""
    return weighted_cross_products(x, weights, x[:, :0], x, True)


def transpose(a: Array) -> Array:
    """Return each replication's matrix transposed."""
    return a.swapaxes(-1, -2)


@lru_cache(64)
def identity(count: int, k: int) -> Array:
    """Return a read-only identity matrix for each of `count` replications."""
    return np.broadcast_to(np.eye(k), (count, k, k))


def quadratic_form(matrix: Array, vector: Array) -> Array:
    """Return ``vector' matrix^-1 vector``: ``(R, p, p), (R, p) -> (R,)``."""
    return (vector * solve(matrix, vector[..., None])[..., 0]).sum(-1)


def root(matrix: Array, unique: bool = False) -> Array:
    """Return B with ``B'B = matrix``, which must be positive semidefinite. B is NaN where the matrix is not finite.

    Unless B must be `unique`, rounding may decide the signs of its rows when the matrix is singular.
    """
    finite = np.isfinite(matrix).all((1, 2), keepdims=True)
    matrix = np.where(finite, matrix, 0)
    scale = np.sqrt(np.maximum(np.diagonal(matrix, axis1=1, axis2=2), 1e-300))[:, None]
    values, vectors = np.linalg.eigh(
        matrix / scale / transpose(scale)
    )  # of the correlations, which have no units
    rows = np.sqrt(np.maximum(values, 0))[..., None] * transpose(vectors) * scale
    if unique:
        rows = product(vectors, rows)
    return np.where(finite, rows, np.nan)


def span(rows: Array, grams: Array | None = None) -> "Span":
    """Orthonormalise ``(R, k, n)`` rows in their order, given their Gram matrices if those are known.

    Cholesky's factor serves for the leading, well-conditioned rows, and Gram-Schmidt for the rest.
    """
    if grams is None:
        grams = gram(rows)
    transform, accurate_rows = inverse_cholesky(grams)
    if (accurate_rows < rows.shape[1]).any():
        transform = gram_schmidt(rows, grams, transform, accurate_rows)
    return Span(rows, transform)


def transform_of_grams(grams: Array, rows_of: Callable[[Array], Array]) -> Array:
    """Return the transform of a `span` without forming its rows, where their Gram matrices are enough.

    `rows_of` returns the rows of the replications in a mask. It is asked for those with nearly dependent terms.
    """
    transform, accurate_rows = inverse_cholesky(grams)
    mask = accurate_rows < grams.shape[1]
    if mask.any():
        transform[mask] = gram_schmidt(rows_of(mask), grams[mask], transform[mask], accurate_rows[mask])
    return transform


@dataclass(frozen=True)
class Span:
    """The space of the columns of a matrix Z, with the basis Q = ZT', which is formed only on demand.

    From `span`, Q is orthonormal, T is lower triangular, and T'T is a generalised inverse of Z'Z. A term that depends
    on the earlier ones is *dropped*: its row of T is zero.

    Methods that take variables accept one, ``(R, n)``, or several, ``(R, p, n)``. Likewise for coefficients.

    Attributes
    ----------
    rows : Z', ``(R, k, n)``.
    transform : T, ``(R, k, k)``.
    """

    rows: Array
    transform: Array

    @property
    def kept(self) -> Array:
        """Which terms were not dropped, ``(R, k)``."""
        return self.transform.diagonal(axis1=1, axis2=2) != 0

    @cached_property
    def rank(self) -> Array:
        return self.kept.sum(-1)

    @cached_property
    def basis(self) -> Array:
        """Q', ``(R, k, n)``."""
        return self.combined(self.transform)

    def coordinates(self, y: Array) -> Array:
        """Return Q'y."""
        return self.transformed(self.products(y))

    def expand(self, coordinates: Array) -> Array:
        """Return Q times the `coordinates`."""
        return self.combined(_times(coordinates, self.transform))

    def fitted(self, y: Array) -> Array:
        """Return QQ'y, the fitted values of least squares."""
        return self.expand(self.coordinates(y))

    def coefficients(self, y: Array) -> Array:
        """Return T'Q'y, the coefficients of least squares. Those of dropped terms are zero."""
        return _times(self.coordinates(y), self.transform)

    def products(self, y: Array) -> Array:
        """Return Z'y."""
        return project(self.rows, y) if y.ndim == 2 else cross(y, self.rows)

    def combined(self, coef: Array) -> Array:
        """Return Z times `coef`."""
        return _times(coef, self.rows)

    def transformed(self, products: Array) -> Array:
        """Return Q'y from Z'y. The sums run in order, so later terms change no bit of the leading coordinates."""
        return _times(products, transpose(self.transform))

    def inverse_gram(self) -> Array:
        """Return T'T."""
        return product(transpose(self.transform), self.transform)

    @property
    def nearly_dependent(self) -> Array:
        """Whether the terms cancel to four digits or more in the basis, ``(R,)``."""
        squared_lengths = np.vecdot(self.rows, self.rows)
        return project(self.transform**2, squared_lengths).max(-1, initial=0) > 1e8

    def stable_coordinates(self, terms: Array) -> Array:
        """Return Q' times nearly dependent ``(R, p, n)`` terms. It forms Q, as Z' times them would lose their rank."""
        return cross(terms, self.basis)

    def leading(self, k: int, counts: Array | None = None) -> "Span":
        """Return the span of the first k terms. Those beyond each replication's entry of `counts` are dropped."""
        transform = self.transform[:, :k, :k]
        if counts is not None:
            transform = transform * (np.arange(k) < counts[:, None])[..., None]
        return Span(self.rows[:, :k], transform)

    def taken(self, replications: Array) -> "Span":
        """Return the span in some replications."""
        return Span(self.rows[replications], self.transform[replications])


def _times(coef: Array, rows: Array) -> Array:
    """Return one combination of the rows for ``(R, k)`` coefficients, or p of them for ``(R, p, k)``."""
    return combine(coef, rows) if coef.ndim == 2 else product(coef, rows)
