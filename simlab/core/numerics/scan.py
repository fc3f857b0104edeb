"""The numerical pieces of a search for the least of several minima.

Such a search evaluates the criterion at `even_points` in its nonlinear coefficients, picks the lowest `valleys`, and
runs a `LocalSearch` from each. `Separable` is that search for a sum of squares. written/scan.py puts these together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...fields import Array
from .gauss_newton import Function, Minimum, gauss_newton, least_squares_map
from .linalg import Span, combine, project, span
from .newton import Bounds
from .runaways import ran_away

LocalSearch = Callable[[Array, Array, int | None], Minimum]
"""It takes a start ``(R, k)``, a ``(k,)`` mask of the coefficients that are held, and a limit on the steps or None."""


def even_points(count: int, p: int) -> Array:
    """Return ``(count, p)`` points that fill the unit cube evenly.

    They form a grid along the first axis. Along the others, their steps are powers of a generalised golden ratio.
    """
    ratio = 2.0
    for _ in range(40):  # to the root of ratio^p = ratio + 1
        ratio = (1 + ratio) ** (1 / max(p, 2))
    steps = np.hstack([1 / count, ratio ** -np.arange(1.0, p)])
    return (np.arange(count)[:, None] + 0.5) * steps % 1


def valleys(values: Array, p: int, most: int) -> Array:
    """Return the positions of the lowest local minima among ``(count, R)`` values at the `even_points` in p dimensions.

    The result is ``(most, R)``, from the lowest up, with -1 where there are no more.
    """
    values = np.where(np.isnan(values), np.inf, values)
    is_local_minimum = np.ones(values.shape, bool)
    for neighbour in _neighbours(len(values), p).T:
        is_local_minimum &= values <= values[neighbour]
    floors = np.where(is_local_minimum, values, np.inf)
    order = np.argsort(floors, axis=0, kind="stable")[:most]
    return np.where(np.isfinite(np.take_along_axis(floors, order, 0)), order, -1)


@lru_cache(16)
def _neighbours(count: int, p: int) -> Array:
    """Return the positions of the 2p nearest neighbours of each of the `even_points`."""
    from scipy.spatial import KDTree

    points = even_points(count, p)
    _, nearest = KDTree(points).query(points, 2 * p + 1)
    return np.asarray(nearest[:, 1:])  # the first is the point itself


class _Profiled(NamedTuple):
    """A point whose linear coefficients are the best for its nonlinear ones."""

    coef: Array  # (R, k)
    residuals: Array  # (R, m)
    linear_terms: Span | None  # the derivatives in the linear coefficients, if there are any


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

    def __call__(self, start: Array, held: Array, steps: int | None) -> Minimum:
        """Search by variable projection, and then in all coefficients unless only a few `steps` are asked for."""
        moving = ~held & ~self.linear
        if self.bounds:
            start = np.clip(start, *self.bounds)
        if moving.any() and not self.bounds:
            point = self._variable_projection(start, moving, steps)
        else:
            point = self._profiled(start)

        must_move_within_bounds = self.bounds and moving.any()
        if steps is None or must_move_within_bounds:
            return self._jointly(point.coef, held, steps)
        value = np.vecdot(point.residuals, point.residuals)
        return Minimum(point.coef, value, np.isfinite(value))

    def _profiled(self, coef: Array) -> _Profiled:
        coef = np.where(self.linear, 0.0, coef)
        residuals = self.residuals(coef)
        if not self.linear.any():
            return _Profiled(coef, residuals, None)
        terms = span(np.compress(self.linear, self.jacobian(coef), 1))
        solution = -terms.coefficients(residuals)
        if self.bounds:
            low, high = self.bounds
            solution = np.clip(solution, low[self.linear], high[self.linear])
        coef[:, self.linear] = solution
        return _Profiled(coef, residuals + terms.combined(solution), terms)

    def _variable_projection(self, start: Array, moving: Array, steps: int | None) -> _Profiled:
        """Take Gauss-Newton steps in the `moving` coefficients alone."""
        latest: dict[bytes, _Profiled] = {}  # the Jacobian is asked for where the residuals last were

        def profiled(nonlinear: Array) -> _Profiled:
            key = nonlinear.tobytes()
            if key not in latest:
                coef = start.copy()
                coef[:, moving] = nonlinear
                latest.clear()
                latest[key] = self._profiled(coef)
            return latest[key]

        def residuals(nonlinear: Array) -> Array:
            return profiled(nonlinear).residuals

        def projected_jacobian(nonlinear: Array) -> Array:
            coef, _, linear_terms = profiled(nonlinear)
            jacobian = np.compress(moving, self.jacobian(coef), 1)
            return jacobian if linear_terms is None else jacobian - linear_terms.fitted(jacobian)

        minimum = gauss_newton(residuals, projected_jacobian, np.compress(moving, start, 1), steps=steps)
        return profiled(minimum.coef)

    def _jointly(self, start: Array, held: Array, steps: int | None) -> Minimum:
        """Search in all coefficients at once, which respects the bounds and shows whether there is a minimum."""

        def jacobian(coef: Array) -> Array:
            return np.where(held[:, None], 0, self.jacobian(coef))

        minimum = gauss_newton(self.residuals, jacobian, start, bounds=self.bounds, steps=steps)
        if self.bounds:
            return minimum
        is_false = _is_false_minimum(self.residuals, jacobian, minimum.coef)
        return replace(minimum, converged=minimum.converged & ~is_false)


def _is_false_minimum(residuals: Function, jacobian: Function, coef: Array) -> Array:
    """Tell whether a sum of squares only flattens out at `coef`, or has a minimum that rounding made: ``(R,)``."""
    vector, rows = residuals(coef), jacobian(coef)
    bread, _ = least_squares_map(rows)
    step = project(bread, vector)
    promise = (combine(step, rows) ** 2).sum(-1) / np.maximum((vector**2).sum(-1), 1e-300)
    return ran_away(residuals, jacobian, coef, step, promise)
