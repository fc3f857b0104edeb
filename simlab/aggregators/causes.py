"""Why intervals miss their nominal coverage: the miss, split into parts that add up to it.

Let t be the estimate's distance from the pseudo-true value in units of its standard error. It should be standard
normal. With its median m and its spread s, half the distance between its quantiles at 16% and 84%, a normal t would
give the coverage::

    C(m, s) = Phi((z - m) / s) - Phi((-z - m) / s),        for the critical value z.

The causes are then taken away one after another.

==================  =======================================================================
Sieve bias          The coverage of the pseudo-true value, less that of the true one
Finite-sample bias  C(0, s) - C(m, s)
Standard error      C(0, 1) - C(0, r), where C(0, 1) is the nominal level
Non-normality       C(0, r) - C(0, s) + C(m, s), less the coverage of the pseudo-true value
==================  =======================================================================

Skew or a weak instrument tie the standard error to the estimate, which spreads t although the standard error has the
right size. That is non-normality. So r is the middle one of 1, s, and the estimates' standard deviation over the root
mean square of their standard errors.

Two biases of one sign cost more together than apart, and share that excess equally. Without a pseudo-true value, t
is measured from the true one, and the bias is one part. Quantiles serve for m and s, as an IV estimate may have no
moments. An Anderson-Rubin set rests on no t ratio, so its miss has no parts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import hypot

import numpy as np
from scipy import special

from ..core.numerics.laws import Statistic
from ..fields import Array
from .measures import coverage, measure
from .montecarlo import Measure, mean, median, quantile, variance
from .replications import Target

SIEVE_BIAS = "sieve bias"
FINITE_SAMPLE_BIAS = "finite-sample bias"
BIAS = "bias"
STANDARD_ERROR = "standard error"
NON_NORMALITY = "non-normality"

_FEWEST_REPLICATIONS = 20
_ONE_SD = float(special.ndtr(1))  # the share of a normal law that lies below one standard deviation
_FAR = 40.0  # a t ratio beyond which all are alike
_NEGLIGIBLE = 0.1  # a census error of this share of the Monte Carlo error
_TAME = 0.95  # the share of the standard errors that are not wild
_STEP = 1e-5  # of a central difference, in standard errors


# The measures of a study that is explained. simlab/study/limits.py computes what they rest on.


@measure("sieve_bias")
def sieve_bias(target: Target) -> Measure:
    """The value to which the estimates converge at this dimension, less the true value."""
    return _limit(target, "sieve_bias")


@measure("asymptotic_sd")
def asymptotic_sd(target: Target) -> Measure:
    """The standard deviation of the estimates in their limit law, at this dimension and n."""
    return _limit(target, "asymptotic_sd")


@measure("interval", "pseudo_true", has_level=True)
def pseudo_coverage(target: Target, level: float) -> Measure:
    """The share of the intervals that contain the pseudo-true value. Its error moves the share too."""
    value, error = target.limits["pseudo_true"]
    share = coverage_of(target, value, level)
    changes = [coverage_of(target, value + step, level).value - share.value for step in (error, -error)]
    return replace(share, error_floor=hypot(share.error_floor, max(map(abs, changes))))


@measure("ill_posedness")
def ill_posedness(target: Target) -> Measure:
    """1 over the least canonical correlation of the regressors with the instruments."""
    return _limit(target, "ill_posedness")


def _limit(target: Target, name: str) -> Measure:
    """Return a number from the census, whose error no replication has a part in."""
    value, error = target.limits[name]
    return Measure(value, np.zeros(np.count_nonzero(target.ok)), error_floor=error)


# The parts of a miss


@dataclass(frozen=True)
class Miss:
    """The nominal `level` less the `coverage`, in `parts` that add up to it. A negative part raises the coverage."""

    level: float
    coverage: Measure
    parts: dict[str, Measure]

    @property
    def largest(self) -> str:
        """The name of the part that does most to move the coverage to the side on which it lies, if any."""
        side = 1 if self.coverage.value <= self.level else -1
        return max(self.parts, key=lambda name: side * self.parts[name].value, default="")

    @property
    def cause(self) -> str:
        """The largest part in a few words, such as "sieve bias" or "a standard error that is too small"."""
        if self.largest != STANDARD_ERROR:
            return self.largest
        size = "small" if self.parts[STANDARD_ERROR].value > 0 else "large"
        return f"a standard error that is too {size}"


def split_miss(target: Target, pseudo_true: Sequence[float] | None = None) -> Miss | None:
    """Split the miss in a target's coverage. Return None if it has no intervals, or too few.

    `pseudo_true` is the value to which the estimates converge with its standard error, if a census has found it.
    """
    if not all(map(target.has, ("estimate", "interval", "truth"))):
        return None
    target = target.having("estimate", "interval")
    if len(target["estimate"]) < _FEWEST_REPLICATIONS:
        return None
    covered = _without_influence(coverage(target, target.level))
    if target.has("gap1_low"):
        return Miss(target.level, covered, {})
    value, error = pseudo_true or (None, 0.0)
    with np.errstate(all="ignore"):
        parts = _parts(target, value)
        if value is not None and error > _NEGLIGIBLE * median(target["estimate"]).mcse:
            moved = _parts(target, value + error)
            for name, part in parts.items():
                parts[name] = replace(part, census_error=moved[name].value - part.value)
    kept = {name: _without_influence(part) for name, part in parts.items()}
    return Miss(target.level, covered, kept)


def _without_influence(result: Measure) -> Measure:
    """Keep only the value and its error, since a sweep may have thousands of misses."""
    return Measure(result.value, np.zeros(0), error_floor=result.mcse)


def coverage_of(target: Target, value: float, level: float) -> Measure:
    """Return the share of a target's intervals that contain any value."""
    record = replace(target.record, truths=target.record.truths | {target.name: value})
    return coverage(replace(target, record=record), level)


def _parts(target: Target, pseudo_true: float | None) -> dict[str, Measure]:
    """Return the parts of the module's table."""
    level = target.level
    centre = target.truth if pseudo_true is None else pseudo_true
    lowest, highest = _accepted(target)
    t = _t_ratios(target, centre)
    m = median(t)
    s = (quantile(t, _ONE_SD) - quantile(t, 1 - _ONE_SD)) * 0.5
    s = replace(s, value=max(s.value, 2 * _STEP))  # it is zero if most intervals are unbounded
    r, ratio = s, _sd_over_se(target, centre)
    if np.isfinite(ratio.mcse):
        one = replace(s, value=1.0)  # which is no surer than s
        _, r, _ = sorted([one, s, ratio], key=lambda spread: spread.value)

    def normal_coverage(m: float, s: float) -> float:
        return special.ndtr((highest - m) / s) - special.ndtr((lowest - m) / s)

    unbiased = _smooth(normal_coverage, m * 0, s)
    biased = _smooth(normal_coverage, m, s)
    of_centre = coverage_of(target, centre, level)
    rescaled = _smooth(normal_coverage, m * 0, r)
    others = {
        STANDARD_ERROR: rescaled.transformed(level - rescaled.value, -1),
        NON_NORMALITY: rescaled - unbiased + biased - of_centre,
    }
    if pseudo_true is None:
        return {BIAS: unbiased - biased, **others}

    both = median(_t_ratios(target, target.truth))
    alone = unbiased - _smooth(normal_coverage, both - m, s)
    excess = biased - _smooth(normal_coverage, both, s) - alone
    return {
        SIEVE_BIAS: of_centre - coverage(target, level) - excess * 0.5,
        FINITE_SAMPLE_BIAS: unbiased - biased + excess * 0.5,
        **others,
    }


def _accepted(target: Target) -> tuple[float, float]:
    """Return the least and the greatest standard normal t that a two-sided or a one-sided interval would accept."""
    low, high = target.interval(target.level)
    has_low, has_high = np.isfinite(low).any(), np.isfinite(high).any()
    z = special.ndtri((1 + target.level) / 2 if has_low == has_high else target.level)
    return (-np.inf if has_low and not has_high else -z), (np.inf if has_high and not has_low else z)


def _standard_errors(target: Target, centre: float) -> Array:
    """Return the standard errors, ``(R,)``. That of another interval than Wald's is its reach to a value, over z."""
    if not target.has("low"):
        return target["se"]
    estimate = target["estimate"]
    lowest, highest = _accepted(target)
    faces_down = np.isinf(lowest) | ((estimate > centre) & np.isfinite(highest))
    reach = np.where(faces_down, estimate - target["low"], target["high"] - estimate)
    return np.maximum(reach, 0) / min(highest, -lowest)


def _t_ratios(target: Target, centre: float) -> Array:
    """Return the estimates' distances from a value, ``(R,)``, on the scale on which they should be standard normal."""
    t = (target["estimate"] - centre) / _standard_errors(target, centre)
    if target.has("terms") and not target.has("low"):  # the normal t that has the same p-value
        pvalues = Statistic(t, terms=target["terms"], kernel=target.kernel).pvalues()
        t = -np.sign(t) * special.ndtri(pvalues / 2)
    return np.clip(np.nan_to_num(t), -_FAR, _FAR)


def _sd_over_se(target: Target, centre: float) -> Measure:
    """Return the estimates' standard deviation over the root mean square of their standard errors.

    A replication with a wild standard error is scaled down, since one alone could decide both.
    """
    se = _standard_errors(target, centre)
    most = np.quantile(se, _TAME)
    deviations = (target["estimate"] - np.median(target["estimate"])) * np.where(se > most, most / se, 1)
    return (variance(deviations) / mean(np.minimum(se, most) ** 2)).sqrt()


def _smooth(function: Callable[[float, float], float], a: Measure, b: Measure) -> Measure:
    """Return a smooth function of two measures, with its error by the delta method."""
    slope_a = (function(a.value + _STEP, b.value) - function(a.value - _STEP, b.value)) / (2 * _STEP)
    slope_b = (function(a.value, b.value + _STEP) - function(a.value, b.value - _STEP)) / (2 * _STEP)
    return a.transformed(function(a.value, b.value), slope_a) + b.transformed(0.0, slope_b)
