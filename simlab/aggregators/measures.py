"""The measures of summary.csv: their formulas, their names, and how one is computed from its name.

A measure is a function of a `Target` that returns a `Measure`, a value with its Monte Carlo error. To add one,
write such a function under the decorator `measure`; every target with the fields that it needs then reports it.

A *statistic* is a measure's name in the output. Most are the name of a function here, such as ``rmse``. The others
carry a number or another name: ``coverage_0.95``, ``error_q0.1``, ``reject_0.05``, ``sqlr_adjusted_power_0.05``,
``share_dim_5``, and ``mean_`` with a diagnostic's name. `statistics` lists them, and `compute` evaluates one.

In the formulas, e_r is the estimate less the true value in replication r of R. For a function, e_rj is that error
at point j of its grid, and w_j is the point's weight in an integral.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.numerics.laws import towards
from ..fields import Array
from ..runner.memory import one_thread
from ..user.returned import DIAGNOSTIC
from .montecarlo import Measure, mean, median, quantile, rate, variance
from .replications import Target

Formula = Callable[..., Measure]


@dataclass(frozen=True)
class Definition:
    """A registered measure. The arguments of `measure` explain the fields."""

    formula: Formula
    needs: tuple[str, ...]
    has_level: bool
    two_sided: bool


MEASURES: dict[str, Definition] = {}


def measure(*needs: str, has_level: bool = False, two_sided: bool = False) -> Callable[[Formula], Formula]:
    """Register a function of a target as a measure, under its name without any leading underscore.

    Parameters
    ----------
    needs : the fields that a target must have, as `Target.has` names them. The function sees only the replications
        in which they are all filled in.
    has_level : whether the function also takes a confidence level, which then ends the statistic's name.
    two_sided : whether it is left out under a one-sided alternative, as a length is that would always be infinite.
    """

    def register(formula: Formula) -> Formula:
        MEASURES[formula.__name__.lstrip("_")] = Definition(formula, needs, has_level, two_sided)
        return formula

    return register


# Estimates of a number


@measure("estimate")
def _mean(target: Target) -> Measure:
    """The mean of the estimates."""
    return mean(target["estimate"])


@measure("estimate", "truth")
def bias(target: Target) -> Measure:
    """The mean of e_r."""
    return mean(target.errors)


@measure("estimate")
def sd(target: Target) -> Measure:
    """The standard deviation of the estimates, with the divisor R - 1."""
    return variance(target["estimate"]).sqrt()


@measure("estimate", "truth")
def rmse(target: Target) -> Measure:
    """The square root of the mean of e_r^2."""
    return mse(target).sqrt()


@measure("estimate", "truth")
def squared_bias(target: Target) -> Measure:
    """The square of the mean of e_r."""
    errors = target.errors[:, None]  # as a grid of one point
    return _sum_of_squared_biases([errors], errors.mean(0), np.ones(1))


@measure("estimate")
def _variance(target: Target) -> Measure:
    """The variance of the estimates, with the divisor R - 1."""
    return variance(target["estimate"])


@measure("estimate", "truth")
def mse(target: Target) -> Measure:
    """The mean of e_r^2."""
    return mean(target.errors**2)


@measure("estimate", "truth")
def median_bias(target: Target) -> Measure:
    """The median of e_r."""
    return median(target.errors)


@measure("estimate", "truth")
def mad(target: Target) -> Measure:
    """The median of |e_r|: the median absolute deviation from the true value."""
    return median(np.abs(target.errors))


# Standard errors and intervals


@measure("se")
def mean_se(target: Target) -> Measure:
    """The mean of the standard errors."""
    return mean(target["se"])


@measure("se")
def sd_se(target: Target) -> Measure:
    """The standard deviation of the standard errors."""
    return variance(target["se"]).sqrt()


@measure("estimate", "se")
def se_over_sd(target: Target) -> Measure:
    """The mean standard error over the standard deviation of the estimates, which it should equal."""
    return mean_se(target) / sd(target)


@measure("estimate", "se")
def median_variance_error(target: Target) -> Measure:
    """The median of |se_r^2 / V - 1|, where V is the variance of the estimates.

    V is itself estimated. Its error enters through a central difference of the median, over one standard error of V.
    """
    v = variance(target["estimate"])
    ratios = target["se"] ** 2 / v.value
    relative_step = min(v.mcse / v.value, 0.5)
    above = np.median(np.abs(ratios / (1 + relative_step) - 1))
    below = np.median(np.abs(ratios / (1 - relative_step) - 1))
    derivative = (above - below) / (2 * relative_step * v.value)
    return median(np.abs(ratios - 1)) + v.transformed(0.0, derivative)


@measure("interval", "truth", has_level=True)
def coverage(target: Target, level: float) -> Measure:
    """The share of the intervals that contain the true value."""
    return rate(target.covers(level))


@measure("interval", has_level=True, two_sided=True)
def length(target: Target, level: float) -> Measure:
    """The mean length of the intervals, which is infinite if one of them is."""
    return mean(_lengths(target, level))


@measure("interval", "gap1_low", has_level=True)
def median_length(target: Target, level: float) -> Measure:
    """The median length of the sets. It has no error if the unbounded ones come within that error of a half."""
    lengths = _lengths(target, level)
    if np.isinf(np.median(lengths)):
        return Measure(np.inf, np.full(len(lengths), np.nan))
    middle = median(lengths)
    influence = middle.influence if np.isfinite(middle.mcse) else np.full(len(lengths), np.nan)
    return Measure(np.median(lengths), influence)


@measure("interval", "gap1_low")
def share_unbounded(target: Target) -> Measure:
    """The share of the sets that reach infinity."""
    return rate((target["low"] == -np.inf) | (target["high"] == np.inf))


@measure("gap1_low")
def share_split(target: Target) -> Measure:
    """The share of the sets that have several pieces."""
    return rate(target["gap1_low"] < target["gap1_high"])


@measure("interval", "gap1_low")
def share_empty(target: Target) -> Measure:
    """The share of the sets that hold no value."""
    return rate(target["low"] > target["high"])


def _lengths(target: Target, level: float) -> Array:
    """Return the length of each interval, or the total of a set's pieces. That of an empty set is zero."""
    low, high = target.interval(level)
    lengths = np.maximum(high - low, 0)
    for gap_low, gap_high in target.gaps(level):
        lengths -= np.maximum(gap_high - gap_low, 0)
    return lengths


# Estimates of a function


@measure("curve")
def integrated_squared_bias(target: Target) -> Measure:
    """The sum of w_j b_j^2, where b_j is the mean of e_rj over the replications."""
    with one_thread():  # its matrix products are small, and BLAS's threads would only wait for each other
        return _sum_of_squared_biases(target.curve_errors(), _curve_bias(target), target.grid["weights"])


@measure("curve")
def integrated_variance(target: Target) -> Measure:
    """The mean over r of sum_j w_j (e_rj - b_j)^2. With the integrated squared bias, it adds up to the IMSE."""
    return mean(integrated_squared_errors(target, centre=_curve_bias(target)))


@measure("curve")
def imse(target: Target) -> Measure:
    """The integrated mean squared error: the mean over r of sum_j w_j e_rj^2."""
    return mean(integrated_squared_errors(target))


@measure("curve")
def sup_error(target: Target) -> Measure:
    """The mean over r of max_j |e_rj|."""
    return mean(target.map_curve_errors(lambda errors: np.abs(errors).max(-1)))


@measure("sample_error")
def sample_imse(target: Target) -> Measure:
    """The mean squared error over the points of the sample, which each replication has stored."""
    return mean(target["sample_error"])


@measure("sample_error")
def sample_rmse(target: Target) -> Measure:
    """The square root of `sample_imse`."""
    return sample_imse(target).sqrt()


@measure("sample_absolute_error")
def sample_mae(target: Target) -> Measure:
    """The mean absolute error over the points of the sample."""
    return mean(target["sample_absolute_error"])


def integrated_squared_errors(target: Target, centre: Array | None = None) -> Array:
    """Return sum_j w_j (e_rj - c_j)^2 for each replication, ``(R,)``. The `centre` c is zero unless it is given."""

    def integrate(errors: Array) -> Array:
        if centre is not None:
            errors -= centre
        np.square(errors, out=errors)
        return np.vecdot(errors, target.grid["weights"])

    return target.map_curve_errors(integrate)


def _curve_bias(target: Target) -> Array:
    """Return b_j, the mean error at each point of the grid, ``(m,)``."""
    block_sums = [errors.sum(0) for errors in target.curve_errors()]
    return np.sum(block_sums, axis=0) / len(target["curve"])


def _sum_of_squared_biases(error_blocks: Iterable[Array], biases: Array, weights: Array) -> Measure:
    """Return sum_j w_j b_j^2, from blocks of errors ``(some replications, m)``, which are overwritten.

    The influence is twice that of the mean of sum_j w_j b_j e_rj. It vanishes with the bias, and what remains is a
    quadratic form in the noise of b, with the variance 2 sum_jk w_j w_k C_jk^2 / R^2. Here C is the covariance of
    the errors between points. The root of that variance is the measure's floor.
    """
    cross_products = np.zeros((len(biases), len(biases)))  # R C
    projections = []
    for errors in error_blocks:
        projections.append(np.vecdot(errors, weights * biases))
        errors -= biases
        cross_products += errors.T @ errors
    influence = 2 * mean(np.concatenate(projections)).influence
    error_floor = np.sqrt(2 * weights @ cross_products**2 @ weights) / len(influence) ** 2
    return Measure((weights * biases**2).sum(), influence, error_floor)


# Bands around a function


@measure("curve", "curve_interval", has_level=True)
def pointwise_coverage(target: Target, level: float) -> Measure:
    """The share of the pointwise intervals that contain the true function, over all points and replications."""
    low, high = target.interval(level, "curve_")
    truth = target.grid["truth"]
    allowance = _rounding_allowance(target)
    covers = (low - allowance <= truth) & (truth <= high + allowance)
    return mean(covers.mean(-1))


@measure("band", "curve_se", has_level=True)
def uniform_coverage(target: Target, level: float) -> Measure:
    """The share of replications with |e_rj| <= c_r se_rj at every point, where c_r is the band's critical value.

    A one-sided band bounds only the errors in the direction of the alternative.
    """
    half_width = target["band"][:, None] * target["curve_se"] + _rounding_allowance(target)
    errors = target.map_curve_errors(partial(towards, target.side))
    return rate((errors <= half_width).all(-1))


@measure("band", "curve_se", has_level=True, two_sided=True)
def uniform_width(target: Target, level: float) -> Measure:
    """The mean of the band's width 2 c_r se_rj, over all points and replications."""
    return mean(2 * target["band"] * target["curve_se"].mean(-1, dtype=float))


def _rounding_allowance(target: Target) -> Array:
    """Return the distance by which a band may miss the true function at each point, and still cover it.

    Where a function is fixed, as at an anchor, the band has no width, and the rounding of the stored curve would
    make it miss. Only such points have an allowance. Format 1 gave one to every point, and its stores keep their
    numbers.
    """
    allowance = 1e-6 * np.abs(target.grid["truth"])
    if target.record.format == 1:
        return allowance
    width = target["curve_se"] if target.has("curve_se") else target["curve_high"] - target["curve_low"]
    negligible = 1e-9 * width.max(-1, keepdims=True)
    return np.where(width <= negligible, allowance + 1e3 * negligible, 0.0)


# The sieve


@measure("dim")
def mean_dim(target: Target) -> Measure:
    """The mean of the sieve's dimension, which a rule may choose anew in each replication."""
    return mean(target["dim"])


# Tests. Their statistics are named [TEST_]reject_LEVEL and [TEST_]adjusted_power_LEVEL.


def rejection_rate(target: Target, statistic: str) -> Measure:
    """The share of p-values at or below the level: the size where the null holds, and else the power."""
    test, level = _test_and_level(target, statistic)
    return rate(target.pvalues(test) <= level)


def adjusted_power(target: Target, null: Target, statistic: str) -> Measure:
    """The rejection rate at the critical value that gives the test its nominal size in the cell `null`.

    The critical value is the quantile, at the test's level, of the p-values under the null. Its error moves the
    power by minus the slope of power against size, times the error of the size. That slope is a central
    difference over two standard errors of the size.
    """
    target = usable(target, statistic)
    null = usable(null, statistic)
    if not (target.ok.any() and null.ok.any()):
        return _undefined(target)
    test, level = _test_and_level(target, statistic)
    null_test, _ = _test_and_level(null, statistic)
    pvalues = target.pvalues(test)
    null_pvalues = null.pvalues(null_test)

    step = min(2 * np.sqrt(level * (1 - level) / len(null_pvalues)), level / 2, (1 - level) / 2)
    low, critical, high = np.quantile(
        null_pvalues, [level - step, level, level + step], method="inverted_cdf"
    )
    slope = ((pvalues <= high).mean() - (pvalues <= low).mean()) / (2 * step)
    slope = round(slope, 14)  # at the null itself it is then 1, and the two errors cancel exactly

    power = _over_all_replications(rate(pvalues <= critical), target.ok)
    size = _over_all_replications(rate(null_pvalues <= critical), null.ok)
    return power + size.transformed(0.0, -slope)


# The names of statistics

_TEST_RATE = re.compile(r"(?:(\w+?)_)??(adjusted_power|reject)_([0-9.e-]+)")
_ERROR_QUANTILE = re.compile(r"error_q(0\.[0-9]*[1-9])")
_MEAN_OF_DIAGNOSTIC = re.compile(r"mean_\w+")
_OF_CENSUS = re.compile(r"sieve_bias|asymptotic_sd|pseudo_coverage_[0-9.]+|ill_posedness")
_NUMBER = re.compile(r"[0-9][0-9.]*(e-[0-9]+)?")

_REPORTED_QUANTILES = (0.1, 0.25, 0.75, 0.9)
_ACRONYMS = ("sd", "se", "mse", "rmse", "imse", "mae", "mad", "sqlr", "clr", "j")
_HEADINGS = {"sd_se": "SD of SE", "ill_posedness": "ill-posedness"}
_PEOPLE = {"wald": "Wald", "anderson": "Anderson", "rubin": "Rubin", "kleibergen": "Kleibergen"}
_SPELLINGS = _PEOPLE | {"chi2": "χ²"} | {acronym: acronym.upper() for acronym in _ACRONYMS}


class RateName(NamedTuple):
    """The parts of a name such as ``sqlr_reject_0.05``."""

    test: str  # empty for the method's first test
    kind: str  # reject or adjusted_power
    level: float


def is_test_rate(statistic: str) -> bool:
    """Whether a statistic is a rejection rate or a size-adjusted power."""
    return _TEST_RATE.fullmatch(statistic) is not None


def parse_rate(statistic: str) -> RateName:
    """Split the name of a rejection rate or a size-adjusted power. Any other name is a ValueError."""
    match = _TEST_RATE.fullmatch(statistic)
    if match is None:
        raise ValueError(f"{statistic} is not a rejection rate")
    return RateName(match[1] or "", match[2], float(match[3]))


def adjusted_name(statistic: str) -> str:
    """Return the name of the size-adjusted power that goes with a rejection rate."""
    return statistic.replace("reject", "adjusted_power")


def is_coverage(statistic: str) -> bool:
    """Whether a statistic is the coverage of intervals or of uniform bands, and so a binomial rate."""
    return statistic.startswith(("coverage_", "uniform_coverage_"))


def rests_on_census(statistic: str) -> bool:
    """Whether only a study that is explained has a statistic. causes.py defines these."""
    return _OF_CENSUS.fullmatch(statistic) is not None


def nominal_level(statistic: str) -> float | None:
    """Return the level that ends a name such as ``coverage_0.95``, or None if there is none."""
    suffix = statistic.rpartition("_")[2]
    return float(suffix) if _NUMBER.fullmatch(suffix) else None


def rejection_statistics(target: Target, levels: Sequence[float]) -> list[str]:
    """Return the names of a target's rejection rates. Those of its first test leave out the test's name."""
    names = []
    for position, test in enumerate(target.tests):
        prefix = f"{test}_" if position else ""
        names += [f"{prefix}reject_{level:g}" for level in levels]
    return names


def statistics(target: Target, levels: Sequence[float]) -> list[str]:
    """Return the names of all that `compute` reports for a target, whose tests are taken at these `levels`."""
    names = []
    for name, definition in MEASURES.items():
        if all(target.has(need) for need in definition.needs) and not (definition.two_sided and target.side):
            names.append(f"{name}_{target.level:g}" if definition.has_level else name)
    if "bias" in names:
        names += [f"error_q{p}" for p in _REPORTED_QUANTILES]
    names += rejection_statistics(target, levels)
    if target.has("dim"):
        names += [f"share_dim_{dim:g}" for dim in np.unique(target["dim"])]
    names += [field.replace(DIAGNOSTIC, "mean_") for field in target.fields if field.startswith(DIAGNOSTIC)]
    return names


def is_statistic(name: str) -> bool:
    """Whether any target could have a statistic of this name. Before a run, any diagnostic is possible."""
    stem = name.rpartition("_")[0]
    if name in MEASURES or stem in MEASURES or stem == "share_dim":
        return True
    return any(pattern.fullmatch(name) for pattern in (_TEST_RATE, _ERROR_QUANTILE, _MEAN_OF_DIAGNOSTIC))


def heading(statistic: str) -> str:
    """Return a statistic's name as a journal would print it, such as "SQLR reject 5%" or "coverage 95%"."""
    if statistic in _HEADINGS:
        return _HEADINGS[statistic]
    statistic = _ERROR_QUANTILE.sub(r"error_quantile_\1", statistic)
    words = statistic.replace("_over_", "_/_").replace("share_dim_", "dim_").split("_")
    if words[0] != "mean" and _NUMBER.fullmatch(words[-1]) and float(words[-1]) < 1:
        words[-1] = f"{100 * float(words[-1]):.6g}%"
    return " ".join(_SPELLINGS.get(word, word) for word in words).replace("Anderson Rubin", "Anderson-Rubin")


def procedure(target: Target, statistic: str) -> str:
    """Return the test or the kind of interval that a heading must name, or an empty string.

    It is named only where the first test and the intervals differ, as size and coverage then need not add up to 1.
    """
    if not target.two_procedures:
        return ""
    test, interval = target.two_procedures
    if statistic.startswith(("reject_", "adjusted_power_")):
        return test
    if statistic.startswith(("coverage_", "length_", "median_length_")):
        return interval
    return ""


# Computing a statistic from its name

_NEGLIGIBLE = 0.1  # a census error of this share of the Monte Carlo error would raise it by half a percent


def compute(target: Target, statistic: str) -> Measure:
    """Compute a statistic from the replications that have what it needs. With none, it is NaN.

    The influence has an entry for every replication of the cell, which is zero for those left out. So the measures
    of two cells can be combined although different replications failed.
    """
    target = usable(target, statistic)
    if not target.ok.any():
        return _undefined(target)
    with np.errstate(all="ignore"):
        result = _evaluate(target, statistic)
        if target.name in target.record.truth_errors:
            result = _with_census_error(result, target, statistic)
    return _over_all_replications(result, target.ok)


def usable(target: Target, statistic: str) -> Target:
    """Return the target with only the replications that have what a statistic needs."""
    if not target.missing:
        return target
    diagnostic = _diagnostic_field(target, statistic)
    if diagnostic:
        return target.having(diagnostic)
    if _ERROR_QUANTILE.fullmatch(statistic):
        return target.having("estimate")
    if statistic.startswith("share_dim_"):
        return target.having("dim")
    definition = MEASURES.get(statistic) or MEASURES.get(statistic.rpartition("_")[0])
    if definition:
        return target.having(*definition.needs)
    test, _ = _test_and_level(target, statistic)
    return target.having_test(test)


def count_unusable(target: Target, statistic: str) -> int:
    """Count the replications that a statistic leaves out, because they failed or lack what it needs."""
    return int(np.count_nonzero(~usable(target, statistic).ok))


def _evaluate(target: Target, statistic: str) -> Measure:
    """Find the formula that a name stands for, and apply it."""
    diagnostic = _diagnostic_field(target, statistic)
    if diagnostic:
        return mean(target[diagnostic])
    if statistic in MEASURES:
        return MEASURES[statistic].formula(target)
    if match := _ERROR_QUANTILE.fullmatch(statistic):
        return quantile(target.errors, float(match[1]))
    stem, _, number = statistic.rpartition("_")
    if stem == "share_dim":
        return rate(target["dim"] == float(number))
    if stem in MEASURES:
        return MEASURES[stem].formula(target, float(number))
    return rejection_rate(target, statistic)


def _with_census_error(result: Measure, target: Target, statistic: str) -> Measure:
    """Add the larger of the changes that one standard error in the true value makes, upwards or downwards."""
    above = _evaluate(target.with_truth_moved(+1), statistic).value
    below = _evaluate(target.with_truth_moved(-1), statistic).value
    change = max(above - result.value, result.value - below, key=abs)
    if abs(change) > _NEGLIGIBLE * result.mcse:
        return replace(result, census_error=change)
    return result


def _test_and_level(target: Target, statistic: str) -> tuple[str, float]:
    name = parse_rate(statistic)
    return name.test or next(iter(target.tests)), name.level


def _diagnostic_field(target: Target, statistic: str) -> str | None:
    """Return the field of which a statistic is the mean, if that is a diagnostic of this target."""
    field = statistic.replace("mean_", DIAGNOSTIC, 1)
    return field if field.startswith(DIAGNOSTIC) and target.has(field) else None


def _undefined(target: Target) -> Measure:
    return Measure(np.nan, np.full(len(target.ok), np.nan))


def _over_all_replications(result: Measure, ok: Array) -> Measure:
    """Give a measure of the `ok` replications an influence of zero in the others."""
    if len(result.influence) == len(ok):
        return result
    influence = np.zeros(len(ok))
    influence[ok] = result.influence
    return replace(result, influence=influence)
