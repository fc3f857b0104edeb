"""The kernel long-run variance, for time series (Andrews 1991).

The rows are in the order of time. With the influence psi_t less its mean, a kernel k and a bandwidth B::

    V = n (sum over all lags j of k(j / B) Gamma_j),    Gamma_j = (sum over t of psi_t psi_{t-j}') / n

The factor n makes it the variance of the sum. There is no prewhitening, and no correction for degrees of freedom.
A t ratio is normal. Bartlett's kernel with B = L + 1 is Newey and West's estimator with L lags.

B is given, or is Andrews' plug-in bandwidth in each replication. For that, each of the p series is first scaled to
length one, so that their units do not matter.

The normal law ignores the noise of V, and the bias from demeaning, both of which grow with b = B / n. Under
``critical=fixed_b`` the tests take the law of `numerics/fixed_b.py` at each replication's b. In a panel, `panel.py`
takes the lags within the units.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import scipy

from ...fields import Array, Positive, Trait
from ..numerics.lag_windows import LAG_WINDOWS
from ..numerics.linalg import cross, transpose
from .base import Covariance, Influence, Variance

KernelKind = Literal["quadratic_spectral", "bartlett", "parzen"]

_CACHED_NUMBERS = 1 << 16  # that stay in the processor's cache between the steps of `lagged_cross`


@dataclass(frozen=True)
class Kernel(Variance):
    """A weighted sum of the influence's autocovariances at all lags."""

    name = "kernel"
    offers: ClassVar[tuple[Trait, ...]] = ()
    tuned = True

    kind: KernelKind = "quadratic_spectral"
    bandwidth: Positive | Literal["andrews"] = "andrews"

    def __call__(self, influence: Influence) -> Covariance:
        half = kernel_half(influence.values, self.kind, self.bandwidth)
        return Covariance((half + transpose(half)) * influence.n)

    @property
    def pools_series(self) -> bool:
        return self.bandwidth == "andrews"

    def under(self, law: str) -> Variance | None:
        is_plain = type(self) is Kernel  # a subclass changes the variance, and so its law
        return FixedB(self.kind, self.bandwidth) if law == "fixed_b" and is_plain else None


class FixedB(Kernel):
    """What `kernel` becomes under ``critical=fixed_b``: the same matrix, which no longer counts as consistent."""

    bands = "pointwise"
    converges = False

    def __call__(self, influence: Influence) -> Covariance:
        matrix = super().__call__(influence).matrix
        b = _bandwidths(influence.values, self.kind, self.bandwidth) / influence.n
        variance_df = np.broadcast_to(1 / (b * LAG_WINDOWS[self.kind].roughness), len(matrix))
        return Covariance(matrix, variance_df, hotelling=True, kernel=self.kind)


def kernel_half(
    series: Array, kind: KernelKind, bandwidth: float | Literal["andrews"], standardised: bool = True
) -> Array:
    """Return ``Gamma_0 / 2 + sum over j >= 1 of k(j / B) Gamma_j`` of some series: ``(R, p, n) -> (R, p, p)``.

    This plus its transpose is their long-run variance. The series are demeaned. Unless they are also
    `standardised` for Andrews' bandwidth, it depends on their units.
    """
    n = series.shape[-1]
    centred = series - series.mean(-1, keepdims=True)
    bandwidths = _bandwidths(series, kind, bandwidth, standardised)
    weights = LAG_WINDOWS[kind].weights(np.arange(n) / bandwidths[:, None])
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
    response = np.broadcast_to(response, (count, response.shape[1]))  # one row of weights may serve all
    sums = np.empty((count, p, p))
    step = max(1, _CACHED_NUMBERS // (p * size))
    for first in range(0, count, step):
        part = slice(first, first + step)
        spectra = scipy.fft.rfft(series[part], size)
        filtered = spectra * response[part, None]
        # Viewed as floats, real and imaginary parts alternate, so this is the real part of a Hermitian product.
        sums[part] = cross(spectra.view(float), filtered.view(float))
    return sums / size


def _bandwidths(
    series: Array, kind: KernelKind, bandwidth: float | Literal["andrews"], standardised: bool = True
) -> Array:
    """Return the given B, or Andrews' from an AR(1) that is fitted to each series: ``(R, p, n) -> (1,) or (R,)``."""
    if bandwidth != "andrews":
        return np.array([float(bandwidth)])
    centred = series - series.mean(-1, keepdims=True)
    squares = np.vecdot(centred, centred)
    lagged = np.vecdot(centred[..., 1:], centred[..., :-1])
    rho = lagged / (squares - centred[..., -1] ** 2)
    innovation_squares = squares - centred[..., 0] ** 2 - rho * lagged
    if standardised:
        innovation_squares /= squares
    return LAG_WINDOWS[kind].plug_in_bandwidth(rho, innovation_squares, centred.shape[-1])
