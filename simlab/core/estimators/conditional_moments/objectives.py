"""Estimators of a finite parameter from ``E[residual | X] = 0``, without a first step.

Each criterion but the last is ``|B residuals|^2`` for a linear map B that is fixed by the data: least
squares, Dominguez and Lobato's indicators, Hsu and Kuan's Fourier coefficients, and "optimal" instruments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ....fields import Array
from ...numerics.fit import Fit
from ...numerics.gauss_newton import Function
from ...numerics.linalg import Span, combine, cross, gram, identity, product, solve, span, transpose
from ...numerics.newton import Bounds
from ...sieves.additive import tensor
from .indicator_kernels import dominated_sums

_HELD = 1 << 20  # numbers at once


class Averages:
    """The map B. This one gives least squares: the mean of the squared residuals."""

    def __call__(self, values: Array) -> Array:
        """``(R, p, n) -> (R, p, m)``."""
        return values / np.sqrt(values.shape[-1])

    def adjoint(self, averages: Array) -> Array:
        """``(R, p, m) -> (R, p, n)``, up to a constant factor."""
        return averages


@dataclass(frozen=True)
class Indicators(Averages):
    """The mean over j of ``(mean over t of residual_t 1{x_t <= x_j})^2``."""

    x: Array  # (R, d, n)

    def __call__(self, values: Array) -> Array:
        return self._sums(values, 1) / values.shape[-1] ** 1.5

    def adjoint(self, averages: Array) -> Array:
        return self._sums(averages, -1)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.x[:, 0])

    def _sums(self, values: Array, sign: int) -> Array:
        order = self._order[:, ::sign] if self.x.shape[1] == 1 else np.empty((len(values), 0))
        return dominated_sums(sign * self.x, values, order.astype(float))


@dataclass(frozen=True)
class Instruments(Averages):
    """The sum over instruments of ``(mean of residual times instrument)^2``."""

    rows: Array  # (R, m, n)

    def __call__(self, values: Array) -> Array:
        return cross(values, self.rows) / values.shape[-1]

    def adjoint(self, averages: Array) -> Array:
        return product(averages, self.rows)


def _sinh_fractions(x: Array, order: int) -> Array:
    """``s / x``, then ``sqrt(2) s (x, k) / (x^2 + k^2)`` for k = 1..order: ``(R, n) -> (R, 2 order + 1, n)``.

    s is ``2 sinh(pi x)``.
    """
    s = 2 * np.sinh(np.pi * x)
    scaled, square = np.sqrt(2) * s, x * x
    rows = np.empty((len(x), 2 * order + 1, x.shape[1]))
    rows[:, 0] = s / x
    for k in range(1, order + 1):
        fraction = scaled / (square + k * k)
        np.multiply(fraction, x, out=rows[:, 2 * k - 1])
        np.multiply(fraction, k, out=rows[:, 2 * k])
    return rows


def fourier_coefficients(x: Array, order: int) -> Array:
    """Real instruments ``(R, (2 order + 1)^d, n)`` that give Hsu and Kuan's criterion for ``(R, d, n)`` x.

    The complex ones are products over the variables of ``(-1)^k 2 sinh(pi x) / (x - ik)``, |k| <= order.
    A conjugate pair counts as its real and imaginary parts, each times sqrt(2).
    """
    variables = np.where(x == 0, 1e-100, x).swapaxes(0, 1)
    return tensor([_sinh_fractions(u, order) for u in variables])


def logistic_coefficients(x: Array, order: int) -> Array:
    """Those for the logistic function of ``t0 + t'x``, by quadrature: ``(R, (2 order + 1)^(d + 1), n)``.

    The intercept t0 does not factor out here, so it has frequencies of its own (Hsu and Kuan, equation 8).
    """
    count, d, n = x.shape
    nodes, weights = (np.pi * part for part in np.polynomial.legendre.leggauss(3 * order + 20))
    angles = np.arange(1, order + 1)[:, None] * nodes
    waves = np.vstack([weights, *(np.sqrt(2) * weights * f(angles) for f in (np.cos, np.sin))])
    grid = np.stack(np.meshgrid(*[nodes] * (d + 1), indexing="ij"), -1)
    found, block = np.empty((count, len(waves) ** (d + 1), n)), max(1, _HELD // grid.size)
    for r, first in np.ndindex(count, -(-n // block)):
        rows = slice(first * block, (first + 1) * block)
        values = special.expit(grid[..., :1] + grid[..., 1:] @ x[r, :, rows])
        for axis in range(d + 1):
            values = np.moveaxis(np.tensordot(waves, values, (1, axis)), 0, axis)
        found[r, :, rows] = values.reshape(found.shape[1], -1)
    return found


def convolved(products: Array) -> Array:
    """The coefficients of a product of two polynomials, from the ``(R, a, b)`` products of theirs."""
    count, a, b = products.shape
    total = np.zeros((count, a + b - 1))
    for j in range(a):
        total[:, j : j + b] += products[:, j]
    return total


@dataclass(frozen=True)
class Powers:
    """A residual that is a polynomial in its one parameter."""

    coefs: Array  # (R, degree + 1, n), lowest first
    averaged: Array  # (R, degree + 1, m): the criterion's averages of those


@dataclass(frozen=True)
class Conditional:
    """One criterion. With `optimal` it is ``|mean of residual times its gradient|^2``.

    That has a zero at every stationary point of least squares, so `averages` then picks among them.
    """

    residuals: Function  # (R, p) -> (R, n)
    derivative: Function  # (R, p) -> (R, p, n)
    averages: Averages
    optimal: bool = False
    powers: Powers | None = None

    def consistent(self, theta: Array) -> Array:
        """The vector whose squared length is the criterion of `averages`."""
        return self.averages(self.residuals(theta)[:, None])[:, 0]

    def consistent_slopes(self, theta: Array) -> Array:
        return self.averages(self.derivative(theta))

    def polynomial(self, optimal: bool) -> Array:
        """Coefficients, lowest first, of the criterion of `averages`, or of the optimal instrument's moment."""
        assert self.powers is not None
        if not optimal:
            return convolved(gram(self.powers.averaged))
        _, size, n = self.powers.coefs.shape
        return convolved(gram(self.powers.coefs)[:, 1:] * np.arange(1, size)[:, None]) / n

    def fit(self, theta: Array) -> Fit:
        """The full sandwich, with the covariances between all of the averages."""
        if self.powers is None:
            residuals, slopes = self.residuals(theta), -self.derivative(theta)
        else:
            coefs = self.powers.coefs
            degrees = np.arange(coefs.shape[1])
            both = np.stack([theta**degrees, -degrees * theta ** np.maximum(degrees - 1, 0)], 1)
            residuals, slopes = combine(both[:, 0], coefs), product(both[:, 1:], coefs)
        averaged = slopes if self.optimal else self.averages(slopes)
        factor = span(averaged)  # a Gram matrix would lose a regressor that is far from zero
        instruments = factor.basis if self.optimal else self.averages.adjoint(factor.basis)
        eye = identity(*theta.shape)
        inner = solve(cross(instruments, product(factor.transform, slopes)), eye)
        bread = product(transpose(factor.transform), inner)
        return Fit(theta, bread, Span(instruments, eye), residuals)


def _horner(coefs: Array, x: Array) -> Array:
    total = np.zeros(x.shape)
    for coef in coefs.T[::-1]:
        total = total * x + coef[:, None]
    return total


def _roots(coefs: Array) -> Array:
    """The complex roots of ``(R, degree + 1)`` polynomials, as eigenvalues; NaN if the degree collapses."""
    count, degree = len(coefs), coefs.shape[1] - 1
    companion = np.tile(np.eye(degree, k=-1), (count, 1, 1))
    companion[:, :, -1] = -coefs[:, :-1] / coefs[:, -1:]
    finite = np.isfinite(companion.sum((1, 2)))
    companion[~finite] = 0
    return np.where(finite[:, None], np.linalg.eigvals(companion), np.nan)


def polynomial_minimum(problem: Conditional, bounds: Bounds | None) -> Array:
    """``(R, 1)``: the best of the stationary points of a polynomial criterion, which is its global minimum."""
    criterion = problem.polynomial(False)
    equation = (
        problem.polynomial(True) if problem.optimal else criterion[:, 1:] * np.arange(1, criterion.shape[1])
    )
    roots = _roots(equation)
    candidates = roots.real if bounds is None else np.clip(roots.real, *bounds)
    real = np.abs(roots.imag) <= 1e-7 * np.abs(roots)
    values = np.where(real, _horner(criterion, candidates), np.inf)
    return np.take_along_axis(candidates, values.argmin(-1)[:, None], -1)
