"""Numerical derivatives, and Gauss-Newton for a batch of nonlinear least-squares problems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .fields import Array
from .linalg import Span, combine, cross, product, project, solve, span, transpose

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Constraint:
    """``rows @ coef = values``."""

    rows: Array  # (R, p, k)
    values: Array  # (R, p)

    def impose(self, coef: Array, inverse_hessian: Array) -> Array:
        """The constrained minimiser of a quadratic whose free minimiser is `coef`."""
        directions = product(self.rows, inverse_hessian)
        gap = self.values - project(self.rows, coef)
        return coef + combine(solve(cross(directions, self.rows), gap[..., None])[..., 0], directions)


@dataclass(frozen=True)
class Minimum:
    coef: Array  # (R, k)
    value: Array  # (R,)
    converged: Array  # (R,)

    def or_better(self, other: "Minimum") -> "Minimum":
        """Per replication, whichever of two minima is lower."""
        better = (other.value < self.value) | np.isnan(self.value)
        return Minimum(
            np.where(better[:, None], other.coef, self.coef),
            np.where(better, other.value, self.value),
            np.where(better, other.converged, self.converged),
        )


def slope(function: Function, x: Array, order: int = 1, scale: float | None = None) -> Array:
    """The first or second derivative of an elementwise function, by five-point differences."""
    step = (1e-4 if order == 1 else 2e-3) * (scale or np.where(x == 0, 1, np.abs(x)))
    stencil = (1, -8, 0, 8, -1) if order == 1 else (-1, 16, -30, 16, -1)
    parts = [c * function(x + (j - 2) * step) for j, c in enumerate(stencil) if c]
    return sum(parts[1:], parts[0]) / (12 * step**order)


def jacobian(function: Function, coef: Array) -> Array:
    """Central differences of ``(R, k) -> (R, m)``: ``(R, k, m)``."""
    rows = []
    for unit in np.eye(coef.shape[1]):
        step = 1e-5 * np.maximum(np.abs(coef) @ unit, 1)[:, None]
        rows.append((function(coef + step * unit) - function(coef - step * unit)) / (2 * step))
    return np.stack(rows, 1)


def least_squares_map(slopes: Array, root: Array | None = None) -> tuple[Array, Span]:
    """The matrix H, ``(R, k, J)``, such that ``H @ c`` minimises ``|c - slopes' b|^2 + |root' b|^2``.

    Coefficients that the problem does not determine are zero. The span's `inverse_gram` is the inverse of
    half the Hessian.
    """
    factor = span(slopes if root is None else np.concatenate([slopes, root], -1))
    return product(transpose(factor.transform), product(factor.transform, slopes)), factor


def gauss_newton(
    residuals: Function,
    start: Array,
    derivative: Function | None = None,
    constraint: Constraint | None = None,
    bounds: tuple[Array, Array] | None = None,
    steps: int = 200,
) -> Minimum:
    """Minimise ``|residuals(coef)|^2``, halving steps that do not descend.

    `start` need not meet the `constraint`. Each replication stops on its own: when no step descends, or
    the gain is lost in rounding.
    """

    def proposal(coef: Array, current: Array) -> Array:
        update, factor = least_squares_map(derivative(coef) if derivative else jacobian(residuals, coef))
        free = coef - project(update, current)
        return constraint.impose(free, factor.inverse_gram()) if constraint else free

    coef = proposal(start, residuals(start)) if constraint else start.copy()
    current = residuals(coef)
    value = (current**2).sum(-1)
    active = np.isfinite(value)
    for _ in range(steps):
        if not active.any():
            break
        step, before, searching = proposal(coef, current) - coef, value, active.copy()
        for _ in range(25):
            trial = np.clip(coef + step, *bounds) if bounds else coef + step
            tried = residuals(trial)
            lower = searching & ((tried**2).sum(-1) < value)
            coef, current = np.where(lower[:, None], trial, coef), np.where(lower[:, None], tried, current)
            value = (current**2).sum(-1)
            searching &= ~lower & (np.abs(step) > 1e-9 * (1e-3 + np.abs(coef))).any(-1)
            if not searching.any():
                break
            step /= 2
        active &= before - value > 1e-13 * before
    return Minimum(coef, value, ~active & np.isfinite(value))
