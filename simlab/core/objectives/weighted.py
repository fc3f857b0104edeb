"""Weighting by the inverse of the residuals' conditional variance (Chen 2007, sections 2.2 and 4.3)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.gauss_newton import Constraint, Minimum, least_squares_map
from ..numerics.linalg import (
    Span,
    combine,
    cross,
    identity,
    product,
    project,
    root,
    solve,
    span,
    transpose,
    weighted_cross,
)
from .distance import Distance, Nonlinear

FLOOR = 0.2  # a fitted variance is kept above this share of the unconditional one
_FAR = 1e3  # a search has run away once its residuals are so many times those at its start


def inverse_roots(residuals: Array, series: Span) -> Array:
    """Matrices ``(R, d, d, n)`` that standardise each observation's residuals ``(R, d, n)``.

    The conditional covariance is the regression of the residuals' products on `series`.
    """
    count, d, n = residuals.shape
    whiten = span(residuals).transform * np.sqrt(n)
    white = product(whiten, residuals)
    fitted = series.fitted((white[:, :, None] * white[:, None]).reshape(count, d * d, n))
    if d == 1:
        return (whiten / np.sqrt(_floored(fitted)[0]))[:, None]
    values, vectors = np.linalg.eigh(transpose(fitted).reshape(count, n, d, d))
    local = (vectors / np.sqrt(_floored(values)[0])[..., None, :]) @ transpose(vectors)
    return np.moveaxis(local @ whiten[:, None], 1, -1)


def _floored(variance: Array) -> tuple[Array, Array]:
    """``max(variance, FLOOR)`` with the corner rounded, so that criteria stay smooth, and its derivative."""
    corner = np.exp(np.abs(variance - FLOOR) * (-4 / FLOOR))
    slope = np.where(variance > FLOOR, 1, corner) / (1 + corner)
    return np.maximum(variance, FLOOR) + np.log(1 + corner) * (FLOOR / 4), slope


def stacked(instruments: Span, equations: int) -> Span:
    """The same instruments for each of several equations."""
    eye = np.eye(equations)[None]
    if equations == 1:
        return instruments
    return Span(np.kron(eye, instruments.rows), np.kron(eye, instruments.transform))


def standardised(values: Array, roots: Array) -> Array:
    """Apply each observation's matrix to ``(R, d n)`` or ``(R, p, d n)`` stacked values."""
    count, d, _, n = roots.shape
    if d == 1 and values.ndim == 3:
        return values * roots[:, 0]
    return (values.reshape(count, -1, 1, d, n) * roots[:, None]).sum(3).reshape(values.shape)


def _kept_rows(instruments: Span) -> Array:
    return instruments.rows if instruments.kept.all() else instruments.rows * instruments.kept[..., None]


def _weighted(instruments: Span, roots: Array) -> Span:
    """Instruments whose squared coordinates add up to ``sum of m(X)' inv(Sigma(X)) m(X)``.

    The conditional mean m is fitted by weighted least squares. That keeps SQLR chi-square when the
    instruments are too few to approximate the weights, and gives GLS when the regressors are their own.
    """
    rows = standardised(_kept_rows(instruments), roots)
    return Span(standardised(rows, roots.swapaxes(1, 2)), span(rows).transform)


def optimally_weighted(criterion: Distance, coef: Array, series: Span) -> Distance:
    """With Sigma from the residuals at `coef`."""
    roots = inverse_roots(criterion.residuals(coef).reshape(len(coef), criterion.equations, -1), series)
    precision = roots[:, 0, 0] ** 2 if criterion.equations == 1 else 1.0
    return criterion.reweighted(_weighted(criterion.instruments, roots), precision)


class _Updated:
    """One equation's moments under the weights of its own `residuals`, with their exact slopes."""

    def __init__(self, residuals: Array, instruments: Span, series: Span) -> None:
        self.residuals, self.series, self.rows = residuals, series, _kept_rows(instruments)
        squares = residuals**2
        mean = squares.mean(-1, keepdims=True)
        self.share = series.expand(series.coordinates(squares) / mean)
        self.floored, self.slope = _floored(self.share)
        self.precision = 1 / (mean * self.floored)
        roots = np.sqrt(self.precision)
        self.weighted = span(self.rows * roots[:, None])
        self.moments = self.weighted.coordinates(residuals * roots)

    def slopes(self, moves: Array) -> Array:
        """From the residuals' derivatives. The moments are taken not to rotate, which changes no length."""
        residuals, rows, series, transform = self.residuals, self.rows, self.series, self.weighted.transform
        fitted = combine(combine(self.moments, transform), rows)
        pull = self.precision**2 * (2 * residuals - fitted)
        through_mean = project(rows, pull * (self.floored - self.slope * self.share)) / residuals.shape[-1]
        through_series = series.transformed(weighted_cross(rows, pull * self.slope, series.rows))
        products = weighted_cross(moves, self.precision, rows)
        products -= project(moves, residuals)[..., None] * through_mean[:, None]
        products -= cross(series.transformed(weighted_cross(moves, residuals, series.rows)), through_series)
        return cross(products, transform)


@dataclass(frozen=True, kw_only=True)
class Continuous(Nonlinear):
    """The continuously updated criterion: Sigma moves with the coefficients."""

    series: Span
    curvature: (
        Span | None
    )  # of several equations with their weights fixed; its basis moves an estimate by one error

    @classmethod
    def of(cls, criterion: Distance, start: Array, series: Span) -> "Continuous":
        curvature = None
        if criterion.equations > 1:
            instruments = optimally_weighted(criterion, start, series).instruments
            curvature = least_squares_map(
                instruments.coordinates(criterion.negative_jacobian(start)), criterion.root
            )[1]
        return cls(
            curvature=curvature,
            function=criterion.residuals,
            derivative=criterion.negative_jacobian,
            part=criterion.separable,
            start=start,
            series=series,
            instruments=criterion.instruments,
            root=criterion.root,
            equations=criterion.equations,
            penalty_in_variance=criterion.penalty_in_variance,
            standardised=True,
        )

    def taken(self, some: Array) -> Nonlinear:
        curvature = self.curvature and self.curvature.taken(some)
        return Nonlinear.taken(replace(self, series=self.series.taken(some), curvature=curvature), some)

    def _growth(self, coef: Array) -> Array:
        here, there = (self.function(x).reshape(len(x), self.equations, -1) for x in (coef, self.start))
        return np.sqrt(np.vecdot(here, here) / np.vecdot(there, there)).max(-1)

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """The residuals' scale cancels, so a descent can run to infinity. It comes back from either end of its line."""
        found = super().minimise(constraint, weights, start)
        reach, away = found.coef - self.start, (growth := self._growth(found.coef)) > _FAR
        for side in (-1, 1):
            if away.any():
                end = self.start + reach * (side * _FAR / 10 / growth)[:, None]
                again = super().minimise(constraint, weights, np.where(away[:, None], end, found.coef))
                found = found.or_better(replace(again, value=np.where(away, again.value, np.nan)))
                away &= self._growth(found.coef) > _FAR
        return found if constraint else replace(found, converged=found.converged & ~away)

    @cached_property
    def _latest(self) -> list[_Updated]:
        return []

    def _updated(self, residuals: Array) -> _Updated:
        if not self._latest or not np.array_equal(self._latest[0].residuals, residuals):
            self._latest[:] = [_Updated(residuals, self.instruments, self.series)]
        return self._latest[0]

    def moment_jacobian(self, coef: Array, weights: Array | float) -> Array:
        """For several equations, by central differences over a thousandth of a standard error."""
        if self.curvature is None:
            moves = self.derivative(coef)
            moves = moves if isinstance(weights, float) else moves * weights[:, None]
            return -self._updated(self.function(coef) * weights).slopes(moves)
        steps = 1e-3 * self.curvature.transform.swapaxes(0, 1)
        gaps = [self.moments(coef + step, weights) - self.moments(coef - step, weights) for step in steps]
        return product(self.curvature.coordinates(self.curvature.rows), np.stack(gaps, 1) / 2e-3)

    def moments(self, coef: Array, weights: Array | float, with_slopes: bool = False) -> Array:
        residuals = self.function(coef) * weights
        if self.curvature is None:
            return self._updated(residuals).moments
        roots = inverse_roots(residuals.reshape(len(residuals), self.equations, -1), self.series)
        return _weighted(self.instruments, roots).coordinates(residuals)

    def linearised(self, coef: Array) -> Fit:
        return Distance.linearised(optimally_weighted(self, coef, self.series), coef)


def whitener(covariance: Array) -> Array:
    """A matrix B with ``B' B = inv(covariance)``."""
    return root(solve(covariance, identity(*covariance.shape[:2])))
