"""Sieve maximum likelihood for a density (Chen 2007, section 2.2)."""

from dataclasses import dataclass

import numpy as np

from .additive import Points
from .fields import Array
from .fit import Fit
from .linalg import Span, combine, cross, identity, project, solve
from .optimise import slope
from .sieves.basis import Basis


@dataclass(frozen=True)
class Density:
    """``link(coef @ terms(x)) weight(x)``.

    The log-density sieve has the link exp on a bounded interval. The semi-nonparametric (SNP) sieve has
    the square for its link, and for its weight the normal density with the sample's mean and variance.
    """

    basis: Basis
    x: Array
    snp: bool

    def _link(self, index: Array) -> tuple[Array, Array, Array]:
        """The link and its first two derivatives."""
        if self.snp:
            return index**2, 2 * index, np.full(index.shape, 2.0)
        value = np.exp(index)
        return value, value, value

    def _limits(self) -> tuple[Array, Array]:
        low, high = self.basis.sieve.support or (self.x.min(-1), self.x.max(-1))
        return np.broadcast_to(low, len(self.x))[:, None], np.broadcast_to(high, len(self.x))[:, None]

    def _quadrature(self) -> tuple[Array, Array]:
        """Nodes, and weights that include the density's weight function."""
        if self.snp:
            nodes, weights = np.polynomial.hermite_e.hermegauss(self.basis.size + 1)
            nodes = self.x.mean(-1, keepdims=True) + self.x.std(-1, keepdims=True) * nodes
            return nodes, np.broadcast_to(weights / weights.sum(), nodes.shape)
        return self.basis.quadrature(*self._limits(), cuts=24 + self.basis.size)

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        mean, sd = self.x.mean(-1, keepdims=True), self.x.std(-1, keepdims=True)

        def stacked(x: Array) -> Array:
            terms = self.basis(x)
            value, first, _ = self._link(combine(coef, terms))
            weight = np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi)) if self.snp else 1.0
            return np.concatenate([(value * weight)[:, None], terms * (first * weight)[:, None]], 1)

        x = self.x if points is None else points[0]
        if derivative:  # in units of sd, so that the step suits every replication
            both = (
                slope(lambda t: stacked(x + t * sd), np.zeros(()), derivative) / sd[..., None] ** derivative
            )
        else:
            both = stacked(x)
        return both[:, 0], both[:, 1:]

    def fit(self, kept: Array) -> tuple[Fit, Array]:
        """Maximise ``mean of log link(x_i) - integral of the density`` by Newton's method.

        The maximiser integrates to one without a constraint. Starts from the uniform or normal density,
        and uses the terms that are `kept`, ``(R, k)``. Returns the fit and its log likelihood, less the
        weight's part, or NaN if there is no maximum.
        """
        count, n = self.x.shape
        nodes, weights = self._quadrature()
        at_data, at_nodes = self.basis.sample() * kept[..., None], self.basis(nodes) * kept[..., None]
        dropped = np.eye(kept.shape[1]) * ~kept[..., None]

        def objective(coef: Array) -> Array:
            mass = (self._link(combine(coef, at_nodes))[0] * weights).sum(-1)
            return np.log(self._link(combine(coef, at_data))[0]).mean(-1) - mass

        def derivatives(coef: Array) -> tuple[Array, Array]:
            value, first, second = self._link(combine(coef, at_data))
            _, node_first, node_second = self._link(combine(coef, at_nodes))
            scores = at_data * (first / value)[:, None] - project(at_nodes, node_first * weights)[..., None]
            bend = cross(at_data * ((first / value) ** 2 - second / value)[:, None], at_data) / n
            return scores, bend + cross(at_nodes * (node_second * weights)[:, None], at_nodes) + dropped

        coef = np.zeros(kept.shape)
        coef[:, 0] = 1 if self.snp else -np.log(weights.sum(-1))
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
        eye = identity(count, kept.shape[1])
        fit = Fit(coef, solve(hessian, eye) / n, Span(scores, eye), np.ones(self.x.shape))
        return fit, np.where(decrement < 1e-12, n * (objective(coef) + 1), np.nan)
