"""Sieve M-estimation: the maximum of a sum over observations (Chen 2007, section 2.2.2)."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.gauss_newton import Constraint, Minimum
from ..numerics.linalg import Span, cross, gram, identity, product, project, span, transpose
from ..numerics.newton import Bounds, Newton, inverted


class Summand(Protocol):
    """Each observation's objective at ``(R, k)`` coefficients, and the derivatives of their weighted sum."""

    def values(self, coef: Array) -> Array: ...

    def scores(self, coef: Array, axes: Array | None) -> Array:
        """``(R, k, n)``."""

    def gradient(self, coef: Array, weights: Array | None) -> Array: ...

    def hessian(self, coef: Array, weights: Array | None, axes: Array | None) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """The criterion is ``-2 sum of the objectives + coef' penalty coef``, so that its rise is the likelihood ratio."""

    summand: Summand
    start: Array
    free: Array
    penalty: Array | None = None  # (R, k, k)
    penalty_in_variance: bool = True
    bounds: Bounds | None = None
    axes: Array | None = None
    weights: Array | None = None
    squares: bool = False  # each objective is minus half a squared residual
    enough: Array | None = None  # see Newton

    def value(self, coef: Array) -> tuple[Array, Array]:
        parts = (
            self.summand.values(coef) if self.weights is None else self.summand.values(coef) * self.weights
        )
        extra = 0 if self.penalty is None else (coef * project(self.penalty, coef)).sum(-1)
        value = extra - 2 * parts.sum(-1)
        return np.where(value == -np.inf, np.nan, value), extra + 2 * np.abs(parts).sum(-1)

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        gradient, hessian = (
            -self.summand.gradient(coef, self.weights),
            -self.summand.hessian(coef, self.weights, self.axes),
        )
        if self.penalty is None:
            return gradient, hessian
        turned = self.penalty if self.axes is None else cross(product(self.axes, self.penalty), self.axes)
        return gradient + project(self.penalty, coef), hessian + turned

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        found = Newton(
            replace(self, weights=weights),
            constraint,
            self.bounds,
            100 if self.enough is None else 400,
            self.enough,
        )
        return found(self.start if start is None else start)

    def search(self, start: Array, held: Array, steps: int | None) -> Minimum:
        """A `LocalSearch`, whose maximum must determine the held coefficients too.

        The others begin at `start` or at the criterion's own start, whichever suits the held ones better.
        """
        start = np.clip(start, *self.bounds) if self.bounds else start
        anew = np.where(held | np.isnan(start), start, self.start)
        given, plain = (np.nan_to_num(self.value(x)[0], nan=np.inf) for x in (start, anew))
        start = np.where((plain < given)[:, None] & held.any(), anew, start)
        free, axes = self.free & ~held, None
        if self.axes is not None:
            terms = span(self.summand.scores(start, None) * free[..., None])
            axes = terms.transform + np.eye(start.shape[1]) * ~terms.kept[..., None]
        found = Newton(replace(self, free=free, axes=axes), None, self.bounds, steps or 100)(start)
        if steps is not None:
            return found
        rank = span(self.summand.scores(found.coef, None) * self.free[..., None]).rank
        return replace(found, converged=found.converged & (rank == self.free.sum(-1)))

    def scale(self, coef: Array) -> Array:
        return -2 * self.summand.values(coef).mean(-1) if self.squares else np.ones(len(coef))

    def _inverse(self, coef: Array) -> Array:
        own = self if self.penalty_in_variance else replace(self, penalty=None)
        return inverted(own.derivatives(coef)[1], self.free)[0]

    def linearised(self, coef: Array) -> Fit:
        """The sandwich of Chen, Liao and Sun (2012, section 5): the scores, times the inverse Hessian."""
        inverse, scores = self._inverse(coef), self.summand.scores(coef, self.axes)
        bread = inverse if self.axes is None else product(transpose(self.axes), inverse)
        n = scores.shape[-1]

        def inverse_information() -> Array:
            information = -self.summand.hessian(coef, None, self.axes)
            scale = self.scale(coef) * (n / (n - self.free.sum(-1)) if self.squares else 1)
            return cross(product(bread, information), bread) * scale[:, None, None]

        rows = Span(scores, identity(*coef.shape))
        return Fit(coef, bread, rows, np.ones((len(coef), n)), model_covariance=inverse_information)

    def dispersion(self, coef: Array) -> Array:
        """The scores' variance over the curvature: 1 for a true likelihood, and the error's variance for squares."""
        inverse = self._inverse(coef)
        squares = gram(self.summand.scores(coef, self.axes))
        return (inverse * squares).sum((1, 2)) / np.maximum(self.free.sum(-1), 1)
