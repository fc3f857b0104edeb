"""Weighting by the inverse of the residuals' conditional variance (Chen 2007, sections 2.2 and 4.3)."""

from dataclasses import dataclass

import numpy as np

from .distance import Distance, Nonlinear
from .fields import Array
from .fit import Fit
from .linalg import Span, identity, product, root, solve, span, transpose
from .optimise import least_squares_map

FLOOR = 0.2  # a fitted variance is kept above this share of the unconditional one


def inverse_roots(residuals: Array, series: Span) -> Array:
    """Matrices ``(R, d, d, n)`` that standardise each observation's residuals ``(R, d, n)``.

    The conditional covariance is the regression of the residuals' products on `series`.
    """
    count, d, n = residuals.shape
    whiten = span(residuals).transform * np.sqrt(n)
    white = product(whiten, residuals)
    fitted = series.fitted((white[:, :, None] * white[:, None]).reshape(count, d * d, n))
    if d == 1:
        return (whiten / np.sqrt(_floored(fitted)))[:, None]
    values, vectors = np.linalg.eigh(transpose(fitted).reshape(count, n, d, d))
    local = (vectors / np.sqrt(_floored(values))[..., None, :]) @ transpose(vectors)
    return np.moveaxis(local @ whiten[:, None], 1, -1)


def _floored(variance: Array) -> Array:
    """``max(variance, FLOOR)`` with the corner rounded, so that criteria stay smooth."""
    return FLOOR + np.logaddexp(0, (variance - FLOOR) * (4 / FLOOR)) * (FLOOR / 4)


def stacked(instruments: Span, equations: int) -> Span:
    """The same instruments for each of several equations."""
    eye = np.eye(equations)[None]
    if equations == 1:
        return instruments
    return Span(np.kron(eye, instruments.rows), np.kron(eye, instruments.transform))


def _standardised(values: Array, roots: Array) -> Array:
    """Apply each observation's matrix to ``(R, p, d n)`` stacked values."""
    count, d, _, n = roots.shape
    return (values.reshape(count, -1, 1, d, n) * roots[:, None]).sum(3).reshape(values.shape)


def _weighted(instruments: Span, roots: Array) -> Span:
    """Instruments whose squared coordinates add up to ``sum of m(X)' inv(Sigma(X)) m(X)``.

    The conditional mean m is fitted by weighted least squares. That keeps SQLR chi-square when the
    instruments are too few to approximate the weights, and gives GLS when the regressors are their own.
    """
    rows = _standardised(instruments.rows * instruments.kept[..., None], roots)
    return Span(_standardised(rows, roots.swapaxes(1, 2)), span(rows).transform)


def optimally_weighted(criterion: Distance, coef: Array, series: Span) -> Distance:
    """With Sigma from the residuals at `coef`."""
    roots = inverse_roots(criterion.residuals(coef).reshape(len(coef), criterion.equations, -1), series)
    precision = roots[:, 0, 0] ** 2 if criterion.equations == 1 else 1.0
    return criterion.reweighted(_weighted(criterion.instruments, roots), precision)


@dataclass(frozen=True, kw_only=True)
class Continuous(Nonlinear):
    """The continuously updated criterion: Sigma moves with the coefficients."""

    series: Span
    curvature: Span  # of the criterion with its weights fixed; its basis moves an estimate by one error

    @classmethod
    def of(cls, criterion: Distance, start: Array, series: Span) -> "Continuous":
        instruments = optimally_weighted(criterion, start, series).instruments
        return cls(
            curvature=least_squares_map(instruments.coordinates(criterion.slopes(start)), criterion.root)[1],
            function=criterion.residuals,
            derivative=criterion.slopes,
            start=start,
            series=series,
            instruments=criterion.instruments,
            root=criterion.root,
            equations=criterion.equations,
            penalty_in_variance=criterion.penalty_in_variance,
            standardised=True,
        )

    def moment_slopes(self, coef: Array, weights: Array | float) -> Array:
        """By central differences over a thousandth of a standard error."""
        steps = 1e-3 * self.curvature.transform.swapaxes(0, 1)
        moves = [self.moments(coef + step, weights) - self.moments(coef - step, weights) for step in steps]
        return product(self.curvature.coordinates(self.curvature.rows), np.stack(moves, 1) / 2e-3)

    def moments(self, coef: Array, weights: Array | float) -> Array:
        residuals = self.function(coef) * weights
        roots = inverse_roots(residuals.reshape(len(residuals), self.equations, -1), self.series)
        return _weighted(self.instruments, roots).coordinates(residuals)

    def linearised(self, coef: Array) -> Fit:
        return Distance.linearised(optimally_weighted(self, coef, self.series), coef)


def whitener(covariance: Array) -> Array:
    """A matrix B with ``B' B = inv(covariance)``."""
    return root(solve(covariance, identity(*covariance.shape[:2])))
