"""The criterion of an M-estimator, with its search and its influence function.

`estimators.likelihood` gives the formulas and makes a `Likelihood` from the user's loglik. It is defined here,
below the tests, because they minimise it again: under a null, or with a bootstrap's weights.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.gauss_newton import Constraint, Minimum
from ..numerics.linalg import Span, cross, gram, identity, product, project, span, transpose
from ..numerics.newton import Bounds, Newton, inverted


class Summand(Protocol):
    """Each observation's objective q_i, as a function of ``(R, k)`` coefficients.

    `weights` are ``(R, n)``. With ``(R, k, k)`` `axes`, derivatives are taken along their rows.
    """

    def values(self, coef: Array) -> Array:
        """Return the objectives, ``(R, n)``."""

    def scores(self, coef: Array, axes: Array | None) -> Array:
        """Return each objective's gradient, ``(R, k, n)``."""

    def gradient(self, coef: Array, weights: Array | None) -> Array:
        """Return the gradient of their weighted sum, ``(R, k)``."""

    def hessian(self, coef: Array, weights: Array | None, axes: Array | None) -> Array:
        """Return the Hessian of their weighted sum, ``(R, k, k)``."""


@dataclass(frozen=True)
class WeightedSummand:
    """The objectives ``w_i q_i``, for the ``(R, n)`` role weights w. Their scores give the weighted sandwich."""

    summand: Summand
    row_weights: Array

    def values(self, coef: Array) -> Array:
        return self.summand.values(coef) * self.row_weights

    def scores(self, coef: Array, axes: Array | None) -> Array:
        return self.summand.scores(coef, axes) * self.row_weights[:, None]

    def gradient(self, coef: Array, weights: Array | None) -> Array:
        return self.summand.gradient(coef, self._times(weights))

    def hessian(self, coef: Array, weights: Array | None, axes: Array | None) -> Array:
        return self.summand.hessian(coef, self._times(weights), axes)

    def _times(self, weights: Array | None) -> Array:
        return self.row_weights if weights is None else weights * self.row_weights


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """The criterion ``-2 (sum of weight_i q_i(b)) + b' penalty b``, whose rise is the likelihood ratio.

    Attributes
    ----------
    start : (R, k)
        Where a search begins, unless it is told otherwise.
    free : (R, k)
        Which coefficients may move.
    penalty : (R, k, k)
        Twice n lambda K, plus the precision of any prior.
    axes : (R, k, k)
        The directions along which curvature is measured, from `orthonormal_axes`. None for the coefficients.
    is_least_squares
        Each q_i is minus half a squared residual, so the errors' variance must be estimated.
    sufficient_gain : (R,)
        A search stops when a step promises less. It is for a prior, which makes sure that there is a minimum.
    """

    summand: Summand
    start: Array
    free: Array
    penalty: Array | None = None
    penalty_in_variance: bool = True
    bounds: Bounds | None = None
    axes: Array | None = None
    weights: Array | None = None
    is_least_squares: bool = False
    sufficient_gain: Array | None = None

    def value(self, coef: Array) -> tuple[Array, Array]:
        """Return the criterion, and the sum of the sizes of its parts, which decides its rounding error."""
        objectives = self.summand.values(coef)
        if self.weights is not None:
            objectives = objectives * self.weights
        penalty = 0 if self.penalty is None else (coef * project(self.penalty, coef)).sum(-1)
        value = penalty - 2 * objectives.sum(-1)
        size = penalty + 2 * np.abs(objectives).sum(-1)
        return np.where(value == -np.inf, np.nan, value), size

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        """Return half the criterion's gradient, and half its Hessian along the axes."""
        gradient = -self.summand.gradient(coef, self.weights)
        if self.penalty is not None:
            gradient += project(self.penalty, coef)
        return gradient, self._hessian(coef)

    def _hessian(self, coef: Array) -> Array:
        hessian = -self.summand.hessian(coef, self.weights, self.axes)
        if self.penalty is None:
            return hessian
        curvature = self.penalty if self.axes is None else cross(product(self.axes, self.penalty), self.axes)
        return hessian + curvature

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """Return the minimum by Newton's method, perhaps under a constraint or with weights on the observations."""
        steps = 100 if self.sufficient_gain is None else 400
        newton = Newton(replace(self, weights=weights), constraint, self.bounds, steps, self.sufficient_gain)
        return newton(self.start if start is None else start)

    def local_search(self, start: Array, held: Array, steps: int | None) -> Minimum:
        """Search with the ``(k,)`` `held` coefficients fixed, as a scan asks of a `LocalSearch`.

        The others begin at `start` or at the criterion's start, whichever suits the held ones better. A search that
        runs to its end has converged only if the scores determine the held coefficients too.
        """
        if self.bounds:
            start = np.clip(start, *self.bounds)
        fresh = np.where(held | np.isnan(start), start, self.start)
        at_start = np.nan_to_num(self.value(start)[0], nan=np.inf)
        at_fresh = np.nan_to_num(self.value(fresh)[0], nan=np.inf)
        start = np.where((at_fresh < at_start)[:, None] & held.any(), fresh, start)

        free = self.free & ~held
        axes = None if self.axes is None else orthonormal_axes(self.summand, start, free)
        minimum = Newton(replace(self, free=free, axes=axes), None, self.bounds, steps or 100)(start)
        if steps is not None:
            return minimum
        rank = span(self.summand.scores(minimum.coef, None) * self.free[..., None]).rank
        return replace(minimum, converged=minimum.converged & (rank == self.free.sum(-1)))

    def scale(self, coef: Array) -> Array:
        """Return what a rise of the criterion is divided by to be chi-square: 1, or the mean squared residual."""
        if self.is_least_squares:
            return -2 * self.summand.values(coef).mean(-1)
        return np.ones(len(coef))

    def linearised(self, coef: Array) -> Fit:
        """Return the fit in which each observation's influence is the inverse Hessian times its score.

        A `Fit` multiplies instruments by residuals, so the scores are its instruments, and its residuals are ones.
        """
        inverse = self._inverse_hessian(coef)
        bread = inverse if self.axes is None else product(transpose(self.axes), inverse)
        scores = self.summand.scores(coef, self.axes)
        count, k, n = scores.shape

        def inverse_information() -> Array:
            information = -self.summand.hessian(coef, None, self.axes)
            variance = self.scale(coef)
            if self.is_least_squares:
                variance = variance * (n / (n - self.free.sum(-1)))
            return cross(product(bread, information), bread) * variance[:, None, None]

        instruments = Span(scores, identity(count, k))
        return Fit(coef, bread, instruments, np.ones((count, n)), model_covariance=inverse_information)

    def dispersion(self, coef: Array) -> Array:
        """Return the scores' variance over the curvature: 1 for a true likelihood, the errors' variance for squares."""
        inverse = self._inverse_hessian(coef)
        outer_products = gram(self.summand.scores(coef, self.axes))
        return (inverse * outer_products).sum((1, 2)) / np.maximum(self.free.sum(-1), 1)

    def _inverse_hessian(self, coef: Array) -> Array:
        """Return the one that goes into a variance, over the free coefficients."""
        criterion = self if self.penalty_in_variance else replace(self, penalty=None)
        return inverted(criterion._hessian(coef), self.free)[0]


def orthonormal_axes(summand: Summand, coef: Array, free: Array) -> Array:
    """Return ``(R, k, k)`` directions along which the scores of the `free` coefficients are orthonormal.

    A Hessian along them keeps its digits even if terms are nearly equal, as 1 and x are when x is far from zero.
    """
    scores = span(summand.scores(coef, None) * free[..., None])
    return scores.transform + np.eye(coef.shape[1]) * ~scores.kept[..., None]
