"""Pieces of a search for the least of several minima: exact roots, grids, and variable projection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...fields import Array
from .gauss_newton import Function, Minimum, gauss_newton, least_squares_map, ran_away
from .linalg import Span, combine, project, span
from .newton import Bounds

LocalSearch = Callable[[Array, Array, int | None], Minimum]
"""From a start ``(R, k)``, with the ``(k,)`` coefficients that are held, for some steps or until it ends."""


def even_points(count: int, p: int) -> Array:
    """``(count, p)`` points that fill the unit cube: a grid along the first axis, and golden ratios along the rest."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / max(p, 2))
    steps = np.hstack([1 / count, ratio ** -np.arange(1.0, p)])
    return (np.arange(count)[:, None] + 0.5) * steps % 1


@lru_cache(16)
def _neighbours(count: int, p: int) -> Array:
    from scipy.spatial import KDTree

    points = even_points(count, p)
    return np.asarray(KDTree(points).query(points, 2 * p + 1)[1][:, 1:])


def valleys(values: Array, p: int, most: int) -> Array:
    """Of ``(count, R)`` values at the `even_points`, the lowest that no neighbour undercuts.

    Returns their positions, ``(most, R)``, with -1 where there are no more.
    """
    values = np.where(np.isnan(values), np.inf, values)
    lowest = np.ones(values.shape, bool)
    for neighbour in _neighbours(len(values), p).T:
        lowest &= values <= values[neighbour]
    floors = np.where(lowest, values, np.inf)
    order = np.argsort(floors, axis=0, kind="stable")[:most]
    return np.where(np.isfinite(np.take_along_axis(floors, order, 0)), order, -1)


@dataclass(frozen=True)
class Separable:
    """A `LocalSearch` of ``|residuals(coef)|^2``, where the residuals are affine in the `linear` coefficients.

    Those are solved for at each value of the others (variable projection: Golub and Pereyra 1973, with the
    Jacobian of Kaufman 1975). So they need no start, and a search follows a curved ridge in a few steps.
    """

    residuals: Function  # (R, k) -> (R, m)
    jacobian: Function  # (R, k) -> (R, k, m)
    linear: Array  # (k,) of bool
    bounds: Bounds | None = None

    def _solved(self, coef: Array) -> tuple[Array, Array, Span | None]:
        """With the best linear coefficients; then the residuals, and the span of the linear terms."""
        coef = np.where(self.linear, 0.0, coef)
        residuals = self.residuals(coef)
        if not self.linear.any():
            return coef, residuals, None
        terms = span(np.compress(self.linear, self.jacobian(coef), 1))
        solution = -combine(terms.coordinates(residuals), terms.transform)
        if self.bounds:
            solution = np.clip(solution, self.bounds[0][self.linear], self.bounds[1][self.linear])
        coef[:, self.linear] = solution
        return coef, residuals + terms.combined(solution), terms

    def __call__(self, start: Array, held: Array, steps: int | None) -> Minimum:
        start = np.clip(start, *self.bounds) if self.bounds else start
        moving = ~held & ~self.linear

        @lru_cache(1)
        def solved(curved: bytes) -> tuple[Array, Array, Span | None]:
            coef = start.copy()
            coef[:, moving] = np.frombuffer(curved).reshape(len(start), moving.sum())
            return self._solved(coef)

        def projected_jacobian(curved: Array) -> Array:
            coef, _, terms = solved(curved.tobytes())
            jacobian = np.compress(moving, self.jacobian(coef), 1)
            return jacobian if terms is None else jacobian - terms.fitted(jacobian)

        curved = np.compress(moving, start, 1)
        if moving.any() and not self.bounds:
            found = gauss_newton(lambda x: solved(x.tobytes())[1], projected_jacobian, curved, steps=steps)
            curved = found.coef
        coef, residuals, _ = solved(curved.tobytes())
        if steps is not None and not (self.bounds and moving.any()):
            value = np.vecdot(residuals, residuals)
            return Minimum(coef, value, np.isfinite(value))
        return self._jointly(coef, held, steps)

    def _jointly(self, start: Array, held: Array, steps: int | None) -> Minimum:
        """In all coefficients at once, which respects the bounds and shows whether there is a minimum."""

        def jacobian(coef: Array) -> Array:
            return np.where(held[:, None], 0, self.jacobian(coef))

        found = gauss_newton(self.residuals, jacobian, start, bounds=self.bounds, steps=steps)
        if self.bounds:
            return found
        return replace(found, converged=found.converged & ~_at_infinity(self.residuals, jacobian, found.coef))


def _at_infinity(residuals: Function, jacobian: Function, coef: Array) -> Array:
    """``(R,)``: whether a sum of squares only flattens out at `coef`, or has a minimum that rounding made."""
    here, slopes = residuals(coef), jacobian(coef)
    step = project(least_squares_map(slopes)[0], here)
    promise = (combine(step, slopes) ** 2).sum(-1) / np.maximum((here**2).sum(-1), 1e-300)
    return ran_away(residuals, jacobian, coef, step, promise)
