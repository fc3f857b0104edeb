"""The two sieves for a density, and the maximum of their likelihood. `estimators.density` gives the formulas.

Each writes the density as a link function of the index X(x)'b. Each also serves as the `Functions` of its estimate:
`evaluate` returns the density or a derivative at ``(R, m)`` points, with its ``(R, k, m)`` gradient in b.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.linalg import Span, combine, cross, identity, product, project, solve
from ..sieves.additive import Points
from ..sieves.basis import Basis

Link = tuple[Array, Array, Array]  # a link function's value, and its first two derivatives

MOST_MISSED = 15  # a sample misses a stretch where so many are expected with probability exp(-15)


def are_chosen_points(points: Array) -> bool:
    """Return whether points are a grid or one point, and not a sample or an integral's nodes, which are ``(R, m)``."""
    return points.ndim == 1 or points.shape[-1] == 1


@dataclass(frozen=True)
class LogDensity:
    """The density ``exp(X(x)'b)`` on the sieve's support or else the sample's range, and zero outside it.

    A sample's range falls just short of the support. So at a chosen point beyond it, the log density goes on along its
    tangent, for as long as the sample could well have had no observation there. Integrals cover the range alone.
    """

    basis: Basis
    x: Array  # (R, n)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The ends of the support, each ``(R, 1)``."""
        low, high = self.basis.sieve.support or (self.x.min(-1), self.x.max(-1))
        count = len(self.x)
        return np.broadcast_to(low, count)[:, None], np.broadcast_to(high, count)[:, None]

    @staticmethod
    def link(index: Array) -> Link:
        value = np.exp(index)
        return value, value, value

    def fit(self, kept: Array) -> tuple[Fit, Array]:
        """Return the fit with the ``(R, k)`` `kept` terms, and its log likelihood.

        That is NaN if there is no maximum, or if a finer rule of integration finds a mass other than one.
        """
        nodes, weights = self.basis.quadrature(*self.limits, cuts=24 + self.basis.size)
        uniform = -np.log(weights.sum(-1))
        coef, scores, inverse_hessian, log_likelihood = _maximise(self, nodes, weights, kept, uniform)

        nodes, weights = self.basis.quadrature(*self.limits, cuts=61 + self.basis.size)
        mass = (np.exp(combine(coef, self.basis(nodes))) * weights).sum(-1)

        n = self.x.shape[-1]
        eye = identity(*coef.shape)
        inverse_information = (
            inverse_hessian - eye[:, :1] * eye[..., :1]
        ) / n  # the constant only fixes the mass
        fit = Fit(
            coef,
            inverse_hessian / n,
            Span(scores, eye),
            np.ones(self.x.shape),
            model_covariance=lambda: inverse_information,
        )
        return fit, np.where(np.abs(mass - 1) < 1e-3, log_likelihood, np.nan)

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        x = self.x if points is None else points[0]
        inside = np.clip(x, *self.limits)
        basis_values = [self.basis(inside, order) for order in range(derivative + 1)]
        in_support = inside == x
        if are_chosen_points(x) and not self.basis.sieve.support and not in_support.all():
            overshoot = x - inside
            tangent = overshoot[:, None] * self.basis(inside, 1)
            at_edge = np.exp(combine(coef, basis_values[0]))
            log_rise = combine(coef, tangent)
            expected_beyond = self.x.shape[-1] * at_edge * np.abs(overshoot) * special.exprel(log_rise)
            in_support = expected_beyond <= MOST_MISSED
            basis_values[0] = basis_values[0] + np.where(in_support[:, None], tangent, 0)

        # These lists hold the derivatives in x, from order 0. The density's follow from f' = f index'.
        index = [combine(coef, values)[:, None] for values in basis_values]
        density = [np.exp(index[0]) * in_support[:, None]]
        for order in range(derivative):
            density.append(_leibniz(density, index[1:], order))
        return density[-1][:, 0], _leibniz(density, basis_values, derivative)

    def breaks(self, function: int) -> Array:
        return np.hstack([*self.limits, self.basis.breaks()])


@dataclass(frozen=True)
class HermiteDensity:
    """The semi-nonparametric (SNP) density: ``(X(x)'b)^2`` times a normal density.

    The normal has the sample's mean and standard deviation, which follow b as the last two coefficients.
    """

    basis: Basis
    x: Array  # (R, n)

    @staticmethod
    def link(index: Array) -> Link:
        return index**2, 2 * index, np.full(index.shape, 2.0)

    def fit(self, kept: Array) -> tuple[Fit, Array]:
        """Return the fit with the ``(R, k)`` `kept` terms, and its log likelihood less the normal's."""
        count, n = self.x.shape
        k = kept.shape[1]
        mean, sd = self.x.mean(-1, keepdims=True), self.x.std(-1, keepdims=True)
        unit_nodes, weights = np.polynomial.hermite_e.hermegauss(k + 1)  # exact for the squared polynomial
        nodes = mean + sd * unit_nodes
        weights = np.broadcast_to(weights / weights.sum(), (count, k + 1))
        coef, scores, inverse_hessian, log_likelihood = _maximise(self, nodes, weights, kept, np.ones(count))

        # An observation moves the mean and sd, here in units of sd. Through the integral, those move b.
        z = (self.x - mean) / sd
        on_moments = np.stack([z, (z * z - 1) / 2], 1)
        at_nodes = self.basis(nodes) * kept[..., None]
        normal_scores = np.array([unit_nodes, unit_nodes * unit_nodes - 1])
        cross_derivatives = cross(at_nodes, (2 * combine(coef, at_nodes) * weights)[:, None] * normal_scores)
        on_coef = product(inverse_hessian, scores - product(cross_derivatives, on_moments))
        influence = np.concatenate([on_coef, sd[:, None] * on_moments], 1)

        eye = identity(count, k + 2)
        fit = Fit(np.hstack([coef, mean, sd]), eye / n, Span(influence, eye), np.ones(self.x.shape))
        return fit, log_likelihood

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        x = self.x if points is None else points[0]
        mean, sd = coef[:, -2:-1], coef[:, -1, None, None]
        z = (x - mean)[:, None] / sd

        # These lists hold the derivatives in x, from order 0. The normal's follow from Hermite's recurrence.
        orders = range(derivative + 1)
        basis_values = [self.basis(x, order) for order in orders]
        index = [combine(coef[:, :-2], values)[:, None] for values in basis_values]
        square = [_leibniz(index, index, order) for order in orders]
        square_gradient = [2 * _leibniz(index, basis_values, order) for order in orders]
        normal = [np.exp(-z * z / 2) / (sd * np.sqrt(2 * np.pi))]
        for j in range(derivative + 2):
            normal.append(-(z * normal[j] + j * normal[j - 1] / sd) / sd)

        by_coef = _leibniz(square_gradient, normal, derivative)
        by_mean = -_leibniz(square, normal[1:], derivative)
        by_sd = sd * _leibniz(square, normal[2:], derivative)
        return _leibniz(square, normal, derivative)[:, 0], np.concatenate([by_coef, by_mean, by_sd], 1)

    def breaks(self, function: int) -> Array:
        return self.x.mean(-1, keepdims=True) + self.x.std(-1, keepdims=True) * np.arange(-8, 9)


class _Maximum(NamedTuple):
    coef: Array  # (R, k)
    scores: Array  # (R, k, n)
    inverse_hessian: Array  # (R, k, k), of minus the mean objective
    log_likelihood: Array  # (R,), NaN if there is no maximum


def _maximise(
    density: LogDensity | HermiteDensity, nodes: Array, weights: Array, kept: Array, constant: Array
) -> _Maximum:
    """Maximise ``mean of log link(index_i) - integral of the density`` by Newton's method, halving failed steps.

    `nodes` and `weights` are the integral's rule. Only the ``(R, k)`` `kept` terms are used, and the search starts
    from an index that is the ``(R,)`` `constant`.
    """
    count, n = density.x.shape
    at_data = density.basis.sample() * kept[..., None]
    at_nodes = density.basis(nodes) * kept[..., None]
    dropped = np.eye(kept.shape[1]) * ~kept[..., None]  # keeps the Hessian invertible

    def objective(coef: Array) -> Array:
        mass = (density.link(combine(coef, at_nodes))[0] * weights).sum(-1)
        return np.log(density.link(combine(coef, at_data))[0]).mean(-1) - mass

    def scores_and_hessian(coef: Array) -> tuple[Array, Array]:
        value, first, second = density.link(combine(coef, at_data))
        _, first_at_nodes, second_at_nodes = density.link(combine(coef, at_nodes))
        mass_gradient = project(at_nodes, first_at_nodes * weights)
        mass_hessian = cross(at_nodes * (second_at_nodes * weights)[:, None], at_nodes)
        scores = at_data * (first / value)[:, None] - mass_gradient[..., None]
        data_hessian = cross(at_data * ((first / value) ** 2 - second / value)[:, None], at_data) / n
        return scores, data_hessian + mass_hessian + dropped

    coef = np.zeros(kept.shape)
    coef[:, 0] = constant
    searching = np.ones(count, bool)
    step_length = np.ones(count)
    for _ in range(200):
        scores, hessian = scores_and_hessian(coef)
        gradient = scores.mean(-1)
        step = solve(hessian, gradient[..., None])[..., 0]
        decrement = (step * gradient).sum(-1)
        searching &= decrement > 1e-18
        if not searching.any():
            break
        trial = coef + step_length[:, None] * step
        accepted = searching & ((objective(trial) > objective(coef)) | (decrement < 1e-10))
        coef = np.where(accepted[:, None], trial, coef)
        step_length = np.where(accepted, 1, step_length / 2)
    log_likelihood = np.where(np.abs(decrement) < 1e-12, n * (objective(coef) + 1), np.nan)
    return _Maximum(coef, scores, solve(hessian, identity(count, kept.shape[1])), log_likelihood)


def _leibniz(a: list[Array], b: list[Array], order: int) -> Array:
    """Return a derivative of a product, from the lists of its two factors' derivatives."""
    return sum((comb(order, j) * a[j] * b[order - j] for j in range(1, order + 1)), a[0] * b[order])
