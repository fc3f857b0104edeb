"""Sieve maximum likelihood for a density (Chen 2007, section 2.2)."""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy import special

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.linalg import Span, combine, cross, identity, product, project, solve
from ..sieves.additive import Points
from ..sieves.basis import Basis

Link = tuple[Array, Array, Array]  # its value and its first two derivatives

MOST_MISSED = 15  # a sample misses a stretch where so many are expected with probability exp(-15)


def are_chosen(points: Array) -> bool:
    """Whether they are a grid or one point, and not a sample or an integral's nodes, which are ``(R, m)``."""
    return points.ndim == 1 or points.shape[-1] == 1


def _leibniz(a: list[Array], b: list[Array], order: int) -> Array:
    """A derivative of a product, from those of its factors."""
    return sum((comb(order, j) * a[j] * b[order - j] for j in range(1, order + 1)), a[0] * b[order])


@dataclass(frozen=True)
class LogDensity:
    """``exp(coef @ terms(x))`` on the sieve's support or else the sample's range, and zero outside it.

    A sample's range falls just short of the support. So at a chosen point beyond it, the log density goes on along its
    tangent, for as long as the sample could well have had no observation there. Integrals cover the range alone.
    """

    basis: Basis
    x: Array

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        low, high = self.basis.sieve.support or (self.x.min(-1), self.x.max(-1))
        return np.broadcast_to(low, len(self.x))[:, None], np.broadcast_to(high, len(self.x))[:, None]

    @staticmethod
    def link(index: Array) -> Link:
        value = np.exp(index)
        return value, value, value

    def breaks(self, function: int) -> Array:
        return np.hstack([*self.limits, self.basis.breaks()])

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        x = self.x if points is None else points[0]
        inside = np.clip(x, *self.limits)
        terms = [self.basis(inside, order) for order in range(derivative + 1)]
        possible = inside == x
        if are_chosen(x) and not self.basis.sieve.support and not possible.all():
            step = x - inside
            along = step[:, None] * self.basis(inside, 1)
            at_edge, rise = np.exp(combine(coef, terms[0])), combine(coef, along)
            missed = self.x.shape[-1] * at_edge * np.abs(step) * special.exprel(rise)  # observations expected
            possible = missed <= MOST_MISSED
            terms[0] = terms[0] + np.where(possible[:, None], along, 0)
        index = [combine(coef, own)[:, None] for own in terms]
        values = [np.exp(index[0]) * possible[:, None]]
        for order in range(derivative):
            values.append(_leibniz(values, index[1:], order))
        return values[-1][:, 0], _leibniz(values, terms, derivative)

    def fit(self, kept: Array) -> tuple[Fit, Array]:
        """The fit and its log likelihood. That is NaN also where a finer rule finds a mass other than one."""
        nodes, weights = self.basis.quadrature(*self.limits, cuts=24 + self.basis.size)
        start = -np.log(weights.sum(-1))
        coef, scores, bread, likelihood = _maximise(self, nodes, weights, kept, start)
        nodes, weights = self.basis.quadrature(*self.limits, cuts=61 + self.basis.size)
        mass = (np.exp(combine(coef, self.basis(nodes))) * weights).sum(-1)
        eye, n = identity(*coef.shape), self.x.shape[-1]
        inverse_information = (bread - eye[:, :1] * eye[..., :1]) / n  # the constant only fixes the mass
        fit = Fit(
            coef,
            bread / n,
            Span(scores, eye),
            np.ones(self.x.shape),
            model_covariance=lambda: inverse_information,
        )
        return fit, np.where(np.abs(mass - 1) < 1e-3, likelihood, np.nan)


@dataclass(frozen=True)
class HermiteDensity:
    """The semi-nonparametric (SNP) sieve: ``(coef @ terms(x))^2`` times a normal density.

    That has the sample's mean and standard deviation, which are the last two coefficients.
    """

    basis: Basis
    x: Array

    @staticmethod
    def link(index: Array) -> Link:
        return index**2, 2 * index, np.full(index.shape, 2.0)

    def breaks(self, function: int) -> Array:
        return self.x.mean(-1, keepdims=True) + self.x.std(-1, keepdims=True) * np.arange(-8, 9)

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        x, sd = self.x if points is None else points[0], coef[:, -1, None, None]
        z = (x - coef[:, -2:-1])[:, None] / sd
        terms = [self.basis(x, order) for order in range(derivative + 1)]
        index = [combine(coef[:, :-2], own)[:, None] for own in terms]
        square = [_leibniz(index, index, order) for order in range(derivative + 1)]
        normal = [
            np.exp(-z * z / 2) / (sd * np.sqrt(2 * np.pi))
        ]  # and its derivatives, by Hermite's recurrence
        for j in range(derivative + 2):
            normal.append(-(z * normal[j] + j * normal[j - 1] / sd) / sd)
        by_coef = [2 * _leibniz(index, terms, order) for order in range(derivative + 1)]
        by_mean, by_sd = (
            -_leibniz(square, normal[1:], derivative),
            sd * _leibniz(square, normal[2:], derivative),
        )
        gradient = np.concatenate([_leibniz(by_coef, normal, derivative), by_mean, by_sd], 1)
        return _leibniz(square, normal, derivative)[:, 0], gradient

    def fit(self, kept: Array) -> tuple[Fit, Array]:
        """The fit, whose errors include those of the mean and variance, and its log likelihood over the normal's."""
        (count, n), k = self.x.shape, kept.shape[1]
        mean, sd = self.x.mean(-1, keepdims=True), self.x.std(-1, keepdims=True)
        unit, weights = np.polynomial.hermite_e.hermegauss(k + 1)
        nodes, weights = mean + sd * unit, np.broadcast_to(weights / weights.sum(), (count, k + 1))
        coef, scores, bread, likelihood = _maximise(self, nodes, weights, kept, np.ones(count))

        z, terms = (self.x - mean) / sd, self.basis(nodes) * kept[..., None]
        moments = np.stack([z, (z * z - 1) / 2], 1)  # the influence on the mean and sd, in units of sd
        pulls = (2 * combine(coef, terms) * weights)[:, None] * np.array([unit, unit * unit - 1])
        shares = np.concatenate(
            [product(bread, scores - product(cross(terms, pulls), moments)), sd[:, None] * moments], 1
        )
        eye = identity(count, k + 2)
        return Fit(np.hstack([coef, mean, sd]), eye / n, Span(shares, eye), np.ones(self.x.shape)), likelihood


def _maximise(
    density: LogDensity | HermiteDensity, nodes: Array, weights: Array, kept: Array, constant: Array
) -> tuple[Array, Array, Array, Array]:
    """Maximise ``mean of log link(x_i) - integral of the density`` by Newton's method, from a `constant` index.

    The maximiser integrates to one without a constraint. Only the terms that are `kept`, ``(R, k)``, are used.
    Returns it, the scores, the inverse Hessian, and the log likelihood or NaN if there is no maximum.
    """
    (count, n), link = density.x.shape, density.link
    at_data, at_nodes = density.basis.sample() * kept[..., None], density.basis(nodes) * kept[..., None]
    dropped = np.eye(kept.shape[1]) * ~kept[..., None]

    def objective(coef: Array) -> Array:
        mass = (link(combine(coef, at_nodes))[0] * weights).sum(-1)
        return np.log(link(combine(coef, at_data))[0]).mean(-1) - mass

    def derivatives(coef: Array) -> tuple[Array, Array]:
        value, first, second = link(combine(coef, at_data))
        _, node_first, node_second = link(combine(coef, at_nodes))
        scores = at_data * (first / value)[:, None] - project(at_nodes, node_first * weights)[..., None]
        bend = cross(at_data * ((first / value) ** 2 - second / value)[:, None], at_data) / n
        return scores, bend + cross(at_nodes * (node_second * weights)[:, None], at_nodes) + dropped

    coef = np.zeros(kept.shape)
    coef[:, 0] = constant
    active, length = np.ones(count, bool), np.ones(count)
    for _ in range(200):
        scores, hessian = derivatives(coef)
        step = solve(hessian, scores.mean(-1, keepdims=True))[..., 0]
        decrement = (step * scores.mean(-1)).sum(-1)
        active &= decrement > 1e-18
        if not active.any():
            break
        trial = coef + length[:, None] * step
        rises = active & ((objective(trial) > objective(coef)) | (decrement < 1e-10))
        coef, length = np.where(rises[:, None], trial, coef), np.where(rises, 1, length / 2)
    likelihood = np.where(np.abs(decrement) < 1e-12, n * (objective(coef) + 1), np.nan)
    return coef, scores, solve(hessian, identity(count, kept.shape[1])), likelihood
