"""Monte Carlo estimates that carry their errors through arithmetic, by the delta method."""

from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np

from ..fields import Array


@dataclass(frozen=True)
class Measure:
    """A value and each replication's share of its error, so that paired measures can be combined.

    `floor` is error that first-order shares miss, such as that of a rate with no events. `census` is
    the effect of one standard error in the true value, which all replications and methods share.
    """

    value: float
    shares: Array
    floor: float = 0.0
    census: float = 0.0

    @property
    def mcse(self) -> float:
        return hypot(sqrt(np.square(self.shares).sum()), self.floor, self.census)

    def mapped(self, value: float, slope: float) -> "Measure":
        """A smooth function of the measure, given its value and derivative."""
        return Measure(value, slope * self.shares, abs(slope) * self.floor, slope * self.census)

    def __add__(self, other: "Measure") -> "Measure":
        floor, census = hypot(self.floor, other.floor), self.census + other.census
        return Measure(self.value + other.value, self.shares + other.shares, floor, census)

    def __mul__(self, factor: float) -> "Measure":
        return self.mapped(factor * self.value, factor)

    def __sub__(self, other: "Measure") -> "Measure":
        return self + other * -1

    def __truediv__(self, other: "Measure") -> "Measure":
        ratio = np.float64(self.value) / other.value
        return (self - other * ratio).mapped(ratio, 1 / np.float64(other.value))

    def root(self) -> "Measure":
        value = np.sqrt(np.float64(self.value))
        return self.mapped(value, 0.5 / value if value else 0.0)

    def log(self) -> "Measure":
        return self.mapped(np.log(self.value), 1 / self.value)


def mean(x: Array) -> Measure:
    centre = x.mean(dtype=float)
    return Measure(centre, (x - centre) / np.sqrt(len(x) * (len(x) - 1.0)))


def rate(events: Array) -> Measure:
    """With the binomial error. A rate of 0 or 1 is given the error of one event."""
    share = events.mean()
    return Measure(share, (events - share) / len(events), 0.0 if 0 < share < 1 else 1 / len(events))


def variance(x: Array) -> Measure:
    return mean((x - x.mean()) ** 2) * (len(x) / np.float64(len(x) - 1))


def quantile(x: Array, p: float) -> Measure:
    """The error is a quarter of the width of the distribution-free interval of two standard errors."""
    reach = min(2 * sqrt(p * (1 - p)) / sqrt(len(x)), p, 1 - p)
    low, middle, high = np.quantile(x, [p - reach, p, p + reach])
    return Measure(middle, (np.sign(x - middle) + (2 * p - 1)) * (high - low) / (4 * reach * len(x)))


def median(x: Array) -> Measure:
    return quantile(x, 0.5)
