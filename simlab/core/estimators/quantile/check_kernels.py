"""Quantile regression by Mehrotra's predictor-corrector interior point method (Portnoy and Koenker 1997).

The residual ``y - b @ x`` is split as ``u - v``, with both parts positive. The dual variable a lies between
``quantile - 1`` and `quantile`, with the slacks ``s = quantile - a`` and ``z = 1 - s``. At the minimum,
``x @ a = penalty @ b + push`` and ``u s = v z = 0``. Newton's steps lead those two products towards zero.

It is a kernel because each replication takes its own number of steps, of some thirty passes over its sample.
"""

import numpy as np

from ....fields import Array
from ...numerics.kernels import helper, kernel, summing_helper
from ...numerics.matrix_kernels import add_combination, dot, eliminate, scale_columns, set_cross

_MAX_STEPS = 200
_INSIDE = 0.9995  # the share of the way to the boundary that a step may go


@helper
def _newton_step(
    x: Array, hessian: Array, gradient: Array, quantile: float, point: tuple, targets: tuple, step: tuple
) -> Array:
    """Newton's step towards ``u s = target_u`` and ``v z = target_v``.

    It fills the ``(n,)`` arrays of `step` with du, dv and da, and returns db, ``(k,)``. `gradient` is the penalty's.
    """
    residual, u, v, s, inverse_s, inverse_z, weight = point
    target_u, target_v = targets
    du, dv, da = step
    k, n = x.shape
    gap, dual = du, dv  # which are free until the last loops
    for t in range(n):
        gap[t] = residual[t] - target_u[t] * inverse_s[t] + target_v[t] * inverse_z[t]
    for t in range(n):
        dual[t] = quantile - s[t] + weight[t] * gap[t]
    minus_db = np.empty(k)
    for j in range(k):
        minus_db[j] = gradient[j] - dot(x[j], dual)
    eliminate(hessian.copy(), minus_db.reshape(k, 1))
    add_combination(minus_db, x, gap)
    for t in range(n):
        da[t] = weight[t] * gap[t]
    for t in range(n):
        du[t] = (target_u[t] + u[t] * da[t]) * inverse_s[t] - u[t]
    for t in range(n):
        dv[t] = (target_v[t] - v[t] * da[t]) * inverse_z[t] - v[t]
    return -minus_db


@helper
def _step_length(u: Array, v: Array, s: Array, z: Array, step: tuple) -> float:
    """The share of a step, at most all, that keeps u, v, s and z positive."""
    du, dv, da = step
    length = 1 / _INSIDE
    for t in range(len(u)):
        if (
            min(u[t] + length * du[t], v[t] + length * dv[t], s[t] - length * da[t], z[t] + length * da[t])
            < 0
        ):
            length = 1 / max(-du[t] / u[t], -dv[t] / v[t], da[t] / s[t], -da[t] / z[t])
    return _INSIDE * length


@summing_helper
def _gap_after(u: Array, v: Array, s: Array, z: Array, step: tuple, length: float) -> float:
    """The mean duality gap, ``(u's + v'z) / 2n``, after a step of some length."""
    du, dv, da = step
    total = 0.0
    for t in range(len(u)):
        total += (u[t] + length * du[t]) * (s[t] - length * da[t])
        total += (v[t] + length * dv[t]) * (z[t] + length * da[t])
    return total / (2 * len(u))


@helper
def _move(values: Array, length: float, change: Array) -> None:
    for t in range(len(values)):
        values[t] += length * change[t]


@kernel(3, 2, 3, 3, 2, 2, "float")
def interior_point(
    x: Array, y: Array, penalty: Array, curvature: Array, push: Array, size: Array, quantile: float
) -> tuple[Array, Array]:
    """Minimise ``sum of check(y - b @ x) + b' penalty b / 2 + push' b``.

    Parameters
    ----------
    x : (R, k, n)
    y : (R, n)
    penalty : (R, k, k)
    curvature : (R, k, k), the penalty with ones on the diagonal for rows of x that are zero.
    push : (R, k)
    size : (R, 1), the scale of y.

    Returns
    -------
    b, ``(R, k)``, and the mean duality gap, ``(R,)``.
    """
    count, k, n = x.shape
    coefs, gaps = np.zeros((count, k)), np.empty(count)
    residual, u, v, s, z = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    inverse_s, inverse_z, weight = np.empty(n), np.empty(n), np.empty(n)
    point = residual, u, v, s, inverse_s, inverse_z, weight
    targets = target_u, target_v = np.empty(n), np.empty(n)
    step = du, dv, da = np.empty(n), np.empty(n), np.empty(n)
    weighted, hessian, gradient = np.empty((k, n)), np.empty((k, k)), np.empty(k)
    for r in range(count):
        terms, coef = np.ascontiguousarray(x[r]), coefs[r]
        for t in range(n):
            residual[t] = y[r, t]
            u[t] = max(y[r, t], 0.0) + size[r, 0]
            v[t] = max(-y[r, t], 0.0) + size[r, 0]
        s.fill(quantile)
        z.fill(1 - quantile)
        for _ in range(_MAX_STEPS):
            gaps[r] = (dot(u, s) + dot(v, z)) / (2 * n)
            if not gaps[r] > 1e-11 * size[r, 0]:
                break

            # Both steps are weighted least squares, with the same weights.
            for t in range(n):
                inverse_s[t] = 1 / s[t]
                inverse_z[t] = 1 / z[t]
            for t in range(n):
                weight[t] = 1 / (u[t] * inverse_s[t] + v[t] * inverse_z[t])
            scale_columns(terms, weight, weighted)
            set_cross(terms, weighted, True, hessian)
            for j in range(k):
                gradient[j] = push[r, j]
                for i in range(k):
                    gradient[j] += penalty[r, j, i] * coef[i]
                    hessian[j, i] += curvature[r, j, i]

            # The predictor aims at zero. The less it gains, the nearer to the centre the corrector aims.
            target_u.fill(0.0)
            target_v.fill(0.0)
            _newton_step(terms, hessian, gradient, quantile, point, targets, step)
            predicted = _gap_after(u, v, s, z, step, _step_length(u, v, s, z, step))
            centre = gaps[r] * (predicted / gaps[r]) ** 3
            for t in range(n):
                target_u[t] = centre + du[t] * da[t]
                target_v[t] = centre - dv[t] * da[t]
            db = _newton_step(terms, hessian, gradient, quantile, point, targets, step)
            length = _step_length(u, v, s, z, step)
            if not np.isfinite(length * dot(da, da)):
                break

            _move(coef, length, db)
            for j in range(k):
                _move(residual, -length * db[j], terms[j])
            _move(u, length, du)
            _move(v, length, dv)
            _move(s, -length, da)
            _move(z, length, da)
    return coefs, gaps
