"""Gauss-Newton on the smoothed criterion of quantile IV (Chen and Pouzo 2015).

The criterion is ``|w @ (weights * rho)|^2 + b' penalty b``, for instruments w. Its residual
``rho = 1{y <= b @ x} - quantile`` is smoothed by the integral of Epanechnikov's kernel: with
``z = (b @ x - y) / bandwidth`` clipped to [-1, 1], it is ``1/2 + (3 z - z^3) / 4 - quantile``.

It is a kernel because each replication takes its own steps and halvings, some dozens of passes over a sample that
stays in the processor's cache meanwhile.
"""

import numpy as np

from ....fields import Array
from ...numerics.kernels import helper, kernel
from ...numerics.matrix_kernels import add_combination, dot, scale_columns, set_cross

_MAX_STEPS, _MAX_HALVINGS = 30, 10
_LEAST_GAIN = 1e-3  # in the criterion, below which the search at one bandwidth ends
_VECTOR = 16  # numbers that a compiled loop takes at a time


@helper
def _smooth(
    coef: Array, x: Array, y: Array, bandwidth: float, quantile: float, residual: Array, slope: Array
) -> None:
    """Set the smoothed `residual` and its `slope` in the curve ``coef @ x``, both ``(n,)``."""
    for t in range(len(y)):
        residual[t] = -y[t]
    add_combination(coef, x, residual)
    inverse = 1 / bandwidth
    for t in range(len(y)):
        z = residual[t] * inverse
        z = 1.0 if z > 1 else z
        z = -1.0 if z < -1 else z
        height = 1 - z * z
        residual[t] = 0.5 - quantile + z * (0.5 + 0.25 * height)
        slope[t] = 0.75 * inverse * height


@helper
def _criterion(coef: Array, penalty: Array, moments: Array) -> float:
    """``|moments|^2 + coef' penalty coef``."""
    value = dot(moments, moments)
    for j in range(len(coef)):
        for i in range(len(coef)):
            value += coef[j] * penalty[j, i] * coef[i]
    return value


@helper
def _padded(length: int) -> int:
    """A length rounded up to whole vectors. Rows of that length are aligned, and leave their loops no slow rest."""
    return (length + _VECTOR - 1) // _VECTOR * _VECTOR


@helper
def _jacobian(x: Array, slope: Array, instruments: Array, out: Array) -> None:
    """``out = instruments @ (x * slope).T``, ``(J, k)``.

    Only observations near the curve have a slope. Picking them out pays if they are fewer than a third.
    """
    n = len(slope)
    near = np.empty(n, np.uint32)
    m = 0
    for t in range(n):
        near[np.uint64(m)] = t
        m += slope[t] != 0  # without an `if`, which the processor could not predict
    if 3 * m > n:
        sloped = np.empty(x.shape)
        scale_columns(x, slope, sloped)
        set_cross(instruments, sloped, False, out)
        return

    near_x, near_instruments = np.zeros((len(x), _padded(m))), np.zeros((len(instruments), _padded(m)))
    for j in range(len(x)):
        for i in range(m):
            near_x[j, i] = x[j, near[i]] * slope[near[i]]
    for j in range(len(instruments)):
        for i in range(m):
            near_instruments[j, i] = instruments[j, near[i]]
    set_cross(near_instruments, near_x, False, out)


@helper
def _gauss_newton_step(
    coef: Array, jacobian: Array, moments: Array, penalty: Array, constraint: Array
) -> Array:
    """The step, ``(k,)``, that leaves ``constraint @ coef`` as it is.

    With G the ``(k, J)`` Jacobian, C the constraint and l its Lagrange multipliers, it solves::

        (G G' + penalty) step + C' l = -(G moments + penalty coef)
                              C step = 0

    The first block is positive, so the elimination needs no exchanges of rows, and only the upper triangle.
    """
    k = len(coef)
    size = k + len(constraint)
    system, solution = np.zeros((size, size)), np.zeros(size)
    set_cross(jacobian, jacobian, True, system)
    for j in range(k):
        solution[j] = -dot(jacobian[j], moments)
        for i in range(k):
            system[j, i] += penalty[j, i]
            solution[j] -= penalty[j, i] * coef[i]
        for i in range(k, size):
            system[j, i] = constraint[i - k, j]
        system[j, j] = system[j, j] * (1 + 1e-12) if system[j, j] else 1.0  # a term may have no slope
    for j in range(size):
        for i in range(j + 1, size):
            factor = system[j, i] / system[j, j]
            for column in range(i, size):
                system[i, column] -= factor * system[j, column]
            solution[i] -= factor * solution[j]
    for j in range(size - 1, -1, -1):
        solution[j] /= system[j, j]
        for i in range(j):
            solution[i] -= system[i, j] * solution[j]
    return solution[:k]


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
    """Minimise at each of a replication's bandwidths in turn, halving the steps that do not descend.

    Parameters
    ----------
    start : (R, k). A replication that starts at NaN is skipped.
    x : (R, k, n)
    y, weights : (R, n)
    w : (R, J, n)
    penalty : (R, k, k)
    constraint : (R, p, k), whose product with the coefficients keeps its value at the start.
    bandwidths : (R, stages)

    Returns
    -------
    The coefficients, ``(R, k)``, and the minimum at the last bandwidth, ``(R,)``.
    """
    count, k, n = x.shape
    size = w.shape[1]
    coefs, values = start.copy(), np.full(count, np.nan)
    moments, jacobian, trial = np.empty(size), np.empty((size, k)), np.empty(k)
    length = _padded(n)  # by observations whose instruments are zero, so that they count for nothing
    terms, instruments, outcome = np.zeros((k, length)), np.zeros((size, length)), np.zeros(length)
    residual, slope, ones = np.empty(length), np.empty(length), np.ones(n)
    for r in range(count):
        coef = coefs[r]
        if np.isnan(coef[0]):
            continue
        for t in range(n):
            outcome[t] = y[r, t]
        scale_columns(np.ascontiguousarray(x[r]), ones, terms)
        scale_columns(np.ascontiguousarray(w[r]), np.ascontiguousarray(weights[r]), instruments)
        for bandwidth in bandwidths[r]:
            step = np.zeros(k)  # so that the first trial is the start itself
            value, steps, halvings = np.inf, 0, 0
            while halvings < _MAX_HALVINGS and np.isfinite(step.sum()):
                for j in range(k):
                    trial[j] = coef[j] + step[j] / (1 << halvings)
                _smooth(trial, terms, outcome, bandwidth, quantile, residual, slope)
                for j in range(size):
                    moments[j] = dot(instruments[j], residual)
                trial_value = _criterion(trial, penalty[r], moments)
                if steps and not trial_value < value:
                    halvings += 1
                    continue
                gain = value - trial_value
                value = trial_value
                for j in range(k):
                    coef[j] = trial[j]
                if not gain >= _LEAST_GAIN or steps == _MAX_STEPS:
                    break
                _jacobian(terms, slope, instruments, jacobian)
                step = _gauss_newton_step(coef, jacobian.T.copy(), moments, penalty[r], constraint[r])
                steps += 1
                halvings = 0
            values[r] = value
    return coefs, values
