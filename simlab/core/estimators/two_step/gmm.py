"""Sieve two-step GMM with the first step in the score (Chen and Liao 2015)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....fields import Array
from ...numerics.fit import Fit
from ...numerics.linalg import cross, gram, identity, product, quadratic_form
from .moments import Moments, estimating_map

_ROUNDS = 6

FirstFit = Callable[[Array], Fit]  # at theta


@dataclass(frozen=True)
class GmmFit:
    theta: Array  # (R, p)
    covariance: Array  # (R, p, p)
    j: Array  # (R,)
    converged: Array
    loadings: Array  # (R, p, q): the error in theta is these times the mean score


@dataclass(frozen=True)
class TwoStep:
    """The initial estimate, weighted by the inverse of `metric`, and what follows from its scores."""

    moments: Moments
    first: FirstFit
    metric: Array
    initial: tuple[Array, Array]  # theta, and whether it was found

    @classmethod
    def weighted(cls, moments: Moments, first: FirstFit, metric: Array) -> "TwoStep":
        return cls(moments, first, metric, moments.minimise(metric, None))

    @classmethod
    def iterated(cls, moments: Moments, first: FirstFit, start: Array) -> "TwoStep":
        """For moments in units of their own: weighted by their second moments at the estimate itself."""
        squares = (moments.values(start) ** 2).mean(-1)
        step = cls.weighted(
            moments, first, identity(*squares.shape) * np.where(squares > 0, squares, 1)[:, None]
        )
        for _ in range(_ROUNDS if squares.shape[1] > start.shape[1] else 1):
            metric = gram(moments.values(step.initial[0]))
            step = cls(moments, first, metric, moments.minimise(metric, step.initial[0]))
        return step

    @cached_property
    def scores(self) -> Array:
        """Each observation's moments plus its effect on them through the first step: ``(R, q, n)``."""
        theta = self.initial[0]
        values = self.moments.values(theta)
        jacobian = values.shape[-1] * self.moments.first_step_slopes(theta)
        scores = self.first(theta).influence(jacobian)
        scores += values
        return scores

    def estimate(self, long_run: Array, converges: bool) -> GmmFit:
        """Reweight by the scores' long-run variance.

        If that estimate never `converges`, as a series one, its F theory holds for the initial estimate only.
        That is then the one reported, and only J is reweighted.
        """
        (initial, found), n = self.initial, self.scores.shape[-1]
        theta, converged = self.moments.minimise(long_run, initial)
        j = n * quadratic_form(long_run, self.moments.mean(theta))
        if converges:
            loadings, covariance = estimating_map(self.moments.jacobian(theta), long_run)
        else:
            theta, loadings = initial, self._initial_map
            covariance = cross(product(loadings, long_run), loadings)
        return GmmFit(theta, covariance / n, j, found & converged, loadings)

    @cached_property
    def _initial_map(self) -> Array:
        return estimating_map(self.moments.jacobian(self.initial[0]), self.metric)[0]
