"""Mehrotra's interior point method for quantile regression."""

import numpy as np

from ..fields import Array
from . import helper, kernel, sample
from .matrices import add_product, add_symmetric, dot, eliminate, scale_rows

_STEPS, _INSIDE = 200, 0.9995


@helper
def _direction(problem: tuple, coef: Array, hessian: Array, state: Array, work: Array) -> tuple[Array, float]:
    """A Newton step towards ``u s = target_u`` and ``v z = target_v``, and its feasible length.

    `work` brings the targets in the place of du and dv, and takes away du, dv and da.
    """
    x, penalty, push, quantile = problem
    u, v, s, residual, weight = state[0], state[1], state[2], state[4], state[5]
    over_u, over_v, over_s, over_z = state[6], state[7], state[8], state[9]
    du, dv, da, gap = work[0], work[1], work[2], work[3]
    for t in range(len(u)):
        gap[t] = residual[t] - du[t] * over_s[t] + dv[t] * over_z[t]
    for t in range(len(u)):
        da[t] = gap[t] * weight[t] + quantile - s[t]
    back = np.empty((len(x), 1))
    for j in range(len(x)):
        back[j, 0] = dot(penalty[j], coef) + push[j] - dot(x[j], da)
    eliminate(hessian.copy(), back)
    add_product(back.reshape(1, len(x)), x, work[3:])
    for t in range(len(u)):
        da[t] = gap[t] * weight[t]
    for t in range(len(u)):
        du[t] = (du[t] + u[t] * da[t]) * over_s[t] - u[t]
    for t in range(len(u)):
        dv[t] = (dv[t] - v[t] * da[t]) * over_z[t] - v[t]
    for t in range(len(u)):
        gap[t] = max(-du[t] * over_u[t], -dv[t] * over_v[t], da[t] * over_s[t], -da[t] * over_z[t], _INSIDE)
    bits, most = gap.view(np.int64), 0  # positive numbers are in the order of their bits, which vectorise
    for t in range(len(u)):
        most = max(most, bits[t])
    bits[0] = most
    return back[:, 0], _INSIDE / gap[0]


@helper
def _hessian(x: Array, curvature: Array, state: Array, scaled: Array) -> Array:
    """Also renews the reciprocals and the weights in `state`."""
    for j in range(4):
        source, inverse = state[j], state[6 + j]
        for t in range(len(source)):
            inverse[t] = 1 / source[t]
    u, v, weight, over_s, over_z = state[0], state[1], state[5], state[8], state[9]
    for t in range(len(u)):
        weight[t] = 1 / (u[t] * over_s[t] + v[t] * over_z[t])
    scale_rows(x, weight, scaled)
    hessian = curvature.copy()
    add_symmetric(x, scaled, hessian)
    return hessian


@helper
def _move(values: Array, length: float, change: Array) -> None:
    for t in range(len(values)):
        values[t] += length * change[t]


@kernel(3, 2, 3, 3, 2, 2, "float")
def interior_point(
    x: Array, y: Array, penalty: Array, curvature: Array, push: Array, size: Array, quantile: float
) -> tuple[Array, Array]:
    """Minimise ``sum of check(y - b @ x) + b' penalty b / 2 + push' b``; return b and the mean duality gap.

    The residual is split as ``u - v``, and the dual a has the slacks ``s = quantile - a`` and ``z = 1 - s``.
    `curvature` is the penalty with ones for rows of x that are zero, and `size` is the scale of y.
    """
    count, k, n = x.shape
    coefs, gaps = np.zeros((count, k)), np.empty(count)
    state, work, scaled = np.empty((10, n)), np.empty((4, n)), np.empty((k, n))
    u, v, s, z, residual, du, dv, da = (
        state[0],
        state[1],
        state[2],
        state[3],
        state[4],
        work[0],
        work[1],
        work[2],
    )
    for r in range(count):
        rows, coef = sample(x, r), coefs[r]
        problem = (rows, sample(penalty, r), push[r], quantile)
        for t in range(n):
            residual[t], s[t], z[t] = y[r, t], quantile, 1 - quantile
            u[t], v[t] = max(y[r, t], 0.0) + size[r, 0], max(-y[r, t], 0.0) + size[r, 0]
        for _ in range(_STEPS):
            mu = gaps[r] = (dot(u, s) + dot(v, z)) / (2 * n)
            if not mu > 1e-11 * size[r, 0]:
                break
            hessian = _hessian(rows, sample(curvature, r), state, scaled)
            work[:2].fill(0.0)
            length, ahead = _direction(problem, coef, hessian, state, work)[1], 0.0
            for t in range(n):
                move = length * da[t]
                ahead += (u[t] + length * du[t]) * (s[t] - move) + (v[t] + length * dv[t]) * (z[t] + move)
            share = ahead / (2 * n * mu)
            centre = mu * share * share * share
            for t in range(n):
                du[t], dv[t] = centre + du[t] * da[t], centre - dv[t] * da[t]
            back, length = _direction(problem, coef, hessian, state, work)
            if not np.isfinite(length * dot(da, da)):
                break
            move_back = np.empty((1, k))
            for j in range(k):
                move_back[0, j] = length * back[j]
                coef[j] -= move_back[0, j]
            add_product(move_back, rows, state[4:5])
            _move(u, length, du)
            _move(v, length, dv)
            _move(s, -length, da)
            _move(z, length, da)
    return coefs, gaps
