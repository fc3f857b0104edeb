"""The kernels k by which a long-run variance weights lag j with ``k(j / B)``, and Andrews' (1991) bandwidth B."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...fields import Array
from .trigonometry import cos_and_sin


@dataclass(frozen=True)
class LagWindow:
    """A kernel, with the numbers that Andrews' bandwidth and the fixed-b law need of it."""

    weights: Callable[[Array], Array]  # k(x), for x >= 0
    exponent: int  # q: near zero, 1 - k(x) is in proportion to x^q
    constant: float  # c
    roughness: float  # the integral of k^2 over the whole line

    def plug_in_bandwidth(self, rho: Array, innovation_variance: Array, n: Array | int) -> Array:
        """Return Andrews' bandwidth ``c (alpha n)^(1 / (2q + 1))`` for p AR(1) series: ``(..., p) -> (...)``.

        Each has the slope rho and the innovation variance sigma^2. alpha is the mean of their squared curvatures,
        ``2 rho / (1 - rho)^2`` for q = 2 and ``2 rho / (1 - rho^2)`` for q = 1, weighted by their squared long-run
        variances ``sigma^4 / (1 - rho)^4``.
        """
        weight = innovation_variance**2 / (1 - rho) ** 4
        curvature = 2 * rho / ((1 - rho) ** 2 if self.exponent == 2 else 1 - rho**2)
        alpha = np.nansum(weight * curvature**2, -1) / np.nansum(weight, -1)  # a series of zeros has no say
        bandwidth = self.constant * (alpha * n) ** (1 / (2 * self.exponent + 1))
        return np.fmax(bandwidth, 1e-3)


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


LAG_WINDOWS = {
    "quadratic_spectral": LagWindow(_quadratic_spectral, exponent=2, constant=1.3221, roughness=1.0),
    "bartlett": LagWindow(_bartlett, exponent=1, constant=1.1447, roughness=2 / 3),
    "parzen": LagWindow(_parzen, exponent=2, constant=2.6614, roughness=151 / 280),
}
