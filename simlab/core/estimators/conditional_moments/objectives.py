"""The criteria |W rho(theta)|^2 of a conditional moment restriction. The package's docstring has the formulas.

`ConditionalCriterion` is a criterion on a batch. The `Averages` are its choices of W, which is applied and
never formed. The Fourier coefficients and the exact minimum of a polynomial follow them.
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

_MOST_NUMBERS = 1 << 20  # that a quadrature holds in memory at once


class Averages:
    """The map W, from n residuals to J averages. This base class gives least squares: W = I / sqrt(n)."""

    def __call__(self, values: Array) -> Array:
        """Apply W to each row: ``(R, p, n) -> (R, p, J)``."""
        return values / np.sqrt(values.shape[-1])

    def adjoint(self, averages: Array) -> Array:
        """Apply W', up to a constant factor: ``(R, p, J) -> (R, p, n)``."""
        return averages


@dataclass(frozen=True)
class IndicatorAverages(Averages):
    """Dominguez and Lobato's: for each observation j, the mean of ``rho_i 1{x_i <= x_j}``, over sqrt(n)."""

    x: Array  # (R, variables, n)

    def __call__(self, values: Array) -> Array:
        return self._sums(values, 1) / values.shape[-1] ** 1.5

    def adjoint(self, averages: Array) -> Array:
        return self._sums(averages, -1)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.x[:, 0])

    def _sums(self, values: Array, sign: int) -> Array:
        """Return the sums over the observations at or below each one; with the `sign` -1, at or above it."""
        order = self._order[:, ::sign] if self.x.shape[1] == 1 else np.empty((len(values), 0))
        return dominated_sums(sign * self.x, values, order.astype(float))


@dataclass(frozen=True)
class InstrumentAverages(Averages):
    """The mean of the residual times each of J instruments, such as Fourier coefficients."""

    instruments: Array  # (R, J, n)

    def __call__(self, values: Array) -> Array:
        return cross(values, self.instruments) / values.shape[-1]

    def adjoint(self, averages: Array) -> Array:
        return product(averages, self.instruments)


@dataclass(frozen=True)
class PolynomialResidual:
    """A residual that is a polynomial in its one parameter."""

    coefs: Array  # (R, degree + 1, n), lowest first
    averaged: Array  # (R, degree + 1, J): W times those


@dataclass(frozen=True)
class ConditionalCriterion:
    """One criterion on a batch, as a function of the ``(R, k)`` parameters theta.

    With `optimal` it is ``|mean of the residual times its gradient|^2``. That has a zero at every stationary point
    of least squares, and the criterion of `averages` then only picks among them.
    """

    residuals: Function  # (R, n)
    residual_jacobian: Function  # (R, k, n)
    averages: Averages
    optimal: bool = False
    powers: PolynomialResidual | None = None

    def moments(self, theta: Array) -> Array:
        """Return W rho, ``(R, J)``, whose squared length is the criterion of `averages`."""
        return self.averages(self.residuals(theta)[:, None])[:, 0]

    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of the `moments`, ``(R, k, J)``."""
        return self.averages(self.residual_jacobian(theta))

    def polynomial(self, optimal: bool) -> Array:
        """Return the coefficients, lowest first, of the criterion of `averages`, or of the `optimal` moment."""
        assert self.powers is not None
        if not optimal:
            return _convolved(gram(self.powers.averaged))
        _, size, n = self.powers.coefs.shape
        return _convolved(gram(self.powers.coefs)[:, 1:] * np.arange(1, size)[:, None]) / n

    def fit(self, theta: Array) -> Fit:
        """Return the fit at theta, as IV with the instruments W'WX.

        Its sandwich is the full one, with the covariances between all of the averages.
        """
        residuals, negative_jacobian = self._residuals_and_negative_jacobian(theta)
        # WX is orthonormalised, as its Gram matrix would lose a regressor that is far from zero.
        if self.optimal:
            directions = span(negative_jacobian)
            instruments = directions.basis
        else:
            directions = span(self.averages(negative_jacobian))
            instruments = self.averages.adjoint(directions.basis)
        eye = identity(*theta.shape)
        inverse = solve(cross(instruments, product(directions.transform, negative_jacobian)), eye)
        bread = product(transpose(directions.transform), inverse)
        return Fit(theta, bread, Span(instruments, eye), residuals)

    def _residuals_and_negative_jacobian(self, theta: Array) -> tuple[Array, Array]:
        if self.powers is None:
            return self.residuals(theta), -self.residual_jacobian(theta)
        coefs = self.powers.coefs
        degrees = np.arange(coefs.shape[1])
        derivatives = degrees * theta ** np.maximum(degrees - 1, 0)
        return combine(theta**degrees, coefs), product(-derivatives[:, None], coefs)


def fourier_coefficients(x: Array, order: int) -> Array:
    """Return the real instruments that give Hsu and Kuan's criterion: ``(R, d, n) -> (R, (2 order + 1)^d, n)``.

    The complex ones are products over the d variables of ``(-1)^j 2 sinh(pi x) / (x - ij)``, for |j| <= order.
    A conjugate pair counts as its real and imaginary parts, each times sqrt(2).
    """
    x = np.where(x == 0, 1e-100, x)  # sinh(pi x) / x has a limit there
    return tensor([_one_variable_coefficients(variable, order) for variable in x.swapaxes(0, 1)])


def _one_variable_coefficients(x: Array, order: int) -> Array:
    """Return ``s / x``, and then ``sqrt(2) s (x, j) / (x^2 + j^2)`` for each frequency j, with s = 2 sinh(pi x)."""
    s = 2 * np.sinh(np.pi * x)
    numerator = np.sqrt(2) * s
    square = x * x
    rows = np.empty((len(x), 2 * order + 1, x.shape[1]))
    rows[:, 0] = s / x
    for j in range(1, order + 1):
        fraction = numerator / (square + j * j)
        np.multiply(fraction, x, out=rows[:, 2 * j - 1])
        np.multiply(fraction, j, out=rows[:, 2 * j])
    return rows


def logistic_coefficients(x: Array, order: int) -> Array:
    """Return the Fourier coefficients in t of ``logistic(t0 + t'x)``: ``(R, d, n) -> (R, (2 order + 1)^(d + 1), n)``.

    They come by quadrature over [-pi, pi] in each t. The intercept t0 does not factor out here, as it does from an
    exponential, so it has frequencies too (Hsu and Kuan, equation 8).
    """
    count, d, n = x.shape
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(3 * order + 20)
    nodes, weights = np.pi * unit_nodes, np.pi * unit_weights
    angles = np.arange(1, order + 1)[:, None] * nodes
    waves = np.vstack([weights, np.sqrt(2) * weights * np.cos(angles), np.sqrt(2) * weights * np.sin(angles)])
    grid = np.stack(np.meshgrid(*[nodes] * (d + 1), indexing="ij"), -1)

    instruments = np.empty((count, len(waves) ** (d + 1), n))
    block = max(1, _MOST_NUMBERS // grid.size)
    for r in range(count):
        for first in range(0, n, block):
            rows = slice(first, first + block)
            values = special.expit(grid[..., :1] + grid[..., 1:] @ x[r, :, rows])
            for axis in range(d + 1):
                values = np.moveaxis(np.tensordot(waves, values, (1, axis)), 0, axis)
            instruments[r, :, rows] = values.reshape(instruments.shape[1], -1)
    return instruments


def with_controls(fourier: Array, controls: Array) -> Array:
    """Return the instruments of a model with controls: ``(R, J, n), (R, c, n) -> (R, J + 1 + c, n)``.

    They are the residuals of the Fourier coefficients on a constant and the controls, followed by an orthonormal
    basis of those, so no unit or origin of a control matters. An intercept and free coefficients of the controls then
    set the last moments to zero and move no other, as in two-stage least squares. Only in a model without them does
    the basis's length matter; it is that of all the Fourier coefficients together.
    """
    constant = np.ones_like(controls[:, :1])
    centred = controls - controls.mean(-1, keepdims=True)
    included = span(np.concatenate([constant, centred], 1))
    length = np.sqrt((fourier * fourier).sum(-1).sum(-1))
    return np.concatenate([fourier - included.fitted(fourier), length[:, None, None] * included.basis], 1)


def polynomial_minimum(problem: ConditionalCriterion, bounds: Bounds | None) -> Array:
    """Return the global minimiser, ``(R, 1)``, of a polynomial criterion: the best of its stationary points."""
    criterion = problem.polynomial(optimal=False)
    if problem.optimal:
        equation = problem.polynomial(optimal=True)
    else:
        equation = criterion[:, 1:] * np.arange(1, criterion.shape[1])
    roots = _roots(equation)
    candidates = roots.real if bounds is None else np.clip(roots.real, *bounds)
    is_real = np.abs(roots.imag) <= 1e-7 * np.abs(roots)
    values = np.polynomial.polynomial.polyval(candidates, criterion.T[..., None], tensor=False)
    best = np.where(is_real, values, np.inf).argmin(-1)
    return np.take_along_axis(candidates, best[:, None], -1)


def _convolved(products: Array) -> Array:
    """Return the coefficients of a product of two polynomials, from the ``(R, a, b)`` pairwise products."""
    count, a, b = products.shape
    coefs = np.zeros((count, a + b - 1))
    for j in range(a):
        coefs[:, j : j + b] += products[:, j]
    return coefs


def _roots(coefs: Array) -> Array:
    """Return the complex roots of ``(R, degree + 1)`` polynomials, as eigenvalues; NaN where the degree collapses."""
    degree = coefs.shape[1] - 1
    companion = np.tile(np.eye(degree, k=-1), (len(coefs), 1, 1))
    companion[:, :, -1] = -coefs[:, :-1] / coefs[:, -1:]
    finite = np.isfinite(companion.sum((1, 2)))
    companion[~finite] = 0
    return np.where(finite[:, None], np.linalg.eigvals(companion), np.nan)
