"""The key `smoother`: estimates of a conditional mean other than a projection (Chen and Pouzo 2015, equation 2.4).

Each is an n-by-n matrix S, whose row i averages the residuals of the observations with instruments near w_i. It stands
where a `Distance` expects Q', which makes the criterion ``|S rho(b)|^2``.

kernel, local_linear, neighbours
    A Gaussian kernel, a local line or the nearest neighbours. They work in the instruments' ranks, so that neither
    their units nor their tails matter.
none
    S is the identity, which gives nonlinear least squares.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...fields import Array
from ..numerics.gauss_newton import Constraint, Minimum
from ..numerics.linalg import Span, identity
from .distance import Nonlinear
from .weighted import standardised

Local = Literal["kernel", "local_linear", "neighbours"]


@dataclass(frozen=True)
class Smoother(Span):
    """A local smoother in the place of a span: its rows are S, ``(R, n, n)``, and its transform is the identity."""

    @property
    def basis(self) -> Array:
        return self.rows

    def transformed(self, products: Array) -> Array:
        return products

    def expand(self, coordinates: Array) -> Array:
        return self.combined(coordinates)


def smoother(variables: Array, kind: Local, smoothing: float) -> Smoother:
    """Return the smoother in ``(R, d, n)`` variables, at `smoothing` times the normal reference bandwidth."""
    matrices = []
    for sample in variables:
        ranks = np.array([_doubled_ranks(variable) for variable in sample])
        matrices.append(_smoothing_matrix(ranks, kind, smoothing))
    rows = np.stack(matrices)
    return Smoother(rows, identity(*rows.shape[:2]))


def _doubled_ranks(x: Array) -> Array:
    """Return twice the mid-ranks. They are whole numbers, so that equal distances stay equal."""
    ordered = np.sort(x)
    return (np.searchsorted(ordered, x, "left") + np.searchsorted(ordered, x, "right")).astype(float)


def _smoothing_matrix(doubled_ranks: Array, kind: Local, smoothing: float) -> Array:
    """Return one sample's S: ``(d, n) -> (n, n)``."""
    d, n = doubled_ranks.shape
    squared_distances = np.zeros((n, n))
    for ranks in doubled_ranks:
        squared_distances += (ranks - ranks[:, None]) ** 2
    bandwidth = smoothing * 0.3 * n ** (-1 / (4 + d))  # for ranks over n, whose standard deviation is 0.29

    if kind == "neighbours":  # as many as a uniform kernel of that standard deviation would hold
        count = int(np.clip(n * (np.sqrt(12) * bandwidth) ** d, 2, n))
        furthest = np.partition(squared_distances, count - 1)[:, count - 1, None]
        weights = (squared_distances <= furthest).astype(float)
    else:
        weights = np.exp(squared_distances / (-2 * (2 * n * bandwidth) ** 2))
    weights /= weights.sum(-1, keepdims=True)
    if kind == "local_linear":
        return _local_line(weights, doubled_ranks.T / (2 * n) - 0.5, bandwidth)
    return weights


def _local_line(weights: Array, x: Array, bandwidth: float) -> Array:
    """Turn the ``(n, n)`` weights of local means into those of local lines in the ``(n, d)`` variables x.

    With the local mean m_i and covariance C_i, weight (i, j) is multiplied by ``1 + (x_i - m_i)' C_i^-1 (x_j - m_i)``.
    """
    n, d = x.shape
    means = weights @ x
    covariances = (weights @ (x[:, :, None] * x[:, None]).reshape(n, -1)).reshape(n, d, d)
    ridge = 1e-6 * bandwidth**2 * np.eye(d)  # for a variable that is constant nearby
    covariances += ridge - means[:, :, None] * means[:, None]
    tilts = np.linalg.solve(covariances, (x - means)[..., None])[..., 0]
    return weights * (1 + tilts @ x.T - (tilts * means).sum(-1, keepdims=True))


@dataclass(frozen=True)
class Unsmoothed(Span):
    """The identity in the place of a span. It is never formed."""

    @classmethod
    def of(cls, count: int, size: int) -> "Unsmoothed":
        """Return the identity for `count` replications of `size` residuals."""
        return cls(np.ones((count, 1, size)), np.ones((count, 1, 1)))

    def coordinates(self, y: Array) -> Array:
        return y

    def stable_coordinates(self, terms: Array) -> Array:
        return terms

    def expand(self, coordinates: Array) -> Array:
        return coordinates


@dataclass(frozen=True, kw_only=True)
class Squares(Nonlinear):
    """The criterion of nonlinear least squares: the sum of the squared residuals, with `Unsmoothed` instruments."""

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """A row's weight multiplies its square, so its residual gets the weight's root."""
        return super().minimise(constraint, None if weights is None else np.sqrt(weights), start)

    def generalised(self, roots: Array) -> "Squares":
        """Return generalised least squares: each row's residuals times its matrix in the ``(R, d, d, n)`` roots."""
        return replace(
            self,
            function=lambda coef: standardised(self.function(coef), roots),
            derivative=lambda coef: standardised(self.derivative(coef), roots),
            standardised=True,
        )
