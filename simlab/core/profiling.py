"""Moments whose first step is fitted anew for each theta (Chen and Liao 2015, equations 1 and 2)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .fields import Array
from .moments import Moments, search
from .optimise import Function
from .weighting import whitener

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

    def slopes(self, theta: Array) -> Array:
        def fall(step: Array) -> Array:
            before = self.values(theta - step)
            found = before.mean(-1) - self.mean(theta + step)
            return np.where(np.abs(found) < _ROUNDING * np.abs(before).mean(-1), 0, found)

        return np.stack([fall(step) for step in self._steps], -1) / (2 * self._steps.sum(0)[:, None])

    def first_step_slopes(self, theta: Array) -> Array:
        return self.at(theta).first_step_slopes(theta)

    def minimise(self, covariance: Array, start: Array | None) -> tuple[Array, Array]:
        start = self.start if start is None else start
        found = search(self, whitener(covariance), start, self.slopes, 0.05, enough=1e-8, smooth=True)
        return found.coef, found.converged
