"""Estimates of a conditional mean other than a projection (Chen and Pouzo 2015, equation 2.4).

Each is a matrix A, and stands where a criterion expects orthonormal instruments, which gives ``|A residuals|^2``.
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
    """Its rows are A, and its transform is the identity."""

    @property
    def basis(self) -> Array:
        return self.rows

    def transformed(self, products: Array) -> Array:
        return products

    def expand(self, coordinates: Array) -> Array:
        return self.combined(coordinates)


def _ranks(x: Array) -> Array:
    """Twice the mid-ranks: whole numbers, so that equal distances stay equal."""
    ordered = np.sort(x)
    return np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right") * 1.0


def _weights(ranks: Array, kind: Local, smoothing: float) -> Array:
    """``(d, n) -> (n, n)``. The bandwidth is the normal reference rule for shares, whose spread is 0.29."""
    (d, n), squares = ranks.shape, sum((x - x[:, None]) ** 2 for x in ranks)
    assert isinstance(squares, np.ndarray)
    width = smoothing * 0.3 * n ** (-1 / (4 + d))
    if kind == "neighbours":
        count = int(np.clip(n * (np.sqrt(12) * width) ** d, 2, n))
        weights = 1.0 * (squares <= np.partition(squares, count - 1)[:, count - 1, None])
    else:
        weights = np.exp(squares / (-2 * (2 * n * width) ** 2))
    weights /= weights.sum(-1, keepdims=True)
    if kind != "local_linear":
        return weights
    x = ranks.T / (2 * n) - 0.5
    means = weights @ x
    spread = (weights @ (x[:, :, None] * x[:, None]).reshape(n, -1)).reshape(n, d, d)
    spread += 1e-6 * width**2 * np.eye(d) - means[:, :, None] * means[:, None]
    tilts = np.linalg.solve(spread, (x - means)[..., None])[..., 0]
    return weights * (1 + tilts @ x.T - (tilts * means).sum(-1, keepdims=True))


def smoother(variables: Array, kind: Local, smoothing: float) -> Smoother:
    """In the ranks of ``(R, d, n)`` variables, so that neither their units nor their tails matter."""
    rows = np.stack([_weights(np.array([_ranks(x) for x in own]), kind, smoothing) for own in variables])
    return Smoother(rows, identity(*rows.shape[:2]))


@dataclass(frozen=True)
class Unsmoothed(Span):
    """A is the identity, which is never formed."""

    @classmethod
    def of(cls, count: int, size: int) -> "Unsmoothed":
        return cls(np.ones((count, 1, size)), np.ones((count, 1, 1)))

    def coordinates(self, y: Array) -> Array:
        return y

    def stable_coordinates(self, terms: Array) -> Array:
        return terms

    def expand(self, coordinates: Array) -> Array:
        return coordinates


@dataclass(frozen=True, kw_only=True)
class Squares(Nonlinear):
    """The sum of the squared residuals: nonlinear least squares."""

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        return super().minimise(constraint, None if weights is None else np.sqrt(weights), start)

    def generalised(self, roots: Array) -> "Squares":
        """With each observation's residuals times its matrix in the ``(R, d, d, n)`` roots."""
        return replace(
            self,
            function=lambda coef: standardised(self.function(coef), roots),
            derivative=lambda coef: standardised(self.derivative(coef), roots),
            standardised=True,
        )
