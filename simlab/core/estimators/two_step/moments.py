"""Moments whose first step is fitted anew for each theta (Chen and Liao 2015, equations 1 and 2).

Moment functions of a finite parameter and of a first step's coefficients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.random import Generator

from ....fields import Array
from ...numerics.gauss_newton import Function, Minimum, gauss_newton, least_squares_map
from ...numerics.linalg import Span, combine, cross, identity, product, project, solve, span, transpose
from ...objectives.weighted import whitener

Formula = Callable[[Array, Array], Array]  # of theta and the first step's coefficients


class Moments(Protocol):
    """q moment functions of p parameters, at the first step's estimate."""

    def values(self, theta: Array) -> Array:
        """``(R, q, n)``."""

    def mean(self, theta: Array) -> Array:
        """``(R, q)``."""

    def jacobian(self, theta: Array) -> Array:
        """Minus the derivative of the mean in theta: ``(R, q, p)``."""

    def first_step_slopes(self, theta: Array) -> Array:
        """The derivative of the mean in the first step's coefficients: ``(R, q, k)``."""

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        """The minimiser of ``mean' inv(covariance) mean``, and whether it was found."""


def estimating_map(slopes: Array, covariance: Array) -> tuple[Array, Array]:
    """``inv(G'WG) G'W`` and ``inv(G'WG)``, for W the inverse of `covariance`."""
    weighted = transpose(solve(transpose(covariance), slopes))
    inverse = solve(product(weighted, slopes), identity(len(slopes), slopes.shape[-1]))
    return product(inverse, weighted), inverse


@dataclass(frozen=True)
class LinearMoments:
    """``instruments (y - theta @ x)``, where y is the outcome less the first step's fit."""

    instruments: Array
    x: Array
    y: Array
    with_terms: Function  # the products of some rows with that fit's gradient

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        n = self.y.shape[-1]
        return project(self.instruments, self.y) / n, cross(self.instruments, self.x) / n

    def errors(self, theta: Array) -> Array:
        return self.y - combine(theta, self.x)

    def values(self, theta: Array) -> Array:
        return self.instruments * self.errors(theta)[:, None]

    def mean(self, theta: Array) -> Array:
        return self._means[0] - project(self._means[1], theta)

    def jacobian(self, theta: Array) -> Array:
        return self._means[1]

    def first_step_slopes(self, theta: Array) -> Array:
        return self.with_terms(self.instruments) / -self.y.shape[-1]

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        """By a solve: an inverse errs also where a nearly singular `covariance` makes the criterion steep."""
        means, slopes = self._means
        weighted = transpose(solve(transpose(covariance), slopes))
        theta = solve(product(weighted, slopes), project(weighted, means)[..., None])[..., 0]
        return theta, np.ones(len(theta), bool)


def _whitened(moments: Moments, whiten: Array, slopes: Function) -> tuple[Function, Function]:
    """The vector whose squared length is the GMM criterion, and its Jacobian."""
    return (
        lambda theta: project(whiten, moments.mean(theta)),
        lambda theta: -transpose(product(whiten, slopes(theta))),
    )


def search(
    moments: Moments,
    whiten: Array,
    start: Array,
    slopes: Function,
    tolerance: float,
    enough: float = 0.0,
    smooth: bool = False,
) -> Minimum:
    """In squared standard errors: a stalled search counts if its next step is below `tolerance`.

    It stops at a step below `enough`.
    """

    def slack(theta: Array) -> Array:
        white = product(whiten, moments.values(theta))
        return tolerance * white.var(-1).mean(-1) / white.shape[-1]

    return gauss_newton(
        *_whitened(moments, whiten, slopes),
        start,
        slack=slack,
        enough=slack(start) * enough / tolerance if enough else 0.0,
        smooth=smooth,
    )


@dataclass(frozen=True)
class SmoothMoments:
    """Moment functions with exact derivatives.

    `scan` gives a start from the whitened mean and its Jacobian. If it is a `last_resort`, it serves only where
    the search from `start` fails.
    """

    function: Formula  # (R, q, n)
    derivative: Formula  # of the mean, in theta and then the first step's coefficients: (R, p + k, q)
    first: Array  # those coefficients
    start: Array
    scan: Callable[[Function, Function], Minimum]
    last_resort: bool

    def values(self, theta: Array) -> Array:
        return self.function(theta, self.first)

    def mean(self, theta: Array) -> Array:
        return self.values(theta).mean(-1)

    def jacobian(self, theta: Array) -> Array:
        return -transpose(self.derivative(theta, self.first)[:, : theta.shape[1]])

    def first_step_slopes(self, theta: Array) -> Array:
        return transpose(self.derivative(theta, self.first)[:, theta.shape[1] :])

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        whiten = whitener(covariance)
        if start is None:
            start = self._first_start(whiten)
        found = search(self, whiten, start, self.jacobian, 0.05, smooth=True)
        return found.coef, found.converged

    def _first_start(self, whiten: Array) -> Array:
        mean, jacobian = _whitened(self, whiten, self.jacobian)
        if not self.last_resort:
            return self.scan(mean, jacobian).coef
        plain = search(self, whiten, self.start, self.jacobian, 0.05, smooth=True)
        sound = plain.converged & span(jacobian(plain.coef)).kept.all(-1)
        if sound.all():
            return plain.coef
        return np.where(sound[:, None], plain.coef, self.scan(mean, jacobian).coef)


def perturbations(rngs: Sequence[Generator], draws: int, p: int) -> Array:
    """``(R, p, draws / 2)`` normal vectors, each used with both signs, whose mean square is exactly I."""
    half = max(draws // 2, p)
    return span(np.array([rng.standard_normal((p, half)) for rng in rngs])).basis * np.sqrt(half)


def _perturbed(function: Function, etas: Array, step: float) -> Array:
    """The mean of ``(function(step eta) - function(0)) eta' / step``: ``(R, p, q)``."""
    moves = [function(step * eta) - function(-step * eta) for eta in np.moveaxis(etas, -1, 0)]
    return cross(etas, np.stack(moves, -1)) / (2 * step * len(moves))


def _spread(values: Array) -> Array:
    """The standard deviation that the quartiles suggest, along the last axis."""
    spread = np.subtract(*np.quantile(values, [0.75, 0.25], axis=-1, keepdims=True)) / 1.349
    spread = np.where(spread > 0, spread, values.std(-1, keepdims=True))
    return np.where(spread > 0, spread, 1.0)


@dataclass(frozen=True)
class PerturbedMoments:
    """Moment functions with steps, differentiated by random perturbations (Chen and Liao 2015, section 6).

    The `indices` are smooth: the arguments of the steps, as y - theta in ``y <= theta``. A perturbation moves
    them by n^-1/2 of their spread, so its size follows the units of the data.
    """

    function: Formula  # (R, q, n)
    indices: Formula  # (R, m, n)
    index_slopes: Formula  # (R, p + k, m, n)
    first: Array
    start: Array
    etas: Array

    def values(self, theta: Array) -> Array:
        return self.function(theta, self.first)

    def mean(self, theta: Array) -> Array:
        return self.values(theta).mean(-1)

    def _axes(self, theta: Array, rows: slice) -> tuple[Span, int]:
        """Their span's transform holds the moves of the coefficients in `rows` that are of size n^-1/2."""
        indices = self.indices(theta, self.first)
        slopes = self.index_slopes(theta, self.first)[:, rows] / _spread(indices)[:, None]
        return span(slopes.reshape(*slopes.shape[:2], -1)), indices.shape[-1]

    def jacobian(self, theta: Array, coarse: float | None = None) -> Array:
        axes, n = self._axes(theta, slice(theta.shape[1]))
        step = coarse * np.sqrt(n) if coarse else 1.0
        along = _perturbed(lambda eta: self.mean(theta + combine(eta, axes.transform)), self.etas, step)
        return -transpose(product(axes.coordinates(axes.rows), along))

    def first_step_slopes(self, theta: Array) -> Array:
        def along(axis: Array) -> Array:
            etas = self.etas[:, :1]
            return _perturbed(lambda eta: self.function(theta, self.first + eta * axis).mean(-1), etas, 1)[
                :, 0
            ]

        axes, _ = self._axes(theta, slice(theta.shape[1], None))
        slopes = np.stack([along(axis) for axis in axes.transform.swapaxes(0, 1)], -1)
        return cross(slopes, axes.coordinates(axes.rows))

    def _centred(self) -> Array:
        """Parameters at which the indices straddle zero, since far from there the steps are flat."""
        theta = self.start
        for _ in range(8):
            indices, slopes = self.indices(theta, self.first), self.index_slopes(theta, self.first)
            low, high = np.quantile(indices, [0.1, 0.9], axis=-1, keepdims=True)
            spread, shape = _spread(indices), (*theta.shape, -1)
            update = least_squares_map((slopes[:, : theta.shape[1]] / spread[:, None]).reshape(shape))[0]
            theta = theta - project(update, (np.clip(indices, low, high) / spread).reshape(len(theta), -1))
        return theta

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        """The first search starts coarse, from the better of `self.start` and the centre of the data."""
        whiten = whitener(covariance)
        if start is None:
            starts = self.start, self._centred()
            given, centred = ((project(whiten, self.mean(x)) ** 2).sum(-1, keepdims=True) for x in starts)
            start = np.where(centred <= given, *starts[::-1])
            for coarse in (1.0, 0.25):
                start = search(self, whiten, start, partial(self.jacobian, coarse=coarse), 0).coef
        found = search(self, whiten, start, self.jacobian, 2)
        return found.coef, found.converged


_CHANGE = 1e-3  # of the moment functions over a step, as a share of their spread
_ROUNDING = 1e-13  # and a change of their mean that is no slope


@dataclass(frozen=True)
class ProfiledMoments:
    """Their slopes include the first step's move. Nothing is known of that step, so they are differences."""

    at: Callable[[Array], Moments]
    failed: Function  # whether the first step has, at theta
    start: Array

    def values(self, theta: Array) -> Array:
        return np.where(self.failed(theta)[:, None, None], np.nan, self.at(theta).values(theta))

    def mean(self, theta: Array) -> Array:
        return self.values(theta).mean(-1)

    @cached_property
    def _steps(self) -> Array:
        """``(p, R, p)``: for each parameter, a move that changes the moment functions by about `_CHANGE`."""
        before, (count, p) = self.values(self.start), self.start.shape
        spread, steps = before.std(-1), np.eye(p)[:, None] * np.full((count, 1), 1e-6)
        for step in steps:
            tuning = np.isfinite(spread.sum(-1))
            for _ in range(8):
                moves = np.sqrt(((self.values(self.start + step) - before) ** 2).mean(-1))
                change = (moves / np.where(spread > 0, spread, np.inf)).max(-1)
                factor = np.where(np.isfinite(change), np.clip(_CHANGE / (change + 1e-300), 1e-6, 1e4), 1e-4)
                step *= np.where(tuning, factor, 1)[:, None]
                if not (tuning := tuning & (np.abs(np.log(factor)) > 1)).any():
                    break
        return steps

    def jacobian(self, theta: Array) -> Array:
        def fall(step: Array) -> Array:
            before = self.values(theta - step)
            found = before.mean(-1) - self.mean(theta + step)
            return np.where(np.abs(found) < _ROUNDING * np.abs(before).mean(-1), 0, found)

        return np.stack([fall(step) for step in self._steps], -1) / (2 * self._steps.sum(0)[:, None])

    def first_step_slopes(self, theta: Array) -> Array:
        return self.at(theta).first_step_slopes(theta)

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        start = self.start if start is None else start
        found = search(self, whitener(covariance), start, self.jacobian, 0.05, enough=1e-8, smooth=True)
        return found.coef, found.converged
