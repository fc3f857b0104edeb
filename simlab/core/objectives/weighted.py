"""Minimum distance criteria that are weighted by the inverse of the residuals' conditional variance.

With m(x) the conditional mean of the d residuals, and Sigma(x) their conditional covariance, the criterion is::

    sum over the rows of m(x_i)' Sigma(x_i)^-1 m(x_i).

Sigma is the regression of the residuals' products on a `series`, kept above a fifth of the unconditional covariance.
m is fitted by weighted least squares on the instruments. That keeps SQLR chi-square when the instruments are too few
to approximate the weights, and gives GLS when the regressors are their own instruments.

`optimally_weighted` fixes Sigma at a first estimate. In `Continuous`, it moves with the coefficients.

References
----------
Chen (2007), sections 2.2 and 4.3.
"""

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


def optimally_weighted(criterion: Distance, coef: Array, series: Span) -> Distance:
    """Return the criterion weighted by Sigma^-1, with Sigma from its residuals at `coef`."""
    residuals = criterion.residuals(coef).reshape(len(coef), criterion.equations, -1)
    roots = inverse_roots(residuals, series)
    precision = roots[:, 0, 0] ** 2 if criterion.equations == 1 else 1.0
    return criterion.reweighted(_weighted_instruments(criterion.instruments, roots), precision)


def inverse_roots(residuals: Array, series: Span) -> Array:
    """Return for each row a matrix W_i with W_i'W_i = Sigma(x_i)^-1: ``(R, d, n) -> (R, d, d, n)``.

    The residuals are first whitened by their unconditional covariance, so that the floor has no units.
    """
    count, d, n = residuals.shape
    unconditional = span(residuals).transform * np.sqrt(n)
    white = product(unconditional, residuals)
    fitted = series.fitted((white[:, :, None] * white[:, None]).reshape(count, d * d, n))
    if d == 1:
        variance, _ = _floored(fitted)
        return (unconditional / np.sqrt(variance))[:, None]
    eigenvalues, vectors = np.linalg.eigh(transpose(fitted).reshape(count, n, d, d))
    eigenvalues, _ = _floored(eigenvalues)
    conditional = (vectors / np.sqrt(eigenvalues)[..., None, :]) @ transpose(vectors)
    return np.moveaxis(conditional @ unconditional[:, None], 1, -1)


def _floored(variance: Array) -> tuple[Array, Array]:
    """Return ``max(variance, FLOOR)`` and its derivative. The corner is rounded, so that criteria stay smooth."""
    corner = np.exp(np.abs(variance - FLOOR) * (-4 / FLOOR))
    floored = np.maximum(variance, FLOOR) + np.log(1 + corner) * (FLOOR / 4)
    return floored, np.where(variance > FLOOR, 1, corner) / (1 + corner)


def standardised(values: Array, roots: Array) -> Array:
    """Multiply each row's d values by its W_i. The values are ``(R, d n)`` or ``(R, p, d n)``, equation by equation."""
    count, d, _, n = roots.shape
    if d == 1 and values.ndim == 3:
        return values * roots[:, 0]
    return (values.reshape(count, -1, 1, d, n) * roots[:, None]).sum(3).reshape(values.shape)


def _weighted_instruments(instruments: Span, roots: Array) -> Span:
    """Return the span with the basis ``Sigma^-1 Z (Z' Sigma^-1 Z)^(-1/2)``, which gives the weighted criterion."""
    rows = standardised(_kept_rows(instruments), roots)
    return Span(standardised(rows, roots.swapaxes(1, 2)), span(rows).transform)


def _kept_rows(instruments: Span) -> Array:
    """Return the rows with zeros for the dropped ones, which weights must not bring back."""
    return instruments.rows if instruments.kept.all() else instruments.rows * instruments.kept[..., None]


def stacked(instruments: Span, equations: int) -> Span:
    """Return the same instruments for each of several equations, as the blocks of a diagonal."""
    if equations == 1:
        return instruments
    eye = np.eye(equations)[None]
    return Span(np.kron(eye, instruments.rows), np.kron(eye, instruments.transform))


def whitener(covariance: Array) -> Array:
    """Return a matrix B with ``B'B = covariance^-1``, both ``(R, p, p)``."""
    return root(solve(covariance, identity(*covariance.shape[:2])))


@dataclass(frozen=True, kw_only=True)
class Continuous(Nonlinear):
    """The continuously updated criterion, in which Sigma comes from the residuals at the same coefficients.

    Attributes
    ----------
    series : the terms of the regression for Sigma.
    curvature : for several equations, the Hessian's factor at fixed weights. Each row of its transform moves the
        estimate by one standard error, which gives the steps of a numerical Jacobian. One equation has an exact one.
    """

    series: Span
    curvature: Span | None

    @classmethod
    def of(cls, criterion: Distance, start: Array, series: Span) -> "Continuous":
        """Return the continuously updated version of an unweighted criterion."""
        curvature = None
        if criterion.equations > 1:
            instruments = optimally_weighted(criterion, start, series).instruments
            projected = instruments.coordinates(criterion.negative_jacobian(start))
            _, curvature = least_squares_map(projected, criterion.root)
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

    def moments(self, coef: Array, weights: Array | float) -> Array:
        residuals = self.function(coef) * weights
        if self.curvature is None:
            return self._one_equation(residuals).moments
        roots = inverse_roots(residuals.reshape(len(residuals), self.equations, -1), self.series)
        return _weighted_instruments(self.instruments, roots).coordinates(residuals)

    def moment_jacobian(self, coef: Array, weights: Array | float) -> Array:
        """It is exact for one equation, and else from central differences over a thousandth of a standard error."""
        if self.curvature is None:
            negative_jacobian = self.derivative(coef)
            if not isinstance(weights, float):
                negative_jacobian = negative_jacobian * weights[:, None]
            return -self._one_equation(self.function(coef) * weights).jacobian(negative_jacobian)
        steps = 1e-3 * self.curvature.transform.swapaxes(0, 1)
        changes = [self.moments(coef + step, weights) - self.moments(coef - step, weights) for step in steps]
        inverse_transform = self.curvature.coordinates(self.curvature.rows)
        return product(inverse_transform, np.stack(changes, 1) / 2e-3)

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """The residuals' scale cancels, so a descent can run to infinity. It comes back from both ends of its line."""
        minimum = super().minimise(constraint, weights, start)
        direction = minimum.coef - self.start
        growth = self._growth(minimum.coef)
        ran_away = growth > _FAR
        for side in (-1, 1):
            if not ran_away.any():
                break
            far_end = self.start + direction * (side * _FAR / 10 / growth)[:, None]
            returned = super().minimise(
                constraint, weights, np.where(ran_away[:, None], far_end, minimum.coef)
            )
            minimum = minimum.or_better(replace(returned, value=np.where(ran_away, returned.value, np.nan)))
            ran_away &= self._growth(minimum.coef) > _FAR
        if constraint:  # under a null, the criterion's limit is a valid value
            return minimum
        return replace(minimum, converged=minimum.converged & ~ran_away)

    def _growth(self, coef: Array) -> Array:
        """Return the largest ratio, over the equations, of the residuals' length at `coef` to that at the start."""
        shape = len(coef), self.equations, -1
        residuals = self.function(coef).reshape(shape)
        at_start = self.function(self.start).reshape(shape)
        return np.sqrt(np.vecdot(residuals, residuals) / np.vecdot(at_start, at_start)).max(-1)

    def linearised(self, coef: Array) -> Fit:
        """The weights' own variation does not matter to first order, so they count as fixed."""
        return Distance.linearised(optimally_weighted(self, coef, self.series), coef)

    def taken(self, replications: Array) -> Nonlinear:
        curvature = self.curvature.taken(replications) if self.curvature else None
        reduced = replace(self, series=self.series.taken(replications), curvature=curvature)
        return Nonlinear.taken(reduced, replications)

    def _one_equation(self, residuals: Array) -> "_UpdatedMoments":
        """A search asks for the Jacobian where it last asked for the moments, so their work is kept."""
        if not self._latest or not np.array_equal(self._latest[0].residuals, residuals):
            self._latest[:] = [_UpdatedMoments(residuals, self.instruments, self.series)]
        return self._latest[0]

    @cached_property
    def _latest(self) -> list["_UpdatedMoments"]:
        return []


class _UpdatedMoments:
    """One equation's moments under the weights that its ``(R, n)`` residuals e imply, with their exact Jacobian.

    The precision is ``w = 1 / (s floor(v))``, where s is the mean of e^2, and v the regression of e^2 / s on the
    series. The moments are T Z'(w e), where T'T is the inverse of Z'(w Z).
    """

    def __init__(self, residuals: Array, instruments: Span, series: Span) -> None:
        self.residuals = residuals
        self.series = series
        self.rows = _kept_rows(instruments)
        squares = residuals**2
        mean_square = squares.mean(-1, keepdims=True)
        self.relative_variance = series.expand(series.coordinates(squares) / mean_square)
        self.floored, self.floor_slope = _floored(self.relative_variance)
        self.precision = 1 / (mean_square * self.floored)
        roots = np.sqrt(self.precision)
        self.weighted = span(self.rows * roots[:, None])
        self.moments = self.weighted.coordinates(residuals * roots)

    def jacobian(self, residual_jacobian: Array) -> Array:
        """Return the moments' Jacobian from that of the residuals: ``(R, k, n) -> (R, k, J)``.

        A change de moves them by ``T Z'(w de + dw (e - m / 2))``, where m is the fitted conditional mean. That leaves
        out a rotation of the moments, which changes no length. The change dw comes through s and through v.
        """
        residuals, rows, series, transform = self.residuals, self.rows, self.series, self.weighted.transform
        conditional_mean = combine(combine(self.moments, transform), rows)
        sensitivity = self.precision**2 * (2 * residuals - conditional_mean)
        slope_in_mean_square = self.floored - self.floor_slope * self.relative_variance
        through_mean_square = project(rows, sensitivity * slope_in_mean_square) / residuals.shape[-1]
        through_series = series.transformed(weighted_cross(rows, sensitivity * self.floor_slope, series.rows))

        sums = weighted_cross(residual_jacobian, self.precision, rows)
        sums -= project(residual_jacobian, residuals)[..., None] * through_mean_square[:, None]
        series_change = series.transformed(weighted_cross(residual_jacobian, residuals, series.rows))
        sums -= cross(series_change, through_series)
        return cross(sums, transform)
