"""The measures of summary.csv. Adding one takes a function with the `measure` decorator, and nothing else."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..fields import Array
from ..runner.memory import one_thread
from .montecarlo import Measure, mean, median, quantile, rate, variance
from .replications import Target


@dataclass(frozen=True)
class _Definition:
    function: Callable[..., Measure]
    needs: tuple[str, ...]
    levelled: bool


MEASURES: dict[str, _Definition] = {}


def measure(
    *needs: str, levelled: bool = False
) -> Callable[[Callable[..., Measure]], Callable[..., Measure]]:
    """Register a function of a target that has the fields in `needs`. A `levelled` one also takes a level."""

    def register(function: Callable[..., Measure]) -> Callable[..., Measure]:
        MEASURES[function.__name__.lstrip("_")] = _Definition(function, needs, levelled)
        return function

    return register


@measure("estimate")
def _mean(target: Target) -> Measure:
    return mean(target["estimate"])


@measure("estimate", "truth")
def bias(target: Target) -> Measure:
    return mean(target.errors)


@measure("estimate")
def sd(target: Target) -> Measure:
    return variance(target["estimate"]).root()


@measure("estimate", "truth")
def rmse(target: Target) -> Measure:
    return mse(target).root()


@measure("estimate", "truth")
def squared_bias(target: Target) -> Measure:
    errors = target.errors[:, None]
    return _squared_mean([errors], errors.mean(0), np.ones(1))


@measure("estimate")
def _variance(target: Target) -> Measure:
    return variance(target["estimate"])


@measure("estimate", "truth")
def mse(target: Target) -> Measure:
    return mean(target.errors**2)


@measure("estimate", "truth")
def median_bias(target: Target) -> Measure:
    return median(target.errors)


@measure("estimate", "truth")
def mad(target: Target) -> Measure:
    """The median absolute deviation from the true value."""
    return median(np.abs(target.errors))


def error_quantile(target: Target, p: float) -> Measure:
    return quantile(target.errors, p)


@measure("se")
def mean_se(target: Target) -> Measure:
    return mean(target["se"])


@measure("se")
def sd_se(target: Target) -> Measure:
    return variance(target["se"]).root()


@measure("estimate", "se")
def se_over_sd(target: Target) -> Measure:
    return mean_se(target) / sd(target)


@measure("estimate", "se")
def median_variance_error(target: Target) -> Measure:
    """The median of ``|se^2 / V - 1|``, with the error of V, the Monte Carlo variance, carried along."""
    spread = variance(target["estimate"])
    ratios, step = target["se"] ** 2 / spread.value, min(spread.mcse / spread.value, 0.5)
    above, below = (np.median(np.abs(ratios / (1 + side * step) - 1)) for side in (1, -1))
    return median(np.abs(ratios - 1)) + spread.mapped(0.0, (above - below) / (2 * step * spread.value))


@measure("interval", "truth", levelled=True)
def coverage(target: Target, level: float) -> Measure:
    (low, high), truth = target.interval(level), target.record.truths[target.name]
    return rate((low <= truth) & (truth <= high))


@measure("interval", levelled=True)
def length(target: Target, level: float) -> Measure:
    low, high = target.interval(level)
    return mean(high - low)


def _bias(target: Target) -> Array:
    return reduce(np.add, (errors.sum(0) for errors in target.curve_errors())) / len(target["curve"])


def _squared_mean(blocks: Iterable[Array], centre: Array, weights: Array) -> Measure:
    """The weighted sum of squared means. Near zero its error is of second order, hence the floor.

    It overwrites the blocks.
    """
    products, moves = np.zeros((len(centre), len(centre))), []
    for errors in blocks:
        moves.append(np.vecdot(errors, weights * centre))
        errors -= centre
        products += errors.T @ errors
    shares = 2 * mean(np.concatenate(moves)).shares
    floor = np.sqrt(2 * weights @ products**2 @ weights) / len(shares) ** 2
    return Measure((weights * centre**2).sum(), shares, floor)


def integrated_squares(target: Target, centre: Array | None = None) -> Array:
    """``(R,)``: each replication's integral of its curve's squared error, about a `centre` if one is given."""

    def integral(errors: Array) -> Array:
        if centre is not None:
            errors -= centre
        return np.vecdot(np.square(errors, out=errors), target.grid["weights"])

    return target.of_curve_errors(integral)


@measure("curve")
def integrated_squared_bias(target: Target) -> Measure:
    with one_thread():  # several processes summarise at once, and their threads would spin against each other
        return _squared_mean(target.curve_errors(), _bias(target), target.grid["weights"])


@measure("curve")
def integrated_variance(target: Target) -> Measure:
    return mean(integrated_squares(target, _bias(target)))


@measure("curve")
def imse(target: Target) -> Measure:
    return mean(integrated_squares(target))


@measure("curve")
def sup_error(target: Target) -> Measure:
    return mean(target.of_curve_errors(lambda errors: np.abs(errors).max(-1)))


@measure("sample_error")
def sample_imse(target: Target) -> Measure:
    return mean(target["sample_error"])


def _rounding(target: Target) -> Array:
    """What a band may miss by. Only a point without error, such as an anchor, has an allowance.

    Format 1 gave one to every point, and its stores keep their numbers.
    """
    se = target["curve_se"] if target.has("curve_se") else target["curve_high"] - target["curve_low"]
    allowance = 1e-6 * np.abs(target.grid["truth"])
    if target.record.format == 1:
        return allowance
    least = 1e-9 * se.max(-1, keepdims=True)
    return np.where(se <= least, allowance + 1e3 * least, 0.0)


@measure("curve", "curve_interval", levelled=True)
def pointwise_coverage(target: Target, level: float) -> Measure:
    (low, high), truth, rounding = target.interval(level, "curve_"), target.grid["truth"], _rounding(target)
    return mean(((low - rounding <= truth) & (truth <= high + rounding)).mean(-1))


@measure("band", "curve_se", levelled=True)
def uniform_coverage(target: Target, level: float) -> Measure:
    half = target["band"][:, None] * target["curve_se"] + _rounding(target)
    return rate((target.of_curve_errors(np.abs) <= half).all(-1))


@measure("band", "curve_se", levelled=True)
def uniform_width(target: Target, level: float) -> Measure:
    return mean(2 * target["band"] * target["curve_se"].mean(-1, dtype=float))


@measure("dim")
def mean_dim(target: Target) -> Measure:
    return mean(target["dim"])
