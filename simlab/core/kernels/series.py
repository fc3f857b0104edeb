"""The passes over time series that long-run variances make."""

import numpy as np

from ..fields import Array
from . import kernel, sample
from .matrices import add_cross, add_symmetric, dot

_RUN = 32  # angles that follow from one by the addition theorem


@kernel(3)
def centred_sums(series: Array) -> tuple[Array, Array, Array]:
    """The means, and the demeaned series' sums of squares and of lagged products."""
    shape, own = series.shape[:2], np.empty(series.shape[2])
    means, squares, lagged = np.empty(shape), np.empty(shape), np.empty(shape)
    for r in range(len(series)):
        for j in range(series.shape[1]):
            given, total = np.ascontiguousarray(series[r, j]), 0.0
            for t in range(len(own)):
                total += given[t]
            means[r, j] = mean = total / len(own)
            for t in range(len(own)):
                own[t] = given[t] - mean
            squares[r, j], lagged[r, j] = dot(own, own), dot(own[1:], own[:-1])
    return means, squares, lagged


@kernel(3)
def lagged_products(series: Array) -> tuple[Array, Array]:
    """The sums of ``S_t S_t'`` and of ``S_{t-1} S_t'``."""
    count, p, n = series.shape
    both, sums = np.zeros((2 * p, n)), np.zeros((count, 2 * p, p))
    for r in range(count):
        rows = sample(series, r)
        for j in range(p):
            given, own, earlier = rows[j], both[j], both[p + j, 1:]
            for t in range(n):
                own[t] = given[t]
            for t in range(n - 1):
                earlier[t] = given[t]
        add_cross(both, rows, sums[r])
    return sums[:, :p], sums[:, p:]


@kernel(3, 1)
def leading_gram(rows: Array, counts: Array) -> Array:
    """Of so many leading columns in each replication."""
    out = np.zeros((len(rows), rows.shape[1], rows.shape[1]))
    for r in range(len(rows)):
        own = np.ascontiguousarray(rows[r, :, : int(counts[r])])
        add_symmetric(own, own, out[r])
    return out


@kernel(1, "int")
def quadratic_spectral(bandwidths: Array, n: int) -> Array:
    """The weights of the lags below n."""
    runs = -(-n // _RUN)
    weights, cosines, sines = np.empty((len(bandwidths), runs * _RUN)), np.empty(_RUN), np.empty(_RUN)
    for r in range(len(bandwidths)):
        step = 1.2 * np.pi / bandwidths[r]
        for j in range(_RUN):
            cosines[j], sines[j] = np.cos(j * step), np.sin(j * step)
        for first in range(0, n, _RUN):
            cos, sin, own = np.cos(first * step), np.sin(first * step), weights[r, first:]
            for j in range(_RUN):
                z = (first + j) * step
                gap = sin * cosines[j] + cos * sines[j] - z * (cos * cosines[j] - sin * sines[j])
                near = 1 - z * z * (1 / 10 - z * z * (1 / 280))  # where the difference cancels
                own[j] = near if z < 0.05 else 3 * gap / (z * z * z)
    return weights[:, :n]
