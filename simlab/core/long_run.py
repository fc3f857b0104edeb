"""Long-run variances of ``(R, p, n)`` series: kernel and orthonormal-series estimators."""

from functools import lru_cache
from typing import Literal

import numpy as np
import scipy
from scipy import special

from .fields import Array
from .kernels.filtering import filtered_cross
from .kernels.series import centred_sums, lagged_products, leading_gram, quadratic_spectral
from .kernels.waves import first_waves, waves
from .linalg import cross, product, solve, transpose

KernelKind = Literal["quadratic_spectral", "bartlett", "parzen"]


def _bartlett(bandwidths: Array, n: int) -> Array:
    return np.maximum(1 - np.arange(n) / bandwidths[:, None], 0)


def _parzen(bandwidths: Array, n: int) -> Array:
    x = np.arange(n) / bandwidths[:, None]
    return np.where(x <= 0.5, 1 - 6 * x * x * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


# weights, characteristic exponent, and the constant in Andrews' (1991) bandwidth
_KERNELS = {
    "quadratic_spectral": (quadratic_spectral, 2, 1.3221),
    "bartlett": (_bartlett, 1, 1.1447),
    "parzen": (_parzen, 2, 2.6614),
}


def kernel_half(
    series: Array, kind: KernelKind, bandwidth: float | Literal["andrews"], standardised: bool = True
) -> Array:
    """``Gamma_0 / 2 + sum over j >= 1 of k(j / bandwidth) Gamma_j``, with ``Gamma_j = sum of S_t S_{t-j}' / n``.

    The series are demeaned. Unless they are `standardised` for it, Andrews' bandwidth depends on their units.
    """
    (count, _, n), (means, squares, lagged) = series.shape, centred_sums(series)
    bandwidths = (
        _andrews(series[..., [0, -1]] - means[..., None], squares, lagged, n, kind, standardised)
        if bandwidth == "andrews"
        else np.full(count, float(bandwidth))
    )
    weights = _KERNELS[kind][0](bandwidths, n)
    weights[:, 0] = 0.5
    return filtered_cross(series, means, weights) / n


def _andrews(
    ends: Array, squares: Array, lagged: Array, n: int, kind: KernelKind, standardised: bool
) -> Array:
    """The plug-in bandwidth from an AR(1) fit to each series, all weighted equally."""
    _, exponent, constant = _KERNELS[kind]
    rho = lagged / (squares - ends[..., 1] ** 2)
    innovations = (squares - ends[..., 0] ** 2 - rho * lagged) / (squares if standardised else 1)
    weight = innovations**2 / (1 - rho) ** 4
    curvature = 2 * rho / ((1 - rho) ** 2 if exponent == 2 else 1 - rho**2)
    alpha = np.nansum(weight * curvature**2, -1) / np.nansum(weight, -1)  # a series of zeros has no say
    return np.fmax(constant * (alpha * n) ** (1 / (2 * exponent + 1)), 1e-3)


@lru_cache(maxsize=4)
def _waves(n: int, pairs: int) -> Array:
    return waves(first_waves(2 * np.pi * np.arange(n)[None] / n), pairs)[:, 1:]


def _projections(series: Array, terms: int | None) -> Array:
    """Sums of the series times so many cosines and sines, or else times all."""
    if terms is None:
        return scipy.fft.rfft(series)[..., 1:].view(float)
    count, _, n = series.shape
    return cross(series, np.broadcast_to(_waves(n, terms // 2), (count, terms, n)))


def orthonormal_series(
    series: Array, terms: int | Literal["cpe", "mse"], known: dict[int | None, Array] | None = None
) -> tuple[Array, Array]:
    """The mean of ``L L'`` over M projections ``L = sum of phi(t/n) S_t / sqrt(n)``, and M.

    The functions phi are ``sqrt(2) cos(2 pi m .)`` and ``sqrt(2) sin(2 pi m .)`` for m = 1, 2, ...
    `terms` is M, or the rule that chooses it (Chen, Liao and Sun 2012, section 7). `known` keeps the projections
    for other values of M.
    """
    (count, _, n), known = series.shape, {} if known is None else known
    each = np.full(count, float(terms)) if isinstance(terms, int) else _terms(series, terms)
    few = None  # or a round number of projections, if that is cheaper than a transform
    if isinstance(terms, int) and terms <= 24:
        few = 12 if terms <= 12 else 24
    if few not in known:
        known[few] = _projections(series, few)
    return leading_gram(known[few], each) * (2 / (n * each))[:, None, None], each


def _terms(series: Array, rule: Literal["cpe", "mse"]) -> Array:
    """An even M between 2p and n - 2 from a VAR(1) fit."""
    _, p, n = series.shape
    omega, bias = var1_long_run(series)
    if rule == "cpe":
        relative = np.abs(np.trace(solve(omega, bias), axis1=1, axis2=2))
        best = (p * (special.chdtri(p, 0.05) + p) / (4 * relative)) ** (1 / 3) * n ** (2 / 3)
    else:
        units = np.sqrt(np.diagonal(omega, axis1=1, axis2=2))
        omega, bias = (matrix / units[:, None] / units[..., None] for matrix in (omega, bias))
        spread = np.trace(omega, axis1=1, axis2=2) ** 2 + (omega**2).sum((1, 2))
        best = (spread / (4 * (bias**2).sum((1, 2)))) ** (1 / 5) * n ** (4 / 5)
    return np.fmin(np.maximum(2 * np.ceil(best / 2), 2 * p), 2 * ((n - 1) // 2))


def var1_long_run(series: Array) -> tuple[Array, Array]:
    """The long-run variance of a VAR(1) fitted without intercept, and the series estimator's bias matrix.

    Both are of the series scaled to length one.
    """
    count, p, n = series.shape
    total, lagged = lagged_products(series)
    lengths = np.sqrt(np.diagonal(total, axis1=1, axis2=2))
    units = lengths[:, None] * lengths[..., None]
    first, last = (series[:, :, None, t] * series[:, None, :, t] / units for t in (0, -1))
    total, lagged = total / units, lagged / units
    a = transpose(solve(total - last, lagged))
    sigma = (total - first - product(a, lagged)) / (n - 1)
    identity = np.broadcast_to(np.eye(p), a.shape)
    inverse = solve(identity - a, identity)
    kronecker = (a[:, :, None, :, None] * a[:, None, :, None, :]).reshape(count, p * p, p * p)
    gamma = solve(np.eye(p * p) - kronecker, sigma.reshape(count, -1, 1)).reshape(a.shape)
    moment = product(product(a, identity + a), product(product(inverse, inverse), product(inverse, gamma)))
    return cross(product(inverse, sigma), inverse), -(np.pi**2 / 6) * (moment + transpose(moment))
