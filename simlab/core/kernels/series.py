"""The passes over time series that a kernel long-run variance makes, before and after their Fourier transform."""

import numpy as np

from ..fields import Array
from . import kernel
from .matrices import add_cross, add_symmetric, dot

_RUN = 32  # angles that follow from one by the addition theorem


@kernel(3, "int")
def centred(series: Array, length: int) -> tuple[Array, Array, Array]:
    """The demeaned series padded with zeros, also by a row, and their sums of squares and of lagged products."""
    count, p, n = series.shape
    padded, squares, lagged = np.zeros((count, p + 1, length)), np.empty((count, p)), np.empty((count, p))
    for r in range(count):
        for j in range(p):
            given, own, total = np.ascontiguousarray(series[r, j]), padded[r, j, :n], 0.0
            for t in range(n):
                total += given[t]
            mean = total / n
            for t in range(n):
                own[t] = given[t] - mean
            squares[r, j], lagged[r, j] = dot(own, own), dot(own[1:], own[:-1])
    return padded, squares, lagged


@kernel(3)
def lagged_products(series: Array) -> tuple[Array, Array]:
    """The sums of ``S_t S_t'`` and of ``S_{t-1} S_t'``."""
    count, p, n = series.shape
    both, sums = np.zeros((2 * p, n)), np.zeros((count, 2 * p, p))
    for r in range(count):
        rows = np.ascontiguousarray(series[r])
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


@kernel(3, "bool")
def filtered_cross(spectra: Array, even: bool) -> Array:
    """Half the sum over all frequencies of each row's conjugate times another and the last: ``(R, p, p)``.

    The spectra are those of real series, of `even` length or not, as pairs of real numbers.
    """
    count, p, m = spectra.shape[0], spectra.shape[1] - 1, spectra.shape[2]
    out, filtered = np.zeros((count, p, p)), np.empty((p, m))
    for r in range(count):
        rows = np.ascontiguousarray(spectra[r])
        response = rows[p]
        for j in range(p):
            given, own = rows[j], filtered[j]
            for t in range(m // 2):
                a, b, c, d = given[2 * t], given[2 * t + 1], response[2 * t], response[2 * t + 1]
                own[2 * t], own[2 * t + 1] = a * c - b * d, a * d + b * c
            own[0] /= 2  # these have no mirror image
            own[m - 2] /= 2 if even else 1
        add_cross(rows[:p], filtered, out[r])
    return out
