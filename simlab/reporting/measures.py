"""The measures of summary.csv. Adding one takes a function with the `measure` decorator, and nothing else."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.fields import Array
from ..core.linalg import gram
from ..methods.returned import DIAGNOSTIC
from .montecarlo import Measure, mean, median, rate, variance
from .replications import Target, is_python


@dataclass(frozen=True)
class _Definition:
    function: Callable[..., Measure]
    needs: tuple[str, ...]
    levelled: bool


MEASURES: dict[str, _Definition] = {}
REJECTION = re.compile(r"(?:(\w+?)_)??(adjusted_power|reject)_([0-9.e-]+)")
_NEGLIGIBLE = 0.1  # beside the Monte Carlo error, which it would raise by half a percent
_CAPITALS = ("sd", "se", "mse", "rmse", "imse", "mad", "sqlr", "j")
_SPELT = {"wald": "Wald", "chi2": "χ²"}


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
    return _squared_mean(target.errors[:, None], np.ones(1))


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


@measure("estimate", "se")
def se_over_sd(target: Target) -> Measure:
    return mean(target["se"]) / sd(target)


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


def _squared_mean(errors: Array, weights: Array) -> Measure:
    """The weighted sum of squared means. Near zero its error is of second order, hence the floor."""
    centre, count = errors.mean(0), len(errors)
    scaled = (errors - centre) * np.sqrt(weights)
    floor = np.sqrt(2 * (gram(scaled.T[None]) ** 2).sum()) / count**2
    shares = 2 * mean((errors * (weights * centre)).sum(-1)).shares
    return Measure((weights * centre**2).sum(), shares, floor)


@measure("curve")
def integrated_squared_bias(target: Target) -> Measure:
    return _squared_mean(target.curve_errors, target.grid["weights"])


@measure("curve")
def integrated_variance(target: Target) -> Measure:
    return mean(((target.curve_errors - target.curve_errors.mean(0)) ** 2 * target.grid["weights"]).sum(-1))


@measure("curve")
def imse(target: Target) -> Measure:
    return mean((target.curve_errors**2 * target.grid["weights"]).sum(-1))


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


@measure("band", levelled=True)
def uniform_coverage(target: Target, level: float) -> Measure:
    half = target["band"][:, None] * target["curve_se"] + _rounding(target)
    return rate((np.abs(target.curve_errors) <= half).all(-1))


@measure("band", levelled=True)
def uniform_width(target: Target, level: float) -> Measure:
    return mean(2 * target["band"] * target["curve_se"].mean(-1, dtype=float))


@measure("dim")
def mean_dim(target: Target) -> Measure:
    return mean(target["dim"])


def rejections(target: Target, levels: Sequence[float]) -> list[str]:
    """The first test's rates are named reject_LEVEL, and the others' TEST_reject_LEVEL."""
    prefixes = [f"{test}_" if position else "" for position, test in enumerate(target.tests)]
    return [f"{prefix}reject_{level:g}" for prefix in prefixes for level in levels]


def statistics(target: Target, levels: Sequence[float]) -> list[str]:
    """The names of all measures that apply to a target."""
    names = [
        f"{name}_{target.level:g}" if definition.levelled else name
        for name, definition in MEASURES.items()
        if all(map(target.has, definition.needs))
    ]
    dims = np.unique(target["dim"]) if target.has("dim") else ()
    averaged = [x.replace(DIAGNOSTIC, "mean_") for x in target.fields if x.startswith(DIAGNOSTIC)]
    return [*names, *rejections(target, levels), *(f"share_dim_{dim:g}" for dim in dims), *averaged]


def heading(statistic: str) -> str:
    """A statistic's name as a journal would print it, such as SQLR reject 5% or coverage 95%."""
    words = statistic.replace("_over_", "_/_").removeprefix("share_").split("_")
    if re.fullmatch(r"[0-9][0-9.]*(e-[0-9]+)?", words[-1]) and words[0] != "mean" and float(words[-1]) < 1:
        words[-1] = f"{100 * float(words[-1]):.6g}%"
    return " ".join(word.upper() if word in _CAPITALS else _SPELT.get(word, word) for word in words)


def _test(target: Target, statistic: str) -> tuple[str, float]:
    found = REJECTION.fullmatch(statistic)
    assert found is not None
    return found[1] or next(iter(target.tests)), float(found[3])


def tested(target: Target, statistic: str) -> tuple[Array, float]:
    """The p-values and the level behind a rejection rate's name."""
    test, level = _test(target, statistic)
    return target.pvalues(test), level


def _diagnostic(target: Target, statistic: str) -> str | None:
    name = statistic.replace("mean_", DIAGNOSTIC, 1)
    return name if name.startswith(DIAGNOSTIC) and target.has(name) else None


def usable(target: Target, statistic: str) -> Target:
    """The target with the replications that have what the statistic needs."""
    if not (is_python(target.record) and target.ok.any()):
        return target
    if name := _diagnostic(target, statistic):
        return target.having(name)
    if definition := MEASURES.get(statistic) or MEASURES.get(statistic.rpartition("_")[0]):
        return target.having(*definition.needs)
    return target.testing(_test(target, statistic)[0])


def left_out(statistic: str, *targets: Target) -> int:
    """The replications that a measure of these targets cannot use: failed, or without what it needs."""
    return int((~np.all([usable(target, statistic).ok for target in targets], axis=0)).sum())


def compute(target: Target, statistic: str) -> Measure:
    """A measure over the replications that did not fail; those that did have no share in its error."""
    if not (target := usable(target, statistic)).ok.any():
        return Measure(np.nan, np.full(len(target.ok), np.nan))
    with np.errstate(all="ignore"):
        found = _evaluated(target, statistic)
        if target.name in target.record.truth_errors:
            up, down = (_evaluated(target.with_truth_moved(side), statistic).value for side in (1, -1))
            moved = max(up - found.value, found.value - down, key=abs)
            found = replace(found, census=moved) if abs(moved) > _NEGLIGIBLE * found.mcse else found
    return _aligned(found, target.ok)


def _evaluated(target: Target, statistic: str) -> Measure:
    name, _, suffix = statistic.rpartition("_")
    if diagnostic := _diagnostic(target, statistic):
        return mean(target[diagnostic])
    if statistic in MEASURES:
        return MEASURES[statistic].function(target)
    if name == "share_dim":
        return rate(target["dim"] == float(suffix))
    if name in MEASURES:
        return MEASURES[name].function(target, float(suffix))
    pvalues, level = tested(target, statistic)
    return rate(pvalues <= level)


def _aligned(found: Measure, ok: Array) -> Measure:
    if len(found.shares) == len(ok):
        return found
    shares = np.zeros(len(ok))
    shares[ok] = found.shares
    return replace(found, shares=shares)


def adjusted_power(target: Target, null: Target, statistic: str) -> Measure:
    """The rejection rate at the critical value that gives the `null` cell its nominal size.

    The error includes that of the critical value, through the slope of power against size.
    """
    target, null = usable(target, statistic), usable(null, statistic)
    (pvalues, level), reference = tested(target, statistic), tested(null, statistic)[0]
    reach = min(2 * np.sqrt(level * (1 - level) / len(reference)), level / 2, (1 - level) / 2)
    low, cut, high = np.quantile(reference, [level - reach, level, level + reach], method="inverted_cdf")
    slope = ((pvalues <= high).mean() - (pvalues <= low).mean()) / (2 * reach)
    size = _aligned(rate(reference <= cut), null.ok)
    return _aligned(rate(pvalues <= cut), target.ok) + size.mapped(0.0, -slope)
