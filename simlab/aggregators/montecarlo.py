"""Monte Carlo estimates that carry their errors through arithmetic, by the delta method.

To first order, the error of an estimate from R independent replications is a sum of R independent terms psi_r,
its influence. The Monte Carlo standard error is then sqrt(sum psi_r^2). A `Measure` keeps the terms themselves.
Replication r of every cell starts from the same random numbers, so subtracting two measures term by term gives
the error of a paired difference, and likewise for ratios and slopes.

Every measure of a study is built from the `mean`, `rate`, `variance` and `quantile` here.
"""

from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np

from ..fields import Array


@dataclass(frozen=True)
class Measure:
    """A Monte Carlo estimate with the sources of its error.

    Attributes
    ----------
    value : the estimate.
    influence : ``(R,)``, each replication's term psi_r in the error.
    error_floor : error that the first-order terms miss, such as that of a rate with no events.
    census_error : the signed change in the value when the true value moves by one standard error. It arises where
        the true value comes from a simulated census. All replications and methods share it, so it can cancel.
    """

    value: float
    influence: Array
    error_floor: float = 0.0
    census_error: float = 0.0

    @property
    def mcse(self) -> float:
        """The Monte Carlo standard error, from all three sources."""
        return hypot(sqrt(np.square(self.influence).sum()), self.error_floor, self.census_error)

    def transformed(self, value: float, derivative: float) -> "Measure":
        """Return a smooth function of this measure, given the function's value and derivative at it."""
        return Measure(
            value,
            derivative * self.influence,
            abs(derivative) * self.error_floor,
            derivative * self.census_error,
        )

    def __add__(self, other: "Measure") -> "Measure":
        return Measure(
            self.value + other.value,
            self.influence + other.influence,
            hypot(self.error_floor, other.error_floor),
            self.census_error + other.census_error,
        )

    def __mul__(self, factor: float) -> "Measure":
        return self.transformed(factor * self.value, factor)

    def __sub__(self, other: "Measure") -> "Measure":
        return self + other * -1

    def __truediv__(self, other: "Measure") -> "Measure":
        """Return the ratio r = a / b, whose error is that of (a - r b) / b with r and the divisor held fixed."""
        divisor = np.float64(other.value)  # so that a zero gives inf or NaN, and no exception
        ratio = self.value / divisor
        return (self - other * ratio).transformed(ratio, 1 / divisor)

    def sqrt(self) -> "Measure":
        """Return the square root. That of zero is given no error."""
        root = np.sqrt(np.float64(self.value))
        return self.transformed(root, 0.5 / root if root else 0.0)

    def log(self) -> "Measure":
        """Return the natural logarithm."""
        return self.transformed(np.log(self.value), 1 / self.value)


def mean(x: Array) -> Measure:
    """Return the mean of ``(R,)`` values. Its error is their standard deviation over sqrt(R)."""
    reps = len(x)
    centre = x.mean(dtype=float)
    return Measure(centre, (x - centre) / np.sqrt(reps * (reps - 1.0)))


def rate(events: Array) -> Measure:
    """Return the share p of ``(R,)`` booleans that are true, with the binomial error sqrt(p (1 - p) / R).

    That error would be zero for a rate of 0 or 1, which is given the error of one event, 1 / R.
    """
    reps = len(events)
    share = events.mean()
    error_floor = 0.0 if 0 < share < 1 else 1 / reps
    return Measure(share, (events - share) / reps, error_floor)


def variance(x: Array) -> Measure:
    """Return the variance of ``(R,)`` values, with the divisor R - 1. Its error does not assume normality."""
    reps = len(x)
    return mean((x - x.mean()) ** 2) * (reps / np.float64(reps - 1))


def quantile(x: Array, p: float) -> Measure:
    """Return the p-quantile q of ``(R,)`` values.

    The influence is (p - 1{x < q}) / (R f), where f is the density at q. The quantiles at p - d and p + d, with
    d = 2 sqrt(p (1 - p) / R), form a distribution-free interval of two standard errors on either side. Their
    distance over 2 d estimates 1 / f.
    """
    reps = len(x)
    half_width = min(2 * sqrt(p * (1 - p)) / sqrt(reps), p, 1 - p)
    low, middle, high = np.quantile(x, [p - half_width, p, p + half_width])
    twice_score = np.sign(x - middle) + (2 * p - 1)
    return Measure(middle, twice_score * (high - low) / (4 * half_width * reps))


def median(x: Array) -> Measure:
    """Return the median of ``(R,)`` values."""
    return quantile(x, 0.5)
