"""The verdicts of a check: for each target, its bias, its coverage, and the cause of a miss.

A coverage is off if the exact two-sided binomial test rejects at 5%, divided by the number of the cell's targets.
`causes.split_miss` then names the cause for a number. A band's miss is put down to bias if the bands would make
up half of it once they were moved by the curves' median error.

Three findings are called unclear, as the data's own noise may have made them:

- A bias against a truth that AIC prefers to the fit, but BIC does not.
- A Wald interval that covers under weak instruments. The world takes the noise of the first stage for strength, and
  the residuals of a biased fit understate the endogeneity.
- A uniform band that is a little too narrow. Each point's spread rests on the few residuals near it, so a sound band
  covers some points less in the world than it really does.

Bias and standard errors are medians, since an IV estimate may have no mean.
"""

import textwrap
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.method import DIAGNOSTIC
from .. import measures
from ..causes import BIAS, split_miss
from ..document import Listing
from ..replications import Target
from ..summary import Sweep
from ..tables import aligned

_HEADER = ("target", "true value", "median bias", "median se", "coverage", "verdict")
_FEW_REPLICATIONS = 200
_LINES_IN_TERMINAL = 60
_COVERS = "covers"
_WEAK = 11  # the customary first-stage F of 10, and the 1 that drawing the rows again adds to it
_NARROW = "a band that is too narrow"
_HARSH = 3  # times the nominal share of misses: so many may befall a sound uniform band
_WASTEFUL = 0.25  # of the nominal share of misses: only fewer are worth a remark


class _Verdict(NamedTuple):
    """The texts under the `_HEADER`."""

    target: str
    truth: str
    bias: str
    se: str
    coverage: str
    verdict: str


def verdict_listing(sweep: Sweep) -> Listing:
    """Return a row for each cell and each of its targets that has intervals or a band."""
    may_be_noise = sweep.manifest.study.get("bias_may_be_noise", False)
    rows = []
    for cell in sweep.cells:
        replications = sweep.read(cell)
        targets = [target for target in replications.targets.values() if _statistic(target)]
        if not replications.ok.any():
            rows.append([*cell.labels.values(), "", "", "", "", "", "every sample fails"])
            continue
        for target in targets:
            meaning = sweep.meaning(cell.record, target.name)
            is_functional = (
                not meaning.startswith("coef") and meaning != target.name and target.has("estimate")
            )
            verdict = _verdict(target, len(targets), may_be_noise)
            name = f"{target.name}: {meaning}" if is_functional else verdict.target
            rows.append([*cell.labels.values(), name, *verdict[1:]])
    return Listing([*sweep.keys, *_HEADER], rows)


def verdict_notes(sweep: Sweep) -> list[str]:
    """Return the sentences that go with the verdicts."""
    levels = {cell.record.config["method"].get("level", 0.95) for cell in sweep.cells}
    level = max(levels)
    error = 100 * np.sqrt(level * (1 - level) / sweep.reps)
    nominal = f"The nominal coverage is {100 * level:g}%, and its" if len(levels) == 1 else "A coverage's"
    notes = [f"{nominal} Monte Carlo error in {sweep.reps:,} samples is {error:.1f} points."]
    if sweep.reps < _FEW_REPLICATIONS:
        notes.append("So few samples detect little.")
    notes.append(
        "The model holds in this world, so a check cannot see an invalid instrument or an omitted variable."
    )
    return notes


def verdict_text(sweep: Sweep) -> str:
    """Return the verdicts for a terminal. Of too many, those that cover are the first to be left out."""
    study = sweep.manifest.study
    listing = verdict_listing(sweep)
    by_urgency = sorted(range(len(listing.rows)), key=lambda row: listing.rows[row][-1] == _COVERS)
    rows = [listing.rows[row] for row in sorted(by_urgency[:_LINES_IN_TERMINAL])]
    numbers = aligned([row[:-1] for row in (listing.header, *rows)], len(sweep.keys) + 1).splitlines()
    width = max(map(len, numbers))
    lines = [
        f"{start:<{width}}  {row[-1]}" for start, row in zip(numbers, (listing.header, *rows), strict=True)
    ]
    if len(listing.rows) > len(rows):
        lines.append(f"... and {len(listing.rows) - len(rows):,} more rows")
    return "\n".join(
        [f"{study['title']}.", textwrap.fill(study["check"], 110), "", *lines, "", *verdict_notes(sweep)]
    )


def _statistic(target: Target) -> str | None:
    """Return the name of the coverage by which a target is judged, if it has one."""
    names = measures.statistics(target, ())
    coverages = (
        f"{kind}_{target.level:g}" for kind in ("coverage", "uniform_coverage", "pointwise_coverage")
    )
    return next((name for name in coverages if name in names), None)


def _verdict(target: Target, target_count: int, may_be_noise: bool) -> _Verdict:
    statistic = str(_statistic(target))
    is_number = target.has("estimate")
    name = target.name if is_number else f"{target.name}: {statistic.partition('_')[0]} band"
    truth = f"{target.truth:.4g}" if is_number else ""
    usable = measures.usable(target, statistic)
    used = int(usable.ok.sum())
    if not used:
        return _Verdict(name, truth, "", "", "", "no sample gives an interval")

    coverage = measures.compute(usable, statistic).value
    side = _side(coverage, used, target.level, target_count)
    if is_number:
        bias = np.median(usable.errors)
        se = np.median(usable["se"]) if usable.has("se") else np.nan
        miss = split_miss(usable) if side else None
        cause = miss.cause if miss else ""
    else:
        bias, se, cause = _of_curve(usable, statistic, coverage)
    verdict = f"{_COVERS} too {side}" if side else _COVERS
    if side and cause:
        verdict += f": {cause}"
    if side == "rarely" and cause == BIAS and may_be_noise:
        verdict = "unclear: a bias that may be the data's noise"
    is_slight = 1 - coverage <= _HARSH * (1 - target.level)
    if side == "rarely" and cause == _NARROW and is_slight and statistic.startswith("uniform"):
        verdict = "unclear: a small miss, and a check is harsh on bands"
    if _has_weak_instruments(usable) and not usable.has("gap1_low"):  # whose sets allow for them
        verdict = (
            f"{verdict}, from weak instruments"
            if side
            else "unclear: weak instruments, to which a check is kind"
        )
    unbounded = measures.share_unbounded(usable).value if usable.has("gap1_low") and not usable.side else 0
    if unbounded >= 0.01:
        verdict += f"; {unbounded:.0%} of the sets are unbounded"
    if used < 0.99 * len(target.ok):
        verdict += f"; {1 - used / len(target.ok):.0%} of the samples give no interval"
    return _Verdict(
        name, truth, f"{bias:.2g}", "" if np.isnan(se) else f"{se:.2g}", f"{coverage:.1%}", verdict
    )


def _has_weak_instruments(target: Target) -> bool:
    names = (f"{DIAGNOSTIC}first_stage_f", f"{DIAGNOSTIC}joint_strength")
    return any(np.median(target[name]) < _WEAK for name in names if name in target.fields)


def _side(coverage: float, count: int, level: float, target_count: int) -> str:
    """Return "rarely" or "often" if a coverage in so many samples is off its level, and else ""."""
    covered, tail = round(coverage * count), 0.025 / target_count
    if special.bdtr(covered, count, level) < tail:
        return "rarely"
    is_far_above = 1 - coverage < _WASTEFUL * (1 - level)
    return "often" if is_far_above and special.bdtrc(covered - 1, count, level) < tail else ""


def _of_curve(target: Target, statistic: str, coverage: float) -> tuple[float, float, str]:
    """Return the bias and the standard error at the point where their ratio is largest, and the cause of a miss."""
    biases = np.median(target["curve"], 0) - target.grid["truth"]
    errors = np.median(target["curve_se"], 0)
    worst = np.argmax(np.abs(biases) / np.where(errors > 1e-9 * errors.max(), errors, np.inf))
    cause = "a band that is too wide"
    if coverage < target.level:
        moved = {
            name: target[name] - biases
            for name in ("curve", "curve_low", "curve_high")
            if name in target.fields
        }
        unbiased = measures.compute(replace(target, fields={**target.fields, **moved}), statistic).value
        cause = BIAS if 2 * unbiased > coverage + target.level else _NARROW
    return biases[worst], errors[worst], cause
