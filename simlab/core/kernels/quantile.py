"""Gauss-Newton on the smoothed criterion of quantile IV."""

import numpy as np

from ..fields import Array
from . import helper, kernel
from .matrices import add_cross, add_product, dot, eliminate

_STEPS, _HALVINGS, _GAIN = 30, 10, 1e-3


@helper
def _term(coef: Array, x: Array, j: int) -> tuple[float, Array]:
    return (coef[j], x[j]) if j < len(coef) else (0.0, x[0])


@helper
def _evaluate(coef: Array, problem: tuple, position: Array, residual: Array, moments: Array) -> float:
    """Return the criterion at `coef`, and leave its parts in the last three arguments."""
    x, y, w, penalty, weights, quantile, bandwidth = problem
    inverse, scale = 1 / bandwidth, 1 / np.sqrt(quantile * (1 - quantile))
    t, done = position[0], max((len(coef) - 3) // 4 * 4, 0)
    if done:  # leaves up to six terms for the pass below
        for i in range(len(y)):
            t[i] = y[i]
        add_product(-coef[:done].reshape(1, done), x, position)
    rest = t if done else y
    (b0, x0), (b1, x1), (b2, x2) = _term(coef, x, done), _term(coef, x, done + 1), _term(coef, x, done + 2)
    (b3, x3), (b4, x4), (b5, x5) = (
        _term(coef, x, done + 3),
        _term(coef, x, done + 4),
        _term(coef, x, done + 5),
    )
    for i in range(len(y)):
        z = (b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i] + b4 * x4[i] + b5 * x5[i] - rest[i]) * inverse
        z = 1.0 if z > 1 else z
        z = -1.0 if z < -1 else z
        t[i] = z
        residual[i] = (0.5 + 0.75 * z - 0.25 * z * z * z - quantile) * weights[i] * scale
    for j in range(len(w)):
        moments[j] = dot(w[j], residual)
    value = dot(moments, moments)
    for j in range(len(coef)):
        value += coef[j] * dot(penalty[j], coef)
    return value


@helper
def _jacobian(problem: tuple, t: Array, work: Array) -> Array:
    """The moments' derivative. Only observations within a bandwidth of the curve count, and may be few."""
    x, _, w, _, weights, quantile, bandwidth = problem
    scale = 0.75 / (bandwidth * np.sqrt(quantile * (1 - quantile)))
    k, n, m = len(x), len(t), 0
    jacobian, density = np.zeros((k, len(w))), np.empty(n)
    for i in range(n):
        density[i] = (1 - t[i] * t[i]) * weights[i] * scale
        m += density[i] != 0
    if 4 * m > n:
        rows = work[: k * n].reshape(k, n)
        for j in range(k):
            for i in range(n):
                rows[j, i] = x[j, i] * density[i]
        add_cross(rows, w, False, jacobian)
        return jacobian
    near, found = np.empty(m + 1, np.uint32), np.uint32(0)
    for i in range(n):
        near[found] = i
        found += np.uint32(density[i] != 0)
    rows = work[: (k + len(w)) * m].reshape(k + len(w), m)
    for j in range(k):
        for i in range(m):
            rows[j, i] = x[j, near[i]] * density[near[i]]
    for j in range(len(w)):
        for i in range(m):
            rows[k + j, i] = w[j, near[i]]
    add_cross(rows[:k], rows[k:], False, jacobian)
    return jacobian


@helper
def _direction(coef: Array, jacobian: Array, penalty: Array, moments: Array, constraint: Array) -> Array:
    """The Gauss-Newton step that leaves ``constraint @ coef`` as it is."""
    k, p = len(coef), len(constraint)
    hessian, sides = np.empty((k, k)), np.empty((k, 1 + p))
    for j in range(k):
        for i in range(j + 1):
            hessian[i, j] = hessian[j, i] = penalty[j, i] + dot(jacobian[j], jacobian[i])
        hessian[j, j] = hessian[j, j] * (1 + 1e-12) if hessian[j, j] else 1.0
        sides[j, 0] = -dot(jacobian[j], moments) - dot(penalty[j], coef)
        for i in range(p):
            sides[j, 1 + i] = constraint[i, j]
    eliminate(hessian, sides)
    if not p:
        return sides.reshape(k)
    moved = np.zeros((p, 1 + p))
    add_product(constraint, sides, moved)
    multipliers = moved[:, :1].copy()
    eliminate(moved[:, 1:].copy(), multipliers)
    step = sides[:, 0].copy()
    for j in range(k):
        for i in range(p):
            step[j] -= sides[j, 1 + i] * multipliers[i, 0]
    return step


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
    position, residual, work = np.empty((1, n)), np.empty(n), np.empty((k + w.shape[1]) * n)
    moments, trial = np.empty(w.shape[1]), np.empty(k)
    for r in range(count):
        coef, fixed = coefs[r], np.ascontiguousarray(constraint[r])
        if np.isnan(coef[0]):
            continue
        data = (
            np.ascontiguousarray(x[r]),
            np.ascontiguousarray(y[r]),
            np.ascontiguousarray(w[r]),
            np.ascontiguousarray(penalty[r]),
            np.ascontiguousarray(weights[r]),
        )
        for bandwidth in bandwidths[r]:
            problem = (data[0], data[1], data[2], data[3], data[4], quantile, bandwidth)
            value = _evaluate(coef, problem, position, residual, moments)
            for _ in range(_STEPS):
                jacobian = _jacobian(problem, position[0], work)
                step, gain = _direction(coef, jacobian, data[3], moments, fixed), 0.0
                for halving in range(_HALVINGS):
                    for j in range(k):
                        trial[j] = coef[j] + step[j] / (1 << halving)
                    lower = _evaluate(trial, problem, position, residual, moments)
                    if lower < value:
                        gain, value = value - lower, lower
                        for j in range(k):
                            coef[j] = trial[j]
                        break
                if gain < _GAIN:
                    break
            values[r] = value
    return coefs, values
