"""The kernel long-run variance, for time series (Andrews 1991).

The rows are in the order of time. With the influence psi_t less its mean, a kernel k and a bandwidth B::

    V = n (sum over all lags j of k(j / B) Gamma_j),    Gamma_j = (sum over t of psi_t psi_{t-j}') / n

The factor n makes it the variance of the sum. There is no prewhitening, and no correction for degrees of freedom.
A t ratio is normal. Bartlett's kernel with B = L + 1 is Newey and West's estimator with L lags.

B is given, or is Andrews' plug-in bandwidth in each replication. For that, each of the p series is first scaled to
length one, so that their units do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from ...fields import Array, Positive
from ..numerics.linalg import cross, transpose
from ..numerics.trigonometry import cos_and_sin
from .base import Covariance, Influence, Variance

KernelKind = Literal["quadratic_spectral", "bartlett", "parzen"]

_CACHED_NUMBERS = 1 << 16  # that stay in the processor's cache between the steps of `lagged_cross`


@dataclass(frozen=True)
class Kernel(Variance):
    """A weighted sum of the influence's autocovariances at all lags."""

    name = "kernel"
    offers = ()
    tuned = True

    kind: KernelKind = "quadratic_spectral"
    bandwidth: Positive | Literal["andrews"] = "andrews"

    def __call__(self, influence: Influence) -> Covariance:
        half = kernel_half(influence.values, self.kind, self.bandwidth)
        return Covariance((half + transpose(half)) * influence.n)

    @property
    def pools_series(self) -> bool:
        return self.bandwidth == "andrews"


def kernel_half(
    series: Array, kind: KernelKind, bandwidth: float | Literal["andrews"], standardised: bool = True
) -> Array:
    """Return ``Gamma_0 / 2 + sum over j >= 1 of k(j / B) Gamma_j`` of some series: ``(R, p, n) -> (R, p, p)``.

    This plus its transpose is their long-run variance. The series are demeaned. Unless they are also
    `standardised` for Andrews' bandwidth, it depends on their units.
    """
    count, _, n = series.shape
    centred = series - series.mean(-1, keepdims=True)
    if bandwidth == "andrews":
        bandwidths = _andrews_bandwidth(centred, _KERNELS[kind], standardised)
    else:
        bandwidths = np.full(count, float(bandwidth))
    weights = _KERNELS[kind].weights(np.arange(n) / bandwidths[:, None])
    weights[:, 0] = 0.5
    return lagged_cross(centred, weights) / n


def lagged_cross(series: Array, weights: Array) -> Array:
    """Return the sum over t and j >= 0 of ``weights[j] S_t S_{t-j}'``: ``(R, p, n), (R, n) -> (R, p, p)``.

    The sum over j is a convolution, and so a product of Fourier transforms, padded so that no lag wraps around.
    By Parseval's theorem, the sum over t is one over the frequencies. This takes n log n steps, and not n^2.
    """
    count, p, n = series.shape
    size = 2 * scipy.fft.next_fast_len(n, real=True)
    response = scipy.fft.rfft(weights, size)
    response[:, 1:-1] *= 2  # these frequencies stand for their negatives too
    sums = np.empty((count, p, p))
    step = max(1, _CACHED_NUMBERS // (p * size))
    for first in range(0, count, step):
        part = slice(first, first + step)
        spectra = scipy.fft.rfft(series[part], size)
        filtered = spectra * response[part, None]
        # Viewed as floats, real and imaginary parts alternate, so this is the real part of a Hermitian product.
        sums[part] = cross(spectra.view(float), filtered.view(float))
    return sums / size


@dataclass(frozen=True)
class _KernelFunction:
    """A kernel, with the two numbers that Andrews' bandwidth needs of it."""

    weights: Callable[[Array], Array]  # k(x), for x >= 0
    exponent: int  # q: near zero, 1 - k(x) is in proportion to x^q
    constant: float  # c


def _quadratic_spectral(x: Array) -> Array:
    """Return ``3 (sin z - z cos z) / z^3`` at ``z = 6 pi x / 5``."""
    z = x * (1.2 * np.pi)
    is_small = z < 0.05  # where the difference cancels, and a Taylor series stands in
    squares = z[is_small] ** 2
    z[is_small] = 1.0
    cos, sin = cos_and_sin(z)
    weights = 3 * (sin - z * cos) / (z * z * z)
    weights[is_small] = 1 - squares / 10 + squares**2 / 280
    return weights


def _bartlett(x: Array) -> Array:
    return np.maximum(1 - x, 0)


def _parzen(x: Array) -> Array:
    return np.where(x <= 0.5, 1 - 6 * x * x * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


_KERNELS = {
    "quadratic_spectral": _KernelFunction(_quadratic_spectral, exponent=2, constant=1.3221),
    "bartlett": _KernelFunction(_bartlett, exponent=1, constant=1.1447),
    "parzen": _KernelFunction(_parzen, exponent=2, constant=2.6614),
}


def _andrews_bandwidth(centred: Array, kernel: _KernelFunction, standardised: bool) -> Array:
    """Return Andrews' (1991) plug-in bandwidth ``c (alpha n)^(1 / (2q + 1))``: ``(R, p, n) -> (R,)``.

    Each series is fitted by an AR(1) with slope rho and innovation variance sigma^2. alpha is the mean of their
    squared curvatures, ``2 rho / (1 - rho)^2`` for q = 2 and ``2 rho / (1 - rho^2)`` for q = 1, weighted by their
    squared long-run variances ``sigma^4 / (1 - rho)^4``.
    """
    n = centred.shape[-1]
    squares = np.vecdot(centred, centred)
    lagged = np.vecdot(centred[..., 1:], centred[..., :-1])
    rho = lagged / (squares - centred[..., -1] ** 2)
    innovation_squares = squares - centred[..., 0] ** 2 - rho * lagged
    if standardised:
        innovation_squares /= squares

    weight = innovation_squares**2 / (1 - rho) ** 4
    curvature = 2 * rho / ((1 - rho) ** 2 if kernel.exponent == 2 else 1 - rho**2)
    alpha = np.nansum(weight * curvature**2, -1) / np.nansum(weight, -1)  # a series of zeros has no say
    bandwidth = kernel.constant * (alpha * n) ** (1 / (2 * kernel.exponent + 1))
    return np.fmax(bandwidth, 1e-3)
