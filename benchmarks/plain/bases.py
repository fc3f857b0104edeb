"""Sieve bases and their roughness penalties."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

Sample = dict[str, np.ndarray]

_gauss_legendre = cache(legendre.leggauss)


def once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a function of a sample in that sample, for the other rows of a table."""

    @wraps(function)
    def remembered(sample: dict, *arguments: Any) -> Any:
        if (function, *arguments) not in sample:
            sample[function, *arguments] = function(sample, *arguments)
        return sample[function, *arguments]

    return remembered


@dataclass(frozen=True)
class Polynomial:
    """Polynomials up to `degree`, as Legendre polynomials on [lo, hi] for good conditioning."""

    degree: int
    lo: float
    hi: float

    @property
    def knots(self) -> np.ndarray:
        return np.empty(0)

    def __call__(self, x: np.ndarray | float, derivative: int = 0) -> np.ndarray:
        scale = 2 / (self.hi - self.lo)
        z = scale * (np.atleast_1d(x) - self.lo) - 1
        if derivative == 0:
            return legendre.legvander(z, self.degree)
        slopes = _legendre_slopes(self.degree, derivative) * scale**derivative
        return legendre.legvander(z, len(slopes) - 1) @ slopes


@cache
def _legendre_slopes(degree: int, derivative: int) -> np.ndarray:
    return legendre.legder(np.eye(degree + 1), derivative)


class Spline:
    """B-splines with the given interior knots. The end pieces continue beyond [lo, hi]."""

    def __init__(self, degree: int, knots: np.ndarray, lo: float, hi: float) -> None:
        self.degree = degree
        self.knots = knots
        padded = np.concatenate([[lo] * (degree + 1), knots, [hi] * (degree + 1)])
        self._basis = BSpline.construct_fast(padded, np.eye(len(knots) + degree + 1), degree)

    def __call__(self, x: np.ndarray | float, derivative: int = 0) -> np.ndarray:
        return self._basis(np.atleast_1d(x), derivative)


Basis = Polynomial | Spline


def even_spline(degree: int, count: int, lo: float, hi: float) -> Spline:
    """Spline with `count` interior knots evenly spaced on [lo, hi]."""
    return Spline(degree, np.linspace(lo, hi, count + 2)[1:-1], lo, hi)


def gram(basis: Basis, lo: float, hi: float, derivatives: tuple[int, ...]) -> np.ndarray:
    """Sum over d in `derivatives` of the integral of q^(d) q^(d)' on [lo, hi].

    Gauss-Legendre quadrature between the knots makes the integral exact.
    """
    edges = np.concatenate([[lo], basis.knots[(basis.knots > lo) & (basis.knots < hi)], [hi]])
    half = np.diff(edges)[:, None] / 2
    nodes, weights = _gauss_legendre(basis.degree + 1)
    x = (edges[:-1, None] + half * (nodes + 1)).ravel()
    root_weights = np.sqrt(half * weights).reshape(-1, 1)
    values = np.vstack([root_weights * basis(x, d) for d in derivatives])
    return values.T @ values


def trig(x: np.ndarray, pairs: int) -> np.ndarray:
    """Columns 1, cos(2 pi x), sin(2 pi x), ..., cos(2 pi pairs x), sin(2 pi pairs x)."""
    angles = 2 * np.pi * np.outer(x, np.arange(1, pairs + 1))
    columns = np.ones((len(x), 2 * pairs + 1))
    columns[:, 1::2] = np.cos(angles)
    columns[:, 2::2] = np.sin(angles)
    return columns


def nested_squares(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The residual sum of squares of y on the first 1, 2, ... columns of X, from one QR."""
    coordinates = np.linalg.qr(np.column_stack([X, y]), "r")[:, -1]
    return np.cumsum(coordinates[::-1] ** 2)[-2::-1]


@cache
def _waves(n: int) -> np.ndarray:
    return np.sqrt(2) * trig(np.arange(1, n + 1) / n, n // 2)[:, 1:].T.copy()


def series_lrv(scores: np.ndarray, pairs: int) -> np.ndarray:
    """Series long-run variance: the mean of L L' over L = n^-1/2 sum_t phi(t/n) S_t, t = 1..n.

    The functions phi are sqrt(2) cos(2 pi m .) and sqrt(2) sin(2 pi m .), m = 1..pairs. Scores of shape
    (n, j) give a matrix, and a single series of shape (n,) gives a scalar.
    """
    n = len(scores)
    projections = _waves(n)[: 2 * pairs] @ scores / np.sqrt(n)
    return projections.T @ projections / (2 * pairs)
