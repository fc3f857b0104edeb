"""Minimum distance for residuals whose steps are smoothed, by a search from wide bandwidths to narrow ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .distance import Nonlinear
from .fields import Array
from .fit import Fit
from .optimise import Constraint, Function, Minimum, gauss_newton
from .quantile import leverage_discount, local_scale


def shares_below_zero(indices: Array) -> Array:
    """``(..., n) -> (...)``: the quantile at which each index crosses zero, or as near as the data reach."""
    edge = min(10 / indices.shape[-1], 0.25)
    return np.clip((indices < 0).mean(-1), edge, 1 - edge)


def scales_at_zero(indices: Array) -> Array:
    """``(R, m, n) -> (R, m, 1)``: each index's `local_scale` where it crosses zero."""
    rows = indices.reshape(-1, indices.shape[-1])
    shares = shares_below_zero(rows)
    found = [local_scale(row[None], share) for row, share in zip(rows, shares, strict=True)]
    return np.reshape(found, (*indices.shape[:2], 1))


@dataclass(frozen=True, kw_only=True)
class Annealed(Nonlinear):
    """A search without a start passes through four, two and one times the bandwidths."""

    widened: Callable[[float], tuple[Function, Function]]  # both functions, at a multiple of them

    def slopes(self, coef: Array) -> Array:
        """For a variance, so each row's is discounted by its leverage."""
        slopes = self.derivative(coef)
        return slopes * leverage_discount(slopes, self.instruments, self.root)[:, None]

    def linearised(self, coef: Array) -> Fit:
        return self.fit_with(coef, self.instruments.coordinates(self.slopes(coef)))

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        coef = self.start if start is None else start
        for factor in (4, 2) if start is None else ():
            coef = self.descended(coef, factor, 4, constraint, weights).coef
        return self.descended(coef, 1, 20, constraint, weights)

    def descended(
        self,
        start: Array,
        factor: float,
        steps: int,
        constraint: Constraint | None = None,
        weights: Array | None = None,
    ) -> Minimum:
        """The criterion is rough, so a search has converged within about a standard error of a minimum."""
        function, derivative = self.widened(factor)
        tiled = np.ones((1, 1)) if weights is None else np.tile(weights, self.equations)

        def slopes(coef: Array) -> Array:
            found = -self.instruments.coordinates(derivative(coef) * tiled[:, None])
            return found if self.root is None else np.concatenate([found, self.root], -1)

        def moments(coef: Array) -> Array:
            return self.penalised(self.instruments.coordinates(function(coef) * tiled), coef)

        return gauss_newton(
            moments, slopes, start, constraint, slack=lambda coef: 2 * self.scale(coef), steps=steps
        )
