"""The two minima of GMM, with the first step in the scores. The package's docstring has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....fields import Array
from ...numerics.fit import Fit
from ...numerics.linalg import cross, gram, identity, product, quadratic_form, solve, transpose
from .moments import Moments

_ITERATIONS = 6

FirstFitAt = Callable[[Array], Fit]  # the first step's fit, at a value of theta


@dataclass(frozen=True)
class GmmEstimate:
    """What the second step reports."""

    theta: Array  # (R, p)
    covariance: Array  # (R, p, p)
    j_statistic: Array  # (R,)
    converged: Array  # (R,)
    bread: Array  # (R, p, J): the error in theta is about this times the mean score


@dataclass(frozen=True)
class InitialGmm:
    """The initial estimate, whose weights do not depend on the choice of a variance. All choices share it."""

    moments: Moments
    first_fit_at: FirstFitAt
    second_moments: Array  # (R, J, J): the inverse of the weights
    theta: Array  # (R, p)
    converged: Array  # (R,)

    @classmethod
    def weighted(
        cls, moments: Moments, first_fit_at: FirstFitAt, second_moments: Array, start: Array | None = None
    ) -> "InitialGmm":
        """Return the estimate that is weighted by the inverse of `second_moments`."""
        theta, converged = moments.minimise(second_moments, start)
        return cls(moments, first_fit_at, second_moments, theta, converged)

    @classmethod
    def iterated(cls, moments: Moments, first_fit_at: FirstFitAt, start: Array) -> "InitialGmm":
        """Return the estimate that is weighted by the moments' inverse second moments at that estimate itself.

        It is for written moments, whose units may be anything, so that no fixed weights would suit them.
        """
        mean_squares = (moments.values(start) ** 2).mean(-1)
        diagonal = identity(*mean_squares.shape) * np.where(mean_squares > 0, mean_squares, 1)[:, None]
        estimate = cls.weighted(moments, first_fit_at, diagonal)
        overidentified = mean_squares.shape[1] > start.shape[1]
        for _ in range(_ITERATIONS if overidentified else 1):
            estimate = cls.weighted(
                moments, first_fit_at, gram(moments.values(estimate.theta)), estimate.theta
            )
        return estimate

    @cached_property
    def scores(self) -> Array:
        """Each observation's moments, plus its effect on their sum through the first step: ``(R, J, n)``."""
        values = self.moments.values(self.theta)
        gradient_of_sum = values.shape[-1] * self.moments.first_step_jacobian(self.theta)
        scores = self.first_fit_at(self.theta).influence(gradient_of_sum)
        scores += values
        return scores

    def reweighted(self, score_variance: Array, variance_converges: bool) -> GmmEstimate:
        """Return the estimate that is weighted by the inverse of the scores' ``(R, J, J)`` variance.

        If that variance never converges, as a series one does not, its F theory holds for the initial estimate only.
        That is then the one reported, with its sandwich, and only J is reweighted.
        """
        n = self.scores.shape[-1]
        theta, converged = self.moments.minimise(score_variance, self.theta)
        j_statistic = n * quadratic_form(score_variance, self.moments.mean(theta))
        if variance_converges:
            bread, covariance = _bread(self.moments.jacobian(theta), score_variance)
        else:
            theta, bread = self.theta, self._initial_bread
            covariance = cross(product(bread, score_variance), bread)
        return GmmEstimate(theta, covariance / n, j_statistic, self.converged & converged, bread)

    @cached_property
    def _initial_bread(self) -> Array:
        return _bread(self.moments.jacobian(self.theta), self.second_moments)[0]


def _bread(jacobian: Array, variance: Array) -> tuple[Array, Array]:
    """Return ``(G'WG)^-1 G'W`` and ``(G'WG)^-1``, for the ``(R, J, p)`` Jacobian G, and W the inverse variance."""
    count, _, p = jacobian.shape
    weighted = transpose(solve(transpose(variance), jacobian))
    inverse = solve(product(weighted, jacobian), identity(count, p))
    return product(inverse, weighted), inverse
