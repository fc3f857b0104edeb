"""Variances for time series.

Long-run variances of ``(R, p, n)`` series: kernel and orthonormal-series estimators.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import scipy
from scipy import special

from ...errors import SimlabError
from ...fields import Array, Positive, Range
from ..numerics.linalg import cross, gram, product, solve, transpose
from ..roles import Roles
from .base import Covariance, Influence, Variance, fourier_sums

KernelKind = Literal["quadratic_spectral", "bartlett", "parzen"]


def _quadratic_spectral(bandwidths: Array, n: int) -> Array:
    """``3 (sin z - z cos z) / z^3`` at ``z = 6 pi j / (5 bandwidth)``, for the lags j below n: ``(R,) -> (R, n)``."""
    z = np.arange(n) * (1.2 * np.pi / bandwidths[:, None])
    small = z < 0.05  # where the difference cancels, and a Taylor series stands in
    squares = z[small] ** 2
    z[small] = 1.0
    weights = 3 * (np.sin(z) - z * np.cos(z)) / (z * z * z)
    weights[small] = 1 - squares / 10 + squares**2 / 280
    return weights


def _bartlett(bandwidths: Array, n: int) -> Array:
    return np.maximum(1 - np.arange(n) / bandwidths[:, None], 0)


def _parzen(bandwidths: Array, n: int) -> Array:
    x = np.arange(n) / bandwidths[:, None]
    return np.where(x <= 0.5, 1 - 6 * x * x * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


# weights, characteristic exponent, and the constant in Andrews' (1991) bandwidth
_KERNELS = {
    "quadratic_spectral": (_quadratic_spectral, 2, 1.3221),
    "bartlett": (_bartlett, 1, 1.1447),
    "parzen": (_parzen, 2, 2.6614),
}


def kernel_half(
    series: Array, kind: KernelKind, bandwidth: float | Literal["andrews"], standardised: bool = True
) -> Array:
    """``Gamma_0 / 2 + sum over j >= 1 of k(j / bandwidth) Gamma_j``, with ``Gamma_j = sum of S_t S_{t-j}' / n``.

    The series are demeaned. Unless they are `standardised` for it, Andrews' bandwidth depends on their units.
    """
    count, _, n = series.shape
    centred = series - series.mean(-1, keepdims=True)
    bandwidths = (
        _andrews(centred, kind, standardised) if bandwidth == "andrews" else np.full(count, float(bandwidth))
    )
    weights = _KERNELS[kind][0](bandwidths, n)
    weights[:, 0] = 0.5
    return lagged_cross(centred, weights) / n


def lagged_cross(series: Array, weights: Array) -> Array:
    """The sum over t and j >= 0 of ``weights[j] S_t S_{t-j}'``: ``(R, p, n), (R, n) -> (R, p, p)``.

    The sum over j is a convolution, and so a product of Fourier transforms, padded so that no lag wraps around.
    By Parseval's theorem, the sum over t is one over the frequencies.
    """
    size = 2 * scipy.fft.next_fast_len(series.shape[-1], real=True)
    spectra = scipy.fft.rfft(series, size)
    response = scipy.fft.rfft(weights, size)
    response[:, 1:-1] *= 2  # these frequencies stand for their negatives too
    filtered = spectra * response[:, None]
    return cross(spectra.view(float), filtered.view(float)) / size


def _andrews(centred: Array, kind: KernelKind, standardised: bool) -> Array:
    """Andrews' (1991) plug-in bandwidth, ``(R,)``, from an AR(1) fit to each series, all weighted equally."""
    _, exponent, constant = _KERNELS[kind]
    n = centred.shape[-1]
    squares = np.vecdot(centred, centred)
    lagged = np.vecdot(centred[..., 1:], centred[..., :-1])
    rho = lagged / (squares - centred[..., -1] ** 2)
    innovations = (squares - centred[..., 0] ** 2 - rho * lagged) / (squares if standardised else 1)
    weight = innovations**2 / (1 - rho) ** 4
    curvature = 2 * rho / ((1 - rho) ** 2 if exponent == 2 else 1 - rho**2)
    alpha = np.nansum(weight * curvature**2, -1) / np.nansum(weight, -1)  # a series of zeros has no say
    return np.fmax(constant * (alpha * n) ** (1 / (2 * exponent + 1)), 1e-3)


def orthonormal_series(
    series: Array, terms: int | Literal["cpe", "mse"], projections: Array | None = None
) -> tuple[Array, Array]:
    """The mean of ``L L'`` over M projections ``L = sum of phi(t/n) S_t / sqrt(n)``, and M.

    The functions phi are ``sqrt(2) cos(2 pi m .)`` and ``sqrt(2) sin(2 pi m .)`` for m = 1, 2, ...
    `terms` is M, or the rule that chooses it (Chen, Liao and Sun 2012, section 7). `projections` are the
    series' `fourier_sums`, if those are known.
    """
    count, _, n = series.shape
    projections = fourier_sums(series) if projections is None else projections
    each = np.full(count, float(terms)) if isinstance(terms, int) else _terms(series, terms)
    most = int(each.max())
    used = projections[..., :most] * (np.arange(most) < each[:, None])[:, None]
    sums = product(used, transpose(used))  # which adds in order, so that the batch's largest M changes no bit
    return sums * (2 / (n * each))[:, None, None], each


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
    total = gram(series)
    lagged = cross(series[..., :-1], series[..., 1:])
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


@dataclass(frozen=True)
class Kernel(Variance):
    """``sum over all lags j of k(j / bandwidth) Gamma_j`` of the demeaned shares."""

    name = "kernel"
    offers = ()
    tuned = True
    kind: KernelKind = "quadratic_spectral"
    bandwidth: Positive | Literal["andrews"] = "andrews"

    def __call__(self, influence: Influence) -> Covariance:
        half = kernel_half(influence.values, self.kind, self.bandwidth)
        return Covariance((half + transpose(half)) * influence.values.shape[-1])

    @property
    def pools_series(self) -> bool:
        return self.bandwidth == "andrews"


@dataclass(frozen=True)
class Series(Variance):
    """The mean square of M projections on sines and cosines. It does not converge, so tests take t and F laws."""

    name = "series"
    offers = ()
    bands = "pointwise"
    converges = False
    tuned = True
    terms: Annotated[int, Range(1, 100_000)] | Literal["cpe", "mse"] = "cpe"

    def __call__(self, influence: Influence) -> Covariance:
        matrix, terms = orthonormal_series(influence.values, self.terms, influence.projections)
        return Covariance(matrix * influence.values.shape[-1], terms, hotelling=True)

    def check(self, roles: Roles, n: int, size: int) -> None:
        if not size <= (self.terms if isinstance(self.terms, int) else 2 * size) <= n - 2:
            limits = f"between {size} and n - 2 = {n - 2}"
            raise SimlabError(f"method.series.terms={self.terms} is not possible here; it must be {limits}")

    @property
    def pools_series(self) -> bool:
        return self.terms == "mse"
