"""Batched linear algebra: the one place where the core multiplies, factorises and solves."""

from dataclasses import dataclass

import numpy as np

from .fields import Array
from .kernels import matrices
from .kernels.matrices import cross, product, project, solve

__all__ = ["Span", "combine", "cross", "product", "project", "quadratic_form", "solve", "span", "transpose"]


def transpose(a: Array) -> Array:
    return a.swapaxes(-1, -2)


def combine(coef: Array, terms: Array) -> Array:
    """One linear combination of rows: ``(R, k), (R, k, n) -> (R, n)``."""
    return product(coef[:, None], terms)[:, 0]


def quadratic_form(matrix: Array, vector: Array) -> Array:
    """``vector' inv(matrix) vector``: ``(R, p, p), (R, p) -> (R,)``."""
    return (vector * solve(matrix, vector[..., None])[..., 0]).sum(-1)


@dataclass(frozen=True)
class Span:
    """An orthonormal basis of the rows of x, ``basis = transform @ x``, with zeros for dependent rows."""

    basis: Array  # (R, k, n)
    transform: Array  # (R, k, k), lower triangular

    @property
    def kept(self) -> Array:
        """Which rows of x add a direction: ``(R, k)``."""
        return np.diagonal(self.transform, axis1=1, axis2=2) != 0

    @property
    def rank(self) -> Array:
        return self.kept.sum(-1)

    def leading(self, k: int) -> "Span":
        """The span of the first k rows of x."""
        return Span(self.basis[:, :k], self.transform[:, :k, :k])

    def fitted(self, y: Array) -> Array:
        """Least-squares fitted values of ``(R, p, n)`` variables."""
        return product(cross(y, self.basis), self.basis)

    def inverse_gram(self) -> Array:
        """A generalised inverse of ``x @ x'``."""
        return product(transpose(self.transform), self.transform)


def span(x: Array) -> Span:
    return Span(*matrices.orthonormalise(x))
