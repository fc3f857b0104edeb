"""Gauss-Newton on the smoothed criterion of quantile IV.

Beyond a bandwidth of the curve a residual is constant, so only the others change the moments or have a slope.
"""

import numpy as np

from ..fields import Array
from . import MOST_LANES, helper, kernel, sample
from .matrices import add_symmetric, copy_rows, dot, lined, whole_lines
from .near import add_rows, outer_block, smooth, transpose

_STEPS, _HALVINGS, _GAIN = 30, 10, 1e-3


@helper
def _outer(x: Array, weights: Array, rows: Array, some: Array, out: Array) -> None:
    for i in range(0, len(x), 6):
        j = 0
        while j < rows.shape[1]:
            j += outer_block(x, i, weights, rows, j, some, out)


@helper
def _value(coef: Array, penalty: Array, moments: Array) -> float:
    value = dot(moments, moments)
    for j in range(len(coef)):
        for i in range(len(coef)):
            value += coef[j] * penalty[j, i] * coef[i]
    return value


@helper
def _direction(
    coef: Array,
    jacobian: Array,
    penalty: Array,
    moments: Array,
    constraint: Array,
    system: Array,
    step: Array,
) -> None:
    """The Gauss-Newton step that leaves ``constraint @ coef`` as it is, and then the Lagrange multipliers.

    The Hessian is positive and comes first, so the elimination needs no exchanges and only the upper triangle.
    """
    k, m = len(coef), len(system)
    system.fill(0.0)
    add_symmetric(jacobian, jacobian, system)
    for j in range(k):
        system[j, m] = -dot(jacobian[j], moments)
        for i in range(k):
            system[j, i] += penalty[j, i]
            system[j, m] -= penalty[j, i] * coef[i]
        for i in range(k, m):
            system[j, i] = constraint[i - k, j]
        system[j, j] = system[j, j] * (1 + 1e-12) if system[j, j] else 1.0
    for j in range(m):
        system[j, j] = 1 / system[j, j]
        for i in range(j + 1, m):
            factor = system[j, i] * system[j, j]
            for column in range(np.uint64(i), np.uint64(m + 1)):
                system[i, column] -= factor * system[j, column]
    for j in range(m - 1, -1, -1):
        step[j] = system[j, m] * system[j, j]
        for i in range(j):
            system[i, m] -= system[i, j] * step[j]


@kernel(2, 3, 2, 3, 3, 2, 3, "float", 2)
def descend(
    start: Array,
    x: Array,
    y: Array,
    w: Array,
    penalty: Array,
    weights: Array,
    constraint: Array,
    quantile: float,
    bandwidths: Array,
) -> tuple[Array, Array]:
    """Minimise at each of a replication's `bandwidths` in turn; return the coefficients and the minimum.

    The residuals, between ``-quantile`` and ``1 - quantile``, are multiplied by the `weights`.
    """
    count, k, n = x.shape
    coefs, values = start.copy(), np.full(count, np.nan)
    rows = lined(n + MOST_LANES, whole_lines(w.shape[1]))  # the weighted instruments, by observation
    moments, jacobian = np.empty(rows.shape[1]), np.empty((k, rows.shape[1]))
    terms, series = lined(k, whole_lines(n)), lined(4, whole_lines(n))
    outcome, residual, change, slope = series[0, :n], series[1], series[2], series[3]
    near = np.empty(n + MOST_LANES, np.uint32)
    trial, step = np.empty(k), np.empty(k + constraint.shape[1])
    system, level = np.empty((len(step), len(step) + 1)), 0.5 - quantile
    for r in range(count):
        coef, fixed, own = coefs[r], sample(constraint, r), sample(penalty, r)
        if np.isnan(coef[0]):
            continue
        copy_rows(sample(x, r), terms)
        copy_rows(sample(y, r).reshape(1, n), series)
        transpose(sample(w, r), sample(weights, r), rows)
        residual.fill(0.0)
        moments.fill(0.0)
        for bandwidth in bandwidths[r]:
            value, steps, halvings = np.inf, 0, 0
            step.fill(0.0)
            while halvings < _HALVINGS and np.isfinite(step.sum()):
                for j in range(k):
                    trial[j] = coef[j] + step[j] / (1 << halvings)
                some = near[
                    : smooth(trial, terms, outcome, 1 / bandwidth, level, residual, change, slope, near)
                ]
                add_rows(change, rows, some, moments)
                lower, halvings = _value(trial, own, moments), halvings + 1
                if steps and not lower < value:
                    continue
                gain, value = value - lower, lower
                for j in range(k):
                    coef[j] = trial[j]
                if not gain >= _GAIN or steps == _STEPS:
                    break
                _outer(terms, slope, rows, some, jacobian)
                jacobian *= 0.75 / bandwidth
                _direction(coef, jacobian, own, moments, fixed, system, step)
                steps, halvings = steps + 1, 0
            values[r] = value
    return coefs, values
