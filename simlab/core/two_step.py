"""Sieve two-step GMM with the first step in the score (Chen and Liao 2015)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.random import Generator

from .fields import Array
from .fit import Fit
from .linalg import combine, cross, identity, product, project, quadratic_form, solve, span, transpose
from .optimise import Function, gauss_newton, jacobian
from .variance import LongRun
from .weighting import whitener


class Moments(Protocol):
    """q moment functions of p parameters, at the first step's estimate."""

    def values(self, theta: Array) -> Array:
        """``(R, q, n)``."""

    def mean(self, theta: Array) -> Array:
        """``(R, q)``."""

    def slopes(self, theta: Array) -> Array:
        """Minus the derivative of the mean in theta: ``(R, q, p)``."""

    def first_step_slopes(self, theta: Array) -> Array:
        """The derivative of the mean in the first step's coefficients: ``(R, q, k)``."""

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        """The minimiser of ``mean' inv(covariance) mean``, and whether it was found."""


def _estimating_map(slopes: Array, covariance: Array) -> tuple[Array, Array]:
    """``inv(G'WG) G'W`` and ``inv(G'WG)``, for W the inverse of `covariance`."""
    weighted = transpose(solve(transpose(covariance), slopes))
    inverse = solve(product(weighted, slopes), identity(len(slopes), slopes.shape[-1]))
    return product(inverse, weighted), inverse


@dataclass(frozen=True)
class LinearMoments:
    """``instruments (y - theta @ x)``, where y is the outcome less the first step's ``coef @ terms``."""

    instruments: Array
    x: Array
    y: Array
    terms: Array

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        n = self.y.shape[-1]
        return project(self.instruments, self.y) / n, cross(self.instruments, self.x) / n

    def values(self, theta: Array) -> Array:
        return self.instruments * (self.y - combine(theta, self.x))[:, None]

    def mean(self, theta: Array) -> Array:
        return self._means[0] - project(self._means[1], theta)

    def slopes(self, theta: Array) -> Array:
        return self._means[1]

    def first_step_slopes(self, theta: Array) -> Array:
        return cross(self.instruments, self.terms) / -self.y.shape[-1]

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        theta = project(_estimating_map(self._means[1], covariance)[0], self._means[0])
        return theta, np.ones(len(theta), bool)


def perturbations(rngs: Sequence[Generator], draws: int, p: int) -> Array:
    """``(R, p, draws / 2)`` normal vectors, each used with both signs, whose mean square is exactly I."""
    half = max(draws // 2, p)
    return span(np.array([rng.standard_normal((p, half)) for rng in rngs])).basis * np.sqrt(half)


def perturbed_jacobian(function: Function, coef: Array, etas: Array, step: float) -> Array:
    """The mean of ``(function(coef + step eta) - function(coef)) eta' / step``: ``(R, p, q)``.

    With a step of n^-1/2, this is the derivative of a non-smooth mean (Chen and Liao 2015, section 6).
    """
    moves = [function(coef + step * eta) - function(coef - step * eta) for eta in np.moveaxis(etas, -1, 0)]
    return cross(etas, np.stack(moves, -1)) / (2 * step * len(moves))


@dataclass(frozen=True)
class GeneralMoments:
    """Any moment functions. With `etas`, from `perturbations`, they need not be smooth."""

    function: Callable[[Array, Array], Array]  # theta and the first step's coefficients -> (R, q, n)
    first: Fit
    directions: Array  # (R, k, k): coefficients of orthonormal terms of the first step
    products: Array  # (R, k, k): the inner products of those with the terms themselves
    start: Array
    etas: Array | None = None

    @property
    def _step(self) -> float:
        return self.first.residuals.shape[-1] ** -0.5

    def values(self, theta: Array) -> Array:
        return self.function(theta, self.first.coef)

    def mean(self, theta: Array) -> Array:
        return self.values(theta).mean(-1)

    def _jacobian(self, theta: Array, step: float) -> Array:
        if self.etas is None:
            return jacobian(self.mean, theta)
        return perturbed_jacobian(self.mean, theta, self.etas, step)

    def slopes(self, theta: Array) -> Array:
        return -transpose(self._jacobian(theta, self._step))

    def first_step_slopes(self, theta: Array) -> Array:
        def along(direction: Array) -> Array:
            def moved(t: Array) -> Array:
                return self.function(theta, self.first.coef + t * direction / self._step).mean(-1)

            origin = np.zeros((len(theta), 1))
            if self.etas is None:
                return jacobian(moved, origin)[:, 0]
            return perturbed_jacobian(moved, origin, self.etas[:, :1], self._step)[:, 0]

        slopes = np.stack([along(direction) for direction in self.directions.swapaxes(0, 1)], -1)
        return cross(slopes, self.products) * self._step

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        """Gauss-Newton. Step functions are flat far from the data, so their first search starts coarse."""
        whiten, theta = whitener(covariance), self.start if start is None else start
        coarse = [] if self.etas is None or start is not None else [2.0, 0.5]
        for step in [*coarse, self._step]:
            found = gauss_newton(
                lambda at: project(whiten, self.mean(at)),
                theta,
                lambda at, step=step: cross(self._jacobian(at, step), whiten),  # type: ignore[misc]
            )
            theta = found.coef
        return theta, found.converged


@dataclass(frozen=True)
class GmmFit:
    theta: Array  # (R, p)
    covariance: Array  # (R, p, p)
    j: Array  # (R,)
    converged: Array


@dataclass(frozen=True)
class TwoStep:
    """The initial estimate, weighted by the inverse of `metric`, and what follows from its scores."""

    moments: Moments
    first: Fit
    metric: Array

    @cached_property
    def initial(self) -> tuple[Array, Array]:
        return self.moments.minimise(self.metric, None)

    @cached_property
    def scores(self) -> Array:
        """Each observation's moments plus its effect on them through the first step: ``(R, q, n)``."""
        theta, n = self.initial[0], self.first.residuals.shape[-1]
        scores = self.first.influence(n * self.moments.first_step_slopes(theta))
        scores += self.moments.values(theta)
        return scores

    def estimate(self, long_run: LongRun) -> GmmFit:
        """Reweight by the scores' long-run variance.

        A series estimator does not converge, so its F theory holds for the initial estimate only. That is
        then the one reported, and only J is reweighted.
        """
        (initial, found), n = self.initial, self.scores.shape[-1]
        theta, converged = self.moments.minimise(long_run.matrix, initial)
        j = n * quadratic_form(long_run.matrix, self.moments.mean(theta))
        if long_run.terms is None:
            covariance = _estimating_map(self.moments.slopes(theta), long_run.matrix)[1]
        else:
            theta, loadings = initial, self._initial_map
            covariance = cross(product(loadings, long_run.matrix), loadings)
        return GmmFit(theta, covariance / n, j, found & converged)

    @cached_property
    def _initial_map(self) -> Array:
        return _estimating_map(self.moments.slopes(self.initial[0]), self.metric)[0]
