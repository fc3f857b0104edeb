"""The fixed-b law of Wald's statistic under a kernel variance (Kiefer and Vogelsang 2005).

If the bandwidth is a fixed share b of the sample, the variance does not converge. For p restrictions::

    W -> Z' Q^-1 Z,    Q = sum over j of lambda_j Z_j Z_j'

The Z are independent standard normal vectors of length p. The lambda are the eigenvalues of the T-by-T matrix of the
weights ``k((s - t) / (b T)) / T``, demeaned along both sides, for a large T. The squared t ratio is W for p = 1.

A bandwidth that the data choose gives each replication its own b. So the law's quantiles are computed at the nodes
of a grid of b, each when it is first needed, and interpolated. For p = 1 they come from an integral, and a 5% test
has a size within 0.0002 of that. For more they come from one fixed set of draws, and it is within 0.001.

Callers name the law by the kernel and by its equivalent degrees of freedom, ``nu = 1 / (b times the integral of
k^2)``, for which Student's law is the usual approximation to it.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
from scipy import special

from ...fields import Array
from .lag_windows import LAG_WINDOWS

_PERIODS = 400  # T
_GROWTH = 1.125  # node i of the grid is at b = (_GROWTH^i - 1) / 8, which starts 0, 1/64, ...
_BISECTIONS = 11
# The quantiles stand at even steps of log(-log p-value), from 0.999 to 1e-24. Beyond them, log W goes on in a line.
_LOG_LOG_TAILS, _STEP = np.linspace(-7, 4, 2**_BISECTIONS + 1, retstep=True)
_DRAWS = 1 << 15


def critical_value(kernel: str, variance_df: Array, level: float, p: int = 1) -> Array:
    """Return the `level` quantile of W, for each entry of nu."""
    log_quantile = _log_quantile_function(kernel, variance_df, p)
    place = (np.log(-np.log1p(-level)) - _LOG_LOG_TAILS[0]) / _STEP
    column = np.clip(int(place), 0, len(_LOG_LOG_TAILS) - 2)
    left, right = log_quantile(column), log_quantile(column + 1)
    return np.exp(left + (place - column) * (right - left))


def pvalues(kernel: str, variance_df: Array, value: Array, p: Array | int = 1) -> Array:
    """Return the chance that W exceeds each `value`, by a bisection for the two quantiles around it."""
    variance_df, value, restrictions = np.broadcast_arrays(variance_df, value, p)
    tails = np.full(value.shape, np.nan)
    is_known = ~np.isnan(variance_df + value + restrictions)
    for count in np.unique(restrictions[is_known]):
        matches = is_known & (restrictions == count)
        log_quantile = _log_quantile_function(kernel, variance_df[matches], int(count))
        log_value = np.log(np.clip(value[matches], 1e-300, 1e300))
        column = np.zeros(len(log_value), int)
        for jump in 2 ** np.arange(_BISECTIONS)[::-1]:
            column += jump * (log_quantile(column + jump) < log_value)
        left, right = log_quantile(column), log_quantile(column + 1)
        log_log_tail = _LOG_LOG_TAILS[column] + _STEP * (log_value - left) / (right - left)
        tails[matches] = np.exp(-np.exp(np.minimum(log_log_tail, 10)))
    return tails


def _log_quantile_function(kernel: str, variance_df: Array, p: int) -> Callable[[Array], Array]:
    """Return the map from a position among `_LOG_LOG_TAILS` to log W at each nu, between the nodes around its b."""
    b = 1 / (variance_df * LAG_WINDOWS[kernel].roughness)
    position = np.log1p(8 * b) / np.log(_GROWTH)
    node = np.nan_to_num(position).astype(int)
    weight = position - node
    nodes = np.union1d(node, node + 1)
    table = np.array([_log_quantiles(kernel, int(i), p) for i in nodes])
    row = np.searchsorted(nodes, node)
    return lambda column: (1 - weight) * table[row, column] + weight * table[row + 1, column]


@cache
def _log_quantiles(kernel: str, node: int, p: int) -> Array:
    """Return log W at each of `_LOG_LOG_TAILS`, for one node of the grid. At b = 0, W is chi-square."""
    if node == 0:
        return np.log(special.chdtri(p, np.exp(-np.exp(_LOG_LOG_TAILS))))
    eigenvalues = _eigenvalues(kernel, (_GROWTH**node - 1) / 8)
    values = np.exp(np.arange(-16, 120, 0.2)) / eigenvalues.sum()
    tails = _tails_of_one(eigenvalues, values) if p == 1 else _tails_of_several(eigenvalues, values, p)
    is_accurate = (tails > 1e-40) & (tails < 1 - 1e-4)
    inverse = scipy.interpolate.CubicSpline(np.log(-np.log(tails[is_accurate])), np.log(values[is_accurate]))
    return inverse(_LOG_LOG_TAILS)


def _eigenvalues(kernel: str, b: float) -> Array:
    """Return lambda in falling order."""
    periods = np.arange(_PERIODS)
    by_lag = LAG_WINDOWS[kernel].weights(periods / (b * _PERIODS))
    weights = by_lag[np.abs(periods[:, None] - periods)] / _PERIODS
    weights -= weights.mean(0)
    weights -= weights.mean(1, keepdims=True)
    return np.abs(np.linalg.eigvalsh(weights)[::-1])  # only rounding makes any negative


def _tails_of_one(eigenvalues: Array, values: Array) -> Array:
    """Return the chance that W exceeds each value w, for p = 1.

    Craig's formula writes the normal tail as the mean of ``exp(-x^2 / (2 sin^2 a))`` over the angles a in (0, pi/2).
    At ``x^2 = w Q`` that has the expectation ``product over j of (1 + w lambda_j / sin^2 a)^(-1/2)``.
    """
    roots, weights = special.roots_sh_legendre(48)
    angles = np.pi / 2 * roots**2  # closer together near zero, where the integrand is steep for a small w
    tails = np.zeros(len(values))
    for i, value in enumerate(values):
        log_products = np.log1p(np.outer(value / np.sin(angles) ** 2, eigenvalues)).sum(-1)
        tails[i] = np.exp(-log_products / 2) @ (2 * roots * weights)
        if tails[i] < 1e-40:
            break
    return tails


def _tails_of_several(eigenvalues: Array, values: Array, p: int) -> Array:
    """Return the same for p > 1.

    The law of Q is the same in all directions, so W is a chi-square(p) times any diagonal entry of Q^-1. Only that
    entry is drawn. The terms of Q that hold the last thousandth of its variance are replaced by their mean.
    """
    squares = np.cumsum(eigenvalues**2)
    terms = min(np.searchsorted(squares, 0.999 * squares[-1]) + 4 * p, _PERIODS - 1)
    normals = np.random.default_rng(0).standard_normal((terms, _DRAWS // p, p))
    normals *= np.sqrt(eigenvalues[:terms, None, None])
    q = normals.transpose(1, 2, 0) @ normals.transpose(1, 0, 2) + eigenvalues[terms:].sum() * np.eye(p)
    entries = np.abs(np.diagonal(np.linalg.inv(q), axis1=1, axis2=2))
    counts, edges = np.histogram(np.log(entries), 200)
    centres = np.exp((edges[:-1] + edges[1:]) / 2)
    return special.chdtrc(p, values[:, None] / centres) @ counts / counts.sum()
