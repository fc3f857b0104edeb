"""Gauss-Newton on the smoothed criterion of quantile IV.

Beyond a bandwidth of the curve a residual is constant, so only the others change the moments or have a slope.
"""

import numpy as np

from ..fields import Array
from . import helper, kernel
from .blocks import outer_block
from .matrices import add_product, add_symmetric, dot

_STEPS, _HALVINGS, _GAIN = 30, 10, 1e-3


@helper
def _aligned(n: int, least: int) -> Array:
    """n rows of at `least` so many zeros, each in whole lines of the cache."""
    width = -(-least // 8) * 8
    spare = np.zeros(n * width + 8)
    skip = -np.int64(spare.ctypes.data) % 64 // 8
    return spare[skip : skip + n * width].reshape(n, width)


@helper
def _transpose(rows: Array, out: Array) -> None:
    for first in range(0, len(out), 64):
        for j in range(len(rows)):
            source, target = rows[j, first : first + 64], out[first:, j]
            for i in range(len(source)):
                target[i] = source[i]


@helper
def _add_outer(x: Array, weights: Array, rows: Array, some: Array, out: Array) -> None:
    for i in range(0, len(x), 6):
        j = 0
        while j < rows.shape[1]:
            j += outer_block(x, i, weights, rows, j, some, out)


@helper
def _smooth(
    change: Array,
    y: Array,
    weights: Array,
    quantile: float,
    bandwidth: float,
    residual: Array,
    density: Array,
    near: Array,
) -> Array:
    """Turn the fitted values in `change` into the residuals' change; return where those move or have a slope."""
    inverse, scale = 1 / bandwidth, 1 / np.sqrt(quantile * (1 - quantile))
    for i in range(len(y)):
        z = (change[i] - y[i]) * inverse
        z = 1.0 if z > 1 else z
        z = -1.0 if z < -1 else z
        new = (0.5 + 0.75 * z - 0.25 * z * z * z - quantile) * scale
        near[i] = (new != residual[i]) | (z * z < 1)
        change[i], residual[i] = new - residual[i], new
        density[i] = (1 - z * z) * weights[i] * (0.75 * scale * inverse)
    count = np.uint64(0)
    for i in range(len(y)):
        listed, near[count] = near[i], i
        count += np.uint64(listed)
    return near[:count]


@helper
def _value(coef: Array, penalty: Array, moments: Array) -> float:
    value = dot(moments, moments)
    for j in range(len(coef)):
        for i in range(len(coef)):
            value += coef[j] * penalty[j, i] * coef[i]
    return value


@helper
def _direction(
    coef: Array, jacobian: Array, penalty: Array, moments: Array, constraint: Array, system: Array, step: Array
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
    """Minimise at each of a replication's `bandwidths` in turn; return the coefficients and the minimum."""
    count, k, n = x.shape
    coefs, values = start.copy(), np.full(count, np.nan)
    rows = _aligned(n, w.shape[1])  # the instruments, by observation
    width = rows.shape[1]
    residual, change, density, near = np.empty(n), np.empty((1, n)), np.empty(n), np.empty(n, np.uint32)
    moments, jacobian, trial = np.empty((1, width)), np.empty((k, width)), np.empty((1, k))
    step = np.empty(k + constraint.shape[1])
    system = np.empty((len(step), len(step) + 1))
    for r in range(count):
        coef, fixed, own = coefs[r], np.ascontiguousarray(constraint[r]), np.ascontiguousarray(penalty[r])
        if np.isnan(coef[0]):
            continue
        terms, basis = np.ascontiguousarray(x[r]), np.ascontiguousarray(w[r])
        outcome, factors = np.ascontiguousarray(y[r]), np.ascontiguousarray(weights[r])
        _transpose(basis, rows)
        residual.fill(0.0)
        moments.fill(0.0)
        for bandwidth in bandwidths[r]:
            value, steps, halvings = np.inf, 0, 0
            step.fill(0.0)
            while halvings < _HALVINGS and np.isfinite(step.sum()):
                for j in range(k):
                    trial[0, j] = coef[j] + step[j] / (1 << halvings)
                change.fill(0.0)
                add_product(trial, terms, change)
                some = _smooth(change[0], outcome, factors, quantile, bandwidth, residual, density, near)
                _add_outer(change, factors, rows, some, moments)
                lower, halvings = _value(trial[0], own, moments[0]), halvings + 1
                if steps and not lower < value:
                    continue
                gain, value = value - lower, lower
                for j in range(k):
                    coef[j] = trial[0, j]
                if not gain >= _GAIN or steps == _STEPS:
                    break
                jacobian.fill(0.0)
                _add_outer(terms, density, rows, some, jacobian)
                _direction(coef, jacobian, own, moments[0], fixed, system, step)
                steps, halvings = steps + 1, 0
            values[r] = value
    return coefs, values
