"""The kinds of moments that a second step can have, each with its derivatives and its search.

Each is a `Moments`: J functions of the p parameters theta, at the first step's estimate of its k coefficients.

    LinearMoments     instruments times a linear residual; solved exactly
    SmoothMoments     written ones, with exact derivatives
    PerturbedMoments  written ones with steps, differentiated by random perturbations
    ProfiledMoments   those whose first step moves with theta, differentiated by differences
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.random import Generator

from ....fields import Array
from ...numerics.gauss_newton import Function, Minimum, gauss_newton, least_squares_map
from ...numerics.linalg import Span, combine, cross, product, project, solve, span, transpose
from ...objectives.weighted import whitener

OfBothSteps = Callable[[Array, Array], Array]  # a function of theta and of the first step's coefficients


class Moments(Protocol):
    """J moment functions of the ``(R, p)`` parameters theta."""

    def values(self, theta: Array) -> Array:
        """Return each observation's moments, ``(R, J, n)``."""

    def mean(self, theta: Array) -> Array:
        """Return their mean, ``(R, J)``."""
        return self.values(theta).mean(-1)

    def jacobian(self, theta: Array) -> Array:
        """Return G, minus the derivative of the mean in theta: ``(R, J, p)``."""

    def first_step_jacobian(self, theta: Array) -> Array:
        """Return the derivative of the mean in the first step's coefficients, ``(R, J, k)``."""

    def minimise(self, variance: Array, start: Array | None) -> tuple[Array, Array]:
        """Return the minimiser of ``mean' variance^-1 mean``, and whether its search converged.

        Without a `start` this is the first search, which must find a start for itself.
        """


@dataclass(frozen=True)
class LinearMoments(Moments):
    """The moments ``Z (y - X theta)``, where y is the outcome less the first step's functions."""

    instruments: Array  # (R, J, n)
    regressors: Array  # (R, p, n)
    outcome: Array  # (R, n)
    gradient_products: Function  # of some rows with those functions' gradient: (R, J, n) -> (R, J, k)

    @cached_property
    def _mean_at_zero(self) -> Array:
        return project(self.instruments, self.outcome) / self.outcome.shape[-1]

    @cached_property
    def _jacobian(self) -> Array:
        return cross(self.instruments, self.regressors) / self.outcome.shape[-1]

    def values(self, theta: Array) -> Array:
        residuals = self.outcome - combine(theta, self.regressors)
        return self.instruments * residuals[:, None]

    def mean(self, theta: Array) -> Array:
        return self._mean_at_zero - project(self._jacobian, theta)

    def jacobian(self, theta: Array) -> Array:
        return self._jacobian

    def first_step_jacobian(self, theta: Array) -> Array:
        return self.gradient_products(self.instruments) / -self.outcome.shape[-1]

    def minimise(self, variance: Array, start: Array | None) -> tuple[Array, Array]:
        # By solving: an inverse would also err where a nearly singular variance makes the criterion steep.
        weighted = transpose(solve(transpose(variance), self._jacobian))
        right_side = project(weighted, self._mean_at_zero)[..., None]
        theta = solve(product(weighted, self._jacobian), right_side)[..., 0]
        return theta, np.ones(len(theta), bool)


@dataclass(frozen=True)
class SmoothMoments(Moments):
    """Written moments with exact derivatives.

    `scan` takes the whitened mean and its Jacobian, and looks widely for their minimum. As a last resort, it serves
    only where the search from `start` fails.
    """

    function: OfBothSteps  # (R, J, n)
    mean_derivative: OfBothSteps  # (R, p + k, J): in theta, and then in the first step's coefficients
    first_coef: Array
    start: Array
    scan: Callable[[Function, Function], Minimum]
    scan_is_last_resort: bool

    def values(self, theta: Array) -> Array:
        return self.function(theta, self.first_coef)

    def jacobian(self, theta: Array) -> Array:
        return -transpose(self.mean_derivative(theta, self.first_coef)[:, : theta.shape[1]])

    def first_step_jacobian(self, theta: Array) -> Array:
        return transpose(self.mean_derivative(theta, self.first_coef)[:, theta.shape[1] :])

    def minimise(self, variance: Array, start: Array | None) -> tuple[Array, Array]:
        whiten = whitener(variance)
        minimum = self._descend(whiten, self._first_start(whiten) if start is None else start)
        return minimum.coef, minimum.converged

    def _descend(self, whiten: Array, start: Array) -> Minimum:
        return _gmm_search(self, whiten, start, self.jacobian, tolerance=0.05, smooth=True)

    def _first_start(self, whiten: Array) -> Array:
        mean, jacobian = _whitened(self, whiten, self.jacobian)
        if not self.scan_is_last_resort:
            return self.scan(mean, jacobian).coef
        local = self._descend(whiten, self.start)
        identified = local.converged & span(jacobian(local.coef)).kept.all(-1)
        if identified.all():
            return local.coef
        return np.where(identified[:, None], local.coef, self.scan(mean, jacobian).coef)


@dataclass(frozen=True)
class PerturbedMoments(Moments):
    """Written moments with steps, differentiated by random perturbations (Chen and Liao 2015, section 6).

    The s `indices` are smooth: they are the arguments of the steps, as y - theta is in ``y <= theta``. A perturbation
    moves them by n^-1/2 of their spread, so that its size follows the units of the data.
    """

    function: OfBothSteps  # (R, J, n)
    indices: OfBothSteps  # (R, s, n)
    index_jacobian: OfBothSteps  # (R, p + k, s, n)
    first_coef: Array
    start: Array
    perturbations: Array  # (R, p, draws / 2)

    def values(self, theta: Array) -> Array:
        return self.function(theta, self.first_coef)

    def jacobian(self, theta: Array, coarse: float | None = None) -> Array:
        """Return G. A `coarse` one moves the indices by that share of their spread, and so sees further."""
        axes, n = self._axes(theta, slice(theta.shape[1]))

        def moved_mean(move: Array) -> Array:
            return self.mean(theta + combine(move, axes.transform))

        along_axes = _regression_slopes(
            moved_mean, self.perturbations, coarse * np.sqrt(n) if coarse else 1.0
        )
        return -transpose(product(axes.coordinates(axes.rows), along_axes))

    def first_step_jacobian(self, theta: Array) -> Array:
        axes, _ = self._axes(theta, slice(theta.shape[1], None))

        def slope_along(axis: Array) -> Array:
            def moved_mean(move: Array) -> Array:
                return self.function(theta, self.first_coef + move * axis).mean(-1)

            return _regression_slopes(moved_mean, self.perturbations[:, :1], 1)[:, 0]

        along_axes = np.stack([slope_along(axis) for axis in axes.transform.swapaxes(0, 1)], -1)
        return cross(along_axes, axes.coordinates(axes.rows))

    def minimise(self, variance: Array, start: Array | None) -> tuple[Array, Array]:
        whiten = whitener(variance)
        if start is None:
            start = self._first_start(whiten)
        minimum = _gmm_search(self, whiten, start, self.jacobian, tolerance=2)
        return minimum.coef, minimum.converged

    def _axes(self, theta: Array, coefficients: slice) -> tuple[Span, int]:
        """Return the span of the indices' Jacobian in some coefficients, and n.

        Each row of its `transform` is a change of those coefficients that moves the indices by n^-1/2 of their spread.
        """
        indices = self.indices(theta, self.first_coef)
        jacobian = self.index_jacobian(theta, self.first_coef)[:, coefficients] / _spread(indices)[:, None]
        return span(jacobian.reshape(*jacobian.shape[:2], -1)), indices.shape[-1]

    def _first_start(self, whiten: Array) -> Array:
        """Return the end of coarse searches, from the better of the user's start and the centre of the data."""

        def criterion(theta: Array) -> Array:
            return (project(whiten, self.mean(theta)) ** 2).sum(-1, keepdims=True)

        centre = self._centre()
        start = np.where(criterion(centre) <= criterion(self.start), centre, self.start)
        for coarse in (1.0, 0.25):
            start = _gmm_search(self, whiten, start, partial(self.jacobian, coarse=coarse), tolerance=0).coef
        return start

    def _centre(self) -> Array:
        """Return parameters at which the indices straddle zero, since far from there the steps are flat."""
        theta = self.start
        count, p = theta.shape
        for _ in range(8):
            indices = self.indices(theta, self.first_coef)
            spread = _spread(indices)
            jacobian = self.index_jacobian(theta, self.first_coef)[:, :p] / spread[:, None]
            low, high = np.quantile(indices, [0.1, 0.9], axis=-1, keepdims=True)
            winsorised = np.clip(indices, low, high) / spread
            regression = least_squares_map(jacobian.reshape(count, p, -1))[0]
            theta = theta - project(regression, winsorised.reshape(count, -1))
        return theta


def perturbations(rngs: Sequence[Generator], draws: int, p: int) -> Array:
    """Return ``(R, p, draws / 2)`` normal vectors, whose mean square is exactly I. Each is used with both signs."""
    half = max(draws // 2, p)
    normals = np.array([rng.standard_normal((p, half)) for rng in rngs])
    return span(normals).basis * np.sqrt(half)


def _regression_slopes(function: Function, perturbations: Array, size: float) -> Array:
    """Return the slopes, ``(R, p, J)``, of a function's regression on the perturbations, scaled to this size."""
    changes = [function(size * move) - function(-size * move) for move in np.moveaxis(perturbations, -1, 0)]
    return cross(perturbations, np.stack(changes, -1)) / (2 * size * len(changes))


def _spread(values: Array) -> Array:
    """Return the standard deviation that the quartiles suggest, along the last axis. It is never zero."""
    upper, lower = np.quantile(values, [0.75, 0.25], axis=-1, keepdims=True)
    spread = (upper - lower) / 1.349
    spread = np.where(spread > 0, spread, values.std(-1, keepdims=True))
    return np.where(spread > 0, spread, 1.0)


_CHANGE = 1e-3  # of the moments over the step of a difference, as a share of their spread
_ROUNDING = 1e-13  # a change of their mean that is no slope, as a share of their size


@dataclass(frozen=True)
class ProfiledMoments(Moments):
    """Moments whose first step is fitted anew for each theta (Chen and Liao 2015, equations 1 and 2).

    Their Jacobian includes the first step's move. Nothing is known of that, so it comes from central differences.
    """

    moments_at: Callable[[Array], Moments]  # with the first step fitted at this theta
    first_step_fails: Function  # (R, p) -> (R,)
    start: Array

    def values(self, theta: Array) -> Array:
        failed = self.first_step_fails(theta)
        return np.where(failed[:, None, None], np.nan, self.moments_at(theta).values(theta))

    def jacobian(self, theta: Array) -> Array:
        def fall_over(step: Array) -> Array:
            before = self.values(theta - step)
            fall = before.mean(-1) - self.mean(theta + step)
            return np.where(np.abs(fall) < _ROUNDING * np.abs(before).mean(-1), 0, fall)

        lengths = self._steps.sum(0)
        return np.stack([fall_over(step) for step in self._steps], -1) / (2 * lengths[:, None])

    def first_step_jacobian(self, theta: Array) -> Array:
        return self.moments_at(theta).first_step_jacobian(theta)

    def minimise(self, variance: Array, start: Array | None) -> tuple[Array, Array]:
        start = self.start if start is None else start
        whiten = whitener(variance)
        minimum = _gmm_search(self, whiten, start, self.jacobian, tolerance=0.05, enough=1e-8, smooth=True)
        return minimum.coef, minimum.converged

    @cached_property
    def _steps(self) -> Array:
        """For each parameter, a move of theta that changes the moments by about `_CHANGE`: ``(p, R, p)``."""
        count, p = self.start.shape
        at_start = self.values(self.start)
        spread = at_start.std(-1)
        steps = np.eye(p)[:, None] * np.full((count, 1), 1e-6)
        for step in steps:  # each is tuned in place
            tuning = np.isfinite(spread.sum(-1))
            for _ in range(8):
                changes = np.sqrt(((self.values(self.start + step) - at_start) ** 2).mean(-1))
                change = (changes / np.where(spread > 0, spread, np.inf)).max(-1)
                factor = np.where(np.isfinite(change), np.clip(_CHANGE / (change + 1e-300), 1e-6, 1e4), 1e-4)
                step *= np.where(tuning, factor, 1)[:, None]
                tuning = tuning & (np.abs(np.log(factor)) > 1)
                if not tuning.any():
                    break
        return steps


def _whitened(moments: Moments, whiten: Array, jacobian: Function) -> tuple[Function, Function]:
    """Return the vector whose squared length is the GMM criterion, and its Jacobian, as functions of theta."""

    def whitened_mean(theta: Array) -> Array:
        return project(whiten, moments.mean(theta))

    def whitened_jacobian(theta: Array) -> Array:
        return -transpose(product(whiten, jacobian(theta)))

    return whitened_mean, whitened_jacobian


def _gmm_search(
    moments: Moments,
    whiten: Array,
    start: Array,
    jacobian: Function,
    tolerance: float,
    enough: float = 0.0,
    smooth: bool = False,
) -> Minimum:
    """Minimise ``|whiten @ mean|^2`` by Gauss-Newton steps.

    A search stops at a step below `enough`. One that stalls has converged if its next step is below `tolerance`.
    Both are in squared standard errors.
    """

    def slack(theta: Array) -> Array:
        whitened = product(whiten, moments.values(theta))
        return tolerance * whitened.var(-1).mean(-1) / whitened.shape[-1]

    return gauss_newton(
        *_whitened(moments, whiten, jacobian),
        start,
        slack=slack,
        enough=slack(start) * enough / tolerance if enough else 0.0,
        smooth=smooth,
    )
