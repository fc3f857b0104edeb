"""Which statistics a target has, what they are called, and computing one from its name."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..fields import Array
from ..user.returned import DIAGNOSTIC
from .definitions import MEASURES, error_quantile
from .montecarlo import Measure, mean, rate
from .replications import Target

REJECTION = re.compile(r"(?:(\w+?)_)??(adjusted_power|reject)_([0-9.e-]+)")
_QUANTILE = re.compile(r"error_q(0\.[0-9]*[1-9])")
_QUANTILES = (0.1, 0.25, 0.75, 0.9)
_NEGLIGIBLE = 0.1  # beside the Monte Carlo error, which it would raise by half a percent
_CAPITALS = ("sd", "se", "mse", "rmse", "imse", "mad", "sqlr", "j")
_SPELT = {"wald": "Wald", "chi2": "χ²"}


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
    names += [f"error_q{p}" for p in _QUANTILES if "bias" in names]
    dims = np.unique(target["dim"]) if target.has("dim") else ()
    averaged = [x.replace(DIAGNOSTIC, "mean_") for x in target.fields if x.startswith(DIAGNOSTIC)]
    return [*names, *rejections(target, levels), *(f"share_dim_{dim:g}" for dim in dims), *averaged]


def is_statistic(name: str) -> bool:
    """Whether some target could have it. A diagnostic is known only once it has been returned."""
    stems, patterns = (*MEASURES, "share_dim"), (REJECTION, _QUANTILE, re.compile(r"mean_\w+"))
    return name in MEASURES or name.rpartition("_")[0] in stems or any(x.fullmatch(name) for x in patterns)


def heading(statistic: str) -> str:
    """A statistic's name as a journal would print it, such as SQLR reject 5% or coverage 95%."""
    statistic = "sd_of_se" if statistic == "sd_se" else _QUANTILE.sub(r"error_quantile_\1", statistic)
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
    if not target.empty:
        return target
    if name := _diagnostic(target, statistic):
        return target.having(name)
    if _QUANTILE.fullmatch(statistic):
        return target.having("estimate")
    if statistic.startswith("share_dim_"):
        return target.having("dim")
    if definition := MEASURES.get(statistic) or MEASURES.get(statistic.rpartition("_")[0]):
        return target.having(*definition.needs)
    return target.testing(_test(target, statistic)[0])


def left_out(statistic: str, target: Target) -> int:
    """The replications that a measure cannot use: failed, or without what it needs."""
    return int(np.count_nonzero(~usable(target, statistic).ok))


def procedure(target: Target, statistic: str) -> str:
    """The test behind a rate of the first test, or the kind of interval behind a coverage, if the two differ."""
    if not target.two_procedures:
        return ""
    test, interval = target.two_procedures
    if statistic.startswith(("reject_", "adjusted_power_")):
        return test
    return interval if statistic.startswith(("coverage_", "length_")) else ""


def compute(target: Target, statistic: str) -> Measure:
    """A measure over the replications that did not fail; those that did have no share in its error."""
    if not (target := usable(target, statistic)).ok.any():
        return _undefined(target)
    with np.errstate(all="ignore"):
        found = _evaluated(target, statistic)
        if target.name in target.record.truth_errors:
            up, down = (_evaluated(target.with_truth_moved(side), statistic).value for side in (1, -1))
            moved = max(up - found.value, found.value - down, key=abs)
            found = replace(found, census=moved) if abs(moved) > _NEGLIGIBLE * found.mcse else found
    return _aligned(found, target.ok)


def _undefined(target: Target) -> Measure:
    return Measure(np.nan, np.full(len(target.ok), np.nan))


def _evaluated(target: Target, statistic: str) -> Measure:
    name, _, suffix = statistic.rpartition("_")
    if diagnostic := _diagnostic(target, statistic):
        return mean(target[diagnostic])
    if statistic in MEASURES:
        return MEASURES[statistic].function(target)
    if found := _QUANTILE.fullmatch(statistic):
        return error_quantile(target, float(found[1]))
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
    if not (target.ok.any() and null.ok.any()):
        return _undefined(target)
    (pvalues, level), reference = tested(target, statistic), tested(null, statistic)[0]
    reach = min(2 * np.sqrt(level * (1 - level) / len(reference)), level / 2, (1 - level) / 2)
    low, cut, high = np.quantile(reference, [level - reach, level, level + reach], method="inverted_cdf")
    slope = ((pvalues <= high).mean() - (pvalues <= low).mean()) / (2 * reach)
    slope = round(slope, 14)  # at the null itself, the two errors then cancel without a trace
    size = _aligned(rate(reference <= cut), null.ok)
    return _aligned(rate(pvalues <= cut), target.ok) + size.mapped(0.0, -slope)
